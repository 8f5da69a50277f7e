"""Layer helpers: metadata, transforms, reusable layers, and MIP layers beside their volume."""

import weakref
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from cslsm.io.ome import colour_of
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.plugin.workspace.state.runs import Extent, Run

LayerData = tuple[Any, dict[str, Any], str]

# The keys of a layer's metadata.
RUN = "cslsm"
"""The `Run` that the layer shows."""
VIEW = "cslsm_view"
"""The layer is only for display, and never an input."""
SOURCE = "cslsm_source"
"""The `Stack` that the layer was read from."""
MICROSCOPE = "cslsm_microscope"
"""The instrument that these shots were simulated with."""
ROLE = "cslsm_role"
"""What the layer was opened or made as, whatever its name suggests."""
SET = "cslsm_set"
"""An id that is shared by shots, masks and truth that were made together."""
CHANNEL = "cslsm_channel"
"""The `ChannelOf` a file that the layer shows."""
FILE = "cslsm_file"
"""The path of the result whose volumes or projections the layer shows."""
COMPOSITE = "cslsm_composite"
"""The layer is one colour of an image, so it covers others although it is blended."""

_SHIFT = "cslsm_projection"
_AUTO_HIDDEN = "cslsm_aside"
_WATCHED: "weakref.WeakSet[ViewerModel]" = weakref.WeakSet()
PITCH = 1.03
"""The distance between pictures that lie side by side, in their own widths or heights."""


class ChannelOf(NamedTuple):
    """Where a layer belongs among the channels of a file."""

    group: str
    """An id that is shared by the layers that were opened together."""
    file: str
    number: int
    name: str


def colour_keywords(channel: int | None, **metadata: Any) -> dict[str, Any]:
    """Return the keywords of a layer with this `metadata`, in a channel's colour if it has one."""
    if channel is None:
        return {"metadata": metadata}
    style = {"colormap": colour_of(channel), "blending": "additive"}
    return style | {"metadata": metadata | {COMPOSITE: True}}


def run_keywords(run: Run, **metadata: Any) -> dict[str, Any]:
    """Return the keywords of a layer of a run, in its channel's colour if it has one."""
    return colour_keywords(run.channel if run.channels else None, **metadata)


def data_of(layer: Image) -> Any:
    """Return the full resolution of a layer as frames, without reading it."""
    data = layer.data[0] if layer.multiscale else layer.data
    source = layer.metadata.get(SOURCE)
    if source is not None and source.data is data:
        return source
    if not layer.rgb:
        return data
    # napari takes a last axis of 3 or 4 for colours: grey saved as RGB, or frames stored last.
    pixels = np.asarray(data)
    grey = (pixels[..., :3] == pixels[..., :1]).all()
    return pixels[..., 0] if grey else np.moveaxis(pixels, -1, -3)


def geometry_of(layer: Layer) -> Geometry:
    return Geometry.of_keywords(
        {key: getattr(layer, key) for key in ("scale", "translate", "units")}
    )


def run_of(layer: Layer | None) -> Run | None:
    """Return the run that a layer shows, with the pixels that the layer has now."""
    run: Run | None = None if layer is None else layer.metadata.get(RUN)
    if layer is None or run is None or layer.data is run.volume:
        return run
    return replace(run, volume=layer.data, caveat="copied or changed in napari")


def set_transform(layer: Layer, keywords: dict[str, Any], *keys: str) -> None:
    """Give a layer's last axes the values of `keys` in `keywords`, where they differ."""
    for key in keys:
        old = tuple(getattr(layer, key))
        new = keywords[key][-layer.ndim :]
        kept = old[: -len(new)]
        old = old[-len(new) :]
        if not (tuple(map(str, old)) == new if key == "units" else np.allclose(old, new, atol=0)):
            setattr(layer, key, (*kept, *new))


def is_opaque(layer: Layer) -> bool:
    """Return whether an image hides what lies under it, and could be mistaken for it."""
    covers = layer.opacity == 1 and layer.blending not in ("additive", "minimum")
    return isinstance(layer, Image) and (covers or COMPOSITE in layer.metadata)


