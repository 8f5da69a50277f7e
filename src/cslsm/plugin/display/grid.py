"""Volumes side by side in napari's grid, with linked contrast and shared drawings."""

import math
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Shapes

from cslsm._types import Floats
from cslsm.analysis.plotting.views import (
    Focus,
    across,
    best_layout,
    busiest_slice,
    contrast_limits,
    profiles,
    section,
)
from cslsm.plugin.display.layers import VIEW, look_at, plane_of, set_transform
from cslsm.plugin.display.overlays import is_finished
from cslsm.plugin.display.scene import Scene
from cslsm.plugin.workspace.state.geometry import pixel_box
from cslsm.plugin.workspace.state.runs import Extent

SLICE, MIP, ERRORS = VIEWS = ("Slice", "MIP", "Errors")
_LETTER = 7  # pixels, at most, of a letter in a tile's name


class GridScene(Scene):
    """The tiles lie in whichever plane napari shows. Errors are against the ground truth, which
    is the first tile. Without one they are against the mean of all, which favours none.

    Once the user draws, each tile gets a Shapes layer of its own, since a grid cell shows only its
    own layers. What is drawn on one is copied to all.
    """

    _LINKED = (*Scene._LINKED, "colormap")

    def __init__(self, viewer: ViewerModel, extent: Extent, has_truth: bool) -> None:
        super().__init__(viewer, extent)
        self.has_truth = has_truth
        self.view = SLICE
        self.plane = plane_of(viewer)
        self.names: list[str] = []
        self.volumes: list[Floats] = []
        self._drawings: list[Shapes] = []
        self._change(viewer.canvas.grid, stride=1, shape=(-1, -1), spacing=3, enabled=True)
        self._listen(viewer.dims.events.point, self._moved)
        self._listen(viewer.layers.selection.events.active, self._hold_to_slider)
        self._listen(viewer.dims.events.order, self._plane_changed)
        self._listen(viewer.dims.events.ndisplay, self._plane_changed)
        self._listen(viewer.canvas.events.size, self._fit)

    def add(self, name: str, volume: Floats) -> None:
        """Add a tile at the end."""
        layers = self.viewer.layers
        number = len(self.images)
        self.names.append(name)
        self.volumes.append(volume)
        image = self._image(self._shown(volume), name, contrast_limits(self.volumes[0]))
        image.name_overlay.gridded = True
        # Tiles go below the user's layers, so that they are the first cells.
        active = layers.selection.active
        layers.insert(self.viewer.canvas.grid.stride * number, image)
        if self._drawings:
            self._add_drawing(number)
        layers.selection.active = active if number else image
        if number == 0:
            voxel = busiest_slice(volume), *np.array(volume.shape[1:]) // 2
            self.viewer.dims.set_point(range(-3, 0), self.extent.geometry.shifted(voxel).translate)
            self._colour()
        elif self.view == ERRORS:
            self.set_view(ERRORS)
        self._fit()
        self.changed.emit()

    def _add_drawing(self, number: int) -> None:
        name = f"Line and box on {self.names[number]}"
        drawing = Shapes(ndim=3, name=name, metadata={VIEW: True}, **self._drawing_keywords())
        drawing.current_face_color = "transparent"
        drawing.current_edge_color = "yellow"
        drawing.current_edge_width = max(self.extent.shape) / 250
        self._drawings.append(drawing)
        self.layers.append(drawing)
        self.viewer.layers.insert(2 * number + 1, drawing)
        self._copy_drawing(self._drawings[0])
        drawing.events.data.connect(self._drawn)

    def set_view(self, view: str) -> None:
        """Switch every tile to one of `VIEWS`."""
        before = self.view
        self.view = view
        for image, volume in zip(self.images, self.volumes, strict=True):
            image.data = self._shown(volume)
        if self.images and ERRORS in (before, view):
            self._colour()
        self.changed.emit()

    @property
    def spacing(self) -> tuple[float, ...]:
        """The size of a picture's pixels along rows and columns, in µm if that is known."""
        return tuple(np.take(self.extent.whole.voxel_size or (1, 1, 1), self.plane or (1, 2)))

    def pictures(self) -> list[Floats]:
        """Return what each tile shows, unless the view is 3D."""
        if self.plane is None:
            return []
        return [section(image.data, self.plane, self._at) for image in self.images]

    def profiles(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the distances along the drawn line, and each tile's intensities there."""
        line = self._drawn_points("line")
        return (
            None if line is None else profiles(self.pictures(), (line[0], line[-1]), self.spacing)
        )

    def crops(self) -> list[Floats]:
        """Return what each tile shows within the drawn box."""
        if (corners := self._drawn_points("rectangle")) is None:
            return []
        crops = [picture[pixel_box(corners, picture.shape)] for picture in self.pictures()]
        return crops if crops[0].size else []

    def focus(self) -> Focus | None:
        """Return the slice, box and line that the user is looking at, if the view is XY."""
        if self.plane != (1, 2) or not self.images:
            return None
        found = Focus.find(self.volumes[0], self._at)
        line = self._drawn_points("line")
        box = self._drawn_points("rectangle")
        crop = (
            found.box if box is None or not self.crops() else pixel_box(box, self.extent.shape[1:])
        )
        return Focus(found.z, crop, found.line if line is None else (line[0], line[-1]))

    def draw(self, kind: str) -> Shapes:
        """Arm the tool that draws a "line" or "rectangle", in any tile."""
        if not self._drawings:
            self.viewer.canvas.grid.stride = 2
            for number in range(len(self.images)):
                self._add_drawing(number)
            self._fit()
        drawing = self.viewer.layers.selection.active = self._drawings[0]
        drawing.mode = f"add_{kind}"
        return drawing

    @property
    def _hidden(self) -> int:
        return across(self.plane or (1, 2))

    @property
    def _at(self) -> int:
        return self.extent.geometry.index(self.viewer.dims.point, self.extent.shape)[self._hidden]

    def _drawn_points(self, kind: str) -> np.ndarray | None:
        if not self._drawings or self.plane is None:
            return None
        drawing = self._drawings[0]
        points = dict(zip(drawing.shape_type, drawing.data, strict=True)).get(kind)
        return None if points is None else points[:, list(self.plane)]

    def _shown(self, volume: Floats) -> Floats:
        if self.view == MIP and self.plane is not None:  # repeated, so that the slider stays
            return np.broadcast_to(volume.max(axis=self._hidden, keepdims=True), volume.shape)
        if self.view != ERRORS or (self.has_truth and volume is self.volumes[0]):
            return volume
        return np.abs(volume - (self.volumes[0] if self.has_truth else np.mean(self.volumes, 0)))

    def _drawing_keywords(self) -> dict[str, Any]:
        """Give a Shapes layer one slice, so thick that a drawing shows at every depth."""
        keywords = self.extent.geometry.keywords()
        scale = list(keywords["scale"])
        depth = abs(scale[self._hidden]) * self.extent.whole_shape[self._hidden]
        scale[self._hidden] = 2 ** math.ceil(math.log2(4 * depth))  # it divides without rounding
        return keywords | {"scale": scale}

    def _sharing(self, source: Image) -> list[Image]:
        """Among errors, the ground truth shows as it is, and so has a contrast of its own."""
        if self.view != ERRORS or not self.has_truth:
            return self.images
        return [source] if source is self.images[0] else self.images[1:]

    def _colour(self) -> None:
        low, high = contrast_limits(self.volumes[0])
        first_error = int(self.has_truth) if self.view == ERRORS else len(self.images)
        with self._ignoring_events():
            for number, image in enumerate(self.images):
                is_error = number >= first_error
                image.colorbar.visible = number == first_error
                image.colormap = "inferno" if is_error else "gray"
                image.contrast_limits = (0, (high - low) / 8) if is_error else (low, high)

    def _fit(self) -> None:
        """Make the tiles as large as they can be, and their names no wider."""
        if not self.images:
            return
        canvas = self.viewer.canvas
        low, high = self.extent.geometry.bounds(self.extent.shape)
        size = np.take(abs(high - low), self.plane or (1, 2))
        canvas.grid.shape = cells = best_layout(len(self.images), canvas.size, size)
        look_at(self.viewer, low, high, cells)
        letters = max(8, canvas.size[1] // cells[1] // _LETTER - 3)
        for image, name in zip(self.images, self.names, strict=True):
            image.name = name if len(name) <= letters else f"{name[: letters - 7]}…{name[-6:]}"

    def _hold_to_slider(self) -> None:
        """napari lets a shape be selected only at exactly its own depth."""
        if (drawing := self.viewer.layers.selection.active) in self._drawings and self.images:
            translate = list(self.extent.geometry.translate)
            translate[self._hidden] = self.viewer.dims.point[self._hidden - 3]
            if translate != list(drawing.translate):
                drawing.translate = translate

    def _moved(self) -> None:
        self._hold_to_slider()
        self.changed.emit()

    def _plane_changed(self) -> None:
        if self.images and (plane := plane_of(self.viewer)) != self.plane:
            self.plane = plane
            with self._ignoring_events():
                for drawing in self._drawings:
                    drawing.data = []
                    set_transform(drawing, self._drawing_keywords(), "scale", "translate")
            self._hold_to_slider()
            self._fit()
            self.set_view(self.view)

    def _drawn(self, event: Any) -> None:
        if is_finished(event) and not self._copying:
            self._copy_drawing(event.source)
            self.changed.emit()

    def _copy_drawing(self, source: Shapes) -> None:
        with self._ignoring_events():
            for drawing in self._drawings:
                if drawing is not source and (drawing.data or source.data):
                    drawing.data = []
                    if source.data:
                        drawing.add(source.data, shape_type=source.shape_type)
