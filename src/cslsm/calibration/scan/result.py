"""What the shots show of the scan, and how far any timing lies from that.

Times are in slices, from the start of the stream's slice 0.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cslsm._types import Floats
from cslsm.acquisition.microscope import Microscope
from cslsm.calibration.scan.sweeps import Sweeps

_RUN = (
    6  # sweeps whose deviations are averaged. It is even, since the specimen's motion alternates.
)
# The linear estimate itself shifts the turns of a smooth specimen, and more sweeps do not average
# that out. This share of its correlation time makes the stated error honest on the benchmark.
_SYSTEMATIC = 0.03
_LEAST_TOLERANCE = 0.3  # slices, which cost the heart about 1 dB
_TOLERATED_ERRORS = 4


class Gaps(NamedTuple):
    """Frames of the file at which the shots show a gap."""

    dropped: tuple[int, ...] = ()
    repeated: tuple[int, ...] = ()
    confirmed: tuple[int, ...] = ()
    """The dropped frames that the file or the settings show too."""
    refuted: frozenset[int] = frozenset()
    """The gaps that the timestamps suggested, and the shots rule out."""

    def including(self, frame: int, missing: int, is_suspected: bool) -> Self:
        """Return these gaps, and so many frames `missing` before a frame, or with −1 a repeat."""
        if missing < 0:
            return self._replace(repeated=(*self.repeated, frame))
        confirmed = self.confirmed + (frame,) * missing if is_suspected else self.confirmed
        return self._replace(dropped=self.dropped + (frame,) * missing, confirmed=confirmed)

    def refuting(self, frames: Iterable[int]) -> Self:
        """Return these gaps, with some more that are ruled out."""
        return self._replace(refuted=self.refuted.union(frames))


@dataclass(frozen=True)
class Starts:
    """When each measured sweep began. Even numbers are forward sweeps."""

    numbers: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    times: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    errors: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    """The standard errors. Infinite if the specimen shows the period, but not the start."""
    fallback: tuple[float, float] = (0, 1)
    """The start and the period of the first chunk, for when fewer than two sweeps are measured."""

    @property
    def are_assumed(self) -> bool:
        """Whether no sweep's start was seen."""
        return not np.isfinite(self.errors).any()

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """The weight of each time. The errors are rough, so they count only in part."""
        if self.are_assumed:
            return np.ones(len(self.times))
        return np.asarray(1 / (self.errors**2 + np.median(self.errors) ** 2))

    @cached_property
    def line(self) -> tuple[float, float]:
        """The start of sweep 0, and the period."""
        if len(self.times) < 2:
            return self.fallback
        period, start = np.polyfit(self.numbers, self.times, 1, w=np.sqrt(self.weights)).tolist()
        return start, period

    def extended(self, sweeps: Sweeps, offset: int, tolerance: float) -> Self | None:
        """Add the sweeps of a chunk that begins at slice `offset`, or None if it is out of step."""
        times = offset + sweeps.start + sweeps.numbers * sweeps.period + sweeps.offsets
        if not len(self.times):
            line = offset + sweeps.start, sweeps.period
            return type(self)(sweeps.numbers, times, sweeps.errors, line)
        if not len(times) or (sweeps.is_assumed and not self.are_assumed):
            return self
        # The scan is followed from its latest sweeps, so that a slow drift does not lose it.
        period = self.line[1]
        latest = np.mean((self.times - self.numbers * period)[-_RUN:])
        places = (times - latest) / period - sweeps.numbers
        first = round(float(np.mean(places[:_RUN])))
        lag = (np.mean(places[:_RUN]) - first) * period
        errors = sweeps.errors
        if self.are_assumed:  # all chunks must assume alike, to give one period
            times = times - lag
            errors = np.full(len(times), np.inf)
        elif abs(lag) > tolerance + _TOLERATED_ERRORS * np.median(errors):
            return None
        is_new = first + sweeps.numbers > self.numbers[-1]
        return replace(
            self,
            numbers=np.append(self.numbers, first + sweeps.numbers[is_new]),
            times=np.append(self.times, times[is_new]),
            errors=np.append(self.errors, errors[is_new]),
        )


