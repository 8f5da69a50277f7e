"""What the profiles of some consecutive shots show of the scan: its cycle, turns and gaps.

The profiles repeat with the *cycle*: one sweep of a one-way scan, or two of a two-way scan. A
two-way scan is a mirror image about each turn. A lost frame shortens the cycles that span it by R
slices. Times are in slices, from the first of these shots.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.timing import row_delays
from cslsm.calibration.regression import t_score
from cslsm.calibration.timing.profiles import PatchSeries

_MIN_CYCLE = 12
"""In slices. A cycle is also at least a shot and a half, since the masks repeat with each shot."""

# Empirical: chosen on the specimens of benchmarks/timing.py.
_SMOOTHING, _TREND = 1.0, 6.0  # slices: the band of the detail
_MAX_LAG = 0.6  # of the length
_MIN_CORRELATION, _MIN_DETAIL = 0.3, 0.05  # one cycle later: of the profiles, and of their detail
_MIN_SIGNAL = 0.12  # the correlation of a patch's two halves, below which it shows no depth
_ONLY_MASKS = 0.8  # a correlation one shot later, after a dip, that leaves no room for a scan
_NEAR_BEST = 0.75  # of the highest peak, which may lie at a multiple of the cycle
_MIRRORED = 0.55, 0.85  # the mirror correlation over that of the cycle: at least, and if precise
_MAX_GAP = 8  # frames dropped at once
_GAP_RATIO, _GAP_ERRORS = 0.7, 4.0  # a gap must cut the mismatch to this, by so many errors
_GAP_EXCESS = 1.5  # the mismatch before a gap, at least, over the usual one
_GAP_VOTES = 0.15  # the mean relative fall of the slices' mismatch
_NEARLY = 0.8  # of the best gain: other places that a gap may have
_REPEAT_DIFFERENCE = 0.5  # of the median difference between consecutive shots
_PERIOD_RANGE = 0.025  # searched about the cycle, as a share of it


def shortest_cycle(ratio: int) -> float:
    """Return the fewest slices after which shots of so many slices can be seen to repeat."""
    return max(_MIN_CYCLE, 1.5 * ratio)


class Sweeps(NamedTuple):
    """Sweeps begin at `start` + k·`period`."""

    start: float
    period: float
    error: float
    """The standard error of those times, at worst. Infinite if the specimen does not show them."""


class Gap(NamedTuple):
    missing: int
    """Frames that were dropped before a shot, or −1 if it repeats the one before."""
    shots: list[int]
    """The shots that this may be, the likeliest first."""


class Periodicity:
    """The profiles of a `PatchSeries`, under the right shutter."""

    def __init__(self, series: PatchSeries, timing: Microscope) -> None:
        self.series, self.timing, self._ratio = series, timing, series.ratio
        self._delay = float(row_delays(1000, series.ratio, timing).mean())
        self.profiles = series.fit(timing).profiles
        self.length = self.profiles.shape[1]
        smooth = ndimage.gaussian_filter1d(self.profiles, _SMOOTHING)
        detail = smooth - ndimage.gaussian_filter1d(smooth, _TREND)
        # Crosstalk between a shot's slices repeats with the masks, and would pass for a cycle. The
        # comb filter that removes it is symmetric, so it keeps both the cycle and the mirror image.
        comb = np.zeros(2 * self._ratio + 1)
        comb[:: self._ratio] = -0.5, 1, -0.5
        self.smooth, self._detail = _balanced(smooth), _balanced(detail)
        self._combed = _balanced(ndimage.correlate1d(detail, comb))
        self.seen = seen_slices(series.taken, self._ratio, self._delay)

    @cached_property
    def _halves(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The profiles and their detail, from two halves of each patch's pixels.

        The halves share the specimen, but neither noise nor crosstalk.
        """
        raw = [half.fit(self.timing).profiles for half in self.series.halves()]
        smooth = [ndimage.gaussian_filter1d(profiles, _SMOOTHING) for profiles in raw]
        detail = [each - ndimage.gaussian_filter1d(each, _TREND) for each in smooth]
        return list(map(_balanced, smooth)), list(map(_balanced, detail))

    def cycle(self, expected: float | None = None) -> float | None:
        """Return the lag at which the profiles repeat, if they do."""
        (coarse, signal), (fine, detail) = (
            _shared_correlation(a, b, self.seen) for a, b in self._halves
        )
        has_dipped = coarse[: self._ratio].min() < 0
        if signal < _MIN_SIGNAL or (has_dipped and coarse[self._ratio] > _ONLY_MASKS):
            return None
        score, lags = coarse + min(3 * detail, 1) * fine, np.arange(self.length)
        fine = _autocorrelation(self._combed, self.seen)
        least = shortest_cycle(self._ratio)
        possible = (lags >= least) & (lags <= _MAX_LAG * self.length)
        if expected and least <= expected < self.length - self._ratio:
            possible |= np.abs(lags - expected) <= 1
        peaks = possible & (score == ndimage.maximum_filter1d(score, 9))
        peaks &= np.minimum.accumulate(coarse) < np.minimum(coarse - _MIN_CORRELATION, 0.2)
        peaks &= (coarse > _MIN_CORRELATION) & (fine > _MIN_DETAIL)
        peaks[-1] = False
        if not peaks.any():
            return None
        lag = int(np.argmax(peaks & (score >= _NEAR_BEST * score[peaks].max())))
        if expected and lag > 1.5 * expected:  # a specimen that moves fast recurs best after a beat
            lag = next(iter(np.flatnonzero(peaks & (np.abs(lags - expected) <= 1)).tolist()), lag)
        before, top, after = score[lag - 1 : lag + 2]
        return lag + float(
            np.clip((before - after) / (2 * (before + after - 2 * top) - 1e-12), -1, 1)
        )

    def gap(self, cycle: float) -> Gap | None:
        """Return the place where dropped frames, or a repeated one, best explain a mismatch."""
        ratio, shots = self._ratio, np.arange(1, self.series.shots)
        ends = np.rint(shots * ratio + self._delay).astype(int)
        usual, difference = self._mismatch(cycle), self.series.differences()
        found: list[tuple[float, Gap]] = []
        if np.isnan(usual).all():
            return None
        typical = np.nanmedian(usual.sum(axis=0))
        for missing in (-1, *range(1, min(_MAX_GAP + 1, math.ceil(cycle / ratio - 0.2)))):
            lag = cycle - missing * ratio
            lag += cycle if lag < cycle / 2 else 0
            shifted = self._mismatch(lag)
            both = np.isfinite(usual[0] + shifted[0])
            starts = np.maximum(ends - round(min(lag, cycle)), 0)
            # Each slice has one vote at most, so that a flash cannot pass for a shift.
            before, after = usual.sum(axis=0), shifted.sum(axis=0)
            vote = ((before - after) / (before + after + typical))[None]
            old, new, votes, count = (
                np.diff(
                    np.pad(np.where(both, x, 0).cumsum(-1), ((0, 0), (1, 0)))[:, [starts, ends]],
                    axis=1,
                )[:, 0]
                for x in (usual, shifted, vote, np.ones((1, self.length)))
            )
            gain = votes[0] * (count[0] >= ratio / 2) * (votes[0] > _GAP_VOTES * count[0])
            gain *= old.sum(axis=0) > _GAP_EXCESS * count[0] * typical
            if missing < 0:  # only a shot that is like the one before can be a repeat
                alike = difference < _REPEAT_DIFFERENCE * np.median(difference)
                gain *= alike & (difference == ndimage.minimum_filter1d(difference, 3))
            at = int(gain.argmax())
            is_clear = gain[at] > 0 and new[:, at].sum() < _GAP_RATIO * old[:, at].sum()
            if (
                is_clear
                and t_score(np.log((old[:, at] + 1e-12) / (new[:, at] + 1e-12))) > _GAP_ERRORS
            ):
                # A repeat can shift the scan as a drop does, and has the further evidence.
                near = (np.abs(shots - shots[at]) <= 3) & (gain >= _NEARLY * gain[at])
                gap = Gap(missing, shots[near][np.argsort(-gain[near])].tolist())
                found.append((gain[at] * (1.5 if missing < 0 else 1), gap))
        return max(found)[1] if found else None

    def turns(self, period: float, sure: bool = False) -> Sweeps | None:
        """Return the turns of a two-way scan. Unless that is `sure`, None if it is not one."""
        periods, starts = self.periods_near(period), np.arange(0, period, 0.5) + self.length / 2
        coarse, fine = (
            _mirror_correlation(x * self.seen, starts, periods) for x in (self.smooth, self._combed)
        )
        best = np.unravel_index((coarse + fine).argmax(), fine.shape)
        start, period = float(starts[best[1]]), float(periods[best[0]])
        if not sure and coarse[best] < _MIN_CORRELATION:
            return None
        found = fit_turns(self.profiles, self.seen, start, period)
        return found if sure or self._is_mirrored(found) else None

    def _is_mirrored(self, turns: Sweeps) -> bool:
        """Say whether a slice is as like its mirror image as it is like the next cycle's.

        A round specimen is nearly its own mirror image, so the test must be free of crosstalk.
        """
        first, second = self._halves[1]
        times, (start, period, _) = np.arange(self.length), turns
        mirror = 2 * (start + period * np.ceil((times + 0.5 - start) / period)) - 1 - times
        later = np.array([mirror, times + 2 * period])
        used = self.seen & (np.interp(later, times, self.seen, 0, 0) == 1).all(axis=0)
        mirrored, again = (
            sum(
                np.einsum("pt,ntp->np", a[:, used], CubicSpline(times, b.T)(later[:, used]))
                for a, b in ((first, second), (second, first))
            )
            / (first.std(axis=1) + second.std(axis=1) + 1e-12) ** 0.5
        )
        is_worse = mirrored.sum() < _MIRRORED[1] * again.sum() and t_score(again - mirrored) > 3
        return bool(mirrored.sum() > _MIRRORED[0] * again.sum() and not is_worse)

    def periods_near(self, period: float, sweeps: int | None = None) -> np.ndarray:
        """Return periods whose first and last of so many sweeps lie half a slice apart."""
        reach = max(_PERIOD_RANGE * period, 1)
        steps = math.ceil(reach * (sweeps or self.length / period))
        return period + np.linspace(-reach, reach, 2 * steps + 1)

    def _mismatch(self, lag: float) -> np.ndarray:
        """Return the squared difference to `lag` slices later, and NaN where that is unknown."""
        later = np.minimum(np.arange(self.length) + round(lag), self.length - 1)
        known = self.seen & self.seen[later] & (later < self.length - 1)
        squares = sum((x - x[:, later]) ** 2 for x in (self.smooth, self.smooth, self._detail))
        return np.where(known, squares, np.nan)


