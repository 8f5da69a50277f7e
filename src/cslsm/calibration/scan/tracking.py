"""Following the scan through a whole recording, in constant memory.

The shots are gathered into overlapping chunks. Each chunk has its lost frames put back, and gives
the times at which its sweeps begin. One straight line through all of those is the scan.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cslsm._types import Floats
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.timing import Timeline
from cslsm.acquisition.waveform import Waveform
from cslsm.calibration.darkness import dark_frames, is_unlit
from cslsm.calibration.scan.chunks import CellEstimator, Chunk
from cslsm.calibration.scan.continuity import Continuity, Gap
from cslsm.calibration.scan.cycle import find_cycle
from cslsm.calibration.scan.fit import fit_again, fit_scan, fit_two_way
from cslsm.calibration.scan.result import Gaps, Scan, Starts
from cslsm.calibration.scan.sweeps import Sweeps

_CHUNK_SLICES = 1600  # five cycles of the slowest scan that is expected
_LEAST_CELLS = 8
_MOST_GAPS = 8  # in a chunk
# A weaker repeat may be the half cycle of a nearly symmetric specimen, which would suggest gaps.
_WHOLE_CYCLE = 0.7
_LEAST_CYCLES = 1.6  # in a chunk that is fitted
_IN_STEP = 0.25  # shots by which a chunk may differ from the line; a lost frame makes it 1
_LEAST_AGREEMENT = 0.25  # of that of the first chunk


class Expectation(NamedTuple):
    """What is known of the scan before the shots are looked at."""

    cycle: float | None
    waveform: Waveform
    may_bend: bool
    """Whether the waveform's asymmetry is to be estimated."""
    suspected: Mapping[int, int]
    """How many frames the timestamps suggest are missing before each frame."""
    light: NDArray[np.float64]
    """The light of each frame of the file, as `darkness` measures it."""
    is_two_way: bool = False
    """Whether the scan is taken to be two-way without a test, since the shots cannot show that."""

    @classmethod
    def of(
        cls,
        given: Microscope,
        timeline: Timeline,
        suspected: Mapping[int, int],
        light: NDArray[np.float64],
    ) -> Self:
        """Return what the `given` settings, and the volumes of their `timeline`, lead to expect."""
        period = timeline.period if timeline.is_divided else given.period
        cycle = period and period * given.focus_waveform.sweeps_per_cycle
        waveform = timeline.waveform
        is_two_way = timeline.microscope.bidirectional
        if waveform.shape == "linear" and not is_two_way:
            waveform = replace(waveform, shape="sine")  # the usual one, should the scan be two-way
        return cls(cycle, waveform, not waveform.asymmetry, suspected, light)


