"""XY, XZ and YZ through one point. The point is napari's own, so its sliders are linked."""

from typing import Any, NamedTuple

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from cslsm._arrays import load
from cslsm._errors import InputError
from cslsm.analysis.plotting.views import PLANES, across, section
from cslsm.plugin.display.layers import geometry_of, is_beside

_MOST_BYTES = 2**29  # of a volume that has first to be read from disk
_MOST_ZOOM = 32


class Picture(NamedTuple):
    """A small image with a caption."""

    caption: str
    pixels: np.ndarray | None
    spacing: tuple[float, ...] = (1, 1)
    cross: tuple[int, ...] | None = None
    """(row, column) of a crosshair."""
    outline: str = ""
    """A colour."""


class OrthogonalViews:
    """Three planes through the selected visible volume, or else through the topmost one."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._zoom = 1.0
        self._starts = np.zeros(3, int)
        self._read: tuple[Any, Any, Any] = None, None, None

    @property
    def layer(self) -> Image | None:
        layers = self._viewer.layers
        for layer in (layers.selection.active, *reversed(layers)):
            is_volume = isinstance(layer, Image) and layer.ndim >= 3 and not layer.rgb
            if is_volume and layer.visible and not is_beside(layer):
                return layer
        return None

    def pictures(self) -> list[Picture]:
        """Return the three views, or raise an `InputError` that says why there are none."""
        if (layer := self.layer) is None:
            raise InputError("No volume is visible.")
        volume = self._volume(layer)
        geometry = geometry_of(layer)
        voxel = np.array(geometry.index(self._viewer.dims.point, volume.shape))
        sizes = np.abs(geometry.scale)
        reach = np.max(sizes * volume.shape) / self._zoom
        shape = np.clip(np.rint(reach / sizes), 1, volume.shape).astype(int)
        # The window holds still under a moving crosshair, and jumps only when that leaves it.
        left = (voxel < self._starts) | (voxel >= self._starts + shape)
        starts = np.where(left, voxel - shape // 2, self._starts)
        self._starts = np.clip(starts, 0, volume.shape - shape)
        block = volume[tuple(map(slice, self._starts, self._starts + shape))]
        within = voxel - self._starts
        return [
            Picture(
                f"{name}, {'zyx'[across(plane)]} = {voxel[across(plane)]}",
                section(block, plane, within[across(plane)]),
                tuple(sizes.take(plane)),
                tuple(within.take(plane)),
            )
            for name, plane in PLANES.items()
        ]

    def point_at(self, number: int, row: int, column: int) -> None:
        """Move the crosshair to a pixel of one of the `pictures`."""
        if (layer := self.layer) is not None:
            plane = list(list(PLANES.values())[number])
            voxel = self._starts.copy()
            voxel[plane] += row, column
            world = geometry_of(layer).shifted(voxel.tolist()).translate
            self._viewer.dims.set_point([n - 3 for n in plane], [world[n] for n in plane])

    def zoom(self, factor: float) -> None:
        """Magnify all three about the crosshair."""
        self._zoom = float(np.clip(self._zoom * factor, 1, _MOST_ZOOM))
        self._starts = np.full(3, np.iinfo(np.int32).max)

    def forget(self) -> None:
        """Read the volume again: its file has changed."""
        self._read = None, None, None

    def _volume(self, layer: Image) -> np.ndarray:
        data = layer.data[0] if layer.multiscale else layer.data
        point = layer.world_to_data(self._viewer.dims.point[-layer.ndim :])
        index = tuple(round(at) for at in point[:-3])
        if not all(0 <= at < size for at, size in zip(index, data.shape, strict=False)):
            raise InputError(f"{layer.name} has no volume at this time.")
        if isinstance(data, np.ndarray):
            return data[index]
        if self._read[0] is not data or self._read[1] != index:
            if np.prod(data.shape[-3:]) * data.dtype.itemsize > _MOST_BYTES:
                raise InputError(f"{layer.name} is too large to be read for these views.")
            self._read = data, index, load(data[index])
        return self._read[2]
