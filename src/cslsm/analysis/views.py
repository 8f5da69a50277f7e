"""The pictures and profiles by which volumes are compared."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cslsm._arrays import sample
from cslsm._types import Floats

Point = tuple[float, float]
"""(row, column) in the pixels of a picture."""


def plane_axes(along: int) -> tuple[int, int]:
    """Return the volume's axes that remain, as rows and columns, in a projection `along` one."""
    return (1, 2) if along == 0 else (0, 3 - along)


def profiles(
    pictures: Sequence[Floats], line: tuple[Point, Point], spacing: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return distances along `line`, and each picture's intensities there, normalised together.

    Distances are in the units of `spacing`, the pixel size along rows and columns.
    """
    start, end = np.array(line, float)
    count = max(2, int(2 * np.linalg.norm(end - start)) + 1)
    points = np.linspace(start, end, count).T
    values = np.array(
        [ndimage.map_coordinates(p, points, order=1, mode="nearest") for p in pictures]
    )
    length = np.linalg.norm((end - start) * spacing)
    return np.linspace(0, length, count), (values - values.min()) / (np.ptp(values) or 1)


def contrast_limits(volume: Floats, mip: Floats | None = None) -> tuple[float, float]:
    """Return limits that suit both a volume and its MIP, ignoring a few stray voxels."""
    mip = volume.max(axis=0) if mip is None else mip
    low, high = np.quantile(sample(volume, 10_000), 0.005), np.quantile(mip, 0.999)
    high = high if high > low else mip.max()
    return float(low), float(high if high > low else low + 1)


def busiest_slice(volume: Floats) -> int:
    """Return the number of the slice with the most contrast."""
    return int(volume[:, ::2, ::2].var(axis=(1, 2)).argmax())


@dataclass(frozen=True)
class Focus:
    """The part of a volume that a figure shows in detail."""

    z: int
    box: tuple[slice, slice]
    line: tuple[Point, Point]

    @classmethod
    def find(cls, volume: Floats, number: int | None = None) -> "Focus":
        """Choose the busiest part of a slice, and a line through its brightest spot."""
        number = busiest_slice(volume) if number is None else number
        image = ndimage.gaussian_filter(volume[number], 1)
        side = max(min(image.shape) // 5, min(*image.shape, 8))
        centre = np.unravel_index(ndimage.gaussian_filter(image**2, side / 4).argmax(), image.shape)
        top, left = (
            int(np.clip(at - side // 2, 0, n - side))
            for at, n in zip(centre, image.shape, strict=True)
        )
        box = slice(top, top + side), slice(left, left + side)
        row = top + int(image[box].max(axis=1).argmax())
        return cls(number, box, ((row, left), (row, left + side - 1)))