class Deviation(NamedTuple):
    """How far the measured sweeps lie from a timing."""

    largest: float
    """The largest distance, in slices."""
    first_time: float
    """When the tolerance is first exceeded."""


@dataclass(frozen=True)
class Scan:
    """What the shots show of the scan, whether or not it is used."""

    starts: Starts
    sweeps: Sweeps
    """The sweeps of the first chunk that repeated."""
    correlation_time: float
    """The number of slices over which the specimen changes."""
    gaps: Gaps
    breaks: tuple[int, ...]
    """Frames at which the volumes change abruptly, though the scan goes on in step."""
    lost_at: int | None
    """The frame from which the sweeps no longer follow this timing."""
    profiles: Floats
    """(cells, slices) of the first chunk that repeated, for a picture."""
    profiles_start: int

    @property
    def period(self) -> float:
        """The slices of one sweep."""
        return self.starts.line[1]

    @property
    def bidirectional(self) -> bool:
        """Whether every second sweep runs backwards."""
        return self.sweeps.bidirectional

    @property
    def cycle(self) -> float:
        """The slices after which the scan repeats."""
        return self.period * (2 if self.bidirectional else 1)

    @cached_property
    def error(self) -> float:
        """The standard error of a sweep's start, at worst. It is infinite if that was assumed."""
        count = len(self.starts.times)
        if self.starts.are_assumed:
            return math.inf
        residuals = self._residuals(*self.starts.line)
        variance = np.average(residuals**2 + self.starts.errors**2, weights=self.starts.weights)
        # A line is twice as uncertain at its ends as in its middle.
        return math.hypot(2 * math.sqrt(variance / count), _SYSTEMATIC * self.correlation_time)

    def including(self, microscope: Microscope) -> Self:
        """Return the fit with the gaps of the settings under which the shots were read."""
        gaps = self.gaps._replace(
            dropped=tuple(sorted(self.gaps.dropped + microscope.dropped_frames)),
            repeated=tuple(sorted(self.gaps.repeated + microscope.repeated_frames)),
            confirmed=tuple(sorted(self.gaps.confirmed + microscope.dropped_frames)),
        )
        return replace(self, gaps=gaps)

    def largest_residual(self, start: float, period: float) -> float:
        """Return by how many slices the fitted line lies from a timing, at its ends."""
        own_start, own_period = self.starts.line
        ends = self.starts.numbers[[0, -1]] if len(self.starts.numbers) else np.zeros(1)
        offsets = own_start - start + ends * (own_period - period)
        return float(np.abs(offsets - period * round(offsets[0] / period)).max())

    def start_for(self, period: float) -> float:
        """Return the start of sweep 0 that fits best with another period."""
        if not len(self.starts.times):
            return self.starts.line[0]
        offsets = self.starts.times - self.starts.numbers * period
        if np.ptp(offsets) > period / 4:  # no start fits, so at least the first sweeps do
            return float(offsets[0])
        return float(np.average(offsets, weights=self.starts.weights))

    def deviation(self, start: float, period: float) -> Deviation | None:
        """Compare the sweeps with a timing. Return None if they all agree with it."""
        if self.starts.are_assumed:
            return None
        run = np.ones(min(_RUN, len(self.starts.times)))
        weights = self.starts.weights
        total = np.convolve(weights, run, "valid")
        residuals = np.convolve(weights * self._residuals(start, period), run, "valid") / total
        errors = np.hypot(1 / np.sqrt(total), _SYSTEMATIC * self.correlation_time)
        least = _LEAST_TOLERANCE if self.bidirectional else 2 * _LEAST_TOLERANCE
        exceeds = np.abs(residuals) > np.maximum(least, _TOLERATED_ERRORS * errors)
        if not exceeds.any():
            return None
        first = int(exceeds.argmax())
        time = self.starts.times[first + len(run) // 2] if first else 0
        return Deviation(float(np.abs(residuals).max()), float(time))

    def _residuals(self, start: float, period: float) -> NDArray[np.float64]:
        """Return by how much each sweep begins later than the nearest one of a timing."""
        offsets = self.starts.times - start - self.starts.numbers * period
        return np.asarray(offsets - period * round(offsets[0] / period))
