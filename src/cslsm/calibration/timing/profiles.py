"""The brightness of small patches against time, and how well a timing explains them.

Within a patch each slice is taken to be one level c(t), and c is taken for a random walk. A shot
then gives a linear regression on the masks, and the walk ties consecutive shots together. The
posterior mean of c is the patch's *profile*. The marginal likelihood compares timings: a wrong
row delay or mask order puts unrelated slices side by side, and a flyback is a jump of the walk.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslsm._jit import kernel
from cslsm._types import Floats
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.timing import mask_order, row_delays
from cslsm.calibration.frames import corrected
from cslsm.calibration.regression import Patches

_CURVES = (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)  # powers of y and x that a shot's slices share
_BATCH = 16  # whole frames in memory at once
_BANDS = 8  # of rows, over which the patches are spread, since each has its own delay

# Empirical: chosen on the specimens of benchmarks/timing.py.
_PIXELS_PER_MASK, _MIN_SIDE = 3.2, 5
_STIFFNESS = 25.0  # the variance of a pixel's residual over that of a step of the walk
_FLOOR = 0.1  # of a patch's mean variance, added to that of each shot
_JUMP = 30.0  # the variance of a flyback over that of a step


class Fit(NamedTuple):
    cost: NDArray[np.float64]
    """The negative log marginal likelihood of each patch, up to a constant."""
    profiles: NDArray[np.float64]
    """(patches, slices), from the start of the first shot."""


def choose_patches(shots: Floats, masks: Floats, usable: np.ndarray, most: int) -> Patches:
    """Return up to `most` patches, where the shots change most, spread over the rows."""
    side = max(math.ceil(math.sqrt(_PIXELS_PER_MASK * len(masks))), _MIN_SIDE)
    patches = Patches.tiling(shots.shape[1:], side)
    patches = patches.some(patches.cut(usable[None]).mean(axis=(1, 2)) > 0.7, 8 * most)
    if len(patches) <= most:
        return patches
    activity = patches.cut(shots).mean(axis=1).std(axis=1)
    band = patches.corners[:, 0] * _BANDS // shots.shape[1]
    for rows in (band == n for n in np.unique(band)):
        activity[rows] /= np.sqrt(activity[rows].mean() + 1e-30)
    return patches.some(np.sort(np.argsort(-activity, kind="stable")[:most]), most)


class PatchSeries:
    """Some patches of consecutive, dark-corrected shots, which begin at shot `first`."""

    def __init__(
        self, patches: Patches, light: Floats, valid: np.ndarray, masks: Floats, first: int
    ) -> None:
        """`light` and `valid` are (patches, pixels, N), as `Patches.cut` gives them."""
        self._rows, self._frame_rows, self.first = patches.y, masks.shape[1], first
        self._arguments = patches, light, valid, masks
        self.ratio, self.shots = len(masks), light.shape[-1]
        taken = valid.mean(axis=1) > 0.3  # not so in a dropped or a saturated frame
        self.taken = np.asarray(taken.any(axis=0))
        usable = (valid | ~taken[:, None]).all(axis=-1, keepdims=True)
        self._masks = np.ascontiguousarray(patches.cut(masks) * usable, float)
        coverage, (y, x) = self._masks.sum(axis=-1, keepdims=True), patches.within
        curves = coverage * np.stack([y**a * x**b for a, b in _CURVES], -1)
        basis, sizes, _ = np.linalg.svd(curves, full_matrices=False)
        self._basis = np.ascontiguousarray(basis * (sizes > 1e-6)[:, None])

        def without_curves(values: np.ndarray) -> np.ndarray:
            return np.asarray(values - self._basis @ (self._basis.mT @ values))

        light = without_curves(light * usable / float(np.abs(light).max(initial=0) or 1))
        level = without_curves(coverage)
        rest = light - level * (level.mT @ light) / (level.mT @ level + 1e-9)
        variance = np.mean(rest**2, axis=1) * taken
        usual = variance.sum(axis=1, keepdims=True) / np.maximum(taken.sum(1, keepdims=True), 1)
        self._variance = np.where(taken, variance, usual) + _FLOOR * usual + 1e-12
        self._weight, self._light = taken / self._variance, np.ascontiguousarray(light.mT)
        self._freedom = taken.sum(axis=1) * np.maximum(usable.sum(axis=(1, 2)) - len(_CURVES), 0)

    def __len__(self) -> int:
        return len(self._light)

    def halves(self) -> list["PatchSeries"]:
        """Return the same patches twice, each with half of their pixels."""
        patches, light, valid, masks = self._arguments
        half = ((patches.y // 2 + patches.x // 2) % 2 == 0)[..., None]
        return [PatchSeries(patches, light, valid & h, masks, self.first) for h in (half, ~half)]

    def differences(self) -> np.ndarray:
        """Return how much each shot but the first differs from the one before."""
        weight = np.minimum(self._weight[:, 1:], self._weight[:, :-1])
        squares = np.mean(np.diff(self._light, axis=1) ** 2, axis=2) * weight
        return np.where(weight.any(axis=0), np.median(squares, axis=0), np.inf)

    def fit(
        self, timing: Microscope, order: Sequence[int] | None = None, flybacks: Sequence[float] = ()
    ) -> Fit:
        """Fit the profiles, for a shutter, an order of the masks, and flybacks at these times."""
        ratio, slices = self.ratio, (self.shots + 1) * self.ratio + 1
        delays = row_delays(self._frame_rows, ratio, timing)[self._rows]
        shown = mask_order(self.first * ratio + np.arange(3 * ratio + 1), ratio, timing)
        shown = shown if order is None else np.take(order, shown)
        jumps = np.array([time for time in flybacks if 1 <= time < slices - 1], float)
        cost, profiles = np.zeros(len(self)), np.zeros((len(self), slices))
        data = self._light, self._masks, self._basis, self._weight, self._variance, self._freedom
        _fit(*data, delays, shown, jumps, _STIFFNESS, _JUMP, cost, profiles)
        return Fit(cost, profiles[:, : self.shots * ratio])


class PatchReader:
    """Reads the patches of any frames. It keeps the latest, since neighbouring requests overlap."""

    def __init__(
        self,
        patches: Patches,
        masks: Floats,
        read: Callable[[NDArray[np.int64]], Floats],
        dark: Floats,
        usable: NDArray[np.bool_],
        saturation: float | None,
    ) -> None:
        self._patches, self._masks, self._read, self._saturation = patches, masks, read, saturation
        self._dark = patches.cut(np.broadcast_to(dark, usable.shape)[None])
        self._usable, self._kept = patches.cut(usable[None]), dict[int, Floats]()

    def __call__(self, frames: NDArray[np.int64], first: int) -> PatchSeries:
        """Return the patches of these frames of the file, −1 if dropped, from shot `first` on."""
        blank = np.full(self._patches.y.shape, np.nan, np.float32)
        self._kept = {n: self._kept[n] for n in frames.tolist() if n in self._kept} | {-1: blank}
        needed = np.setdiff1d(frames, list(self._kept))
        for start in range(0, len(needed), _BATCH):
            batch = needed[start : start + _BATCH]
            cut = np.moveaxis(self._patches.cut(self._read(batch)), -1, 0)
            self._kept.update(zip(batch.tolist(), cut, strict=True))
        raw = np.stack([self._kept[n] for n in frames.tolist()], -1)
        light, valid = corrected(raw, self._dark, self._usable, self._saturation)
        return PatchSeries(self._patches, light, valid, self._masks, first)


@kernel
def _fit(
    light: np.ndarray,
    masks: np.ndarray,
    basis: np.ndarray,
    weight: np.ndarray,
    variance: np.ndarray,
    freedom: np.ndarray,
    delays: np.ndarray,
    shown: np.ndarray,
    jumps: np.ndarray,
    stiffness: float,
    jump: float,
    cost: np.ndarray,
    profiles: np.ndarray,
) -> None:
    """Solve each patch's banded normal equations. `band[t, k]` is the entry (t, t + k)."""
    (count, _, ratio), (shots, slices) = masks.shape, (light.shape[1], profiles.shape[1])
    for p in range(count):
        offset = int(delays[p].min())
        width = max(int(delays[p].max()) - offset + ratio + 1, 3)
        band, right = np.zeros((slices + width, width)), np.zeros(slices + width)
        total = 0.0
        for parity in range(2):
            if parity == 0 or (shown[:ratio] != shown[ratio : 2 * ratio]).any():
                design = _design(masks[p], basis[p], delays[p], shown[parity * ratio :], width)
                gram = design @ design.T
            for shot in range(parity, shots, 2):
                w, b, first = weight[p, shot], light[p, shot], shot * ratio + offset
                total += w * _dot(b, b)
                for a in range(width):
                    right[first + a] += w * _dot(design[a], b)
                    for k in range(width - a):
                        band[first + a, k] += w * gram[a, a + k]
        prior = _add_walk(
            band, slices, variance[p] / stiffness, delays[p].mean(), ratio, jumps, jump
        )
        explained, determinant = _solve_banded(band, right, slices)
        residual = max(total - explained, 1e-9 * total + 1e-30)
        cost[p] = (freedom[p] * math.log(residual) + determinant - prior) / 2
        profiles[p] = right[:slices]


@kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _design(
    masks: np.ndarray, basis: np.ndarray, delays: np.ndarray, shown: np.ndarray, width: int
) -> np.ndarray:
    """Return the light that each slice sends to each pixel, less its part along `basis`."""
    (pixels, ratio), offset = masks.shape, int(delays.min())
    design = np.zeros((width, pixels))
    for i in range(pixels):
        whole = int(delays[i])
        for n in range(ratio + 1):
            share = whole + 1 - delays[i] if n == 0 else delays[i] - whole if n == ratio else 1.0
            design[whole - offset + n, i] = share * masks[i, shown[whole + n]]
    return np.asarray(design - (design @ basis) @ basis.T)


@kernel
def _add_walk(
    band: np.ndarray,
    slices: int,
    variance: np.ndarray,
    delay: float,
    ratio: int,
    jumps: np.ndarray,
    jump: float,
) -> float:
    """Add the precision of a walk with steps of each shot's `variance`. Return its log determinant.

    A jump at the time n + f falls on the steps into and out of slice n, as 1 − f and f.
    """
    steps = np.interp(
        (np.arange(1, slices) - delay) / ratio - 0.5, np.arange(len(variance)), variance
    )
    determinant = -np.log(steps).sum()
    for t in range(slices - 1):
        band[t, 0] += (1 + 1e-9) / steps[t]
        band[t + 1, 0] += 1 / steps[t]
        band[t, 1] -= 1 / steps[t]
    for time in jumps:
        n, f = int(time), time - int(time)
        size, into, out = jump * steps[n], (1 - f) / steps[n - 1], f / steps[n]
        gain = 1 + size * ((1 - f) * into + f * out)
        determinant -= math.log(gain)
        effect = -into, into - out, out
        for a in range(3):
            for k in range(3 - a):
                band[n - 1 + a, k] -= size / gain * effect[a] * effect[a + k]
    return determinant


@kernel
def _solve_banded(band: np.ndarray, right: np.ndarray, size: int) -> tuple[float, float]:
    """Solve M·x = right in place by LDLᵀ. Return rightᵀx and the log determinant of M."""
    width, explained, determinant = band.shape[1], 0.0, 0.0
    for t in range(size):
        row = band[t]
        pivot = row[0] = max(row[0], 1e-30)
        determinant += math.log(pivot)
        explained += right[t] ** 2 / pivot
        for a in range(1, width):
            factor, below = row[a] / pivot, band[t + a]
            right[t + a] -= factor * right[t]
            for k in range(width - a):
                below[k] -= factor * row[a + k]
    for t in range(size - 1, -1, -1):
        for a in range(1, width):
            right[t] -= band[t, a] * right[t + a]
        right[t] /= band[t, 0]
    return explained, determinant
