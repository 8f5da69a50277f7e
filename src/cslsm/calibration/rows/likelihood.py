"""How well a timing of the rows, and an order of the masks, explain the shots.

Under the prior of `acquisition.linear`, a small patch of two consecutive shots is jointly Gaussian.
A wrong delay or order puts unrelated slices side by side, and a wrong exposure counts masks that
were never seen. Each patch of each pair has a scale of its own, so brightness plays no part.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslsm._jit import kernel
from cslsm._types import Floats
from cslsm.acquisition.linear import Prior, design_of, distances_between
from cslsm.acquisition.rows import RowTiming
from cslsm.calibration.correction import Instrument
from cslsm.calibration.regression import most_active

Costs = NDArray[np.float64]
"""The negative log likelihood of each patch of each pair, (patches, pairs), up to a constant."""

_PATCH_ROWS = 4  # few, since each row has its own delay
_PIXELS_PER_MASK = 2  # larger patches told the orders of the nine cubes apart no better
# A volume of so few shots shows each depth always under one mask. Its own profile of brightness
# would then pass for a seam, as the organoid's empty ends do, unless it is taken out.
_FEW_SHOTS = 6
_DIMMEST = 0.15  # of the mean: the least brightness that a slice is given
_LEAST_CHANGE = 1e-3  # an even patch without noise would favour the narrowest prior
_MIN_MODULATION = (
    0.15  # the masks' share of a patch's roughness, below which it is too dim to count
)


class Hypothesis(NamedTuple):
    """One way in which the shots may have been taken."""

    timing: RowTiming
    order: tuple[int, ...]
    """The masks in the order in which they were shown."""


class PairSampler:
    """Cuts the most active patches out of corrected shots, to make `PatchPairs` of them."""

    def __init__(
        self, sample: Floats, instrument: Instrument, patches: int, volume: int | None
    ) -> None:
        """`volume` is the number of shots in a one-way sweep, if those are in step with them."""
        self._instrument = instrument
        self._volume = volume
        shape = _patch_shape(len(instrument.masks))
        corners = most_active(sample, instrument.usable, shape, patches)
        self._pixels = corners[:, None] + _patch_offsets(len(instrument.masks))

    def cut(self, shots: Floats) -> Floats:
        """Return the patches of corrected shots, (N, patches, pixels), with NaN for no data."""
        instrument = self._instrument
        rows, columns = np.moveaxis(self._pixels, -1, 0)
        light = shots[:, rows, columns]
        dark = np.broadcast_to(instrument.dark, instrument.usable.shape)[rows, columns]
        counts = instrument.usable[rows, columns] & (
            light + dark < (instrument.saturation or np.inf)
        )
        return np.where(counts, light, np.float32(np.nan))

    def pairs_of(self, light: Floats, numbers: NDArray[np.int64]) -> "PatchPairs":
        """Return the pairs among shots that were `cut`, and have these numbers in the stream."""
        return PatchPairs(self._pixels, light, self._instrument.masks, numbers, self._volume)


class PatchPairs:
    """Some patches of corrected shots, in overlapping pairs of consecutive shots."""

    def __init__(
        self,
        pixels: NDArray[np.int64],
        light: Floats,
        masks: Floats,
        numbers: NDArray[np.int64],
        volume: int | None,
    ) -> None:
        """`pixels` are (patches, pixels, 2). The other arguments are those of `PairSampler`."""
        self.ratio, self.frame_rows, _ = masks.shape
        offsets = _patch_offsets(self.ratio)
        self.rows, columns = np.moveaxis(pixels, -1, 0)
        self._distances = np.tile(distances_between(offsets, offsets), (2, 2))
        counts = np.isfinite(light).swapaxes(0, 1)
        light = np.nan_to_num(light).swapaxes(0, 1)
        taken = counts.mean(axis=-1) > 0.5
        usable = (counts | ~taken[..., None]).all(axis=1)
        self._masks = np.moveaxis(masks[:, self.rows, columns], 0, -1) * usable[..., None]
        light = light * usable[:, None] / np.float32(np.abs(light).max(initial=0) or 1)
        self._light = np.concatenate([light[:, :-1], light[:, 1:]], axis=-1)
        is_lit = _shows_masks(light, self._masks.sum(axis=-1))
        self._counts = taken[:, :-1] & taken[:, 1:] & (is_lit[:, :-1] | is_lit[:, 1:])
        self._counts &= np.diff(numbers) == 1
        change = np.abs(np.diff(light, axis=1)).sum(axis=-1)
        self._counts &= change > _LEAST_CHANGE * np.abs(self._light).sum(axis=-1)
        self._pixels = 2 * usable.sum(axis=1)
        self._numbers = numbers
        self._volume = volume if volume and volume <= _FEW_SHOTS else None
        self._brightness = np.ones((1, self.ratio), np.float32)
        if self._volume and len(pixels):
            places = self._numbers % self._volume
            lit = light * taken[..., None]
            means = [lit[:, places == n].sum(axis=1) for n in range(self._volume)]
            self._brightness = _relative_brightness(np.stack(means, axis=1), self._masks)

    @property
    def informative(self) -> NDArray[np.bool_]:
        """The patches that are lit in some pair."""
        return np.asarray(self._counts.any(axis=1))

    @property
    def pairs(self) -> int:
        """The number of pairs of shots."""
        return self._light.shape[1]

    def cost(self, hypothesis: Hypothesis, prior: Prior) -> Costs:
        """Return the cost of a hypothesis."""
        timing, order = hypothesis
        delays = timing.delays(self.frame_rows, self.ratio)[self.rows]
        return self.cost_at(delays, timing, order, prior)

    def cost_at(
        self,
        delays: np.ndarray,
        timing: RowTiming,
        order: tuple[int, ...],
        prior: Prior,
    ) -> Costs:
        """Return the `cost` if the pixels have these `delays`, and not the timing's."""
        ratio = self.ratio
        first = np.floor(delays.min(axis=1)).astype(np.int64)
        opens = delays - first[:, None]
        length = math.ceil(opens.max()) + ratio
        repeat = math.lcm(self._volume or 1, 2 if timing.reverse_masks else 1)
        kinds = self._numbers[:-1] % repeat  # pairs of one kind share their covariance
        costs = np.zeros(self._counts.shape)
        for kind in np.unique(kinds):
            design = np.zeros((*self._light.shape[::2], length + ratio), np.float32)
            slices = first[:, None] + kind * ratio + np.arange(length + ratio)
            shown = np.take(order, timing.mask_order(slices, ratio))
            for shot, half in enumerate(np.split(design, 2, axis=1)):
                own = slice(shot * ratio, shot * ratio + length)
                masks = self._masks * self._brightness[(kind + shot) % len(self._brightness)]
                half[..., own] = design_of(masks, opens, timing.exposure * ratio, shown[:, own])
            design /= np.float32(timing.exposure)  # or dim patches would favour a short one
            in_time = prior.in_time(length + ratio)
            if self._volume:  # the slices on either side of a flyback are unrelated
                sweeps = (slices + 0.5 - timing.first_row_delay) // (self._volume * ratio)
                in_time = in_time * (sweeps[..., None] == sweeps[:, None])
            covariance = prior.of_pixels(design, in_time, self._distances)
            pairs = kinds == kind
            squares, determinant = _whiten(covariance, np.ascontiguousarray(self._light[:, pairs]))
            costs[:, pairs] = self._pixels[:, None] / 2 * np.log(squares + 1e-30) + determinant
        return np.asarray((costs * self._counts)[self.informative])


