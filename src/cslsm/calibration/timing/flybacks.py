"""Finding the flybacks of a one-way scan, at which the profiles jump.

A flyback is a narrow peak of the marginal likelihood, as a function of the time of the jump. An
edge within the specimen is a wider one. Times are in slices, from the first shot of a chunk.
"""

import itertools
import math
from functools import cached_property

import numpy as np
from scipy import ndimage

from cslsm.calibration.regression import t_score
from cslsm.calibration.timing.periodicity import Periodicity, Sweeps

# Empirical: chosen on the specimens of benchmarks/timing.py. Heights are log likelihoods per patch.
_FOLDED_SWEEPS, _CANDIDATES = 16, 3
_WIDTH = 1.2  # slices: a flyback's peak is no wider
_APART = 3.0  # slices: between distinct peaks, and from the ends of the chunk
_MIN_HEIGHT, _SURE_HEIGHT = 0.4, 0.85  # between these, the patches must also agree
_MIN_ERRORS = 3.0  # standard errors over the patches
_LEAD, _LEAD_ELSEWHERE = 2.0, 3.5  # times the next peak; the second, away from an empty stretch
_EMPTY = 0.15  # of the folded brightness
_FAINT_HEIGHT, _FAINT_LEAD, _FAINT_ERRORS = 0.15, 1.5, 3.5  # of a peak within an empty stretch
_ABRUPT = 0.75  # of its fall into an empty stretch, that the likelihood makes within two slices

Timing = tuple[float, float]
"""The time of one flyback, and the period."""


class FlybackFinder:
    """Finds the flybacks in the chunks of one recording."""

    _assumed: float | None = None
    """Where the first chunk left them to be assumed: slices after the empty stretch's middle."""
    _is_first = True

    def find(self, chunk: Periodicity, period: float, exact: bool) -> Sweeps:
        """Return the flybacks, or else their likeliest times with an infinite error.

        With `exact`, the period is known already.
        """
        search = _Search(chunk, period, exact)
        (middle, period), width = search.emptiest
        if self._assumed is not None:  # all chunks must assume alike, to give one period
            return Sweeps(middle + self._assumed, period, math.inf)
        found = search.run()
        if self._is_first and width and math.isinf(found.error):
            self._assumed = found.start - middle
        self._is_first = False
        return found


