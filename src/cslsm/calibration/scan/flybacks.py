"""The sweeps of a one-way scan, between which the slices jump.

A flyback is a narrow peak of the difference between consecutive slices, at the same time in every
sweep. An edge within the specimen is a wider one. If no peak stands out, the flyback is assumed to
lie where the volume is emptiest.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cslsm.calibration.scan.profiles import Profiles, Similarity
from cslsm.calibration.scan.sweeps import Sweeps, folded, periods_near

_GRID = 0.25  # slices
_WIDTHS = 0.375, 1.5  # slices: the σ of a flyback's peak, and of its background
_APART = 3  # slices: between distinct peaks
_CLEAR = 4  # standard errors over the sweeps
_LEAD = 2  # times the next peak
_LEAD_IN_SPECIMEN = 4  # the same, for a peak that has an empty stretch to compete with
_EMPTY = 0.15  # of the range of the brightness over a sweep


def fit_flybacks(similarity: Similarity, sharp: Profiles, period: float) -> Sweeps:
    """Return the flybacks of a scan with about this `period`, from `sharp` profiles."""
    profiles = similarity.profiles
    period = _best_lag(similarity, period)
    agreement = similarity.after(period)
    peaks = _Peaks(sharp, period)
    best = int(peaks.heights.argmax())
    is_empty = _empty_stretch(profiles, peaks.starts, peaks.period)
    near_empty = ndimage.maximum_filter1d(is_empty, round(2 * _APART / _GRID), mode="wrap")
    lead = _LEAD_IN_SPECIMEN if is_empty.any() and not near_empty[best] else _LEAD
    if peaks.stands_out(best, np.ones_like(is_empty), lead):
        return peaks.sweeps(best, agreement)

    start = float(peaks.starts[best])
    if is_empty.any():
        best = int(np.argmax(peaks.heights * near_empty))
        if peaks.stands_out(best, near_empty, _LEAD):
            start = float(peaks.starts[best])
            period = peaks.period
        else:
            start = float(peaks.starts[_middle(is_empty)])
    numbers = _numbers(start, period, profiles.length)
    unknown = np.full(len(numbers), np.inf)
    return Sweeps(start, period, False, agreement, numbers, np.zeros(len(numbers)), unknown)


class _Peaks:
    """The narrow peaks of the steps between slices, folded at the period that suits the highest."""

    def __init__(self, profiles: Profiles, period: float) -> None:
        self._profiles = profiles
        self._times = np.arange(0, profiles.length - 1, _GRID)
        steps = np.interp(self._times, np.arange(profiles.length), _without_seams(profiles))
        narrow, wide = (ndimage.gaussian_filter1d(steps, width / _GRID) for width in _WIDTHS)
        self._counts = profiles.are_seen(self._times - _APART)
        self._counts &= profiles.are_seen(self._times + _APART) & profiles.are_seen(self._times)
        self._values = (narrow - wide) * self._counts
        self.starts = profiles.length / 2 + np.arange(0, period, _GRID)
        periods = periods_near(period, profiles.length)
        totals = folded(self._values, self._times, self.starts, periods)
        best = int(totals.max(axis=1).argmax())
        self.period = float(periods[best])
        self.heights = totals[best]

    def stands_out(self, place: int, among: NDArray[np.bool_], lead: float) -> bool:
        """Say whether a peak is far above noise, and `lead` times any other `among` some places."""
        distance = np.abs(self.starts - self.starts[place])
        is_apart = np.minimum(distance, self.period - distance) > _APART
        rival = self.heights[among & is_apart].max(initial=0)
        heights = np.interp(self._flybacks(place)[1], self._times, self._values)
        if len(heights) < 2:
            return False
        error_of_sum = heights.std() * math.sqrt(len(heights))
        is_clear = heights.sum() > _CLEAR * error_of_sum
        return bool(is_clear and self.heights[place] > lead * rival)

    def sweeps(self, place: int, agreement: float) -> Sweeps:
        """Locate each flyback of a peak by itself, and fit a line to them."""
        numbers, times = self._flybacks(place)
        near = np.arange(-1.5, 1.51, _GRID / 5)
        values = np.interp(times[:, None] + near, self._times, self._values).clip(0) ** 2 + 1e-30
        times = times + values @ near / values.sum(axis=1)
        weights = values.max(axis=1) ** 0.25
        period, start = np.polyfit(numbers, times, 1, w=weights).tolist()
        offsets = times - start - numbers * period
        scatter = math.sqrt(np.average(offsets**2, weights=weights**2)) + _GRID / 5
        errors = scatter * weights.mean() / weights
        return Sweeps(start, period, False, agreement, numbers, offsets, errors)

    def _flybacks(self, place: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Return the numbers and the times of the flybacks that were seen."""
        numbers = _numbers(self.starts[place], self.period, self._profiles.length)
        times = self.starts[place] + numbers * self.period
        counts = np.interp(times, self._times, self._counts, 0, 0) == 1
        return numbers[counts], times[counts]