def hide(layer: Layer) -> None:
    """Hide a layer, so that no change of the view brings it back."""
    layer.metadata.pop(_AUTO_HIDDEN, None)
    layer.visible = False


def show_only(viewer: ViewerModel, layers: Sequence[Layer]) -> None:
    """Show some layers, and hide every other image that could be mistaken for them."""
    for layer in layers:
        if not layer.visible:
            layer.visible = True
    for layer in viewer.layers:
        is_shown = layer.visible or _AUTO_HIDDEN in layer.metadata
        if is_shown and is_opaque(layer) and layer not in layers:
            hide(layer)


def remove(viewer: ViewerModel, layers: Iterable[Layer | None]) -> None:
    """Remove those of `layers` that are still there."""
    if present := [layer for layer in layers if layer is not None and layer in viewer.layers]:
        with viewer.layers.batched_update():  # or napari collects garbage after each one
            for layer in present:
                if layer in viewer.layers:
                    viewer.layers.remove(layer)


def plane_of(viewer: ViewerModel) -> tuple[int, ...] | None:
    """Return the axes of (z, y, x) along the canvas's rows and columns, if it shows two of them."""
    plane = tuple(axis - viewer.dims.ndim + 3 for axis in viewer.dims.displayed)
    return plane if len(plane) == 2 and min(plane) >= 0 else None


def show_plane(viewer: ViewerModel, plane: tuple[int, ...]) -> None:
    dims = viewer.dims
    shown = [axis + dims.ndim - 3 for axis in plane]
    dims.ndisplay = 2
    dims.order = (*(axis for axis in range(dims.ndim) if axis not in shown), *shown)


def look_at(viewer: ViewerModel, low: Any, high: Any, cells: tuple[int, int] = (1, 1)) -> None:
    """Fill the canvas, or each of its `cells`, with a box of (z, y, x).

    napari's own fit counts hidden layers too.
    """
    if (plane := plane_of(viewer)) is None:
        fit_visible(viewer)
        return
    low = np.take(low, plane)
    high = np.take(high, plane)
    viewer.scene.camera.center = 0, *(low + high) / 2
    viewer.scene.camera.zoom = 0.95 * np.min(np.divide(viewer.canvas.size, cells) / abs(high - low))


def fit_visible(viewer: ViewerModel) -> None:
    """Fill the canvas with the visible layers."""
    layers = [layer for layer in viewer.layers if layer.visible]
    if not layers or max(layer.ndim for layer in layers) == viewer.dims.ndim:
        viewer.fit_to_view(layers=layers or None)
        return
    # napari fails on layers that all have fewer axes than the viewer.
    corners = viewer.layers.get_extent(layers).world
    corners = np.pad(corners, ((0, 0), (viewer.dims.ndim - corners.shape[1], 0)))
    low, high = corners[:, list(viewer.dims.displayed)]
    size = np.maximum(high - low, 1e-12)
    viewer.scene.camera.center = (0, *(low + high) / 2)[-3:]
    viewer.scene.camera.zoom = 0.9 * np.min(np.divide(viewer.canvas.size, size[-2:]))


