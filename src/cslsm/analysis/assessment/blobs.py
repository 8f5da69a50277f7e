"""Gaussian blobs: rendering them, and fitting them to the objects in a volume."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cslsm._types import Floats

Voxel = tuple[int, int, int]
FWHM = math.sqrt(8 * math.log(2))
"""The full width at half maximum of a Gaussian, in standard deviations."""
_SMOOTHING = 0.7  # σ, in voxels
_MAX_SIGMA = 4.0  # voxels
_MIN_CONTRAST = 0.25  # of a detected object, as a fraction of that of the brightest ones
_MAX_OBJECTS = 200


class Blob(NamedTuple):
    """An axis-aligned 3D Gaussian."""

    centre: Voxel
    sigma: tuple[float, float, float]
    """The standard deviations along z, y and x, in voxels."""
    peak: float


def render_blobs(blobs: Iterable[Blob], shape: tuple[int, ...]) -> Floats:
    """Return a volume that holds the blobs and nothing else."""
    volume = np.zeros(shape, np.float32)
    for centre, sigma, peak in blobs:
        box = box_around(centre, [math.ceil(4 * width) for width in sigma], shape)
        offsets = zip(np.ogrid[box], centre, sigma, strict=True)
        volume[box] += peak * np.exp(-0.5 * sum(((at - c) / s) ** 2 for at, c, s in offsets))
    return volume


def box_around(centre: Voxel, radius: Iterable[int], shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the slices within `radius` of `centre` on each axis, clipped to `shape`."""
    axes = zip(centre, radius, shape, strict=True)
    return tuple(slice(max(at - r, 0), min(at + r + 1, size)) for at, r, size in axes)


def subtract_background(volume: Floats) -> tuple[Floats, float]:
    """Return the smoothed volume minus its background level, and that level."""
    smooth = ndimage.gaussian_filter(volume, _SMOOTHING)
    background = float(np.quantile(smooth[::2, ::2, ::2], 0.3))
    return smooth - background, background


def detect_objects(volume: Floats) -> list[Blob]:
    """Fit a blob to each distinct local maximum. Peaks are measured above the background."""
    foreground, _ = subtract_background(volume)
    wide = ndimage.gaussian_filter(foreground, 1)
    peaks = np.argwhere((wide == ndimage.maximum_filter(wide, 5)) & (foreground > 0))
    heights = foreground[*peaks.T]
    if not len(heights):
        return []
    bright = np.sort(heights)[-min(len(heights), 3)]
    chosen = np.flatnonzero(heights >= _MIN_CONTRAST * bright)
    chosen = chosen[:: math.ceil(len(chosen) / _MAX_OBJECTS)]
    return [_fit_blob(foreground, tuple(peak)) for peak in peaks[chosen].tolist()]


def measure_blob(volume: Floats, centre: Voxel) -> Blob:
    """Fit a blob at `centre` of a background-free volume, as `detect_objects` would."""
    box = box_around(centre, [14] * 3, volume.shape)
    within = tuple(at - part.start for at, part in zip(centre, box, strict=True))
    return _fit_blob(ndimage.gaussian_filter(volume[box], _SMOOTHING), within)._replace(
        centre=centre
    )


def half_width(profile: np.ndarray, at: int) -> float:
    """Return the half width at half maximum of the peak at index `at`.

    It is averaged over the sides on which the profile falls to half.
    """
    distances = []
    for side in (profile[at:], profile[at::-1]):
        below = np.flatnonzero(side < profile[at] / 2)
        if len(below) and (n := below[0]):
            distances.append(n - (profile[at] / 2 - side[n]) / (side[n - 1] - side[n]))
    return float(np.mean(distances)) if distances else len(profile) / 2


def _fit_blob(smooth: Floats, centre: Voxel) -> Blob:
    """Fit a blob to a peak of a smoothed volume, and correct it for the smoothing."""
    z, y, x = centre
    lines = smooth[:, y, x], smooth[z, :, x], smooth[z, y]
    apparent = np.array([2 * half_width(*pair) / FWHM for pair in zip(lines, centre, strict=True)])
    apparent = np.clip(apparent, 0.9, _MAX_SIGMA)
    sigma = np.sqrt(apparent**2 - _SMOOTHING**2)
    return Blob(centre, tuple(sigma.tolist()), float(smooth[centre] * np.prod(apparent / sigma)))
