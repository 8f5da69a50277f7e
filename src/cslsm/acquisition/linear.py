"""A Gaussian prior on the specimen, and the best linear estimate of the slices under it.

The prior is stationary, with a Matérn 3/2 covariance within a slice and another from slice to
slice. The pixels of a small window of the shots are then jointly Gaussian. Their covariance depends
only on the masks and the timing of the rows, so it is factorised once for all shots.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslsm._jit import kernel
from cslsm._types import Floats
from cslsm.acquisition.rows import RowTiming, exposure_shares

CELL = 4
"""The side, in pixels, of the cells whose mean brightness is estimated."""


class Prior(NamedTuple):
    """Variances are relative to that of the part of the specimen that changes with depth."""

    lateral: float = 5.0
    """The correlation length within a slice, in pixels."""
    axial: float = 4.0
    """The correlation length in time, in slices."""
    noise: float = 0.3
    """The variance, for each open mask, of the camera's noise and the finest detail."""
    level: float = 30.0
    """The variance of the mean brightness. It is large, since that is unknown."""
    persistent: float = 0.2
    """The variance of the structure that all slices share."""

    def in_time(self, slices: int) -> Floats:
        """Return the correlation between each two of some consecutive slices."""
        times = np.arange(slices)
        lags = (times[:, None] - times) / self.axial
        return _matern(lags) + _matern(lags / 4)

    def in_plane(self, distances: np.ndarray) -> tuple[Floats, Floats]:
        """Return the covariances, at these distances, of the changing and the unchanging part."""
        changing = _matern(distances / self.lateral)
        unchanging = self.level + self.persistent * _matern(2 * distances / self.lateral)
        return changing, unchanging

    def of_pixels(self, design: Floats, in_time: Floats, distances: np.ndarray) -> Floats:
        """Return the covariance of the pixels of some windows, (windows, pixels, pixels).

        `design`, (windows, pixels, slices), is the light that each slice sends to each pixel.
        """
        changing, unchanging = self.in_plane(distances)
        coverage = design.sum(axis=-1, keepdims=True)
        covariance = design @ in_time @ design.mT
        covariance *= changing
        covariance += (coverage * coverage.mT) * unchanging
        pixels = np.arange(design.shape[1])
        covariance[:, pixels, pixels] += self.noise * max(float(coverage.mean()), 0.5)
        return covariance


def design_of(
    masks: Floats, opens: np.ndarray, duration: float, shown: NDArray[np.int64]
) -> Floats:
    """Return the light that each slice sends to each pixel, (windows, pixels, slices).

    `masks` are (windows, pixels, R), and `opens`, (windows, pixels), is when each pixel's exposure
    begins. `shown`, (windows, slices), is the mask of each slice.
    """
    shares = exposure_shares(opens, duration, shown.shape[1])
    return shares * np.take_along_axis(masks, shown[:, None], axis=-1)