class _Search:
    def __init__(self, chunk: Periodicity, period: float, exact: bool) -> None:
        self._chunk, self._ratio, self._exact = chunk, chunk.series.ratio, exact
        count = min(int(chunk.length / period), _FOLDED_SWEEPS)
        self._periods = np.array([period]) if exact else chunk.periods_near(period, count)
        self._phases = chunk.length / 2 + np.arange(-period / 2, period / 2, 0.5)
        self._sweeps = np.arange(count) - count // 2
        self._costs: dict[tuple[float, ...], np.ndarray] = {}

    def run(self) -> Sweeps:
        guesses = {guess: self._height(*guess) for guess in self._guesses()}
        empty, width = self.emptiest
        best = sorted(guesses, key=lambda guess: -guesses[guess])[: 1 if width else _CANDIDATES]
        best = [guess for guess in best if guesses[guess] > guesses[best[0]] / _LEAD] or best[:1]
        start, period = max(
            (self._refined(*guess) for guess in best), key=lambda t: self._height(*t)
        )
        height = self._height(start, period)
        is_shared = t_score(self._heights(start, period)) > _MIN_ERRORS
        is_peak = height > (_MIN_HEIGHT if is_shared else _SURE_HEIGHT)

        def distance(time: float) -> float:
            return abs((start - time + period / 2) % period - period / 2)

        def leads(factor: float, times: np.ndarray | list[float]) -> bool:
            rivals = (self._height(time, period) for time in times if distance(time) > _APART)
            return is_peak and all(height > factor * rival for rival in rivals)

        # An empty stretch lies at an end of the volume, far more often than within it.
        others = [time for time, _ in guesses] + [start + n * period / 5 for n in range(1, 5)]
        if width and distance(empty[0]) > width / 2 + _WIDTH:
            everywhere = [*others, *(start + np.arange(0, period, _WIDTH / 2))]
            is_clear = not self._is_seam(start, period) and leads(_LEAD_ELSEWHERE, everywhere)
        else:
            is_clear = leads(_LEAD, others)
        if is_clear:
            return Sweeps(start, period, max(0.2 / math.sqrt(height), 0.03))
        return Sweeps(*(self._within(*empty, width) if width else (start, period)), math.inf)

    def _guesses(self) -> list[Timing]:
        """Return the timings at which the steps of the folded profiles are largest."""
        profiles, phases, periods = self._chunk.profiles, self._phases, self._periods
        steps = (np.diff(profiles, prepend=profiles[:, :1]) * self._chunk.seen).astype(np.float32)
        steps /= np.sqrt(ndimage.uniform_filter1d(steps**2, 2 * self._ratio).clip(1e-24))
        guesses = []
        for signal in (steps, steps - ndimage.gaussian_filter1d(steps, 1.5)):
            # The profiles are roughest at the seams between shots.
            by_mask = signal.reshape(len(signal), -1, self._ratio)
            by_mask /= np.sqrt(np.mean(by_mask**2, axis=1, keepdims=True)).clip(1e-12)
            scores = np.empty((len(periods), len(phases)))
            for n, period in enumerate(periods):
                energy = _folded(signal, phases, period * self._sweeps) ** 2
                around = ndimage.uniform_filter1d(energy, 25, mode="wrap")
                scores[n] = np.mean(energy / (around + energy.mean(1, keepdims=True) + 1e-30), 0)
            best = scores.max(axis=0)
            peaks = np.flatnonzero(best == ndimage.maximum_filter1d(best, 9, mode="wrap"))
            for peak in peaks[np.argsort(-best[peaks])][:3]:
                guesses.append((float(phases[peak]), float(periods[scores[:, peak].argmax()])))
        return list(dict.fromkeys(guesses))

    @cached_property
    def emptiest(self) -> tuple[Timing, float]:
        """Return the middle of the dimmest stretch, and its length if it is empty."""
        profiles = self._chunk.smooth * self._chunk.seen
        folds = [_folded(profiles, self._phases, each * self._sweeps) for each in self._periods]
        best = int(np.argmax([np.sum(fold**2) for fold in folds]))
        level = np.sqrt(np.mean((folds[best] - np.quantile(folds[best], 0.1, 1)[:, None]) ** 2, 0))
        runs, _ = ndimage.label(np.tile(level <= level.min() + _EMPTY * np.ptp(level), 2))
        longest = np.flatnonzero(runs == 1 + np.bincount(runs)[1:].argmax())
        middle = float(self._phases[0] + 0.5 * longest.mean()), float(self._periods[best])
        return middle, 0.5 * len(longest) if level.min() < _EMPTY * level.max() else 0

    def _within(self, middle: float, period: float, width: float) -> Timing:
        """Return the likeliest timing in an empty stretch.

        That is a faint jump of the background, or the one end at which the specimen is cut off
        abruptly, or else the middle.
        """
        inner = middle + np.arange(_APART - width / 2, width / 2 - _APART, _WIDTH / 2)
        if width > 5 * _APART:  # a shorter stretch has too little to compare a peak with
            heights = np.array([self._height(time, period) for time in inner])
            best = inner[heights.argmax()]
            rival = heights[np.abs(inner - best) > _APART].max(initial=0)
            is_faint_jump = heights.max() > max(_FAINT_HEIGHT, _FAINT_LEAD * rival)
            if is_faint_jump and t_score(self._heights(best, period)) > _FAINT_ERRORS:
                return self._highest(best, period, _WIDTH / 4), period
        ends = {way: self._highest(middle - way * width / 2, period, _WIDTH) for way in (-1, 1)}
        least = max(self._height(end, period) for end in ends.values()) / _LEAD_ELSEWHERE
        abrupt = [
            end
            for way, end in ends.items()
            if self._height(end, period) > max(least, _MIN_HEIGHT)
            and self._is_abrupt(end, period, way)
        ]
        return self._highest(abrupt[0], period, _WIDTH / 4) if len(abrupt) == 1 else middle, period

    def _is_abrupt(self, end: float, period: float, inward: int) -> bool:
        """Say whether the specimen is cut off, and does not fade, at an end of an empty stretch."""
        times = end + period * self._inner_sweeps(end, period, 5 * _WIDTH)
        own, near, far = (self._cost(times + inward * n * _WIDTH).mean() for n in (0, 1.5, 4))
        return bool(near - own > _ABRUPT * (far - own)) and not self._is_seam(end, period)

    def _highest(self, time: float, period: float, reach: float) -> float:
        """Return the top of a faint peak. `_refined` would climb the specimen's slope beside it."""
        times = time + np.linspace(-reach, reach, 7)
        return float(max(times, key=lambda time: self._height(time, period)))

    def _refined(self, start: float, period: float) -> Timing:
        """Maximise the likelihood, on ever finer grids, since it is not smooth."""
        start -= period * round((start - self._chunk.length / 2) / period)
        reach, sweeps = self._chunk.length / period / 2, self._inner_sweeps(start, period)
        for step, count in ((0.5, 2), (0.25, 1), (0.1, 1), (0.04, 1)):
            stretches = [0] if self._exact else range(-count, count + 1)
            start, period = min(
                (
                    (start + shift * step, period + stretch * step * 1.3 / reach)
                    for shift, stretch in itertools.product((-1, 0, 1), stretches)
                ),
                key=lambda timing: self._cost(timing[0] + timing[1] * sweeps).sum(),
            )
        return float(start), float(period)

    def _height(self, start: float, period: float) -> float:
        return float(self._heights(start, period).mean())

    def _heights(self, start: float, period: float) -> np.ndarray:
        """Return, for each patch, how much likelier flybacks are at these times than beside."""

        def peak(time: float) -> np.ndarray:
            times = time + period * self._inner_sweeps(time, period)
            beside = self._cost(times - _WIDTH) + self._cost(times + _WIDTH)
            return np.asarray(beside / 2 - self._cost(times))

        if not self._is_seam(start, period):
            return peak(start)
        # A seam between shots is a narrow peak too, which recurs a shot further on.
        seam = (peak(start - self._ratio) + peak(start + self._ratio)) / 2
        return peak(start) - seam * (seam.mean() > 0)

    def _is_seam(self, start: float, period: float) -> bool:
        """Say whether these times all fall between two shots, where the profiles jump anyway."""
        times, half = np.arange(start % period, self._chunk.length, period), self._ratio / 2
        return bool(np.abs((times + half) % self._ratio - half).mean() < 1)

    def _inner_sweeps(self, start: float, period: float, margin: float = _APART) -> np.ndarray:
        """Each jump has a cost, so timings are compared on the same sweeps, away from the ends."""
        first, last = (margin - start) / period, (self._chunk.length - margin - start) / period
        return np.arange(math.ceil(first), math.floor(last) + 1)

    def _cost(self, times: np.ndarray) -> np.ndarray:
        if (key := tuple(times.round(3).tolist())) not in self._costs:
            self._costs[key] = self._chunk.series.fit(self._chunk.timing, flybacks=key).cost
        return self._costs[key]


def _folded(profiles: np.ndarray, times: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the mean of the profiles at `times` + each of the `offsets`, (patches, times)."""
    at = np.clip(times[:, None] + offsets, 0, profiles.shape[1] - 1.001)
    weights = np.zeros((profiles.shape[1], len(times)), profiles.dtype)
    for side, share in enumerate((1 - at % 1, at % 1)):
        np.add.at(weights, (at.astype(int) + side, np.arange(len(times))[:, None]), share)
    return np.asarray(profiles @ weights / len(offsets))
