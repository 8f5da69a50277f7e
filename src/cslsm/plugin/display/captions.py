"""Text on the canvas, which says what is shown and where it came from."""

from typing import TYPE_CHECKING

from napari.components import ViewerModel
from napari.components.overlays import TextOverlay
from napari.layers import Image

from cslsm._errors import plural
from cslsm._findings import warnings_in
from cslsm.plugin.display.grid import ERRORS
from cslsm.plugin.display.layers import RUN, VIEW, geometry_of, is_beside, is_opaque, plane_of
from cslsm.plugin.display.reference import ReferenceLayers
from cslsm.plugin.display.scene_manager import SceneManager
from cslsm.plugin.workspace.tasks.comparison import ComparisonTask

if TYPE_CHECKING:
    from cslsm.timelapse.live.view import View

_PLACES = "top_left", "top_center", "top_right", "bottom_left"


class Captions:
    """The captions over the slice, over whatever lies beside it, and under a comparison."""

    def __init__(
        self,
        viewer: ViewerModel,
        scenes: SceneManager,
        comparison: ComparisonTask,
        reference: ReferenceLayers,
    ) -> None:
        self._viewer = viewer
        self._scenes = scenes
        self._comparison = comparison
        self._reference = reference
        self.overlays = {place: TextOverlay(position=place, font_size=8) for place in _PLACES}
        for place, overlay in self.overlays.items():
            viewer.canvas.overlays[f"cslsm_{place}"] = overlay

    def update(self, shown: Image | None) -> None:
        """Describe the topmost result, unless another image covers it, or else the scene."""
        texts = {"bottom_left": self._of_scene()}
        if shown is not None and not self._is_covered(shown):
            texts["top_left"] = self._of_volume(shown)
            texts |= self._beside()
        self._show(texts)

    def show_live(self, layer: Image, view: "View", is_running: bool) -> None:
        """Describe a live view, which this `layer` shows."""
        state = view.describe() if is_running else f"Stopped at volume {view.time}"
        lines = self._place(layer, (0, 0, 0)), layer.name, state
        self._show({"top_left": "\n".join(lines), **self._beside()})

    def _show(self, texts: dict[str, str]) -> None:
        for place, overlay in self.overlays.items():
            text = texts.get(place, "")
            if overlay.text != text:
                overlay.text = text
                overlay.visible = bool(text)

    def _is_covered(self, shown: Image) -> bool:
        layers = self._viewer.layers
        above = (x for x in layers[layers.index(shown) :] if not x.metadata.keys() & {RUN, VIEW})
        return any(layer.visible and is_opaque(layer) for layer in above)

    def _beside(self) -> dict[str, str]:
        reference = self._reference.run
        if reference and any(layer.visible for layer in self._reference.layers):
            return {"top_center": reference.name, "top_right": "Difference", "bottom_left": "MIPs"}
        has_mip = any(layer.visible and is_beside(layer) for layer in self._viewer.layers)
        return {"top_right": "MIP"} if has_mip else {}

    def _place(self, layer: Image, corner: tuple[int, ...]) -> str:
        """Name the slice that is shown, of a layer that begins at this `corner` of its volume."""
        if (plane := plane_of(self._viewer)) is None:
            return "Volume"
        axis = 3 - sum(plane)
        index = geometry_of(layer).index(self._viewer.dims.point, layer.data.shape)[axis]
        return f"Slice, {'zyx'[axis]} = {corner[axis] + index}"

    def _of_volume(self, layer: Image) -> str:
        run = layer.metadata[RUN]
        point = self._viewer.dims.point
        place = self._place(layer, run.extent.corner)
        if run.is_recording and len(point) >= layer.ndim:
            time = round(layer.world_to_data(point[-layer.ndim :])[0]) + (run.extent.time or 0)
            place += f", {'phase' if run.average else 't'} = {time}"
        count = len(warnings_in(run.findings)) if run.path else 0
        warned = f"made with {plural(count, 'warning')}: see Inspect ▸ Findings" if count else ""
        label = f"{run.label}, at ¼ of the resolution" if run.is_preview else run.label
        return "\n".join(filter(None, (place, run.extent.source, label, warned)))

    def _of_scene(self) -> str:
        if (pair := self._scenes.pair) is not None:
            sources = " and ".join(dict.fromkeys(run.source for run in pair.runs if run.source))
            return f"Slice and MIP of {sources}" if sources else "Slice and MIP"
        if (grid := self._scenes.grid) is None:
            return ""
        lines = [self._comparison.source]
        if grid.view == ERRORS:
            reference = "the ground truth" if grid.has_truth else "the mean of the tiles"
            lines.insert(0, f"Difference from {reference}")
        return "\n".join(["OUT OF DATE", *lines] if self._comparison.is_stale else lines)
