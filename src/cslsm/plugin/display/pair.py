"""Two volumes in one place: blinked, swiped, or overlaid in magenta and green."""

import numpy as np
from napari.components import ViewerModel
from napari.utils.key_bindings import coerce_keybinding

from cslsm._arrays import load
from cslsm._errors import InputError
from cslsm.analysis.plotting.views import contrast_limits
from cslsm.plugin.display.layers import look_at, plane_of, show_plane
from cslsm.plugin.display.scene import Scene
from cslsm.plugin.workspace.state.runs import Run

BLINK, SWIPE, OVERLAY = MODES = ("Blink", "Swipe", "Overlay")
KEY = "B"


class PairScene(Scene):
    """The voxels that two runs share, at one contrast."""

    def __init__(
        self,
        viewer: ViewerModel,
        runs: tuple[Run, Run],
        mode: str,
        plane: tuple[int, ...],
        point: tuple[float, ...],
    ) -> None:
        first, second = runs
        if (shared := first.extent.overlap(second.extent)) is None:
            raise InputError(f"{first.label} and {second.label} have no voxels in common.")
        self._volumes = [load(run.cropped(shared).volume) for run in runs]
        super().__init__(viewer, shared)
        self.runs, self.mode, self.split = runs, mode, 0.5
        self._change(viewer.canvas.grid, enabled=False)
        limits = contrast_limits(self._volumes[0])
        for run, volume, colour in zip(self.runs, self._volumes, ("magenta", "green"), strict=True):
            style = {"colormap": colour, "blending": "additive"} if mode == OVERLAY else {}
            image = self._image(volume, f"{'AB'[len(self.images)]}: {run.label}", limits, **style)
            image.name_overlay.color = {"green": "lime"}.get(colour, colour) if style else None
            viewer.layers.append(image)
        show_plane(viewer, plane)
        geometry = shared.geometry
        nearest = geometry.shifted(geometry.index(point, shared.shape)).translate
        viewer.dims.set_point(range(-3, 0), nearest)
        look_at(viewer, *geometry.bounds(shared.shape))
        if mode == BLINK:
            self._start_blinking()
        elif mode == SWIPE:
            self._start_swiping()

    def flip(self) -> None:
        """Show the other of the two."""
        if self.mode == BLINK and self.images:
            first, second = self.images
            first.visible, second.visible = not first.visible, first.visible
            self.viewer.layers.selection.active = first if first.visible else second

    def swipe(self, split: float) -> None:
        """Show the first to the left of this share of the width, and the second to its right."""
        if self.mode == SWIPE and self.images:
            self.split, axis = split, (plane_of(self.viewer) or (1, 2))[1]
            corner, size = [0, 0, 0], self.extent.shape[axis]
            corner[axis] = int(np.clip(round(split * size), 0, size - 1))
            self.images[1].data = self._volumes[1][tuple(slice(at, None) for at in corner)]
            self.images[1].translate = self.extent.geometry.shifted(corner).translate

    def _start_blinking(self) -> None:
        self.images[0].visible = False
        self.flip()
        keymap, key = self.viewer.keymap, coerce_keybinding(KEY)
        if key in keymap:
            self._restore.callback(keymap.__setitem__, key, keymap[key])
        self._restore.callback(keymap.pop, key, None)
        self.viewer.bind_key(KEY, lambda viewer: self.flip(), overwrite=True)

    def _start_swiping(self) -> None:
        second = self.images[1]
        second.name_overlay.position = "top_right"
        outline = second.bounding_box
        outline.visible, outline.points, outline.line_color = True, False, "yellow"
        self._listen(self.viewer.dims.events.order, self._plane_changed)
        self._plane_changed()

    def _plane_changed(self) -> None:
        self.swipe(self.split)
