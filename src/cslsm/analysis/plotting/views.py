"""Sections, line profiles, contrast limits and styles, shared by the figures and the viewer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from cslsm._arrays import sample
from cslsm._types import Floats

Point = tuple[float, float]
"""(row, column) in the pixels of a picture."""

PLANES = {"XY": (1, 2), "XZ": (0, 2), "YZ": (0, 1)}
"""The axes of a volume that lie along the rows and the columns of each view."""


def figure_style(font_size: int) -> Any:
    """Return the matplotlib settings of all figures. A user's text is never parsed as TeX."""
    return {"font.size": font_size, "axes.titlesize": font_size, "text.parse_math": False}


def across(plane: Sequence[int]) -> int:
    """Return the axis of a volume that is normal to a plane."""
    return 3 - sum(plane)


def section(volume: Floats, plane: Sequence[int], at: int) -> Floats:
    """Return a view of the picture with the axes `plane`, at index `at` of the third."""
    return volume.transpose(across(plane), *plane)[at]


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
    low = np.quantile(sample(volume, 10_000), 0.005)
    high = np.quantile(mip, 0.999)
    high = high if high > low else mip.max()
    return float(low), float(high if high > low else low + 1)


def bar_length(width: float) -> float:
    """Return a round length for the scale bar of a picture, at most a quarter of its `width`."""
    decade = 10 ** np.floor(np.log10(width / 4))
    return float(decade * max(n for n in (1, 2, 3, 5) if n * decade <= width / 4 * 1.0001))


def best_layout(count: int, available: Sequence[float], size: np.ndarray) -> tuple[int, int]:
    """Return the rows and columns in which `count` pictures of `size` come out largest."""
    layouts = ((-(-count // columns), columns) for columns in range(count, 0, -1))
    return max(layouts, key=lambda layout: np.min(np.divide(available, layout) / size))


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
        """Choose the brightest part of a slice, and a line through its brightest spot."""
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
