"""The brightness of small cells against time, and how alike any two slices are.

Each cell is estimated twice, from two halves of the pixels round it. The halves share the specimen,
but neither noise nor crosstalk, so every product is taken between them and needs no correction for
either. Each slice is divided by its own brightness, so the laser's power plays no part.

Times are in slices, from the start of the first shot. Slice t lasts from t to t + 1.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cslsm._types import Floats

_BAND = 6  # the ratio of the longest to the shortest time in a band of detail
_EMPTY = 0.3  # of the brightness of the shots round it: a dimmer slice is not scaled up fully
NEAREST = 4
"""Slices that are closer in time than this are alike whatever the scan."""


class Profiles:
    """The slices of some consecutive shots, at a few places of the frame."""

    def __init__(
        self, light: Floats, seen: NDArray[np.bool_], ratio: int, exposure: float = 1
    ) -> None:
        self.light = light / (np.abs(light).max() + np.float32(1e-30))
        """(2 halves, slices, cells)."""
        self.seen = seen
        """The slices for which there is data."""
        self.ratio = ratio
        self.exposure = exposure
        """The share of the slices that each row saw. The others are interpolated."""
        self.length = len(seen)

    @cached_property
    def changes(self) -> Floats:
        """The slices at one brightness, less what repeats with every shot, and 0 where unseen.

        What repeats with every shot is the mean slice, and its crosstalk through the masks.
        """
        # Cells are evened out in part, so that no few decide alone.
        sizes = np.sqrt(np.mean(self.light**2, axis=(0, 1)))
        light = self.light / np.sqrt(sizes + 0.1 * sizes.mean() + np.float32(1e-12))
        power = np.vecdot(light, light).mean(axis=0)[:, None]
        around = self.running_mean(power, 2 * self.ratio).clip(0)
        light /= np.sqrt(power + _EMPTY**2 * around + np.float32(1e-20))

        seen = self.seen.reshape(-1, self.ratio, 1).astype(np.float32)
        by_shot = light.reshape(2, len(seen), self.ratio, -1) * seen
        by_shot -= seen * (by_shot.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=0), 1))
        return np.asarray(by_shot.reshape(light.shape))

    @cached_property
    def steps(self) -> NDArray[np.float64]:
        """The squared difference between each slice and the one before, and 0 if one is unseen."""
        counts = self.seen[1:] & self.seen[:-1]
        return np.append(0, counts * np.vecdot(*np.diff(self.changes, axis=1)))

    @property
    def correlation_time(self) -> float:
        """The number of slices over which the specimen changes."""
        variance = max(float(np.vecdot(*self.changes).sum()), 0)
        return math.sqrt(variance / max(self.steps.sum(), 1e-3 * variance, 1e-12))

    def detail(self, scale: float) -> Floats:
        """Return the part of the `changes` that comes within about `scale` slices."""
        smooth = self.running_mean(self.changes, scale / _BAND)
        return (smooth - self.running_mean(self.changes, scale)) * self.seen[:, None]

    def running_mean(self, values: Floats, sigma: float) -> Floats:
        """Return the Gaussian mean of (…, slices, cells) over the slices that were seen."""
        weights = self.seen[:, None].astype(np.float32)
        total = _blurred(values * weights, sigma)
        return np.asarray(total / np.maximum(_blurred(weights, sigma), np.float32(1e-3)))

    def are_seen(self, times: np.ndarray) -> NDArray[np.bool_]:
        """Say which times lie between the middles of slices that were seen."""
        return np.asarray(np.interp(times, np.arange(self.length) + 0.5, self.seen, 0, 0) == 1)


class Similarity:
    """The product of the detail of each two slices, at the scale that suits a `cycle`."""

    def __init__(self, profiles: Profiles, cycle: float) -> None:
        self.profiles = profiles
        unexposed = (1 - profiles.exposure) * profiles.ratio
        scale = max(profiles.ratio / 2, cycle / 12, NEAREST, 2 * unexposed)
        first, second = profiles.detail(scale)
        self.products = first @ second.T
        """Each slice of one half times each of the other. Only noise makes this asymmetric."""

    def agreement(self, earlier: np.ndarray, later: np.ndarray) -> float:
        """Return the correlation between the slices at some `earlier` and some `later` times."""
        are_seen = self.profiles.are_seen
        counts = are_seen(earlier) & are_seen(later) & (later - earlier >= NEAREST)
        first = earlier[counts] - 0.5
        second = later[counts] - 0.5

        def total(rows: np.ndarray, columns: np.ndarray) -> float:
            return float(ndimage.map_coordinates(self.products, [rows, columns], order=1).sum())

        size = total(first, first) + total(second, second)
        return (total(first, second) + total(second, first)) / size if size > 0 else 0.0

    def after(self, lag: float) -> float:
        """Return the correlation between each slice and the one `lag` later."""
        times = np.arange(self.profiles.length) + 0.5
        return self.agreement(times, times + lag)


def _blurred(values: Floats, sigma: float) -> Floats:
    """Blur along the slices, by Fourier transform, since the Gaussians are wide."""
    from scipy import fft

    length = values.shape[-2]
    padded = fft.next_fast_len(length + math.ceil(4 * sigma), real=True)
    response = np.exp(-2 * (np.pi * sigma * fft.rfftfreq(padded)) ** 2).astype(np.float32)
    spectrum = fft.rfft(values, padded, axis=-2) * response[:, None]
    return np.asarray(fft.irfft(spectrum, padded, axis=-2)[..., :length, :])
