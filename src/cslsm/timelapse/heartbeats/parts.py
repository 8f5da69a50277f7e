"""The parts of the field that beat, each with its own phase.

Timings are sought in the whole field and in two small windows. Each cell then goes to the rate that
explains it best, or to a multiple of that rate which does about as well: a template of several
beats fits no better than that of one.
"""

import math
from typing import NamedTuple

import numpy as np

from cslsm._types import Checkpoint, Floats
from cslsm.timelapse.heartbeats.alignment import Values, fourier_basis
from cslsm.timelapse.heartbeats.evidence import Cells, Evidence, Field, pooled
from cslsm.timelapse.heartbeats.model import Sampling, fit_template
from cslsm.timelapse.heartbeats.phase import FINAL, candidate_timings, principal_components, refined

_SAME_RATE = 1.15  # the ratio of two numbers of beats
_MULTIPLE = 1.7  # likewise
_NEARLY = 0.87  # of what the best rate explains
_FREE_PACE = 0.96  # of what a free pace explains counts, so that a steady one wins a tie
_LEAST_PART = 0.1  # of all the motion that is explained
_LEAST_LEAD = 0.08  # of a part's motion, which no other rate explains
_SPEEDS = 100  # steps through one beat


class Part(NamedTuple):
    """A part of the field that beats."""

    phase: Values
    """For each volume, in beats since the first that was recorded."""
    motion: Values
    """(y, x): the sum of squares of each cell that the beat explains. It is 0 outside the part."""
    speed: Values
    """How fast the part changes, at even steps through one beat from the phase 0."""


def find_parts(volumes: Floats, sampling: Sampling, checkpoint: Checkpoint) -> list[Part]:
    """Return the parts of thumbnails, (T, z, y, x), that beat at different rates, slowest first."""
    field = Field(volumes, sampling)

    def heartbeats_in(cells: Cells) -> list[Evidence]:
        timings = candidate_timings(field.signals(cells), sampling, checkpoint)
        return [each for each in map(field.evidence_for, timings) if each.is_heartbeat]

    found = heartbeats_in(np.ones(volumes.shape[2:], bool))
    window = field.most_recurrent_window()
    found += heartbeats_in(window)
    if not found:
        return []
    best = max(found, key=lambda each: _merit(each)[window].sum())
    found += heartbeats_in(field.least_explained_window(best.timing.phase))
    return [_fitted_part(field, rate, cells) for rate, cells in _divided(_by_rate(found))]


def _merit(evidence: Evidence) -> Values:
    """Return how much of each cell's neighbourhood a timing explains, for ranking it."""
    return pooled(evidence.explained) * (1 if evidence.timing.is_steady else _FREE_PACE)


def _by_rate(found: list[Evidence]) -> list[list[Evidence]]:
    """Group the timings that agree in rate, slowest first. Each group begins with its best."""
    rates: list[list[Evidence]] = []
    for each in sorted(found, key=lambda each: -_merit(each).sum()):
        for rate in rates:
            if abs(math.log(each.beats / rate[0].beats)) < math.log(_SAME_RATE):
                rate.append(each)
                break
        else:
            rates.append([each])
    return sorted(rates, key=lambda rate: rate[0].beats)


def _divided(rates: list[list[Evidence]]) -> list[tuple[list[Evidence], Cells]]:
    """Divide the cells that beat among the `rates`.

    A rate is dropped if it gets little of the motion, or if the others explain its cells as well.
    """
    is_beating = np.any([each.cells for rate in rates for each in rate], axis=0)
    while len(rates) > 1:
        merits = _merits_of_rates(rates) * is_beating
        owners = merits.argmax(axis=0)
        second, best = np.sort(merits, axis=0)[-2:]
        motion = np.bincount(owners.ravel(), best.ravel(), len(rates))
        lead = np.bincount(owners.ravel(), (best - second).ravel(), len(rates))
        need = np.minimum(
            motion / motion.sum() / _LEAST_PART, lead / (motion + 1e-30) / _LEAST_LEAD
        )
        if need.min() >= 1:
            return [(rate, is_beating & (owners == number)) for number, rate in enumerate(rates)]
        rates = [rate for number, rate in enumerate(rates) if number != need.argmin()]
    return [(rates[0], is_beating)]


def _merits_of_rates(rates: list[list[Evidence]]) -> Values:
    """Return (rate, y, x). A rate counts for less where a multiple of it does nearly as well."""
    merits = np.array([np.max(list(map(_merit, rate)), axis=0) for rate in rates])
    counts = np.array([rate[0].beats for rate in rates])
    of_multiples = [merits[counts > _MULTIPLE * count].max(axis=0, initial=0) for count in counts]
    return np.where(of_multiples > _NEARLY * merits, merits / 2, merits)


def _fitted_part(field: Field, rate: list[Evidence], cells: Cells) -> Part:
    """Take the timing of a `rate` that suits some cells best, and fit it to those alone."""
    sampling = field.sampling
    best = max(rate, key=lambda each: _merit(each)[cells].sum())
    components = principal_components(field.signals(cells), sampling, FINAL)
    phase = refined(components, best.timing, sampling, FINAL).phase
    phase -= phase[sampling.is_recorded.argmax()]
    template = fit_template(components, phase, sampling).template
    states = fourier_basis(np.linspace(0, 1, _SPEEDS + 1), len(template) // 2) @ template
    speed = np.linalg.norm(np.diff(states, axis=0), axis=1)
    return Part(phase, best.explained * cells, speed)
