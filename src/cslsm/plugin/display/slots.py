"""An image layer that is reused from frame to frame, and from run to run."""

from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from cslsm.plugin.display.layers import place, remove


class Slot:
    """An image layer that is reused between frames and runs, and recreated if it was deleted."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._layer: Image | None = None
        self._limits, self._name, self._placed = (0.0, 1.0), "", dict[str, Any]()

    @property
    def layer(self) -> Image | None:
        return self._layer if self._layer in self._viewer.layers else None

    def held(self, layer: object) -> bool:
        """Return whether a layer, which may just have been deleted, is this one's."""
        return layer is self._layer

    def show(
        self, data: Any, name: str, limits: tuple[float, float], placed: dict[str, Any], **more: Any
    ) -> Image:
        """Show `data` with `transform`. Of `more`, only "metadata" is updated later."""
        if (layer := self.layer) is None:
            layer = self._layer = Image(
                data, name=name, rgb=False, contrast_limits=limits, **placed, **more
            )
            layer.blending, self._limits = "translucent_no_depth", limits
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
            if placed != self._placed:
                place(layer, placed, "scale", "translate", "units")
        self._name, self._placed = name, placed
        return layer

    def clear(self) -> None:
        layer, self._layer = self._layer, None
        remove(self._viewer, [layer])

    def _follow(self, layer: Image, limits: tuple[float, float]) -> None:
        if np.allclose(limits, self._limits, rtol=0, atol=0.03 * np.ptp(limits)):
            return
        low, high = layer.contrast_limits_range
        if not low <= limits[0] < limits[1] <= high < 4 * limits[1]:
            layer.contrast_limits_range = min(limits[0], 0), 2 * limits[1] - limits[0]
        layer.contrast_limits = self._limits = limits
