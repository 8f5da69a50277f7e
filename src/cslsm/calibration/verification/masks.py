"""The first test: the masks explain the shots, and equally well throughout the recording.

The recording is cut into segments. In each, the pattern that no specimen could make through these
masks must be slight, and no other phase of the masks may fit clearly better.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cslsm._findings import Finding
from cslsm._types import Floats
from cslsm.acquisition.rows import RowTiming
from cslsm.calibration.regression import Fit, Patches, most_active
from cslsm.calibration.rows.fit import RowFit, is_clear, shifted
from cslsm.calibration.rows.likelihood import PairSampler

_SEGMENT = 16  # shots, at the least
_MOST_SEGMENTS = 64
_PATCHES = 48
_LEAST_PATCHES = 6
_UNEXPLAINED = 0.02  # of the masks' pattern. One wrong mask in 15 leaves 0.07.
_GROSS = 0.2  # the same, for a fault that only one segment shows
_FIXED_PATTERN = 0.1  # of the noise's variance in a frame: what a camera's own pattern may add
_CLEAR = 3  # standard errors
_LEAST_SHOTS = 8  # of a segment that is judged


class MaskTest:
    """Takes the shots in order, by `add`, and then gives its `findings`."""

    def __init__(
        self, sample: Floats, masks: Floats, usable: np.ndarray, pairs: PairSampler, shots: int
    ) -> None:
        """`sample` is some corrected shots, from which the patches are chosen."""
        self._masks = masks
        self._usable = usable
        self._pairs = pairs
        side = Patches.over(usable.shape, len(masks)).side
        self._patches = Patches(most_active(sample, usable, (side, side), _PATCHES), side)
        count = min(max(shots // _SEGMENT, 1), _MOST_SEGMENTS)
        self._firsts = np.arange(count) * shots // count
        self._sums = np.zeros((count, 2, len(self._patches), side**2))
        """Of the even and of the odd shots of each segment."""
        self._counts = np.zeros((count, 2, len(self._patches)))
        self._kept: list[Floats] = []
        self._kept_numbers: list[NDArray[np.int64]] = []

    def add(self, shots: Floats, numbers: NDArray[np.int64]) -> None:
        """Take corrected shots, NaN where there is no data, with their numbers in the stream."""
        segments = np.searchsorted(self._firsts, numbers, "right") - 1
        light = shots[:, self._patches.y, self._patches.x]
        is_whole = np.asarray(np.isfinite(light).all(axis=-1))
        np.add.at(self._sums, (segments, numbers % 2), np.where(is_whole[..., None], light, 0))
        np.add.at(self._counts, (segments, numbers % 2), is_whole)
        is_early = numbers - self._firsts[segments] < 2 * _SEGMENT * _SEGMENT // len(self._firsts)
        self._kept.append(self._pairs.cut(shots)[is_early])
        self._kept_numbers.append(numbers[is_early])

    def findings(self, fit: RowFit, frames: NDArray[np.int64]) -> list[Finding]:
        """Return the outcome. `frames` are those of the file for each shot of the stream."""
        firsts = np.maximum.accumulate(frames)[self._firsts]
        shares = self.unexplained(fit.hypothesis.timing, fit.hypothesis.order)
        exceeds = shares > _UNEXPLAINED
        fails = exceeds & np.append(exceeds[1:], len(shares) == 1) | (shares > _GROSS)
        if fails.any():
            # Unless the masks fit clearly better before, the fault was there from the start.
            segment = int(fails.argmax())
            is_new = (shares[:segment] < np.nanmedian(shares[fails]) - _GROSS / 2).any()
            return [_unexplained(int(firsts[segment]) if is_new else 0, float(np.nanmax(shares)))]
        if len(self._firsts) > 1 and (segment_found := self._first_slip(fit)) is not None:
            return [_slipped(int(firsts[segment_found]))]
        if np.isnan(shares).all():
            return []
        return [Finding.note("masks-checked", "Checked: the masks explain the shots throughout.")]

    def unexplained(self, timing: RowTiming, order: tuple[int, ...]) -> NDArray[np.float64]:
        """Return for each segment a lower bound on the share that `unexplained_share` measures."""
        shares = np.full(len(self._firsts), np.nan)
        if len(self._patches) < _LEAST_PATCHES:
            return shares
        means = self._sums / np.maximum(self._counts, 1)[..., None]
        frames = np.zeros((2, *self._usable.shape), np.float32)
        masks = timing.exposed(self._masks[list(order)])[0]
        for segment in np.flatnonzero(self._counts.sum(axis=1).max(axis=1) >= _LEAST_SHOTS):
            frames[:, self._patches.y, self._patches.x] = means[segment]
            count = self._counts[segment].mean()
            share, error = unexplained_share(self._patches, frames, count, masks, self._usable)
            shares[segment] = share - _CLEAR * error
        return shares

    def _first_slip(self, fit: RowFit) -> int | None:
        """Return the first segment in which another phase of the masks fits clearly better."""
        numbers = np.concatenate(self._kept_numbers)
        pairs = self._pairs.pairs_of(np.concatenate(self._kept), numbers)
        if pairs.informative.sum() < _LEAST_PATCHES or fit.hypothesis.timing.reverse_masks:
            return None
        segments = np.searchsorted(self._firsts, numbers[:-1], "right") - 1
        own = pairs.cost(fit.hypothesis, fit.prior)
        slips = []
        for slices in np.unique(np.geomspace(1, pairs.ratio / 2, 3).round()):
            for rival in (shifted(fit.hypothesis, slices), shifted(fit.hypothesis, -slices)):
                gains = own - pairs.cost(rival, fit.prior)
                slips += [n for n in np.unique(segments) if is_clear(gains[:, segments == n], 2)]
        return min(slips, default=None)


def unexplained_share(
    patches: Patches, halves: Floats, count: float, masks: Floats, usable: np.ndarray
) -> tuple[float, float]:
    """Return the pattern that the masks leave unexplained, as a share of theirs, and its error.

    The two `halves` are means of `count` shots each, so what their residuals share is not noise.
    The specimen's fine detail shows in proportion to the masks that are open at a pixel, and is
    fitted apart from what does not.
    """
    fit = Fit(patches, halves, masks, usable)
    coverage = patches.cut(masks).sum(axis=-1)
    pattern = np.maximum(fit.mean_slice.prod(axis=-1)[:, 0], 0) * coverage.var(axis=1)
    shared = fit.residual.prod(axis=-1)
    terms = fit.residual_variance(np.stack([np.ones_like(coverage), coverage**2], axis=-1))
    beside_detail = (np.linalg.pinv(terms) @ shared[..., None])[:, 0, 0]
    total = shared.sum(axis=1) / np.maximum(fit.spare, 1)
    # Rough patches say little, and bright ones must not decide alone.
    weights = pattern / (pattern * _UNEXPLAINED + fit.variance.mean(axis=1) + 1e-30) ** 2
    weight = np.sum(weights * pattern)
    noise = count * np.maximum(fit.variance.mean(axis=1) - total, 0)
    if not weight > np.sum(weights * noise) / 2:  # too dim to show the masks
        return math.nan, math.nan
    estimates = []
    for excess in (total, beside_detail):
        share = float(np.sum(weights * excess) / weight)
        error = float(np.linalg.norm(weights * (excess - share * pattern)) / weight)
        estimates.append((share - _FIXED_PATTERN * float(np.sum(weights * noise) / weight), error))
    return min(estimates)


def _unexplained(frame: int, share: float) -> Finding:
    if frame:
        text = (
            f"The masks do not explain the shots from about frame {frame} on. They may have moved "
            "or blurred on the camera, or other masks were shown."
        )
        advice = "Split the file there, and register the masks to each part (--align)"
    else:
        text = (
            f"The masks do not explain the shots: from frame 0 on, at least {min(share, 1):.0%} of "
            "the pattern is not theirs, so the volumes have artefacts, and their timing may be "
            "wrong."
        )
        advice = (
            "Check that the file holds every mask that was shown, and no other. If the masks are "
            "blurred on the camera, register them (--align), or capture them through the microscope"
        )
    return Finding("masks-unexplained", text, advice, frames=(frame,))


def _slipped(frame: int) -> Finding:
    text = (
        "The masks do not keep step with the camera: they fit in another order at about frame "
        f"{frame} than elsewhere in the file, so slices land at the wrong depth."
    )
    advice = "Trigger the DMD from the camera, or split the file into shorter ones"
    return Finding("masks-slip", text, advice, frames=(frame,))