def _patch_shape(ratio: int) -> tuple[int, int]:
    """Return the rows and columns of a patch."""
    return _PATCH_ROWS, max(_PATCH_ROWS, math.ceil(_PIXELS_PER_MASK * ratio / _PATCH_ROWS))


def _patch_offsets(ratio: int) -> NDArray[np.int64]:
    return np.indices(_patch_shape(ratio)).reshape(2, -1).T


def _relative_brightness(light: Floats, masks: Floats) -> Floats:
    """Return the brightness of all patches together under each mask of each shot, (shots, R)."""
    pattern = masks - masks.mean(axis=1, keepdims=True)
    detail = light - light.mean(axis=-1, keepdims=True)
    ratio = masks.shape[-1]
    levels = np.linalg.lstsq(pattern.reshape(-1, ratio), detail.mT.reshape(-1, light.shape[1]))[0]
    levels = np.maximum(levels.T, 0)
    return np.asarray(levels / (levels.mean() + 1e-30) + _DIMMEST, np.float32)


def _shows_masks(light: Floats, coverage: Floats) -> NDArray[np.bool_]:
    """Say for each patch of each shot whether its light is enough to show the masks."""
    per_mask = light.mean(axis=-1) / (coverage.mean(axis=-1, keepdims=True) + 1e-9)
    expected = np.maximum(per_mask, 0) ** 2 * coverage.mean(axis=-1, keepdims=True)
    return np.asarray(expected > _MIN_MODULATION * np.mean(np.diff(light) ** 2, axis=-1))


@kernel
def _whiten(covariance: Floats, light: Floats) -> tuple[np.ndarray, np.ndarray]:
    """Return bᵀK⁻¹b for each patch and pair, and ½ log det K. K is overwritten by its factor."""
    patches, pairs, size = light.shape
    squares = np.zeros((patches, pairs))
    determinant = np.zeros((patches, 1))
    white = np.empty(size, np.float32)
    for patch in range(patches):
        factor = covariance[patch]
        for i in range(size):
            row = factor[i]
            for j in range(i):
                row[j] = (row[j] - _dot(row, factor[j], j)) / factor[j, j]
            row[i] = np.sqrt(max(row[i] - _dot(row, row, i), np.float32(1e-6)))
            determinant[patch, 0] += np.log(row[i])
        for pair in range(pairs):
            for i in range(size):
                white[i] = (light[patch, pair, i] - _dot(factor[i], white, i)) / factor[i, i]
            squares[patch, pair] = _dot(white, white, size)
    return squares, determinant


@kernel
def _dot(first: Floats, second: Floats, length: int) -> np.float32:
    total = np.float32(0)
    for i in range(length):
        total += first[i] * second[i]
    return total