def _without_seams(profiles: Profiles) -> NDArray[np.float64]:
    """Return the steps between slices, less the excess that every seam between shots has.

    Each cell's steps are relative to its own in the shots round them. The slices are not brought to
    one brightness, since that would move a jump towards its dimmer side.
    """
    steps = np.diff(profiles.light, axis=1, prepend=profiles.light[:, :1])
    counts = profiles.seen & np.roll(profiles.seen, 1)
    steps *= counts[:, None]
    usual = profiles.running_mean(np.mean(steps**2, axis=0), profiles.ratio).clip(0)
    usual += 0.1 * usual.mean(axis=1, keepdims=True) + np.float32(1e-20)
    by_shot = np.mean(steps[0] * steps[1] / usual, axis=1).reshape(-1, profiles.ratio)
    by_place = np.median(by_shot, axis=0)
    return np.asarray((by_shot - np.maximum(by_place - np.median(by_place), 0)).ravel(), float)


def _best_lag(similarity: Similarity, period: float) -> float:
    """Return the period at which the slices agree best, over up to a few sweeps."""
    sweeps = range(1, max(min(int(similarity.profiles.length / period / 2), 4), 1) + 1)
    periods = period + np.linspace(-1, 1, 9) * (0.5 + 0.02 * period)
    for _ in range(3):
        scores = [sum(similarity.after(n * each) for n in sweeps) for each in periods]
        period = float(periods[np.argmax(scores)])
        periods = period + (periods - periods.mean()) / 4
    return period


def _empty_stretch(profiles: Profiles, starts: np.ndarray, period: float) -> NDArray[np.bool_]:
    """Return the part of a sweep, round its darkest moment, that holds next to no light."""
    light = profiles.light.mean(axis=(0, 2))[:, None]
    light = light / np.maximum(profiles.running_mean(np.abs(light), period), 1e-12)
    times = np.arange(profiles.length) + 0.5
    periods = np.array([period])
    counts = folded(profiles.seen, times, starts, periods)[0]
    brightness = folded(light[:, 0] * profiles.seen, times, starts, periods)[0] / (counts + 1e-9)
    is_dark = brightness < min(brightness.min() + _EMPTY * np.ptp(brightness), brightness.max() / 2)
    if not is_dark.any():
        return is_dark
    brightest = int(brightness.argmax())
    stretches = np.roll(ndimage.label(np.roll(is_dark, -brightest))[0], brightest)
    return np.asarray(stretches == np.bincount(stretches)[1:].argmax() + 1)


def _middle(stretch: NDArray[np.bool_]) -> int:
    """Return the middle of a stretch that may wrap round."""
    angles = 2j * np.pi * np.flatnonzero(stretch) / len(stretch)
    mean_turn = np.angle(np.exp(angles).sum()) / (2 * np.pi)
    return round(mean_turn * len(stretch)) % len(stretch)


def _numbers(start: float, period: float, length: int) -> NDArray[np.int64]:
    """Return the numbers of the sweeps that begin within so many slices."""
    return np.arange(math.ceil(-start / period), math.floor((length - start) / period) + 1)
