"""The preview region: a rectangle in a Shapes layer, and a range of shots."""

import contextlib
from typing import Any

import numpy as np
from magicgui import widgets
from napari import Viewer
from napari.layers import Shapes
from psygnal import Signal

from cslsm._errors import InputError
from cslsm._types import Shape
from cslsm.acquisition.layout import Region
from cslsm.plugin.controls import button, column, labelled, row, tip
from cslsm.plugin.geometry import Geometry
from cslsm.plugin.layers import VIEW

_SIDE, _SHOTS = 128, 4  # a region this size answers a slider at once


class PreviewPanel:
    """The region is the last shape drawn in the topmost Shapes layer."""

    changed = Signal()
    gone = Signal()

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._frame: tuple[Geometry, Shape, int] | None = None
        self.enabled = widgets.CheckBox(
            text="Only this region",
            tooltip=tip("Work on a rectangle and a few shots, so that even slow denoisers answer."),
        )
        self.draw = button("Rectangle", self._draw, "Add a rectangle to move and resize.")
        self.first, self.last = widgets.SpinBox(min=0), widgets.SpinBox(min=0)
        self.native = column(
            row(self.enabled, self.draw), labelled({"Shots": row(self.first, self.last)})
        )
        self.enabled.changed.connect(self._toggled)
        for control in (self.first, self.last):
            control.changed.connect(self._edited)
        for layer in viewer.layers:
            self._watch(layer)
        viewer.layers.events.inserted.connect(self._inserted)
        viewer.layers.events.removed.connect(self._removed)

    def region(self, geometry: Geometry, shape: Shape, ratio: int) -> Region:
        """Return the region within a volume of `shape` that lies at `geometry`."""
        self._frame, shots = (geometry, shape, ratio), -(-shape[0] // ratio)
        if self.last.max != shots - 1:
            with self.changed.blocked():
                self.first.max = self.last.max = shots - 1
                self.first.value = max(0, (shots - _SHOTS) // 2)
                self.last.value = min(shots, self.first.value + _SHOTS) - 1
        if not self.enabled.value:
            return Region()
        first, last = sorted((self.first.value, self.last.value))
        depth = slice(first * ratio, (last + 1) * ratio)
        if (layer := self._layer()) is None or not layer.data:
            return Region(depth)
        world = np.array([layer.data_to_world(point)[-2:] for point in layer.data[-1]])
        y, x = pixel_box((world - geometry.translate[1:]) / geometry.scale[1:], shape[1:])
        if min(y.stop - y.start, x.stop - x.start) < 8:
            raise InputError("The preview rectangle must cover at least 8×8 pixels of the shots.")
        return Region(depth, y, x)

    def _layer(self) -> Shapes | None:
        found = list(filter(_is_users_drawing, self._viewer.layers))
        return found[-1] if found else None

    def _draw(self) -> None:
        if self._frame is None:
            return
        geometry, shape, _ = self._frame
        layer = self._layer()
        if layer is None:
            layer = self._viewer.add_shapes(
                name="Preview region", ndim=2, **geometry.keywords((1, 2))
            )
        if not layer.data:
            side = np.minimum(_SIDE, np.array(shape[1:]) * 2 // 3)
            corner = (shape[1:] - side) // 2 - 0.5
            world = np.array([corner, corner + side]) * geometry.scale[1:] + geometry.translate[1:]
            corners = [
                layer.world_to_data((0,) * (layer.ndim - 2) + tuple(point)) for point in world
            ]
            layer.add_rectangles(
                np.array(corners), face_color="transparent", edge_color="yellow", edge_width=1
            )
        self._viewer.layers.selection.active, layer.mode = layer, "select"
        self.enabled.value = True

    def _toggled(self) -> None:
        if self.enabled.value and self._layer() is None:
            self._draw()
        self.changed.emit()

    def _edited(self) -> None:
        if self.enabled.value:
            self.changed.emit()

    def _inserted(self, event: Any) -> None:
        self._watch(event.value)

    def _removed(self, event: Any) -> None:
        with contextlib.suppress(RuntimeError):  # the dock was deleted, and the viewer lives on
            if _is_users_drawing(event.value) and self._layer() is None:
                with self.changed.blocked():  # a whole volume must not start unasked
                    self.enabled.value = False
                self.gone.emit()

    def _watch(self, layer: Any) -> None:
        if _is_users_drawing(layer):
            layer.events.data.connect(self._drawn)

    def _drawn(self, event: Any) -> None:
        if str(event.action) in ("added", "changed", "removed"):
            self._edited()


def _is_users_drawing(layer: Any) -> bool:
    return isinstance(layer, Shapes) and VIEW not in layer.metadata


def pixel_box(points: np.ndarray, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """Return the pixels whose centres lie in the bounding box of `points`, (count, 2)."""
    low = np.clip(np.ceil(points.min(axis=0)), 0, shape).astype(int).tolist()
    high = np.clip(np.floor(points.max(axis=0)) + 1, 0, shape).astype(int).tolist()
    return slice(low[0], high[0]), slice(low[1], high[1])
