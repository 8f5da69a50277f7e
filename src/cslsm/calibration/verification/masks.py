"""The first test: the masks explain the shots, and equally well throughout the recording.

The recording is cut into segments. In each, the shots must hold next to no pattern beyond that of
these masks, and no other phase of the masks may fit clearly better.

The pattern is the finest part of what a local regression on the masks leaves of a shot, and of a
later one alike. Noise differs between them, and at some lag so does the specimen's own detail.
A specimen that is the same at every depth never changes, and that regression would turn its detail
into a pattern. So where the shots show no scan, a single slice is tried too, at every lag.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cslsm._findings import Finding
from cslsm._types import Floats
from cslsm.acquisition.conditions import Noise
from cslsm.calibration.regression import Fit, Patches, most_active
from cslsm.calibration.rows.fit import LEAST_PATCHES, RowFit, is_clear, shifted
from cslsm.calibration.rows.likelihood import PairSampler

_SEGMENT = 16  # shots, at the least
_MOST_SEGMENTS = 64
_KEPT_SHOTS = 512  # for the test of the phase, from the starts of all segments together
_PATCHES = 48
_LAGS = 1, 2, 3, 5, 8  # shots
_ORDERS = 3, 1  # of the differences that remove the specimen, with one slice and with R
_LEAST_PAIRS = 7  # of shots, in a segment that is judged
_SMOOTH = 0.35  # the quantile of the patches that is taken. A wrong mask shows in all.
_LIT = 5  # times the camera's variance in the dark: the least pattern of a patch that is judged
# As shares of the masks' own pattern. One wrong mask in 15 leaves 0.07.
_UNEXPLAINED = 0.033  # in most segments
_GROSS = 0.15  # in any
_SLIP = 0.06, 4  # the penalty of another phase, which is tried in every segment


class MaskTest:
    """Takes the shots in order, by `add`, and then gives its `findings`."""

    def __init__(
        self, sample: Floats, masks: Floats, usable: np.ndarray, pairs: PairSampler, shots: int
    ) -> None:
        """The patches are chosen from a `sample` of the `shots`. The `masks` are as exposed."""
        self._masks = masks
        self._usable = usable
        self._pairs = pairs
        side = Patches.over(usable.shape, len(masks)).side
        self._patches = Patches(most_active(sample, usable, (side, side), _PATCHES), side)
        count = min(max(shots // _SEGMENT, 1), _MOST_SEGMENTS)
        self._firsts = np.arange(count) * shots // count
        self._sums = np.zeros((count, len(_ORDERS), len(_LAGS), 3, len(self._patches)))
        """By segment, model and lag: sums of the unexplained pattern, the masks' own, and 1."""
        self._latest: dict[int, np.ndarray] = {}
        self._kept: list[Floats] = []
        self._kept_numbers: list[NDArray[np.int64]] = []

    def add(self, shots: Floats, numbers: NDArray[np.int64]) -> None:
        """Take corrected shots, NaN where there is no data, with their numbers in the stream."""
        segments = self._segments(numbers)
        is_early = numbers - self._firsts[segments] < _KEPT_SHOTS // len(self._firsts)
        self._kept.append(self._pairs.cut(shots)[is_early])
        self._kept_numbers.append(numbers[is_early])
        if len(self._patches):
            np.add.at(self._sums, segments, self._products(shots))

    def findings(
        self, fit: RowFit, noise: Noise, frames: NDArray[np.int64], shows_scan: bool
    ) -> list[Finding]:
        """Return the outcome. `frames` are those of the file for each shot of the stream."""
        firsts = np.maximum.accumulate(frames)[self._firsts].tolist()
        shares = self._shares(noise, shows_scan)
        judged = shares[np.isfinite(shares)]
        if len(judged) and (judged.max() > _GROSS or np.median(judged) > _UNEXPLAINED):
            is_from_start = judged[0] > judged.max() / 3
            frame = 0 if is_from_start else firsts[np.argmax(shares > judged.max() / 3)]
            return [_unexplained(frame, float(judged.max()))]
        if (segment := self._first_slip(fit)) is not None:
            return [_slipped(firsts[segment])]
        text = "Checked: the masks explain the shots throughout."
        return [Finding.note("masks-checked", text)] if len(judged) else []

    def _segments(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.searchsorted(self._firsts, numbers, "right") - 1

    def _products(self, shots: Floats) -> NDArray[np.float64]:
        """Return the products of shots with earlier ones, (shots, models, lags, 3, patches)."""
        fit = Fit(self._patches, shots, self._masks, self._usable)
        side = self._patches.side
        coverage = self._patches.cut(self._masks).sum(axis=-1, keepdims=True)
        power = np.sum(fit.light**2, axis=1)
        per_mask = np.sqrt(power / (fit.count[:, None] * np.mean(coverage**2, axis=1) + 1e-9))
        # Detail that all slices share is modulated by the masks too, until it is divided by them.
        evened = coverage.mean(axis=1, keepdims=True) / np.maximum(coverage, 1)
        evened /= np.sqrt(np.mean(evened**2, axis=1, keepdims=True))
        one_slice = per_mask[:, None] * coverage * self._patches.cut(self._usable[None])
        shrinkage = np.sqrt(np.maximum(fit.spare, 1) / fit.count)[:, None, None]
        residuals = fit.light - one_slice, fit.residual / shrinkage
        by_model = []
        for model, (residual, order) in enumerate(zip(residuals, _ORDERS, strict=True)):
            amplitude = per_mask * _finest(coverage, side, order).std(axis=1)
            finest = _finest(residual * evened, side, order)
            # The amplitude of the masks' own pattern is carried along as a first row.
            by_model.append(self._with_earlier(model, np.hstack([amplitude[:, None], finest])))
        return np.moveaxis(np.array(by_model), -1, 0)

    def _with_earlier(self, model: int, own: np.ndarray) -> NDArray[np.float64]:
        """Return one model's part of `_products`, (lags, 3, patches, shots)."""
        longest = max(_LAGS)
        earlier = self._latest.get(model, np.full((*own.shape[:2], longest), np.nan))
        joined = np.concatenate([earlier, own], axis=-1)
        self._latest[model] = joined[..., -longest:]
        terms = []
        for lag in _LAGS:
            products = own * joined[..., longest - lag : -lag]
            pattern = products[:, 0]
            terms.append([products[:, 1:].mean(axis=1), pattern, np.isfinite(pattern)])
        return np.nan_to_num(terms)

    def _shares(self, noise: Noise, shows_scan: bool) -> NDArray[np.float64]:
        """Return each segment's unexplained share at its best lag, or NaN if it is too dim."""
        shares = np.full(self._sums.shape[:3], np.nan)
        for place in np.ndindex(shares.shape):
            shared, pattern, pairs = self._sums[place]
            of_camera = pairs * noise.floor**2  # its fixed pattern is about a third of this
            counts = (pairs >= _LEAST_PAIRS) & (pattern > _LIT * of_camera)
            counts &= pattern > 0.01 * pattern.max(initial=0)
            if counts.sum() >= LEAST_PATCHES:
                excess = (shared - of_camera / 3)[counts] / pattern[counts]
                shares[place] = np.quantile(excess, _SMOOTH)
        of_one_slice, of_all_slices = shares.swapaxes(0, 1)
        best = np.fmin.reduce(of_all_slices, axis=1)
        if not shows_scan:
            best = np.fmin(best, np.fmax.reduce(of_one_slice, axis=1))
        # A short lag alone would count the detail of a slow scan.
        return np.where(np.isfinite(of_all_slices[:, -2]), best, np.nan)

    def _first_slip(self, fit: RowFit) -> int | None:
        """Return the first segment in which another phase of the masks fits clearly better."""
        if len(self._firsts) == 1 or fit.hypothesis.timing.reverse_masks:
            return None
        numbers = np.concatenate(self._kept_numbers)
        pairs = self._pairs.pairs_of(np.concatenate(self._kept), numbers)
        if pairs.informative.sum() < LEAST_PATCHES:
            return None
        segments = self._segments(numbers[:-1])
        own = pairs.cost(fit.hypothesis, fit.prior)
        slips = []
        for slices in np.unique(np.geomspace(1, pairs.ratio / 2, 3).round()):
            for rival in (shifted(fit.hypothesis, slices), shifted(fit.hypothesis, -slices)):
                gains = own - pairs.cost(rival, fit.prior)
                slips += [
                    n for n in np.unique(segments) if is_clear(gains[:, segments == n], *_SLIP)
                ]
        return min(slips, default=None)


def _finest(pixels: np.ndarray, side: int, order: int) -> np.ndarray:
    """Return the mixed differences within patches, scaled to keep white noise as it is."""
    squares = pixels.reshape(len(pixels), side, side, -1)
    differences = np.diff(np.diff(squares, order, axis=1), order, axis=2)
    differences = differences / math.comb(2 * order, order)
    return differences.reshape(len(pixels), -1, pixels.shape[-1])


def _unexplained(frame: int, share: float) -> Finding:
    if frame:
        text = (
            f"The masks do not explain the shots from about frame {frame} on. They may have moved "
            "or blurred on the camera, or other masks were shown."
        )
        advice = "Split the file there, and register the masks to each part (--align)"
    else:
        text = (
            f"The masks do not explain the shots: from frame 0 on, up to {min(share, 1):.0%} of "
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
