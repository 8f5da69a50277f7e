"""The beats that a phase holds: when each begins, how long it lasts, and whether it is regular."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cslsm.timelapse.heartbeats.alignment import Values, times_at
from cslsm.timelapse.heartbeats.model import Sampling
from cslsm.timelapse.heartbeats.parts import Part

FEWEST_BEATS = 3
_MOVING = 0.4  # of the highest speed within a beat
_LONGEST_GAP = 0.25  # beats: a longer one could hide a contraction
_IRREGULAR = 0.2  # of the usual length: four standard deviations of a rhythm that varies by 5 %
_SHARE = 0.3  # of an irregularity, which a beat must hold to be flagged with it
_STEADY_STEP = 0.12  # the change in length from one beat to the next, within a steady run
_STEADY_RUN = 4  # beats
_NEARBY = 5  # steady beats, whose median is the usual length


class Intervals(NamedTuple):
    """The whole beats that no long gap in the recording interrupts."""

    numbers: NDArray[np.int64]
    """Beat k lasts while the phase runs from k to k + 1."""
    starts: Values
    """When each beat begins, in volumes from the first."""
    periods: Values
    irregular: NDArray[np.bool_]


_NONE = Intervals(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0, bool))


def intervals_of(part: Part, sampling: Sampling) -> Intervals:
    """Measure the beats of a part.

    A heart at rest does not show its phase, so a beat that begins at rest is timed by the motion
    that follows.
    """
    first, last = np.flatnonzero(sampling.is_recorded)[[0, -1]]
    phase = part.phase[: last + 1]
    length = sampling.beat_length(part.phase)
    moving_phase = np.argmax(part.speed > _MOVING * part.speed.max()) / len(part.speed)
    marks = np.arange(int(phase[-1]) + 1) + moving_phase
    times = times_at(phase, marks[marks <= phase[-1]])
    if 2 <= len(times) < len(marks) <= FEWEST_BEATS + 1:
        # The last beat has come to rest, and the recording cannot do without it.
        times = np.append(times, max(times[-1] + np.diff(times).mean(), last))
    if len(times) < 2:
        return _NONE
    periods = np.diff(times)
    starts = first + times[:-1] - times[0]

    is_lacking = ~sampling.is_recorded[: last + 1]
    is_lacking[:first] = False
    long_gap = np.ones(int(_LONGEST_GAP * length) + 1, bool)
    in_gaps = np.cumsum(ndimage.binary_opening(is_lacking, long_gap))
    gaps_so_far = np.interp(times, np.arange(len(in_gaps)), in_gaps)
    numbers = np.flatnonzero(np.diff(gaps_so_far) == 0)
    if not len(numbers):
        return _NONE
    usual = np.interp(np.arange(len(periods)), numbers, _usual_lengths(periods[numbers]))
    irregular = _irregular(phase, periods, usual)
    return Intervals(numbers, starts[numbers], periods[numbers], irregular[numbers])


def _usual_lengths(periods: Values) -> Values:
    """Return the length that each beat is expected to have. It follows a change of the rate."""
    is_break = np.abs(np.diff(np.log(periods))) > _STEADY_STEP
    runs = np.concatenate([[0], is_break.cumsum()])
    steady = np.flatnonzero(np.bincount(runs)[runs] >= _STEADY_RUN)
    if not len(steady):
        # The Hodges–Lehmann estimate ignores a pause, and lies between lengths that alternate.
        some = periods[:: len(periods) // 1000 | 1]
        return np.full(len(periods), np.median(some[:, None] + some) / 2)
    nearest = (steady[np.argsort(np.abs(steady - beat))[:_NEARBY]] for beat in range(len(periods)))
    return np.array([np.median(periods[each]) for each in nearest])


def _irregular(phase: Values, periods: Values, usual: Values) -> NDArray[np.bool_]:
    """Flag the beats that share in a cycle of unusual length, wherever that cycle begins."""
    strays = periods / usual - 1
    flagged = np.abs(strays) > _IRREGULAR
    for beat in range(len(periods)):
        pair = slice(beat, beat + 2)
        starts = np.minimum(beat + np.linspace(0, 1, 21), phase[-1] - 1)
        lengths = times_at(phase, starts + 1) - times_at(phase, starts)
        cycles = lengths / np.clip(lengths, usual[pair].min(), usual[pair].max()) - 1
        worst = cycles[np.abs(cycles).argmax()]
        if abs(worst) > _IRREGULAR:
            flagged[pair] |= strays[pair] / worst > _SHARE
    return np.asarray(flagged)
