"""Choosing representative crops of a large volume."""

import math

import numpy as np
from scipy import ndimage

from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.timing import Region

_CROPS = 3
_CROP_VOXELS = 400_000


def representative_regions(measurement: Measurement) -> list[Region]:
    """Return the whole of a small volume, and crops of a large one."""
    return informative_regions(measurement, _CROP_VOXELS, _CROPS)


def informative_regions(measurement: Measurement, voxels: float, count: int = 1) -> list[Region]:
    """Return up to `count` separate blocks, of about `voxels` each, with plenty of detail.

    A volume that is hardly larger than they would be is returned whole.
    """
    depth, rows, columns = measurement.shape
    ratio = len(measurement.model.masks)
    if depth * rows * columns <= 1.2 * voxels * count:
        return [Region()]
    slices = min(depth, ratio * max(2, 30 // ratio))
    height = min(rows, max(32, round(math.sqrt(voxels / slices))))
    size = slices, height, min(columns, max(32, round(voxels / slices / height)))

    # The square root keeps one bright object from outweighing a field of ordinary ones.
    model = measurement.model
    coverage = ndimage.uniform_filter(model.coarse.masks.sum(axis=0), 4)[::2, ::2]
    means = ndimage.uniform_filter(model.pooled(measurement.shots), (1, 4, 4))[:, ::2, ::2]
    means = means / np.maximum(coverage, 0.5)
    detail = np.sqrt(np.abs(means - ndimage.uniform_filter(means, (1, 5, 5))))
    # A recording's window also holds shots of the next volume.
    ends = np.floor(np.array([measurement.positions.min(), measurement.positions.max()]) / ratio)
    window = np.maximum(np.floor_divide(size, (ratio, 2, 2)), 1)
    total = ndimage.uniform_filter(detail, window, mode="constant")
    total[: max(int(ends[0]), 0)] = total[int(ends[1]) + 1 :] = -1

    found: list[Region] = []
    while len(found) < count and total.max() >= 0:
        at = shot, y, x = np.unravel_index(total.argmax(), total.shape)
        first = (shot - window[0] // 2) * ratio
        z = min(np.abs(measurement.positions - end).argmin() for end in (first, first + slices - 1))
        starts = z, 2 * y - size[1] // 2, 2 * x - size[2] // 2
        corner = np.clip(starts, 0, np.subtract(measurement.shape, size)).tolist()
        found.append(Region(*(slice(a, a + n) for a, n in zip(corner, size, strict=True))))
        total[tuple(slice(max(a - n + 1, 0), a + n) for a, n in zip(at, window, strict=True))] = -1
    return found


def region_around(measurement: Measurement, point: tuple[int, ...], side: int) -> Region:
    """Return a block with `point` near its middle, `side` pixels wide and some shots deep."""
    size = np.minimum((max(3 * len(measurement.model.masks), 24), side, side), measurement.shape)
    corner = np.clip(point - size // 2, 0, measurement.shape - size)
    return Region(*(slice(int(a), int(a + n)) for a, n in zip(corner, size, strict=True)))