class ScanTracker:
    """Takes the shots in order, by `add`, and then gives their scan, by `finish`."""

    def __init__(self, estimator: CellEstimator, expected: Expectation) -> None:
        self._estimator = estimator
        self._expected = expected
        self._size = math.ceil(_CHUNK_SLICES / estimator.ratio)
        self._pending: Chunk | None = None
        self._first: Sweeps | None = None
        """The sweeps of the first chunk that showed a scan."""
        self._first_chunk: Chunk | None = None
        self._starts = Starts()
        self._correlation_times: list[float] = []
        self._unlit = is_unlit(expected.light)
        self._dark = np.zeros(0, np.int64)
        self._suspected = dict(expected.suspected)
        self._gaps = Gaps()
        self._breaks: list[int] = []
        self._lost_at: int | None = None

    def add(self, shots: Floats, frames: NDArray[np.int64]) -> None:
        """Take the next dark-corrected shots, which are these `frames`, and NaN if dropped."""
        if self._lost_at is not None or self._estimator.cell_count < _LEAST_CELLS:
            return
        chunk = self._estimator.chunk_of(shots, frames, 0)
        self._pending = chunk if self._pending is None else self._pending + chunk
        # The last chunk is not left shorter than the others.
        while len(self._pending) > 4 * self._size // 3 and self._lost_at is None:
            rest = self._pending[self._size :]
            self._pending = self._measure(self._pending[: self._size], is_last=False) + rest

    def finish(self) -> Scan | None:
        """Return the scan of all the shots, or None if they do not repeat."""
        while self._pending is not None and len(self._pending) and self._lost_at is None:
            self._pending = self._measure(self._pending, is_last=True)
        if self._first is None or self._first_chunk is None:
            return None
        return Scan(
            starts=self._starts,
            sweeps=self._first,
            correlation_time=float(np.median(self._correlation_times)),
            gaps=self._gaps,
            breaks=tuple(self._breaks),
            lost_at=self._lost_at,
            profiles=self._first_chunk.profiles.light.mean(axis=0).T,
            profiles_start=self._first_chunk.start,
        )

    def _measure(self, chunk: Chunk, is_last: bool) -> Chunk:
        """Measure the sweeps of a chunk, and return the shots with which the next one begins."""
        unlit = self._unlit[chunk.frames] | ~chunk.taken
        if (leading := len(chunk) if unlit.all() else int(unlit.argmin())) > self._size // 3:
            return chunk[leading:]
        cycle = self._first.cycle if self._first else self._first_cycle(chunk)
        end = None
        if cycle is not None:
            chunk, end = self._mended(chunk.without(self._dark), cycle)
            part = chunk if end is None else chunk[:end]
            if part.profiles.seen.sum() > _LEAST_CYCLES * cycle:
                self._fit(part, cycle)
        if end is not None:
            self._breaks.append(chunk.frame_at(end))
            return chunk[end:]
        return chunk[len(chunk) if is_last else 2 * self._size // 3 :]

    def _first_cycle(self, chunk: Chunk) -> float | None:
        """Find the cycle. Unlit frames may be dark, and suspected ones may be missing."""
        filled = chunk
        for shot, missing in sorted(self._suspected_in(chunk).items(), reverse=True):
            filled = filled.with_gap(shot, min(missing, self._size))
        unlit = np.flatnonzero(self._unlit)
        readings = {id(c): c for each in (chunk, filled) for c in (each, each.without(unlit))}
        cycles = (find_cycle(c.profiles_by_row, self._expected.cycle) for c in readings.values())
        repeat = max(filter(None, cycles), key=lambda cycle: cycle.correlation, default=None)
        if repeat is None:
            return None
        self._dark = dark_frames(self._expected.light, repeat.slices / self._estimator.ratio)
        if repeat.correlation > _WHOLE_CYCLE:
            return repeat.slices
        waveform = self._expected.waveform
        return fit_scan(filled.without(self._dark), repeat.slices, waveform, False).cycle

    def _mended(self, chunk: Chunk, cycle: float) -> tuple[Chunk, int | None]:
        """Return a chunk with its gaps closed, and the first shot at which it still breaks."""
        for _ in range(_MOST_GAPS):
            if chunk.profiles_by_row.seen.sum() <= cycle + self._estimator.ratio:
                return chunk, None
            continuity = Continuity(chunk, cycle)
            suspected = self._suspected_in(chunk)
            if (gap := continuity.best_gap(suspected)) is None:
                break
            frame = chunk.frame_at(gap.shot)
            is_suspected = self._suspected.pop(frame, None) == gap.missing
            self._gaps = self._gaps.including(frame, gap.missing, is_suspected)
            chunk = chunk.with_gap(*gap)
        else:
            return chunk, Continuity(chunk, cycle).first_break()
        refuted = (shot for shot in suspected if continuity.refutes(Gap(shot, suspected[shot])))
        self._gaps = self._gaps.refuting(map(chunk.frame_at, refuted))
        return chunk, continuity.first_break()

    def _fit(self, chunk: Chunk, cycle: float) -> None:
        """Fit the sweeps of a mended chunk, and add them to the line if they are in step."""
        waveform = self._expected.waveform
        if self._first is None:
            # Without its gaps and dark frames, a shorter cycle may show.
            repeat = find_cycle(chunk.profiles_by_row, self._expected.cycle)
            cycle = repeat.slices if repeat else cycle
            if self._expected.is_two_way:
                sweeps = fit_two_way(chunk, cycle / 2, waveform, is_open=False)
            else:
                sweeps = fit_scan(chunk, cycle, waveform, self._expected.may_bend)
            self._first = sweeps
            self._first_chunk = chunk
        else:
            waveform = replace(waveform, asymmetry=self._first.asymmetry)
            sweeps = fit_again(chunk, self._first, waveform, False)
            if sweeps.agreement < _LEAST_AGREEMENT * self._first.agreement:
                # Without any repeat, the specimen is merely out of view.
                has_other_scan = find_cycle(chunk.profiles_by_row) is not None
                self._lost_at = self._out_of_step(chunk) if has_other_scan else None
                return
        tolerance = _IN_STEP * self._estimator.ratio
        starts = self._starts.extended(sweeps, chunk.start, tolerance)
        if starts is None:
            self._lost_at = self._out_of_step(chunk)
            return
        self._starts = starts
        self._correlation_times.append(chunk.profiles.correlation_time)

    def _out_of_step(self, chunk: Chunk) -> int:
        """Return the frame from which a chunk that does not follow the line is in doubt."""
        begins = chunk.frame_at(0)
        return self._breaks.pop() if self._breaks and self._breaks[-1] == begins else begins

    def _suspected_in(self, chunk: Chunk) -> dict[int, int]:
        frames = chunk.frames.tolist()
        return {n: self._suspected[f] for n, f in enumerate(frames) if n and f in self._suspected}
