"""Finding the beats of a recording: their phase, their lengths, and which are irregular."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import NDArray

from cslsm._errors import AcquisitionWarning, InputError, listed, plural
from cslsm._types import Checkpoint, Floats, Progress, no_checkpoint
from cslsm.solver.settings import Options, Settings, merge
from cslsm.timelapse.channels import Channel, calibrated_recording
from cslsm.timelapse.heartbeats.phase import SHORTEST_BEAT, Values, find_cycle, times_at
from cslsm.timelapse.heartbeats.thumbnails import QuickPass, quick_pass
from cslsm.timelapse.recording import checked_times, require_sweeps

_FEWEST_BEATS = 3
_IRREGULAR = 0.2  # of the usual length: four standard deviations of a rhythm that varies by 5 %
_STOPPED = 0.4  # usual beats by which the last, unfinished one is overdue
_SHARE = 0.3  # of an irregularity, which a beat must hold to be flagged with it
_NEARBY = 15  # beats, whose median is the usual length, so that the rate may change slowly


class Kymograph(NamedTuple):
    """One row of the maximum intensity projection, over time."""

    image: Floats
    """(T, x)."""
    row: int


@dataclass(frozen=True)
class Beats:
    """The heartbeats of a recording. Beat k lasts while the phase runs from k to k + 1.

    Attributes
    ----------
    phase
        For each volume, the beats since the first volume: 0.00, 0.06, … 1.02, …
    periods
        For each whole beat, its length in volumes.
    irregular
        For each whole beat, whether it holds a premature beat or a pause.
    times
        The time points that `phase` is for.
    volume_rate
        Volumes per second, if that is known.
    """

    phase: Values = field(repr=False)
    periods: Values
    irregular: NDArray[np.bool_]
    times: range
    volume_rate: float | None
    kymograph: Kymograph = field(repr=False)

    @property
    def starts(self) -> Values:
        """The time point at which each whole beat begins, with its fraction."""
        return self.times.start + times_at(self.phase, np.arange(len(self.periods), dtype=float))

    @property
    def usual_period(self) -> float:
        """The mean length of the regular beats, in volumes."""
        return float(self.periods[~self.irregular | self.irregular.all()].mean())

    @property
    def rate(self) -> float | None:
        """The regular beats per minute, if the volume rate is known."""
        return self.volume_rate and 60 * self.volume_rate / self.usual_period

    @property
    def mean_period(self) -> float:
        """The mean length of all the whole beats, in volumes."""
        return float(self.periods.mean())

    @property
    def mean_rate(self) -> float | None:
        """The beats per minute over all the whole beats, if the volume rate is known."""
        return self.volume_rate and 60 * self.volume_rate / self.mean_period

    @property
    def variability(self) -> float:
        """The coefficient of variation of all the whole beats' lengths."""
        return float(self.periods.std(ddof=1) / self.mean_period)

    def final_pause(self) -> str | None:
        """Say so if the last beat, which has no length yet, has already taken too long."""
        end = self.starts[-1] + self.periods[-1]
        lasted, done = self.times[-1] - end, self.phase[-1] % 1
        if lasted / self.usual_period - done < _STOPPED:
            return None
        return (
            f"The heart pauses or stops at the end: no beat is completed in the {lasted:.0f} "
            f"volumes after time point {end:.0f}."
        )

    def summary(self) -> str:
        """Say how fast the heart beats, and how regularly."""
        rate = f", or {self.rate:.0f} beats per minute" if self.rate else ""
        text = f"{len(self.periods)} whole beats of {self.usual_period:.1f} volumes{rate}."
        if self.irregular.any():
            text += f" Irregular: {listed('beat', np.flatnonzero(self.irregular).tolist())}."
        if pause := self.final_pause():
            return f"{text} {pause}"
        spread = self.periods.std() / self.usual_period
        return (
            text if self.irregular.any() else f"{text} All are regular, and vary by {spread:.0%}."
        )

    def rows(self) -> list[dict[str, Any]]:
        """Return a row of a table for each whole beat."""
        rate, beats = self.volume_rate, zip(self.starts, self.periods, self.irregular, strict=True)
        return [
            {
                "beat": number,
                "start_volume": round(float(start), 2),
                "period_volumes": round(float(period), 2),
                "irregular": bool(irregular),
                "start_s": rate and round(float(start / rate), 5),
                "period_s": rate and round(float(period / rate), 5),
                "beats_per_minute": rate and round(float(60 * rate / period), 1),
            }
            for number, (start, period, irregular) in enumerate(beats)
        ]


