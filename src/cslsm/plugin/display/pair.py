"""Two volumes in one place: blinked, swiped, or overlaid in magenta and green."""

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image
from napari.utils.key_bindings import coerce_keybinding

from cslsm._arrays import load
from cslsm._errors import InputError
from cslsm._types import Floats
from cslsm.analysis.plotting.views import across, contrast_limits
from cslsm.plugin.display.layers import PITCH, look_at, plane_of, show_plane
from cslsm.plugin.display.scene import Scene
from cslsm.plugin.workspace.state.runs import Run

BLINK, SWIPE, OVERLAY = MODES = ("Blink", "Swipe", "Overlay")
KEY = "B"
_COLOURS = "magenta", "green"


class PairScene(Scene):
    """The voxels that two runs share, at one contrast, with their MIPs on the right."""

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
        self.runs = runs
        self.mode = mode
        self.split = 0.5
        self._plane: tuple[int, ...] | None = plane
        self._projections = [self._projected(volume) for volume in self._volumes]
        self._change(viewer.canvas.grid, enabled=False)
        limits = contrast_limits(self._volumes[0])
        for number, data in enumerate((*self._volumes, *self._projections)):
            colour = _COLOURS[number % 2]
            style = {"colormap": colour, "blending": "additive"} if mode == OVERLAY else {}
            image = self._image(data, self._name(number), limits, **style)
            image.name_overlay.visible = number < 2
            image.name_overlay.color = {"green": "lime"}.get(colour, colour) if style else None
            viewer.layers.append(image)
        show_plane(viewer, plane)
        geometry = shared.geometry
        nearest = geometry.shifted(geometry.index(point, shared.shape)).translate
        viewer.dims.set_point(range(-3, 0), nearest)
        self._front = 0
        self._place()
        self._frame()
        for event in (viewer.dims.events.order, viewer.dims.events.ndisplay):
            self._listen(event, self._plane_changed)
        if mode == BLINK:
            self._bind_key()
        elif mode == SWIPE:
            self._outline()

    @property
    def slices(self) -> list[Image]:
        """The images of the two volumes."""
        return self.images[:2]

    @property
    def mips(self) -> list[Image]:
        """The images of their projections."""
        return self.images[2:]

    def replace(self, number: int, run: Run) -> None:
        """Show a later state of one of the two runs, which has the same extent."""
        first = run if number == 0 else self.runs[0]
        second = run if number == 1 else self.runs[1]
        self.runs = first, second
        self._volumes[number] = load(run.cropped(self.extent).volume)
        self._projections[number] = self._projected(self._volumes[number])
        for each in (number, number + 2):
            self.images[each].name = self._name(each)
        self._place([number])

    def flip(self) -> None:
        """Show the other of the two."""
        if self.mode == BLINK and self.images:
            self._front = 1 - self._front
            self._set_visibility()
            self.viewer.layers.selection.active = self.images[self._front]

    def swipe(self, split: float) -> None:
        """Show the first to the left of this share of the width, and the second to its right."""
        if self.mode == SWIPE and self.images:
            self.split = split
            self._place([1])

    def _name(self, number: int) -> str:
        name = f"{'AB'[number % 2]}: {self.runs[number % 2].label}"
        return f"{name}, MIP" if number >= 2 else name

    def _projected(self, volume: Floats) -> Floats:
        """Return the MIP along the line of sight, repeated so that it shows at every depth."""
        hidden = across(self._plane or (1, 2))
        return np.broadcast_to(volume.max(axis=hidden, keepdims=True), volume.shape)

    def _place(self, numbers: tuple[int, ...] | list[int] = (0, 1)) -> None:
        """Give some of the two their pixels and their positions."""
        columns = (self._plane or (1, 2))[1]
        width = self.extent.shape[columns]
        for number in numbers:
            corner = np.zeros(3, int)
            if number == 1 and self.mode == SWIPE:
                corner[columns] = np.clip(round(self.split * width), 0, width - 1)
            part = tuple(slice(at, None) for at in corner)
            beside = corner + np.eye(3)[columns] * PITCH * width
            for image, data, at in (
                (self.slices[number], self._volumes[number], corner),
                (self.mips[number], self._projections[number], beside),
            ):
                image.data = data[part]
                translate = self.extent.geometry.shifted(at.tolist()).translate
                if not np.allclose(image.translate, translate):
                    image.translate = translate
        self._set_visibility()

    def _set_visibility(self) -> None:
        for number, image in enumerate(self.images):
            is_in_front = self.mode != BLINK or number % 2 == self._front
            visible = is_in_front and (number < 2 or self._plane is not None)
            if image.visible != visible:
                image.visible = visible

    def _frame(self) -> None:
        low, high = self.extent.geometry.bounds(self.extent.shape)
        if self._plane:
            columns = self._plane[1]
            high[columns] += PITCH * (high - low)[columns]
        look_at(self.viewer, low, high)

    def _plane_changed(self) -> None:
        if self.images and (plane := plane_of(self.viewer)) != self._plane:
            self._plane = plane
            self._projections = [self._projected(volume) for volume in self._volumes]
            self._place()
            self._frame()

    def _bind_key(self) -> None:
        keymap = self.viewer.keymap
        key = coerce_keybinding(KEY)
        if key in keymap:
            self._restore.callback(keymap.__setitem__, key, keymap[key])
        self._restore.callback(keymap.pop, key, None)
        self.viewer.bind_key(KEY, lambda viewer: self.flip(), overwrite=True)
        self.viewer.layers.selection.active = self.images[0]

    def _outline(self) -> None:
        self.slices[1].name_overlay.position = "top_right"
        for image in (self.slices[1], self.mips[1]):
            outline = image.bounding_box
            outline.visible = True
            outline.points = False
            outline.line_color = "yellow"
