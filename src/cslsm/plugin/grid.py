"""Volumes side by side in napari's grid, with linked contrast and shared drawings."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Shapes
from psygnal import Signal

from cslsm._types import Floats
from cslsm.analysis.views import busiest_slice, contrast_limits, plane_axes
from cslsm.plugin.geometry import Geometry
from cslsm.plugin.layers import VIEW

VIEWS = {"Slice": None, "MIP along z": 0, "MIP along y": 1, "MIP along x": 2, "Error map": None}
"""Each view, and the axis that it projects."""


class Grid:
    """Takes over the viewer until `close`. The first tile is the reference of the error maps.

    A tile is an image under a Shapes layer of its own, since a grid cell shows only its own layers.
    What is drawn on one is copied to all.
    """

    changed = Signal()
    """The pictures or the drawings are different."""

    def __init__(self, viewer: Viewer, geometry: Geometry) -> None:
        self._viewer, self.geometry, self.view = viewer, geometry, "Slice"
        self.volumes: list[Floats] = []
        self.images: list[Image] = []
        self._drawings: list[Shapes] = []
        self._syncing = False
        self._restore = contextlib.ExitStack()
        self._take_over()

    def add(self, name: str, volume: Floats) -> None:
        """Add a tile at the end."""
        layers, first = self._viewer.layers, not self.images
        self.volumes.append(volume)
        data, placement = self._picture(volume)
        limits = contrast_limits(volume) if first else self.images[0].contrast_limits
        image = Image(
            data, name=name, rgb=False, contrast_limits=limits, metadata={VIEW: True}, **placement
        )
        image.name_overlay.visible, image.name_overlay.gridded = True, True
        image.name_overlay.font_size = 7
        image.colormap = "gray" if first else self.images[0].colormap
        drawing = Shapes(ndim=2, name="drawing", metadata={VIEW: True}, **self._plane())
        drawing.current_face_color, drawing.current_edge_color = "transparent", "yellow"
        # Tiles go below the user's layers, so that each pair of indices is one cell.
        active = layers.selection.active
        layers.insert(2 * len(self.images), image)
        layers.insert(2 * len(self.images) + 1, drawing)
        self.images.append(image)
        self._drawings.append(drawing)
        self._copy_drawing(self._drawings[0])
        for event in (image.events.contrast_limits, image.events.gamma, image.events.colormap):
            event.connect(self._link)
        drawing.events.data.connect(self._drawn)
        layers.selection.active = image if first else active
        if first:
            self._viewer.dims.set_point(-3, image.data_to_world((busiest_slice(volume), 0, 0))[0])
        self._fit()
        self.changed.emit()

    def set_view(self, view: str) -> None:
        """Switch every tile to one of `VIEWS`."""
        before, self.view = self.view, view
        turned = (VIEWS[before] or 0) != (VIEWS[view] or 0)
        if turned and self._drawings and self._drawings[0].data:
            self._drawings[0].data = []  # and so all the others
        for image, drawing, volume in zip(self.images, self._drawings, self.volumes, strict=True):
            image.data, placement = self._picture(volume)
            if turned:
                for layer, keywords in ((image, placement), (drawing, self._plane())):
                    layer.scale, layer.translate = keywords["scale"], keywords["translate"]
        if self.images and "Error map" in (before, view):
            low, high = contrast_limits(self.volumes[0])
            errors = view == "Error map"
            self.images[0].colorbar.visible = errors  # its own error is zero, so there is room
            self.images[0].colormap = "inferno" if errors else "gray"
            self.images[0].contrast_limits = (0, (high - low) / 8) if errors else (low, high)
        if turned:
            self._fit()
        self.changed.emit()

    @property
    def slice(self) -> int:
        """The number of the slice that is shown."""
        at = round(self.images[0].world_to_data(self._viewer.dims.point[-3:])[0])
        return int(np.clip(at, 0, len(self.volumes[0]) - 1))

    @property
    def spacing(self) -> tuple[float, float]:
        """The size of a picture's pixels along rows and columns, in µm if that is known."""
        sizes = self.geometry.voxel_size or (1, 1, 1)
        rows, columns = plane_axes(VIEWS[self.view] or 0)
        return sizes[rows], sizes[columns]

    def pictures(self) -> list[Floats]:
        """Return what each tile shows."""
        return [image.data[self.slice] for image in self.images]

    def drawn(self, kind: str) -> np.ndarray | None:
        """Return the points of the last "line" or "rectangle", in the pixels of the pictures."""
        if not self._drawings:
            return None
        drawing = self._drawings[0]
        return dict(zip(drawing.shape_type, drawing.data, strict=True)).get(kind)

    def draw(self, kind: str) -> Shapes:
        """Arm the tool that draws a "line" or "rectangle", in any tile."""
        drawing = self._viewer.layers.selection.active = self._drawings[0]
        drawing.mode = f"add_{kind}"
        return drawing

    def owns(self, layer: Any) -> bool:
        return layer in self.images or layer in self._drawings

    def close(self) -> None:
        """Remove the tiles, and put the viewer back as it was."""
        tiles, self.images, self._drawings = [*self.images, *self._drawings], [], []
        with self._viewer.layers.batched_update():  # or napari collects garbage after each one
            for layer in tiles:
                if layer in self._viewer.layers:
                    self._viewer.layers.remove(layer)
        self._restore.close()

    def _take_over(self) -> None:
        viewer = self._viewer
        camera, dims, canvas = viewer.scene.camera, viewer.dims, viewer.canvas
        selected = list(viewer.layers.selection)
        self._restore.callback(
            lambda: viewer.layers.selection.update(x for x in selected if x in viewer.layers)
        )
        self._restore.callback(viewer.layers.selection.clear)
        # Undone in reverse, so that the camera returns after the layout that it belongs to.
        changes = [
            (camera, {"zoom": camera.zoom, "center": camera.center, "angles": camera.angles}),
            (dims, {"point": dims.point, "ndisplay": 2, "order": tuple(range(dims.ndim))}),
            *((layer, {"visible": False}) for layer in viewer.layers),
            (canvas.overlays.scale_bar, {"visible": True, "gridded": False}),
            (canvas.grid, {"stride": 2, "shape": (-1, -1), "spacing": 3, "enabled": True}),
        ]
        for target, values in changes:
            for name in values:
                self._restore.callback(setattr, target, name, getattr(target, name))
        for target, values in changes[1:]:
            for name, value in values.items():
                setattr(target, name, value)
        for event, slot in (
            (viewer.dims.events.point, self._moved),
            (viewer.layers.events.inserted, self._inserted),
        ):
            event.connect(slot)
            self._restore.callback(event.disconnect, slot)

    def _inserted(self, event: Any) -> None:
        """Any other layer waits out of sight, or it would cover a tile."""
        if event.index >= 2 * len(self.volumes):
            self._restore.callback(setattr, event.value, "visible", event.value.visible)
            event.value.visible = False

    def _picture(self, volume: Floats) -> tuple[Floats, dict[str, Any]]:
        along = VIEWS[self.view]
        placement = self.geometry.keywords((0, *plane_axes(along or 0)))
        if along is None:
            shown = np.abs(volume - self.volumes[0]) if self.view == "Error map" else volume
            return shown, placement
        # A projection is repeated along z, so that the slider stays where it is.
        mip = volume.max(axis=along)
        return np.broadcast_to(mip, (len(volume), *mip.shape)), placement

    def _fit(self) -> None:
        """Make the tiles as large as they can be. napari's own fit counts hidden layers too."""
        canvas, camera, count = self._viewer.canvas, self._viewer.scene.camera, len(self.images)
        low, high = self.images[0].extent.world[:, 1:]
        size = high - low + self.images[0].extent.step[1:]

        def zoom(shape: tuple[int, int]) -> float:
            return float(0.95 * np.min(np.divide(canvas.size, shape) / size))

        canvas.grid.shape = max(((-(-count // n), n) for n in range(1, count + 1)), key=zoom)
        camera.center, camera.zoom = (0, *(low + high) / 2), zoom(canvas.grid.shape)

    def _plane(self) -> dict[str, Any]:
        return self.geometry.keywords(plane_axes(VIEWS[self.view] or 0))

    def _moved(self) -> None:
        self.changed.emit()

    def _link(self, event: Any) -> None:
        if self._syncing:
            return
        with self._without_echoes():
            for image in self.images:
                setattr(image, event.type, getattr(event.source, event.type))
        self.changed.emit()

    def _drawn(self, event: Any) -> None:
        if str(event.action) in ("added", "changed", "removed") and not self._syncing:
            self._copy_drawing(event.source)
            self.changed.emit()

    def _copy_drawing(self, source: Shapes) -> None:
        with self._without_echoes():
            for drawing in self._drawings:
                if drawing is not source and (drawing.data or source.data):
                    drawing.data = []
                    if source.data:
                        drawing.add(source.data, shape_type=source.shape_type)

    @contextlib.contextmanager
    def _without_echoes(self) -> Iterator[None]:
        """While one tile's change is copied to the others, their own events are ignored."""
        before, self._syncing = self._syncing, True
        try:
            yield
        finally:
            self._syncing = before
