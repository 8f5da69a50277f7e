"""Text on the canvas, which says what is shown and where it came from."""

from napari.components import ViewerModel
from napari.components.overlays import TextOverlay
from napari.layers import Image

from cslsm._errors import plural
from cslsm._findings import warnings_in
from cslsm.plugin.display.grid import ERRORS
from cslsm.plugin.display.layers import RUN, geometry_of, is_projection, plane_of
from cslsm.plugin.display.scene_manager import SceneManager
from cslsm.plugin.workspace.tasks.comparison import ComparisonTask


class Captions:
    """Over the slice, over its MIP, and under a comparison."""

    def __init__(
        self, viewer: ViewerModel, scenes: SceneManager, comparison: ComparisonTask
    ) -> None:
        self._viewer, self._scenes, self._comparison = viewer, scenes, comparison
        self.overlays = {
            place: TextOverlay(position=place, font_size=8, box=False)
            for place in ("top_left", "top_right", "bottom_left")
        }
        for place, overlay in self.overlays.items():
            viewer.canvas.overlays[f"cslsm_{place}"] = overlay

    def update(self, shown: Image | None) -> None:
        """Describe the topmost result, or the scene that hides it."""
        layers = self._viewer.layers
        has_mip = shown is not None and any(x.visible and is_projection(x) for x in layers)
        texts = "" if shown is None else self._of_volume(shown), "MIP" if has_mip else ""
        for overlay, text in zip(self.overlays.values(), (*texts, self._of_scene()), strict=True):
            if overlay.text != text:
                overlay.text, overlay.visible = text, bool(text)

    def _of_volume(self, layer: Image) -> str:
        run, plane, point = layer.metadata[RUN], plane_of(self._viewer), self._viewer.dims.point
        place = "Volume"
        if plane is not None:
            axis, extent = 3 - sum(plane), run.extent
            index = extent.corner[axis] + geometry_of(layer).index(point, layer.data.shape)[axis]
            place = f"Slice, {'zyx'[axis]} = {index}"
        if run.is_recording and len(point) >= layer.ndim:
            time = round(layer.world_to_data(point[-layer.ndim :])[0]) + (run.extent.time or 0)
            place += f", {'phase' if run.average else 't'} = {time}"
        count = len(warnings_in(run.findings)) if run.path else 0
        warned = f"made with {plural(count, 'warning')}: see Inspect ▸ Figure" if count else ""
        return "\n".join(filter(None, (place, run.extent.source, run.label, warned)))

    def _of_scene(self) -> str:
        if (pair := self._scenes.pair) is not None:
            return " and ".join(dict.fromkeys(run.source for run in pair.runs if run.source))
        if (grid := self._scenes.grid) is None:
            return ""
        lines = [self._comparison.source]
        if grid.view == ERRORS:
            reference = "the ground truth" if grid.has_truth else "the mean of the tiles"
            lines.insert(0, f"Difference from {reference}")
        return "\n".join(["OUT OF DATE", *lines] if self._comparison.is_stale else lines)
