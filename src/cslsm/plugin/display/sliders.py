"""Keeping napari's sliders, and its 3D view, on what is shown and not on hidden layers."""

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from cslsm.plugin.display.layers import RUN, VIEW, fit_visible

_SLACK = 1e-9  # of a step


class Sliders:
    """While a result is shown, the sliders span the visible images. A raw stack is far deeper."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._is_setting = False
        viewer.dims.events.range.connect(self.update, position="last")
        viewer.dims.events.ndisplay.connect(self._fit, position="last")

    def update(self) -> None:
        """Set the range of each axis that a visible volume has."""
        layers = self._viewer.layers
        dims = self._viewer.dims
        if self._is_setting or not layers or dims.ndim != layers.ndim:
            return
        whole = layers.extent
        ranges = np.array([*whole.world, whole.step]).T
        if shown := self._shown():
            units = whole.units
            extent = layers.get_extent(shown)
            own = np.array([*extent.world, extent.step]).T
            if self._shows_time_of_preview(shown):
                own = own[-3:]
            if units is None or extent.units[-len(own) :] == units[-len(own) :]:
                ranges[-len(own) :] = own
                # napari counts the steps by truncation, and rounding would lose the last slice.
                ranges[-len(own) :, 1] += _SLACK * own[:, 2]
        if not np.allclose(ranges, dims.range, rtol=1e-13, atol=0):
            self._is_setting = True
            try:
                dims.range = ranges.tolist()
            finally:
                self._is_setting = False

    def _shown(self) -> list[Layer]:
        """Return the visible volumes, if one of them is a result."""
        images = [x for x in self._viewer.layers if isinstance(x, Image) and x.visible]
        has_result = any(x.metadata.keys() & {RUN, VIEW} and x.ndim > 2 for x in images)
        return [*images] if has_result else []

    def _shows_time_of_preview(self, shown: list[Layer]) -> bool:
        """Say whether a hidden preview has the time points that the results `shown` lack."""
        runs = [layer.metadata[RUN] for layer in self._viewer.layers if RUN in layer.metadata]
        previews = [run for run in runs if run.is_preview and not run.path]
        results = [layer.metadata[RUN] for layer in shown if RUN in layer.metadata]
        return any(
            not (result.average or result.is_preview) and result.extent.same_data(preview.extent)
            for result in results
            for preview in previews
        )

    def _fit(self) -> None:
        if self._shown():
            fit_visible(self._viewer)