def seen_slices(taken: np.ndarray, ratio: int, mean_delay: float) -> np.ndarray:
    """Return the slices that all rows saw, given the shots that were `taken`."""
    missing = np.repeat(~taken, ratio)
    late = ndimage.shift(missing * 1.0, 2 * mean_delay, order=0, cval=1) > 0
    return np.asarray(~(missing | late))


def fit_turns(profiles: np.ndarray, seen: np.ndarray, start: float, period: float) -> Sweeps:
    """Make each sweep equal the mean of its neighbours' mirror images, by Gauss–Newton.

    Taking both neighbours cancels the specimen's own motion to first order. The curvature
    comes from products of slopes in different sweeps, whose noise is independent.
    """
    profiles, length = _balanced(ndimage.gaussian_filter1d(profiles, _SMOOTHING)), len(seen)
    times = np.flatnonzero(seen)
    spline = CubicSpline(np.arange(length), profiles.T)
    own, slope, errors = profiles.T[times], spline(times, 1), np.full(2, np.inf)
    start += period * round((length / 2 - start) / period)
    for _ in range(8):
        sweep = np.floor((times + 0.5 - start) / period)
        turns = np.array([sweep, sweep + 1])
        images = 2 * (start + turns * period) - 1 - times
        known = np.interp(images, np.arange(length), seen, 0, 0) == 1
        both = known.all(axis=0)
        used = both if both.sum() > period else known.any(axis=0)
        shares = (known / np.maximum(known.sum(axis=0), 1))[:, used]
        turns, images = turns[:, used], images[:, used].clip(0, length - 1)
        residual = own[used] - np.einsum("nt,ntp->tp", shares, spline(images))
        weight = 1 / (np.mean(residual**2, axis=0) + 0.1 * np.mean(residual**2) + 1e-30)
        moves = 2 * np.array([shares, shares * turns])
        jacobian = np.einsum("int,ntp->itp", moves, spline(images, 1)) * weight
        curvature = -np.einsum("itp,tp->it", jacobian, slope[used]) @ moves.sum(axis=1).T
        if not used.any() or np.linalg.eigvals(curvature).real.min() <= 0:
            return Sweeps(start, period, math.inf)
        pulls = np.linalg.solve(curvature, np.einsum("itp,tp->ip", jacobian, residual))
        step, errors = pulls.sum(axis=1), pulls.std(axis=1) * math.sqrt(pulls.shape[1])
        reach = length / period / 2
        size = abs(step[0]) + reach * abs(step[1])
        start, period = np.add((start, period), step / max(size, 1))
        if size < 0.003:
            break
    return Sweeps(float(start), float(period), float(math.hypot(errors[0], reach * errors[1])))