def find_beats(
    shots: Any,
    masks: Any,
    settings: Settings | None = None,
    *,
    times: range | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Beats:
    """Find the cardiac phase of every volume of a recording, and the length of each beat.

    It aligns a template of one beat to a quick, binned reconstruction by dynamic programming.
    Beats are counted from the first volume, whatever the heart is doing then.

    Parameters
    ----------
    shots, masks
        As in `reconstruct_recording`. Of several channels, the first that beats is used.
    settings, **options
        The microscope's settings, such as `auto=True`. The denoiser plays no part.
    times
        The time points to use. By default, all.
    progress
        Called with (finished, total) volumes.

    Returns
    -------
    Beats
        With `phase` for each volume, in beats since the first; and for each whole beat `periods`,
        in volumes, and `irregular`. Its `rate` is in beats per minute, given a `volume_rate`.

    Raises
    ------
    InputError
        If the specimen does not beat, or the recording holds fewer than three beats.

    Examples
    --------
    >>> import cslsm
    >>> masks = cslsm.random_masks(5, (32, 32))
    >>> movie = [cslsm.heart_phantom((10, 32, 32), phase=n / 12) for n in range(55)]
    >>> beats = cslsm.find_beats(cslsm.simulate(movie, masks), masks, volume_rate=30)
    >>> beats.periods.round().tolist(), round(beats.rate)
    ([12.0, 12.0, 12.0, 12.0], 150)
    """
    channels = calibrated_recording(shots, masks, merge(settings, options))
    beats = beats_of(channels, times, no_checkpoint, progress)
    if pause := beats.final_pause():  # `irregular` has no entry for it
        warnings.warn(pause, AcquisitionWarning, stacklevel=2)
    return beats


def beats_of(
    channels: Sequence[Channel],
    times: range | None,
    checkpoint: Checkpoint,
    progress: Progress | None,
) -> Beats:
    """Return the beats of the first calibrated channel that shows any."""
    timeline = require_sweeps(list(channels))[0].acquisition.timeline
    times = checked_times(times, timeline.count)
    if len(times) < _FEWEST_BEATS * SHORTEST_BEAT:
        advice = " If they are a recording, have its timing estimated (--auto)."
        raise InputError(
            f"The shots give {plural(len(times), 'volume')}, too few for three beats of at least "
            f"{SHORTEST_BEAT} volumes each.{advice if timeline.count == 1 else ''}"
        )
    for _, acquisition, _, settings in channels:
        found = quick_pass(acquisition, times, settings.threads, checkpoint, progress)
        if (cycle := find_cycle(found.thumbnails, timeline)) is None:
            continue
        if cycle.is_multiple:
            raise InputError(
                f"The specimen beats too fast for this volume rate: a beat must last at least "
                f"{SHORTEST_BEAT} volumes. Record more volumes per second."
            )
        if cycle.phase[-1] < _FEWEST_BEATS:
            raise InputError(
                f"The {len(times)} volumes hold only about {cycle.phase[-1]:.1f} beats, and three "
                "are needed to tell a rhythm. Record for longer."
            )
        periods = np.diff(times_at(cycle.phase, np.arange(int(cycle.phase[-1]) + 1.0)))
        irregular = _irregular(cycle.phase, periods)
        return Beats(
            cycle.phase, periods, irregular, times, settings.volume_rate, _kymograph(found)
        )
    raise InputError(
        f"No heartbeat was found: no motion recurs in these {len(times)} volumes. The specimen is "
        f"not beating, or the recording lacks three beats of {SHORTEST_BEAT} volumes or more."
    )


def _irregular(phase: Values, periods: Values) -> NDArray[np.bool_]:
    """Flag the irregular beats. They bias the median, so it is taken again without them."""
    flagged = np.zeros(len(periods), bool)
    for _ in range(2):
        regular = np.flatnonzero(~flagged | flagged.all())
        nearest = (regular[np.argsort(np.abs(regular - n))[:_NEARBY]] for n in range(len(periods)))
        flagged = _unusual(phase, periods, np.array([np.median(periods[n]) for n in nearest]))
    return flagged


def _unusual(phase: Values, periods: Values, usual: Values) -> NDArray[np.bool_]:
    """Flag the beats that share in a cycle of unusual length, wherever that cycle begins."""
    strays = periods / usual - 1
    flagged = np.abs(strays) > _IRREGULAR
    for beat in range(len(periods)):
        starts = np.minimum(beat + np.linspace(0, 1, 21), phase[-1] - 1)
        cycles = (times_at(phase, starts + 1) - times_at(phase, starts)) / usual[beat] - 1
        if abs(worst := cycles[np.abs(cycles).argmax()]) > _IRREGULAR:
            pair = slice(beat, beat + 2)
            flagged[pair] |= strays[pair] / worst > _SHARE
    return np.asarray(flagged)


def _kymograph(found: QuickPass) -> Kymograph:
    lag = SHORTEST_BEAT // 2
    line = int(np.abs(found.lines[lag:] - found.lines[:-lag]).mean(axis=(0, 2)).argmax())
    return Kymograph(found.lines[:, line].copy(), found.rows[line])
