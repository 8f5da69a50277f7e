"""The sweeps of a two-way scan, which is its own mirror image about each turn.

A search over the start and the period finds the turns roughly. Gauss–Newton steps then make each
sweep equal the mean of its two neighbours, which cancels the specimen's own motion to first order.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from cslsm._types import Floats
from cslsm.acquisition.waveform import Waveform
from cslsm.calibration.scan.profiles import NEAREST, Profiles, Similarity
from cslsm.calibration.scan.sweeps import Sweeps, folded, periods_near

_SMOOTH = 50  # a slow scan is smoothed more, by one slice for this many of its period
_STEPS = 8
_CONVERGED = 0.01  # slices
_TERMS = 3  # of the asymmetry
# The asymmetry's penalty. A heart that moves along the axis mimics about 0.1 slices of it.
_CLEAR = 5  # standard errors
_LEAST_ASYMMETRY = 0.004  # of a sweep, as the root mean square of the lead
_RIDGE = 0.02  # of the curvature for the start
_OTHER_WAY_ROUND = 0.01  # the gain in agreement at which the first whole sweep runs backwards
_MOST_ASYMMETRY = 0.1  # for each term


class Turns(NamedTuple):
    """The timing of a two-way scan."""

    start: float
    """When a forward sweep begins, in slices."""
    period: float
    waveform: Waveform

    def times(self, length: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Return the sweeps, and when each passes each of a set of depths, (sweeps, depths)."""
        first = math.floor(-self.start / self.period)
        numbers = np.arange(first, math.ceil((length - self.start) / self.period))
        count = round(self.period)
        depths = self.waveform.focus((np.arange(count) + 0.5) / count)[1]
        phases = numbers[:, None] + self.waveform.phase_within(numbers[:, None], depths)
        return numbers, self.start + self.period * phases

    def agreement(self, similarity: Similarity) -> float:
        """Return how alike the slices at the same depth of neighbouring sweeps are."""
        times = self.times(similarity.profiles.length)[1]
        return similarity.agreement(times[:-1].ravel(), times[1:].ravel())


def search_turns(similarity: Similarity, period: float, waveform: Waveform) -> Turns:
    """Return the turns, near this `period`, about which the slices are most like a mirror image."""
    length = similarity.profiles.length
    sums = np.zeros(2 * length)
    for lag in range(NEAREST, min(round(2 * period), length)):
        products = np.diagonal(similarity.products, lag) + np.diagonal(similarity.products, -lag)
        sums[lag + 1 : 2 * length - lag : 2] += products
    starts = length / 2 + np.arange(0, period, 0.5)
    periods = periods_near(period, length)
    totals = folded(sums, np.arange(2 * length) / 2, starts, periods)
    best_period, best_start = np.unravel_index(totals.argmax(), totals.shape)
    return Turns(float(starts[best_start]), float(periods[best_period]), waveform)


def fit_turns(similarity: Similarity, turns: Turns, is_open: bool) -> Sweeps:
    """Refine rough `turns`. The asymmetry of their waveform is estimated too if it `is_open`."""
    pairs = _SweepPairs(similarity.profiles, turns.period)
    waveform = turns.waveform
    # A waveform that is known fits only if the right sweep is taken for the forward one.
    is_lopsided = bool(waveform.asymmetry) or not isinstance(waveform.shape, str)
    # The first whole sweep is, unless the other fits clearly better.
    sweep = math.floor((turns.start + 0.5) / turns.period)
    first = turns._replace(start=turns.start - sweep % 2 * turns.period)
    turns, step = pairs.fitted(first, with_asymmetry=False)
    if is_lopsided:
        second = first._replace(start=first.start + first.period)
        rival, last = pairs.fitted(second, with_asymmetry=False)
        if rival.agreement(similarity) > turns.agreement(similarity) + _OTHER_WAY_ROUND:
            turns = rival
            step = last
    if is_open:
        free = turns._replace(waveform=replace(waveform, asymmetry=(0.0,) * _TERMS))
        bent, last = pairs.fitted(free, with_asymmetry=True)
        if _is_clear(bent.waveform.asymmetry, last):
            turns = bent
            step = last
    return Sweeps(
        start=turns.start,
        period=turns.period,
        bidirectional=True,
        agreement=turns.agreement(similarity),
        numbers=step.numbers,
        offsets=step.offsets,
        errors=step.offset_errors,
        asymmetry=turns.waveform.asymmetry,
    )


class _Step(NamedTuple):
    """One Gauss–Newton step."""

    change: NDArray[np.float64]
    """The change of the start, the period, and any terms of the asymmetry."""
    errors: NDArray[np.float64]
    numbers: NDArray[np.int64]
    offsets: NDArray[np.float64]
    offset_errors: NDArray[np.float64]


