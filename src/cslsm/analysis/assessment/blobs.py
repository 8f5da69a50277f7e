"""Gaussian blobs: painting them, and finding those that a volume's own objects resemble."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cslsm._types import Floats

Voxel = tuple[int, int, int]
FWHM = math.sqrt(8 * math.log(2))
"""The full width at half maximum of a Gaussian, in standard deviations."""
_SMOOTHING, _WIDEST = 0.7, 4.0  # standard deviations, in voxels
_FAINTEST = 0.25  # the least contrast of an object, as a share of that of the bright ones
_MOST = 200


class Blob(NamedTuple):
    centre: Voxel
    sigma: tuple[float, float, float]
    """In voxels, along z, y and x."""
    peak: float


def render_blobs(blobs: Iterable[Blob], shape: tuple[int, ...]) -> Floats:
    """Return a volume that holds the blobs and nothing else."""
    volume = np.zeros(shape, np.float32)
    for centre, sigma, peak in blobs:
        box = around(centre, [math.ceil(4 * width) for width in sigma], shape)
        offsets = zip(np.ogrid[box], centre, sigma, strict=True)
        volume[box] += peak * np.exp(-0.5 * sum(((at - c) / s) ** 2 for at, c, s in offsets))
    return volume


def around(centre: Voxel, reach: Iterable[int], shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the part of a volume that lies within `reach` of `centre` along each axis."""
    axes = zip(centre, reach, shape, strict=True)
    return tuple(slice(max(at - far, 0), min(at + far + 1, size)) for at, far, size in axes)


def relief_of(volume: Floats) -> tuple[Floats, float]:
    """Return a volume without its grain and its background, and the level of that background."""
    smooth = ndimage.gaussian_filter(volume, _SMOOTHING)
    floor = float(np.quantile(smooth[::2, ::2, ::2], 0.3))
    return smooth - floor, floor


def objects_in(volume: Floats) -> list[Blob]:
    """Return a blob for each clear peak of the volume, with its height above the background."""
    relief, _ = relief_of(volume)
    wide = ndimage.gaussian_filter(relief, 1)
    peaks = np.argwhere((wide == ndimage.maximum_filter(wide, 5)) & (relief > 0))
    heights = relief[*peaks.T]
    if not len(heights):
        return []
    bright = np.sort(heights)[-min(len(heights), 3)]
    chosen = np.flatnonzero(heights >= _FAINTEST * bright)
    chosen = chosen[:: math.ceil(len(chosen) / _MOST)]
    return [_unsmoothed(relief, tuple(peak)) for peak in peaks[chosen].tolist()]


def blob_at(volume: Floats, centre: Voxel) -> Blob:
    """Describe the peak at `centre` of a volume with no background, as `objects_in` would."""
    box = around(centre, [14] * 3, volume.shape)
    within = tuple(at - part.start for at, part in zip(centre, box, strict=True))
    return _unsmoothed(ndimage.gaussian_filter(volume[box], _SMOOTHING), within)._replace(
        centre=centre
    )


def half_width(profile: np.ndarray, at: int) -> float:
    """Return the mean distance from `at` to where a profile falls to half, on the sides that do."""
    found = []
    for side in (profile[at:], profile[at::-1]):
        below = np.flatnonzero(side < profile[at] / 2)
        if len(below) and (n := below[0]):
            found.append(n - (profile[at] / 2 - side[n]) / (side[n - 1] - side[n]))
    return float(np.mean(found)) if found else len(profile) / 2


def _unsmoothed(smooth: Floats, centre: Voxel) -> Blob:
    z, y, x = centre
    lines = smooth[:, y, x], smooth[z, :, x], smooth[z, y]
    seen = np.array([2 * half_width(*pair) / FWHM for pair in zip(lines, centre, strict=True)])
    seen = np.clip(seen, 0.9, _WIDEST)
    sigma = np.sqrt(seen**2 - _SMOOTHING**2)
    return Blob(centre, tuple(sigma.tolist()), float(smooth[centre] * np.prod(seen / sigma)))