def distances_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the distance from each of the `first` points, (count, 2), to each of the `second`."""
    return np.asarray(np.linalg.norm(first[:, None] - second, axis=-1))


class LinearEstimator:
    """Estimates the slices of some cells, each from a window of pixels round it.

    Each shot gives an estimate of its own R slices, and of R/2 on either side. A slice is the mean
    of its two estimates, weighted by their precision.
    """

    def __init__(
        self,
        masks: Floats,
        timing: RowTiming,
        cells: NDArray[np.int64],
        window: NDArray[np.int64],
        usable: NDArray[np.bool_],
        prior: Prior = Prior(),  # noqa: B008 - a tuple
    ) -> None:
        """`cells` are the first pixels, (count, 2), and `window` the offsets from them."""
        self.ratio, rows, columns = masks.shape
        y, x = np.moveaxis(cells[:, None] + window, -1, 0)
        inside = (y >= 0) & (y < rows) & (x >= 0) & (x < columns)
        y = y.clip(0, rows - 1)
        x = x.clip(0, columns - 1)
        counts = inside & usable[y, x]
        self._pixels = y * columns + x
        self.pixels_per_cell = len(window)
        seen = np.moveaxis(masks[:, y, x], 0, -1) * counts[..., None]

        delays = timing.delays(rows, self.ratio)[y]
        duration = timing.exposure * self.ratio
        middle = delays.mean(axis=1) + duration / 2
        self.first_slice = np.rint(middle).astype(np.int64) - self.ratio
        """For each cell, the first of the 2R slices that shot 0 estimates."""
        margin = int(np.ceil(np.ptp(delays, axis=1).max(initial=0)))
        slices = self.first_slice[:, None] + np.arange(-margin, 2 * self.ratio + margin)
        matrices = []
        for parity in range(2 if timing.reverse_masks else 1):
            shown = timing.mask_order(slices + parity * self.ratio, self.ratio)
            design = design_of(seen, delays - slices[:, :1], duration, shown)
            matrix, variance = _posterior(design, window, prior)
            matrices.append(matrix[..., margin : margin + 2 * self.ratio] * counts[..., None])
        self._matrices = matrices
        early, late = np.split(variance[:, margin : margin + 2 * self.ratio] ** -2, 2, axis=1)
        self._early_share = early / (early + late)

    def windows_of(self, shots: Floats) -> Floats:
        """Return the pixels of dark-corrected shots that the estimate needs, (N, cells, pixels)."""
        return np.take(shots.reshape(len(shots), -1), self._pixels, axis=1)

    def slices(self, windows: Floats, first: int, taken: NDArray[np.bool_]) -> Floats:
        """Return the slices of consecutive shots, (N·R, cells), from their `windows_of`.

        The `first` shot has that number in the stream, which matters if the masks reverse. Shots
        that were not `taken` are left out. A slice that no shot estimates is 0.
        """
        shots, cells, _ = windows.shape
        estimates = np.empty((cells, shots, 2 * self.ratio), np.float32)
        for parity, matrix in enumerate(self._matrices):
            chosen = slice((parity - first) % len(self._matrices), None, len(self._matrices))
            np.matmul(windows.swapaxes(0, 1)[:, chosen], matrix, out=estimates[:, chosen])
        return _blended(estimates, self._early_share, self.first_slice, taken).T


def square_window(side: int) -> NDArray[np.int64]:
    """Return the offsets, (side², 2), of a window of pixels that is centred on a cell."""
    return np.indices((side, side)).reshape(2, -1).T - (side - CELL) // 2


def _posterior(design: Floats, window: np.ndarray, prior: Prior) -> tuple[Floats, Floats]:
    """Return the matrix from a window's pixels to its cell's slices, and their variance."""
    in_time = prior.in_time(design.shape[-1])
    cell = square_window(CELL)
    covariance = prior.of_pixels(design, in_time, distances_between(window, window))
    to_cell = prior.in_plane(distances_between(window, cell))
    changing, unchanging = (part.mean(axis=1, keepdims=True) for part in to_cell)
    with_cell = changing * (design @ in_time) + unchanging * design.sum(axis=-1, keepdims=True)
    matrix = np.linalg.solve(covariance, with_cell)
    before = sum(part.mean() for part in prior.in_plane(distances_between(cell, cell)))
    variance = np.maximum(before - np.sum(matrix * with_cell, axis=1), np.float32(1e-3))
    return matrix.astype(np.float32), variance.astype(np.float32)


@kernel
def _blended(
    estimates: Floats, early_share: Floats, first_slice: NDArray[np.int64], taken: NDArray[np.bool_]
) -> Floats:
    """Return (cells, N·R), from the early half of each shot's estimate and the late one before."""
    cells, shots, width = estimates.shape
    ratio = width // 2
    slices = np.zeros((cells, shots * ratio), np.float32)
    joined = np.empty((shots + 1, ratio), np.float32)
    for cell in range(cells):
        own = estimates[cell]
        share = early_share[cell]
        for shot in range(shots + 1):
            has_early = shot < shots and taken[shot]
            has_late = shot > 0 and taken[shot - 1]
            if has_early and has_late:
                for k in range(ratio):
                    late = own[shot - 1, ratio + k]
                    joined[shot, k] = late + share[k] * (own[shot, k] - late)
            elif has_early or has_late:
                joined[shot] = own[shot, :ratio] if has_early else own[shot - 1, ratio:]
            else:
                joined[shot] = 0
        source = joined.ravel()[max(-first_slice[cell], 0) :]
        target = slices[cell, max(first_slice[cell], 0) :]
        for n in range(min(len(source), len(target))):
            target[n] = source[n]
    return slices


def _matern(distances: np.ndarray) -> Floats:
    scaled = np.sqrt(3) * np.abs(distances)
    # The far tails would be subnormal numbers, whose products are slow.
    return np.where(scaled < 20, (1 + scaled) * np.exp(-scaled), 0).astype(np.float32)
