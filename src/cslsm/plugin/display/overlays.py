"""Layers over the data: the rectangle of the region, and the probes of an assessment."""

from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Shapes
from psygnal import Signal

from cslsm._arrays import load
from cslsm.plugin.display.layers import VIEW, ReusableLayer, set_transform
from cslsm.plugin.display.results import Defer
from cslsm.plugin.workspace.state.inputs import InputState
from cslsm.plugin.workspace.tasks.assessment import AssessmentTask

_OUTLINED = 0.1  # of a probe's peak


class RegionRectangle:
    """The region covers the last shape that was drawn in the topmost Shapes layer."""

    def __init__(self, viewer: ViewerModel, inputs: InputState, hidden_by: set[object]) -> None:
        self._viewer = viewer
        self._inputs = inputs
        self._hidden_by = hidden_by
        self._ours: Shapes | None = None
        self.when_ready: Defer = lambda call: call()
        """Calls a function once napari can draw shapes without a long wait."""
        inputs.updated.connect(self._read)
        viewer.layers.events.inserted.connect(self._inserted)
        viewer.layers.events.removed.connect(self._removed)
        for layer in filter(_is_users_drawing, viewer.layers):
            layer.events.data.connect(self._drawn)
        self._read()

    @property
    def layer(self) -> Shapes | None:
        return next(filter(_is_users_drawing, reversed(self._viewer.layers)), None)

    def enable(self, enabled: bool) -> None:
        if enabled and (self.layer is None or not self.layer.data):
            self.draw()
        else:
            self._inputs.edit_region(enabled=enabled)

    def draw(self) -> None:
        """Turn the region on, with a rectangle that is ready to be moved."""
        self._inputs.edit_region(enabled=True)
        self.when_ready(self._add)

    def _add(self) -> None:
        if self._inputs.region.enabled and (shots := self._inputs.picked["shots"]) is not None:
            plane = shots.geometry.keywords((1, 2))
            if (layer := self.layer) is None:
                layer = self._ours = self._viewer.add_shapes(name="Region", ndim=2, **plane)
            if not layer.data:
                corners = self._inputs.region.corners(shots.data.shape[-2:])
                world = corners * plane["scale"] + plane["translate"]
                points = [layer.world_to_data((0,) * (layer.ndim - 2) + tuple(p)) for p in world]
                style = {"face_color": "transparent", "edge_color": "yellow", "edge_width": 1}
                layer.add_rectangles(np.array(points), **style)
            self._viewer.layers.selection.active = layer
            layer.visible = True
            layer.mode = "select"
            self._read()

    def _read(self) -> None:
        layer = self.layer
        shots = self._inputs.picked["shots"]
        points = None
        if layer is not None and shots is not None:
            plane = shots.geometry.keywords((1, 2))
            if layer is self._ours:  # it stays on the same pixels, whatever their size
                set_transform(layer, plane, "scale", "translate", "units")
            if layer.data:
                world = np.array([layer.data_to_world(point)[-2:] for point in layer.data[-1]])
                pixels = np.round((world - plane["translate"]) / plane["scale"], 4)
                points = tuple(map(tuple, pixels.tolist()))
        self._inputs.edit_region(points=points)

    def _inserted(self, event: Any) -> None:
        if _is_users_drawing(event.value):
            event.value.events.data.connect(self._drawn)
            self._read()

    def _removed(self, event: Any) -> None:
        if _is_users_drawing(event.value):
            self._hidden_by.add(self)  # a whole volume must not start unasked
            if self.layer is None:
                self._inputs.edit_region(enabled=False, points=None)
            self._read()
            self._hidden_by.discard(self)

    def _drawn(self, event: Any) -> None:
        if is_finished(event):
            self._read()


def is_finished(event: Any) -> bool:
    """Return whether a Shapes layer's `data` event ends an edit, and does not begin one."""
    return str(event.action) in ("added", "changed", "removed")


def _is_users_drawing(layer: Any) -> bool:
    return isinstance(layer, Shapes) and VIEW not in layer.metadata


class ProbeLayers:
    """Injected probes in magenta and recovered ones in green, so that full recovery is white.

    An outline round each tells it from the specimen's own objects.
    """

    changed = Signal()
    """`armed` has changed."""

    def __init__(self, viewer: ViewerModel, assessment: AssessmentTask) -> None:
        self._viewer = viewer
        self._assessment = assessment
        self.injected = ReusableLayer(viewer)
        self.recovered = ReusableLayer(viewer)
        self.outlines = ReusableLayer(viewer)
        assessment.changed.connect(self._update)

    @property
    def armed(self) -> bool:
        """The next click on the canvas injects a probe."""
        return self._clicked in self._viewer.mouse_drag_callbacks

    def arm(self, armed: bool) -> None:
        # A new list, since napari may be looping over the old one.
        others = [each for each in self._viewer.mouse_drag_callbacks if each != self._clicked]
        self._viewer.mouse_drag_callbacks = [*others, self._clicked] if armed else others
        self.changed.emit()

    def _clicked(self, viewer: ViewerModel, event: Any) -> None:
        self.arm(False)
        is_flat = viewer.dims.ndisplay == 2
        self._assessment.test_at(tuple(event.position) if is_flat else self._under(event))

    def _under(self, event: Any) -> tuple[float, ...]:
        """Return the brightest point of the topmost volume along the line of sight, if any."""
        for layer in reversed(self._viewer.layers):
            is_volume = isinstance(layer, Image) and layer.ndim >= 3 and VIEW not in layer.metadata
            if not (is_volume and layer.visible and not layer.multiscale):
                continue
            ray = event.position, event.view_direction, event.dims_displayed
            near, far = layer.get_ray_intersections(*ray)
            if near is not None:
                line = np.linspace(near, far, 2 * int(np.abs(far - near).max()) + 2)
                voxels = np.clip(np.rint(line), 0, np.subtract(layer.data.shape, 1)).astype(int)
                values = load(layer.data[tuple(voxels[0, :-3])])[tuple(voxels[:, -3:].T)]
                return tuple(layer.data_to_world(voxels[np.nan_to_num(values).argmax()]))
        return ()

    def _update(self) -> None:
        if (found := self._assessment.result) is None:
            self.injected.clear()
            self.recovered.clear()
            self.outlines.clear()
            return
        limits = 0, float(found.injected.max()) or 1
        transform = found.extent.geometry.keywords()
        active = self._viewer.layers.selection.active
        for slot, volume, name, colour in (
            (self.injected, found.injected, "Probes, injected", "magenta"),
            (self.recovered, found.recovered, "Probes, recovered", "green"),
            (self.outlines, limits[1] * _outlines(found.injected), "Probes, outlined", "yellow"),
        ):
            style = {"colormap": colour, "blending": "additive", "metadata": {VIEW: True}}
            slot.show(volume, name, limits, transform, **style)
        self._viewer.layers.selection.active = active


def _outlines(injected: np.ndarray) -> np.ndarray:
    """Return, in each slice, a line one pixel wide that runs just outside the probes."""
    from scipy import ndimage

    peaks = ndimage.maximum_filter(injected, (9, 15, 15))
    inside = injected > np.maximum(_OUTLINED * peaks, 1e-3 * injected.max())
    disc = ndimage.generate_binary_structure(2, 1)[None]
    clear = ndimage.binary_dilation(inside, disc)
    return np.asarray(ndimage.binary_dilation(clear, disc) & ~clear, np.float32)
