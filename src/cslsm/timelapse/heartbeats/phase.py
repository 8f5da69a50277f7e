"""Fitting the cardiac phase of some signals.

Each length of a beat gives two first guesses: one at a steady pace, which finds a faint beat, and
one at a free pace, which follows any rhythm. The template and the phase are then fitted in turn.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from cslsm._types import Checkpoint
from cslsm.timelapse.heartbeats.alignment import Values, aligned_phase, evenly_paced, fourier_basis
from cslsm.timelapse.heartbeats.model import (
    Sampling,
    energy,
    fit_template,
    harmonics_for,
    regression,
)

LONGEST_BEAT = 1000  # volumes
_SHORTEST_GUESS = 2.3  # volumes
_SHORTEST_SAMPLE = 4.5  # volumes: fewer make no template
_GUESS_STEP = 1.3  # the ratio between neighbouring lengths
_BAND_WIDTH = 0.25  # σ, in the logarithm of the frequency
_SAMPLED = 400  # volumes, from which the components are found
_LAG = 5  # differences over so many volumes hold the beat, but little drift
_KEPT = 5  # guesses at each pace, which are fitted for as many rounds again


class Effort(NamedTuple):
    """How closely a phase is fitted."""

    components: int
    shrinkage: float
    """How far the residual's covariance is shrunk towards its mean variance."""
    rounds: int


SEARCH = Effort(components=24, shrinkage=0.3, rounds=2)
FINAL = Effort(components=48, shrinkage=0.05, rounds=4)


class Timing(NamedTuple):
    """One account of when some signals beat."""

    phase: Values
    """For each volume, in beats since the first."""
    is_steady: bool
    """Whether it was fitted at a steady pace."""


def candidate_timings(
    signals: np.ndarray, sampling: Sampling, checkpoint: Checkpoint
) -> list[Timing]:
    """Return the timings that fit (T, signals) best, whether or not those beat."""
    components = principal_components(signals, sampling, SEARCH)
    cleaned = sampling.without_nuisance(components, 0)
    longest = min(sampling.recorded / 2, LONGEST_BEAT)
    steps = math.ceil(math.log(longest / _SHORTEST_GUESS, _GUESS_STEP))
    lengths = _SHORTEST_GUESS * _GUESS_STEP ** np.arange(steps)
    steady = (Timing(_phase_in_band(cleaned, length), is_steady=True) for length in lengths)
    free = (
        Timing(_phase_by_sample_beat(cleaned, sampling, round(length)), is_steady=False)
        for length in lengths[lengths > _SHORTEST_SAMPLE]
    )

    def improved(timing: Timing) -> Timing:
        checkpoint()
        return refined(components, timing, sampling, SEARCH)

    def share_explained(timing: Timing) -> float:
        fit = fit_template(components, timing.phase, sampling)
        explained = fit.explained(sampling.recorded).sum()
        return float(explained / (explained + energy(fit.residual).sum() + 1e-30))

    timings: list[Timing] = []
    for guesses in (steady, free):
        ranked = sorted(map(improved, guesses), key=share_explained)
        best_by_count = {round(4 * math.log2(each.phase[-1] + 1e-9)): each for each in ranked}
        distinct = sorted(best_by_count.values(), key=share_explained)
        timings += map(improved, distinct[-_KEPT:])
    return timings


def refined(components: Values, timing: Timing, sampling: Sampling, effort: Effort) -> Timing:
    """Fit the template and the phase in turn."""
    phase = timing.phase
    for _ in range(effort.rounds):
        fit = fit_template(components, phase, sampling)
        cleaned = fourier_basis(phase, len(fit.template) // 2) @ fit.template + fit.residual
        weights = _whitening(fit.residual, effort.shrinkage)
        phase = aligned_phase(
            cleaned @ weights,
            sampling.is_recorded,
            fit.template @ weights,
            sampling.beat_length(phase),
            timing.is_steady,
        )
        phase = evenly_paced(phase)
    return timing._replace(phase=phase)


def principal_components(signals: np.ndarray, sampling: Sampling, effort: Effort) -> Values:
    """Project (T, signals) on the directions in which they change most within a few volumes."""
    recorded = np.flatnonzero(sampling.is_recorded)
    some = np.unique(np.linspace(0, len(recorded) - _LAG - 1, _SAMPLED).astype(int))
    cleaned = sampling.without_nuisance(signals, 0)
    changes = cleaned[recorded[some + _LAG]] - cleaned[recorded[some]]
    count = min(effort.components, sampling.recorded // 3)
    directions = np.linalg.svd(changes, full_matrices=False)[2][:count]
    return np.asarray(signals @ directions.T, float)


def _phase_in_band(components: Values, length: float) -> Values:
    """Return the phase of the strongest oscillation whose period is about `length` volumes."""
    count = len(components)
    size = fft.next_fast_len(2 * count)
    harmonic = length * fft.rfftfreq(size) + 1e-9
    band = np.exp(-0.5 * (np.log(harmonic) / _BAND_WIDTH) ** 2)
    spectrum = fft.rfft(components, size, axis=0) * band[:, None]
    analytic = fft.ifft(spectrum, size, axis=0)[:count]
    strongest = np.linalg.eigh(analytic.conj().T @ analytic)[1][:, -1]
    turns = np.unwrap(np.angle(analytic @ strongest)) / (2 * np.pi)
    return np.asarray(np.maximum.accumulate(turns - turns[0]) + 1e-9 * np.arange(count))


def _phase_by_sample_beat(components: Values, sampling: Sampling, length: int) -> Values:
    """Take the `length` volumes that look most like one beat as the template, and align it.

    Those are the volumes that move much, and end where they began.
    """
    change = sampling.without_drift(components, 2 * length)
    means = _running_means(change, length)
    variances = np.sum(_running_means(change**2, length) - means**2, axis=1)
    gaps = np.sum((change[length:] - change[:-length]) ** 2, axis=1)
    is_whole = _running_means(sampling.is_recorded, length) == 1
    first = int(np.argmax(np.where(is_whole, variances - gaps, -np.inf)))
    change -= means[first]
    waves = fourier_basis(np.arange(length) / length, harmonics_for(length))
    template = regression(waves, change[first : first + length])
    return aligned_phase(change, sampling.is_recorded, template, length, is_steady=False)


def _running_means(values: np.ndarray, length: int) -> Values:
    """Return the mean of every run of `length` rows but the last."""
    totals = np.insert(np.cumsum(values[:-1], axis=0), 0, 0, axis=0)
    return np.asarray((totals[length:] - totals[:-length]) / length)


def _whitening(residual: Values, shrinkage: float) -> Values:
    """Return the matrix that gives least weight to what differs most between beats."""
    variances, axes = np.linalg.eigh(residual.T @ residual)
    return np.asarray(axes / np.sqrt(np.abs(variances) + shrinkage * variances.mean() + 1e-30))