class _SweepPairs:
    """Compares each sweep with its neighbours, at any timing."""

    def __init__(self, profiles: Profiles, period: float) -> None:
        self._profiles = profiles
        slices = np.concatenate(
            profiles.running_mean(profiles.changes, 1 + period / _SMOOTH), axis=1
        )
        self._spline = make_interp_spline(np.arange(profiles.length) + 0.5, slices)

    def fitted(self, turns: Turns, with_asymmetry: bool) -> tuple[Turns, _Step]:
        """Return the best turns near these, and the last step towards them."""
        reach = self._profiles.length / turns.period / 2
        for _ in range(_STEPS):
            step = self._step(turns, with_asymmetry)
            shift, stretch, *terms = step.change
            size = abs(shift) + reach * abs(stretch) + turns.period * np.abs(terms).sum()
            shift, stretch, *terms = step.change / max(size / (1 + turns.period / 30), 1)
            waveform = turns.waveform
            if terms:
                sizes = np.add(waveform.asymmetry, terms).clip(-_MOST_ASYMMETRY, _MOST_ASYMMETRY)
                waveform = replace(waveform, asymmetry=tuple(sizes.tolist()))
            turns = Turns(float(turns.start + shift), float(turns.period + stretch), waveform)
            if size < _CONVERGED:
                break
        return turns, step

    def _step(self, turns: Turns, with_asymmetry: bool) -> _Step:
        numbers, times = turns.times(self._profiles.length)
        known = self._profiles.are_seen(times)
        times = times.clip(0, self._profiles.length)
        values = self._spline(times).astype(np.float32)
        slopes = self._spline(times, 1).astype(np.float32)
        phases = (times - turns.start) / turns.period
        terms = range(1, 1 + with_asymmetry * len(turns.waveform.asymmetry))
        # How the times move with the start, the period and each term of the asymmetry.
        moves = [np.ones_like(phases), phases]
        moves += [-turns.period * np.cos(np.pi * k * phases) for k in terms]

        differences = _Differences(known)
        residual = _halves(differences.of(values))
        weights = _weights(residual)
        residual = residual * weights
        moved = [differences.of(slopes * move[..., None].astype(np.float32)) for move in moves]
        jacobian = _halves(np.array(moved)) * weights
        # Products between the halves keep the noise of the slopes out of the curvature.
        curvatures = np.einsum("ikdc,jkdc->ijk", *jacobian, optimize=True).astype(float)
        curvatures = (curvatures + curvatures.swapaxes(0, 1)) / 2
        pulls = -np.einsum("hikdc,hkdc->ikc", jacobian, residual[::-1]).astype(float) / 2
        curvature = curvatures.sum(axis=-1)
        if np.linalg.eigvalsh(curvature[:2, :2]).min() <= 0:
            nothing = np.zeros(0)
            return _Step(
                0 * curvature[0], np.full(len(moves), np.inf), numbers[:0], nothing, nothing
            )
        # Where the specimen fills little of the depth, a term could stand in for the start.
        ridge = np.zeros(len(moves))
        ridge[2:] = _RIDGE * curvature[0, 0] * turns.period**2
        sizes = np.array([0, 0, *turns.waveform.asymmetry])[: len(moves)]
        inverse = np.linalg.inv(curvature + np.diag(ridge))
        change = inverse @ (pulls.sum(axis=(1, 2)) - ridge * sizes)
        by_sweep = inverse @ (pulls.sum(axis=2) - np.einsum("ijk,j->ik", curvatures, change))
        by_cell = inverse @ (pulls.sum(axis=1) - pulls.sum(axis=1).mean(axis=1, keepdims=True))
        errors = np.hypot(np.linalg.norm(by_sweep, axis=1), np.linalg.norm(by_cell, axis=1))

        weights = curvatures[0, 0]
        counts = weights > 0.2 * np.average(weights.clip(0), weights=weights.clip(0))
        offsets = pulls[0, counts].sum(axis=1) / weights[counts]
        offset_errors = np.linalg.norm(pulls[0, counts], axis=1) / weights[counts]
        return _Step(change, errors, numbers[counts], offsets, offset_errors + 1e-6)


class _Differences:
    """Each sweep less the mean of its neighbours, or of the one that is known if sweeps are few."""

    def __init__(self, known: NDArray[np.bool_]) -> None:
        before = known & np.pad(known[:-1], ((1, 0), (0, 0)))
        after = known & np.pad(known[1:], ((0, 1), (0, 0)))
        both = before & after
        if both.sum() > known.shape[1]:
            before = after = both
        self._own = (before | after).astype(np.float32)[..., None]
        count = np.maximum(before.astype(np.float32) + after, 1)
        self._before = (before / count)[..., None]
        self._after = (after / count)[..., None]

    def of(self, sweeps: Floats) -> Floats:
        """Return the differences of (sweeps, depths, cells), and 0 where they are unknown."""
        differences = self._own * sweeps
        differences[1:] -= self._before[1:] * sweeps[:-1]
        differences[:-1] -= self._after[:-1] * sweeps[1:]
        return np.asarray(differences)


def _weights(residual: Floats) -> Floats:
    """Return the inverse size of the residual, as a factor for each slice times one for each cell.

    Slices beside a flash or a step of the laser's power then count for little.
    """
    squares = np.sum(residual**2, axis=0)
    by_cell = squares.mean(axis=(0, 1))
    by_cell = by_cell + 0.3 * by_cell.mean() + np.float32(1e-20)
    by_slice = np.mean(squares / by_cell, axis=-1, keepdims=True)
    usual = np.median(by_slice[by_slice > 0]) if by_slice.any() else 1
    return np.asarray(1 / np.sqrt(by_cell * (1 + (by_slice / (2 * usual)) ** 2)), np.float32)


def _halves(values: Floats) -> Floats:
    """Move the two halves, which lie side by side on the last axis, to a new first axis."""
    return np.moveaxis(values.reshape(*values.shape[:-1], 2, -1), -2, 0)


def _is_clear(asymmetry: tuple[float, ...], fit: _Step) -> bool:
    """Say whether an asymmetry pays its penalty."""
    is_large = np.linalg.norm(asymmetry) / math.sqrt(2) > _LEAST_ASYMMETRY
    return bool(is_large and np.linalg.norm(asymmetry / fit.errors[2:]) > _CLEAR)
