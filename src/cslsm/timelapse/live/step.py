"""Keeping step with the scan, from the newest few sweeps alone."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cslsm._types import Floats
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.scan.chunks import CellEstimator, Chunk
from cslsm.calibration.scan.cycle import find_cycle
from cslsm.calibration.scan.flybacks import fit_flybacks
from cslsm.calibration.scan.profiles import Similarity
from cslsm.calibration.scan.sweeps import Sweeps
from cslsm.calibration.scan.turns import Turns, fit_turns, search_turns

_SAMPLE = 16  # shots from which the cells are chosen
_LEAST_AGREEMENT = 0.4  # the correlation between the detail of neighbouring volumes
_LEAST_IF_SOFT = 0.25  # masks with a blur of 0.8 pixels leave 0.35 of it
_LAST_SWEEP = 0.4  # of the agreement of all the sweeps, which the last one must reach
_LEAST_TOLERANCE = 0.3  # slices, which a preview does not show
_TOLERATED_ERRORS = 3
_TOLERANCE_IF_ASSUMED = 1 / 6  # of a sweep
_BASELINE = 64  # sweeps: the period is corrected as if a deviation had taken at least so long


class Line(NamedTuple):
    """When the sweeps begin, in slices from the start of the acquisition. Even ones run forward."""

    number: int
    start: float
    """When sweep `number` begins, in slices."""
    period: float

    def start_of(self, sweep: int) -> float:
        """Return when a sweep begins."""
        return self.start + (sweep - self.number) * self.period

    def sweep_at(self, time: float) -> float:
        """Return the fractional number of the sweep at a time."""
        return self.number + (time - self.start) / self.period


class StepKeeper:
    """Holds the `line` of a scan, and moves it when the newest sweeps contradict it."""

    def __init__(self, acquisition: Acquisition, line: Line) -> None:
        self.line = line
        self._timeline = acquisition.timeline
        self._instrument = acquisition.calibration
        self._bias: float | None = None
        self.choose_cells(acquisition.shots)

    def choose_cells(self, raw: np.ndarray) -> None:
        """From now on, follow the places that are most active in these frames."""
        instrument = self._instrument
        step = math.ceil(len(raw) / _SAMPLE)
        sample = instrument.corrected(raw[::step].astype(np.float32))[0]
        self._cells = CellEstimator(
            instrument.masks, self._timeline.rows, sample, instrument.usable
        )
        dark = np.broadcast_to(instrument.dark, (1, *instrument.usable.shape))
        self._dark = self._cells.chunk_of(dark, np.zeros(1, np.int64), 0).windows

    def cycle_in(self, raw: np.ndarray, first: int) -> float | None:
        """Return the slices after which some frames repeat, if they do."""
        if not self._cells.cell_count:
            return None
        cycle = find_cycle(self._chunk(raw, first).profiles_by_row)
        return cycle.slices if cycle else None

    def update(self, raw: np.ndarray, first: int, masks_are_soft: bool) -> bool:
        """Follow the frames from number `first`, and say whether their last sweep is in step."""
        if not self._cells.cell_count:
            return False
        chunk = self._chunk(raw, first)
        cycle = self.line.period * self._timeline.waveform.sweeps_per_cycle
        similarity = Similarity(chunk.profiles, cycle)
        sweeps = self._fitted(similarity, chunk)
        least = _LEAST_IF_SOFT if masks_are_soft else _LEAST_AGREEMENT
        if not (len(sweeps.numbers) and sweeps.agreement > least):
            return False
        line = self._moved(sweeps, chunk)
        if not self._last_agreement(similarity, line, chunk) > _LAST_SWEEP * sweeps.agreement:
            return False
        self.line = line
        return True

    def turn_over(self) -> None:
        """Take the forward sweeps for backward ones."""
        self.line = self.line._replace(number=self.line.number + 1)

    def _chunk(self, raw: np.ndarray, first: int) -> Chunk:
        chunk = self._cells.chunk_of(raw, np.arange(first, first + len(raw)), first)
        windows: Floats = np.subtract(chunk.windows, self._dark, dtype=np.float32)
        return replace(chunk, windows=windows)

    def _fitted(self, similarity: Similarity, chunk: Chunk) -> Sweeps:
        waveform = self._timeline.waveform
        if not waveform.bidirectional:
            return fit_flybacks(similarity, chunk.sharp_profiles, self.line.period)
        rough = search_turns(similarity, self.line.period, waveform)
        return fit_turns(similarity, rough, is_open=False)

    def _moved(self, sweeps: Sweeps, chunk: Chunk) -> Line:
        """Return the line, moved to the newest of the `sweeps` if they contradict it."""
        line = self.line
        newest = math.floor((chunk.profiles.length - sweeps.start) / sweeps.period) - 1
        measured = chunk.start + sweeps.start + newest * sweeps.period
        number = round(line.sweep_at(measured))
        deviation = measured - line.start_of(number)
        if sweeps.is_assumed:
            # Only the specimen's place is seen, and not the flyback, so only its changes count.
            self._bias = deviation if self._bias is None else self._bias
            half = line.period / 2
            deviation = (deviation - self._bias + half) % line.period - half
            tolerance = _TOLERANCE_IF_ASSUMED * line.period
        else:
            tolerance = max(_LEAST_TOLERANCE, _TOLERATED_ERRORS * float(np.median(sweeps.errors)))
        if abs(deviation) <= tolerance:
            return line
        # A deviation that drift explains corrects the period. One that a pause left does not.
        elapsed = max(number - line.number, 1)
        is_drift = abs(deviation) < tolerance + 0.01 * line.period * elapsed
        correction = deviation / max(elapsed, _BASELINE) if is_drift else 0
        return Line(number, line.start_of(number) + deviation, line.period + correction)

    def _last_agreement(self, similarity: Similarity, line: Line, chunk: Chunk) -> float:
        """Return how alike the last whole sweep and the one before are, under a `line`."""
        length = chunk.profiles.length
        newest = math.floor(line.sweep_at(chunk.start + length + 0.5)) - 1
        forward = line.start_of(newest - newest % 2) - chunk.start
        numbers, times = Turns(forward, line.period, self._timeline.waveform).times(length)
        last = int(np.searchsorted(numbers, newest % 2))
        return similarity.agreement(times[last - 1], times[last])
