"""Scenes: temporary views that take over the viewer, and restore it when they close."""

import contextlib
from collections.abc import Iterator
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Layer
from psygnal import Signal

from cslsm.plugin.display.layers import VIEW, arrange_projections, remove, show_plane
from cslsm.plugin.workspace.state.runs import Extent


class Scene:
    """Hides every other layer until `close`. Its images share one contrast."""

    changed = Signal()
    """The images or the drawings have changed."""
    _LINKED: tuple[str, ...] = ("contrast_limits", "gamma")

    def __init__(self, viewer: ViewerModel, extent: Extent) -> None:
        self.viewer = viewer
        self.extent = extent
        self.images: list[Image] = []
        self.layers: list[Layer] = []
        self._copying = False
        self._restore = contextlib.ExitStack()
        # Undone in reverse, so that the camera returns after the layout that it belongs to.
        self._restore.callback(self._select, list(viewer.layers.selection))
        camera = viewer.scene.camera
        dims = viewer.dims
        self._change(camera, zoom=camera.zoom, center=camera.center, angles=camera.angles)
        self._restore.callback(self._restore_dims, dims.point, dims.order, dims.ndisplay)
        show_plane(viewer, (1, 2))
        for layer in viewer.layers:
            self._change(layer, visible=False)
        self._change(viewer.canvas.overlays.scale_bar, visible=True, gridded=False, box=False)
        self._listen(viewer.layers.events.inserted, self._inserted)

    def close(self) -> None:
        layers = self.layers
        self.layers = []
        self.images = []
        remove(self.viewer, layers)
        self._restore.close()

    def _image(self, data: Any, name: str, limits: tuple[float, float], **more: Any) -> Image:
        """Make an image that shows its name, and follows the contrast of the others."""
        transform = self.extent.geometry.keywords()
        image = Image(
            data,
            name=name,
            rgb=False,
            contrast_limits=limits,
            metadata={VIEW: True},
            **transform,
            **more,
        )
        image.name_overlay.visible = True
        image.name_overlay.font_size = 7
        for key in self._LINKED:
            if self.images:
                setattr(image, key, getattr(self.images[0], key))
            getattr(image.events, key).connect(self._link)
        self.images.append(image)
        self.layers.append(image)
        return image

    def _change(self, target: object, **values: Any) -> None:
        for name, value in values.items():
            self._restore.callback(setattr, target, name, getattr(target, name))
            setattr(target, name, value)

    def _listen(self, event: Any, slot: Any) -> None:
        event.connect(slot, position="last")
        self._restore.callback(event.disconnect, slot)

    @contextlib.contextmanager
    def _ignoring_events(self) -> Iterator[None]:
        """While one layer's change is copied to the others, their own events are ignored."""
        before = self._copying
        self._copying = True
        try:
            yield
        finally:
            self._copying = before

    def _sharing(self, source: Image) -> list[Image]:
        """Return the images whose contrast follows that of one."""
        return self.images

    def _link(self, event: Any) -> None:
        if not self._copying:
            with self._ignoring_events():
                for image in self._sharing(event.source):
                    setattr(image, event.type, getattr(event.source, event.type))
            self.changed.emit()

    def _inserted(self, event: Any) -> None:
        """Hide any other new layer, or it would cover the scene."""
        if event.value not in self.layers:
            self._change(event.value, visible=False)

    def _restore_dims(
        self, point: tuple[float, ...], order: tuple[int, ...], ndisplay: int
    ) -> None:
        dims = self.viewer.dims
        if dims.ndim == len(order):
            dims.order = order
            dims.point = point
        dims.ndisplay = ndisplay
        arrange_projections(self.viewer)

    def _select(self, layers: list[Layer]) -> None:
        self.viewer.layers.selection.clear()
        self.viewer.layers.selection.update(x for x in layers if x in self.viewer.layers)
