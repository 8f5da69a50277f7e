"""The newest volume of a live view, and its MIP, as layers."""

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from cslsm.analysis.plotting.views import contrast_limits
from cslsm.plugin.display.input_layers import InputLayers
from cslsm.plugin.display.layers import (
    PITCH,
    VIEW,
    ReusableLayer,
    arrange_projections,
    beside_keywords,
    look_at,
    show_only,
)
from cslsm.plugin.workspace.state.runs import Extent
from cslsm.plugin.workspace.tasks.watch import WatchTask

_SMOOTHING = 0.2  # the weight of the newest volume in the contrast, so that it does not flicker


class LiveLayers:
    """Follows `WatchTask.view`."""

    def __init__(self, viewer: ViewerModel, watch: WatchTask, inputs: InputLayers) -> None:
        self._viewer = viewer
        self._inputs = inputs
        self._watch = watch
        self._volume = ReusableLayer(viewer)
        self._mip = ReusableLayer(viewer)
        self._white = 0.0
        self._layout: object = None
        watch.changed.connect(self._update)

    @property
    def volume(self) -> Image | None:
        """The layer of the newest volume."""
        return self._volume.layer

    def restart(self) -> None:
        """Have the next view fill the canvas."""
        self._layout = None

    def _update(self) -> None:
        from cslsm.acquisition.linear import CELL

        if (view := self._watch.view) is None:
            return
        geometry = self._watch.geometry
        shape = view.volume.shape
        is_new = (geometry, shape) != self._layout or self.volume is None
        if is_new:
            self._volume.clear()
            self._mip.clear()
            self._inputs.size_masks(geometry.binned(1 / CELL))
        mip = view.volume.max(axis=0)
        white = contrast_limits(view.volume, mip)[1]
        self._white = white if is_new else self._white + _SMOOTHING * (white - self._white)
        limits = 0, self._white
        name = f"{self._watch.source}: Live preview"
        beside = beside_keywords(Extent(None, None, (0, 0, 0), shape, shape, geometry), (0, 1), 2)
        layers = [
            self._mip.show(mip, f"{name} MIP", limits, geometry.keywords((1, 2)), **beside),
            self._volume.show(view.volume, name, limits, geometry.keywords(), metadata={VIEW: 1}),
        ]
        if is_new:
            self._layout = geometry, shape
            show_only(self._viewer, layers)
            arrange_projections(self._viewer)
            low, high = geometry.bounds(shape)
            look_at(self._viewer, low, high + PITCH * np.multiply((0, 0, 1), high - low))
            self._viewer.dims.set_point(-3, geometry.shifted((shape[0] // 2, 0, 0)).translate[0])