def _balanced(profiles: np.ndarray) -> np.ndarray:
    """Centre each profile, and even out their sizes in part, so that no few decide alone."""
    centred = profiles - profiles.mean(axis=1, keepdims=True)
    centred /= np.sqrt(centred.std(axis=1, keepdims=True)) + 1e-12
    return np.asarray(centred / (centred.std() + 1e-12))


def _autocorrelation(profiles: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the correlation at each lag, normalised over the slices that the lag pairs."""
    length, profiles = profiles.shape[1], profiles * seen
    spectra, energy, known = (
        np.fft.rfft(x, 2 * length) for x in (profiles, (profiles**2).sum(axis=0), seen)
    )
    products, early, late = (
        np.fft.irfft(x)[:length]
        for x in ((np.abs(spectra) ** 2).sum(axis=0), energy.conj() * known, energy * known.conj())
    )
    return np.asarray(products / (np.sqrt(np.abs(early * late)) + 1e-6))


def _shared_correlation(a: np.ndarray, b: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the autocorrelation of what `a` and `b` share, and the share that this is of them."""
    length = len(seen)
    first, second, known = (np.fft.rfft(x * seen, 2 * length) for x in (a, b, 1.0))
    products = np.fft.irfft((first * second.conj()).real.sum(axis=0))[:length]
    products /= np.maximum(np.fft.irfft(np.abs(known) ** 2)[:length], 1)
    return products / max(products[0], 1e-12), float(products[0] / len(a))


def _mirror_correlation(
    profiles: np.ndarray, starts: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """Return how alike slices at equal times about the turns are, (periods, starts)."""
    length, energy = profiles.shape[1], (profiles**2).sum(axis=0)
    products, norms = np.zeros((2, 2 * length))
    for lag in range(3, min(round(2 * periods.mean()), length)):  # closer slices are alike anywhere
        middles = slice(lag + 1, 2 * length - lag, 2)  # twice the time midway between the two
        products[middles] += np.einsum("pt,pt->t", profiles[:, :-lag], profiles[:, lag:])
        norms[middles] += (energy[:-lag] + energy[lag:]) / 2
    reach = math.ceil(length / periods.min() / 2) + 1
    turns = 2 * (starts[:, None] + periods[:, None, None] * np.arange(-reach, reach + 1))
    product, norm = (np.interp(turns, np.arange(2 * length), x, 0, 0) for x in (products, norms))
    return np.asarray(product.sum(axis=-1) / (norm.sum(axis=-1) + 1e-12))
