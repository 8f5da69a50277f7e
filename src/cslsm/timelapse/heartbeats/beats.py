"""The result of `find_beats`, and its words and table."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslsm._errors import listed
from cslsm._types import Floats
from cslsm.timelapse.heartbeats.alignment import Values
from cslsm.timelapse.heartbeats.thumbnails import Crop

_STOPPED = 0.4  # beats by which the last, unfinished one is overdue
_CHANGED = 0.25  # of the first beat's length
_RECENT = 3  # beats


class Kymograph(NamedTuple):
    """One row of the mean projection, over time."""

    image: Floats
    """(T, x)."""
    row: int


class Location(NamedTuple):
    """Where a heart beats."""

    projection: Floats
    """The mean of the previews over depth and time."""
    field: Crop
    """The pixels that the projection covers."""
    region: Crop
    """The pixels that beat."""


class OtherPart(NamedTuple):
    """A part of the field that beats at another rate."""

    mean_period: float
    """The mean length of its beats, in volumes."""
    region: Crop


@dataclass(frozen=True)
class Beats:
    """The heartbeats of a recording. Beat k lasts while the phase runs from k to k + 1.

    Attributes
    ----------
    phase
        For each volume, the beats since the first that was recorded: 0.00, 0.06, … 1.02, … It runs
        on evenly through the volumes that are `left_out`.
    periods
        For each whole beat, its length in volumes.
    irregular
        For each whole beat, whether it holds a premature beat or a pause.
    times
        The time points that `phase` is for.
    volume_rate
        Volumes per second, if that is known.
    starts
        For each whole beat, the time point at which it begins, with its fraction.
    numbers
        For each whole beat, its k. Those that a long gap interrupts are missing.
    left_out
        The time points with dark, faulty or dropped frames.
    crop
        The `crop` that holds all that beats, if that is a small part of the field.
    other_parts
        The parts that beat at other rates, each with its `mean_period` and `region`.
    """

    phase: Values = field(repr=False)
    periods: Values
    irregular: NDArray[np.bool_]
    times: range
    volume_rate: float | None
    kymograph: Kymograph = field(repr=False)
    location: Location = field(repr=False)
    starts: Values = field(repr=False)
    numbers: NDArray[np.int64] = field(repr=False)
    left_out: tuple[int, ...] = field(repr=False)
    crop: Crop | None
    other_parts: tuple[OtherPart, ...]

    @property
    def mean_period(self) -> float:
        """The mean length of all the whole beats, in volumes."""
        return float(self.periods.mean())

    @property
    def mean_rate(self) -> float | None:
        """The beats per minute over all the whole beats, if the volume rate is known."""
        return self._per_minute(self.mean_period)

    @property
    def variability(self) -> float:
        """The coefficient of variation of all the whole beats' lengths."""
        return float(self.periods.std(ddof=1) / self.mean_period)

    @property
    def usual_period(self) -> float:
        """The mean length of the regular beats, in volumes."""
        return float(self.periods[~self.irregular | self.irregular.all()].mean())

    @property
    def rate(self) -> float | None:
        """The regular beats per minute, if the volume rate is known."""
        return self._per_minute(self.usual_period)

    @property
    def irregular_numbers(self) -> list[int]:
        """The `numbers` of the irregular beats."""
        return [int(number) for number in self.numbers[self.irregular]]

    def final_pause(self) -> str | None:
        """Say so if the last beat, which has no length yet, has already taken too long."""
        end = self.starts[-1] + self.periods[-1]
        since = np.setdiff1d(range(int(end), self.times.stop), self.left_out)
        if not len(since):
            return None
        done = self.phase[since[-1] - self.times.start] - (self.numbers[-1] + 1)
        lasted = since[-1] - end
        expected = max(self.usual_period, self.periods[-_RECENT:].max())
        if lasted / expected - done < _STOPPED:
            return None
        return (
            f"The heart pauses or stops at the end: no beat is completed in the {lasted:.0f} "
            f"volumes after time point {end:.0f}."
        )

    def warnings(self) -> list[str]:
        """Return what `periods` and `irregular` do not show: a final pause, and other rates."""
        texts = [
            f"Another part beats every {self._describe(part.mean_period)}, in "
            f"{_describe_region(part.region)}, against {self.mean_period:.1f} volumes in "
            f"{_describe_region(self.location.region)}."
            for part in self.other_parts
        ]
        pause = self.final_pause()
        return [pause, *texts] if pause else texts

    def summary(self) -> str:
        """Say how fast the heart beats, how regularly, and where."""
        texts = [
            f"{len(self.periods)} whole beats of {self._describe(self.mean_period)}.",
            f"They vary by {self.variability:.0%}.",
        ]
        if self.irregular.any():
            texts.append(f"Irregular: {listed('beat', self.irregular_numbers)}.")
            if not self.irregular.all():
                texts.append(f"The others last {self._describe(self.usual_period)}.")
        elif not self.warnings():
            texts.append("All are regular.")
            first, last = self.periods[[0, -1]]
            if abs(last / first - 1) > _CHANGED:
                texts.append(f"Their length goes from {first:.1f} to {last:.1f} volumes.")
        texts += self.warnings()
        if self.left_out:
            texts.append(f"Left out as dark, blank or faulty: {listed('volume', self.left_out)}.")
        if self.crop:
            bounds = " ".join(map(str, self.crop))
            texts.append(f"To reconstruct only what beats, use --crop {bounds}.")
        return " ".join(texts)

    def rows(self) -> list[dict[str, Any]]:
        """Return a row of a table for each whole beat."""
        rate = self.volume_rate
        beats = zip(self.numbers, self.starts, self.periods, self.irregular, strict=True)
        return [
            {
                "beat": int(number),
                "start_volume": round(float(start), 2),
                "period_volumes": round(float(period), 2),
                "irregular": bool(irregular),
                "start_s": rate and round(float(start / rate), 5),
                "period_s": rate and round(float(period / rate), 5),
                "beats_per_minute": rate and round(float(60 * rate / period), 1),
                "mean_beats_per_minute": self.mean_rate and round(self.mean_rate, 1),
                "variability": round(self.variability, 4),
            }
            for number, start, period, irregular in beats
        ]

    def _per_minute(self, period: float) -> float | None:
        return self.volume_rate and 60 * self.volume_rate / period

    def _describe(self, period: float) -> str:
        """Spell a beat's length, as in "12.0 volumes, or 150 beats per minute"."""
        rate = self._per_minute(period)
        return f"{period:.1f} volumes" + (f", or {rate:.0f} beats per minute" if rate else "")


def _describe_region(region: Crop) -> str:
    top, bottom, left, right = region
    return f"rows {top}:{bottom} and columns {left}:{right}"