class ReusableLayer:
    """An image layer that is reused between frames and runs, and recreated if it was deleted."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._layer: Image | None = None
        self._given = ""
        self._limits = 0.0, 1.0
        self._name = ""
        self._transform = dict[str, Any]()

    @property
    def layer(self) -> Image | None:
        return self._layer if self._layer in self._viewer.layers else None

    @property
    def is_renamed(self) -> bool:
        """Whether the user has given its layer a name."""
        return self.layer is not None and self.layer.name != self._given

    def held(self, layer: object) -> bool:
        """Return whether a layer, which may just have been deleted, is this one's."""
        return layer is self._layer

    def show(
        self,
        data: Any,
        name: str,
        limits: tuple[float, float],
        transform: dict[str, Any],
        **more: Any,
    ) -> Image:
        """Show `data` with `transform`. Of `more`, only "metadata" is updated later."""
        is_new = self.layer is None
        if (layer := self.layer) is None:
            layer = self._layer = Image(
                data, name=name, rgb=False, contrast_limits=limits, **transform, **more
            )
            layer.blending = more.get("blending", "translucent_no_depth")
            self._limits = limits
            self._viewer.layers.append(layer)
        else:
            # The contrast follows the data until the user has set it.
            following = np.allclose(layer.contrast_limits, self._limits, atol=0)
            layer.metadata.update(more.get("metadata", {}))
            if layer.data is not data:
                layer.data = data
            if following:
                self._follow(layer, limits)
            if name != self._name:
                layer.name = name
            if transform != self._transform:
                set_transform(layer, transform, "scale", "translate", "units")
        if name != self._name or is_new:
            self._given = layer.name  # napari adds a number to a name that is taken
        self._name = name
        self._transform = transform
        return layer

    def clear(self) -> None:
        remove(self._viewer, [self.release()])

    def release(self) -> Image | None:
        """Leave the layer to the user. The next picture gets a new one."""
        layer = self.layer
        self._layer = None
        return layer

    def _follow(self, layer: Image, limits: tuple[float, float]) -> None:
        if np.allclose(limits, self._limits, rtol=0, atol=0.03 * np.ptp(limits)):
            return
        low, high = layer.contrast_limits_range
        if not low <= limits[0] < limits[1] <= high < 4 * limits[1]:
            layer.contrast_limits_range = min(limits[0], 0), 2 * limits[1] - limits[0]
        layer.contrast_limits = self._limits = limits


def projection_keywords(run: Run, ndim: int, is_below: bool = False) -> dict[str, Any]:
    """Return the keywords that draw a run's MIP to the right of its slice, or below it."""
    keywords = beside_keywords(run.extent, (1, 0) if is_below else (0, 1), ndim)
    return keywords | run_keywords(run, **keywords["metadata"])


def beside_keywords(extent: Extent, cell: tuple[int, int], ndim: int) -> dict[str, Any]:
    """Return the keywords that draw a layer in another row and column, and keep its offset true."""
    size = np.multiply(extent.whole_shape[1:], extent.whole.scale[1:])
    shift = tuple((PITCH * size * cell).tolist())
    return {"affine": _affine(shift, ndim), "metadata": {VIEW: True, _SHIFT: shift}}


def is_beside(layer: Any) -> bool:
    """Say whether a layer is drawn beside its volume, as a MIP or a reference is."""
    return _SHIFT in layer.metadata


def watch_projections(viewer: ViewerModel) -> None:
    """Keep this viewer's MIP layers out of 3D and side views from now on."""
    if viewer not in _WATCHED:
        _WATCHED.add(viewer)
        for event in (viewer.dims.events.ndisplay, viewer.dims.events.order):
            event.connect(partial(_view_changed, viewer))


def arrange_projections(viewer: ViewerModel) -> bool:
    """Hide the MIP layers unless the view is XY, or restore them. Return whether any moved."""
    in_view = plane_of(viewer) in ((1, 2), (2, 1))
    moved = False
    for layer in filter(is_beside, viewer.layers):
        affine = _affine(layer.metadata[_SHIFT] if in_view else (0, 0), layer.ndim)
        if not np.array_equal(layer.affine.affine_matrix, affine):
            layer.affine = affine
            moved = True
        if in_view and layer.metadata.pop(_AUTO_HIDDEN, False):
            layer.visible = True
        elif layer.visible and not in_view:
            layer.visible = False
            layer.metadata[_AUTO_HIDDEN] = True
    return moved


def _view_changed(viewer: ViewerModel, event: object) -> None:
    if arrange_projections(viewer):
        # napari has done so already, but with the MIP where it was.
        fit_visible(viewer)


def _affine(shift: tuple[float, float], ndim: int) -> np.ndarray:
    affine = np.eye(ndim + 1)
    affine[-3:-1, -1] = shift
    return affine
