"""Estimating the scan: its period and start, one-way or two-way, and the frames that were lost.

The recording is walked in chunks of consecutive shots. Each gives the times at which its sweeps
begin, and one straight line through all of those gives the period and the start. In a long
recording the walk takes ever longer strides, and goes back only where a chunk is out of step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.timing import stream_frames
from cslsm.calibration.regression import t_score
from cslsm.calibration.timing.flybacks import FlybackFinder
from cslsm.calibration.timing.periodicity import Gap, Periodicity, Sweeps, fit_turns, shortest_cycle
from cslsm.calibration.timing.profiles import PatchSeries

SCAN_PATCHES = 160  # the sample of each frame, to bound the time
_CHUNK_SLICES = 1600  # five cycles of the slowest scan that is expected
_CHUNKS = 12  # about this many are read of a long recording that is in step
_MIN_PATCHES = 4  # for a standard error
_MAX_GAPS = 6  # in a chunk
_CLEAR = 5.0  # standard errors over the patches (empirical)
_IN_STEP = 0.25  # shots by which a chunk may differ from the line; a lost frame makes it 1
_TRIAL_SLICES, _TRIAL_SWEEPS = 330, 3.3  # the least for a sweep with both of its neighbours
_NOMINAL = 0.1  # slices: a timing that is this near a whole one, at both ends, is taken to be whole

Reader = Callable[[NDArray[np.int64], int], PatchSeries]
"""Returns the patches of these frames of the file, −1 for a dropped one, from this shot on."""


Trial = Callable[[range], tuple[np.ndarray, np.ndarray]]
"""Reconstructs some shots. Returns the profiles of small blocks, and the slices that were seen."""


class Scan(NamedTuple):
    """What the shots show of the scan. Times are in slices, from the start of the stream."""

    start: float
    """Of the first whole sweep."""
    period: float
    bidirectional: bool
    error: float
    """The standard error of a sweep's start. Infinite if the specimen does not show it."""
    dropped_frames: tuple[int, ...]
    repeated_frames: tuple[int, ...]
    starts: NDArray[np.float64]
    """Those of the sweeps that were looked at."""
    profiles: NDArray[np.float32]
    """Of the first chunk that repeated, (patches, slices), for a picture."""
    profiles_start: int
    lost_at: int | None = None
    """The frame from which the sweeps no longer follow this timing."""

    @property
    def cycle(self) -> float:
        """The slices after which the scan repeats."""
        return self.period * (2 if self.bidirectional else 1)

    def is_clearer_than(self, other: "Scan") -> bool:
        """Say whether its turns agree much better, or it shows that the other is a multiple."""
        is_sharper = self.bidirectional and self.error < min(other.error, 1) / 2
        return is_sharper or self.cycle < 0.6 * other.cycle

    def start_for(self, period: float) -> float:
        """Return the start that fits best with another period."""
        numbers = np.rint((self.starts - self.start) / self.period)
        offsets = self.starts - numbers * period
        is_close = np.ptp(offsets) < period / 4
        return _first_whole(float(offsets.mean()) if is_close else self.start, period)

    def deviation(self, start: float, period: float) -> float:
        """Return how far, at worst, the sweeps begin from where another timing has them."""
        first = (self.start - start + period / 2) % period - period / 2
        numbers = np.rint((self.starts - self.start) / self.period)
        return float(np.abs(first + numbers * (self.period - period)).max())


def estimate_scan(read: Reader, frames: int, ratio: int, microscope: Microscope) -> Scan | None:
    """Return the scan of a file of so many `frames`, or None if its shots do not repeat."""
    if frames * ratio < 2 * shortest_cycle(ratio) or len(read(np.arange(1), 0)) < _MIN_PATCHES:
        return None
    return _Walk(read, frames, ratio, microscope).run()


def refine_turns(scan: Scan, slices_of: Trial, shots: int, ratio: int) -> Scan:
    """Place the turns of a two-way scan more exactly, on trial reconstructions of its two ends.

    The profiles mix up a shot's slices a little, which leaves an error of about 0.06 slices on
    small frames. The network separates them, and leaves 0.02.
    """
    count = math.ceil(max(_TRIAL_SLICES, _TRIAL_SWEEPS * scan.period) / ratio)
    runs = [range(shots)] if shots <= 2 * count else [range(count), range(shots - count, shots)]
    if scan.lost_at is not None or not scan.bidirectional:
        return scan
    starts, errors = [], []
    for run in runs:
        offset = run.start * ratio
        found = fit_turns(*slices_of(run), scan.start - offset, scan.period)
        starts.append(
            offset + np.arange(found.start % found.period, len(run) * ratio, found.period)
        )
        errors.append(found.error)
    times = np.concatenate(starts)
    numbers = np.rint((times - scan.start) / scan.period)
    if len(times) < 3 or not max(errors) < 2 * scan.error:
        return scan
    period, start = np.polyfit(numbers, times, 1).tolist()
    if scan.deviation(start, period) > 1:  # more than the first estimate can be off by
        return scan
    return _rounded(scan._replace(start=start, period=period, error=max(errors)), shots, ratio)


class _Walk:
    def __init__(self, read: Reader, frames: int, ratio: int, microscope: Microscope) -> None:
        self._read, self._frames, self._ratio, self._microscope = read, frames, ratio, microscope
        self._size = math.ceil(_CHUNK_SLICES / ratio)
        self._dropped = list(microscope.dropped_frames)
        self._repeated = list(microscope.repeated_frames)
        self._two_way: bool | None = None
        self._flybacks = FlybackFinder()
        self._starts, self._errors = np.empty(0), list[float]()

    def run(self) -> Scan | None:
        sweeps = 2 if self._microscope.bidirectional else 1
        hint = self._microscope.period and sweeps * self._microscope.period
        first = 0
        while not (cycle := (chunk := self._chunk(first)).cycle(hint)):
            # The light may have been switched on late.
            if self._is_last(first):
                return None
            first = self._next(first, max(1, self._frames // self._size // 3))
        self._add(first, self._measure(first, chunk, cycle))
        self._shown = self._latest.profiles.astype(np.float32), first * self._ratio
        stride, most = 1, max(1, self._frames // self._size // _CHUNKS)
        while not self._is_last(first):
            ahead, cycle = self._next(first, stride), self._period * (2 if self._two_way else 1)
            chunk = self._chunk(ahead)
            if chunk.cycle(cycle) is None and stride == 1:
                first = ahead  # the specimen is out of view
                continue
            found = None if stride > 1 and chunk.gap(cycle) else self._measure(ahead, chunk, cycle)
            if found and self._is_in_step(ahead, found):
                self._add(ahead, found)
                first, stride = ahead, min(2 * stride, most)
            elif stride > 1:
                stride //= 2
            else:
                return self._scan(lost_at=int(self._stream[ahead:][self._stream[ahead:] >= 0][0]))
        return self._scan()

    @property
    def _stream(self) -> NDArray[np.int64]:
        return stream_frames(self._frames, self._dropped, self._repeated)

    def _is_last(self, first: int) -> bool:
        return first + self._size >= len(self._stream)

    def _next(self, first: int, stride: int) -> int:
        """Chunks overlap by a third, so that a gap lies well inside one of them."""
        return min(first + stride * (2 * self._size // 3), len(self._stream) - self._size)

    def _chunk(self, first: int) -> Periodicity:
        series = self._read(self._stream[first : first + self._size], first)
        self._latest = Periodicity(series, self._microscope)
        return self._latest

    def _measure(self, first: int, chunk: Periodicity, cycle: float) -> Sweeps:
        """Close the chunk's gaps, and return its sweeps."""
        for _ in range(_MAX_GAPS):
            if (gap := chunk.gap(cycle)) is None:
                break
            later = self._stream[first + self._locate(first, gap) :]
            if not (later >= 0).any():
                break
            frame = int(later[later >= 0][0])
            if gap.missing < 0:
                self._repeated.append(frame)
            self._dropped += [frame] * max(gap.missing, 0)
            chunk = self._chunk(first)
            cycle = cycle if len(self._starts) else chunk.cycle(cycle) or cycle
        turns = None if self._two_way is False else chunk.turns(cycle / 2, bool(self._two_way))
        self._two_way = turns is not None
        return turns or self._flybacks.find(chunk, cycle, exact=len(self._errors) > 1)

    def _locate(self, first: int, gap: Gap) -> int:
        """Return the gap's likeliest place, or one where the shots are clearly more continuous."""
        frames = self._stream[first : first + self._size]

        def cost(shot: int) -> np.ndarray:
            series = self._read(np.insert(frames, [shot] * gap.missing, -1), first)
            return series.fit(self._microscope).cost

        costs = {shot: cost(shot) for shot in gap.shots} if len(gap.shots) > 1 else {}
        leads = {n: t_score(np.arcsinh(costs[gap.shots[0]] - each)) for n, each in costs.items()}
        return max(
            [gap.shots[0], *(n for n in leads if leads[n] > _CLEAR)], key=lambda n: leads.get(n, 0)
        )

    def _times(self, first: int, sweeps: Sweeps) -> NDArray[np.float64]:
        slices = min(self._size, len(self._stream) - first) * self._ratio
        times = np.arange(sweeps.start % sweeps.period, slices, sweeps.period)
        return times + first * self._ratio

    def _is_in_step(self, first: int, sweeps: Sweeps) -> bool:
        if math.isinf(sweeps.error) and np.isfinite(self._errors).any():
            return True  # it cannot be compared, and is not used
        times = self._times(first, sweeps)
        time = times[len(times) // 2]
        offset = (time - self._start + self._period / 2) % self._period - self._period / 2
        was_seen = np.isfinite([sweeps.error, *self._errors]).all()
        return bool(abs(offset) < max(_IN_STEP * self._ratio, 0 if was_seen else self._period / 8))

    def _add(self, first: int, sweeps: Sweeps) -> None:
        """Fit the line anew. Times that the specimen shows displace those that were assumed."""
        is_seen, any_seen = math.isfinite(sweeps.error), np.isfinite(self._errors).any()
        if any_seen and not is_seen:
            return
        times = self._times(first, sweeps)
        if not len(self._starts) or (is_seen and not any_seen):
            self._starts, self._errors = times, [sweeps.error]
            self._start, self._period = float(times[0]), sweeps.period
            return
        offset = round((times[len(times) // 2] - self._start) / self._period) - len(times) // 2
        numbers = np.rint((self._starts - self._start) / self._period)
        numbers = np.append(numbers, offset + np.arange(len(times)))
        self._starts = np.append(self._starts, times)
        self._errors.append(sweeps.error)
        self._period, self._start = np.polyfit(numbers, self._starts, 1).tolist()

    def _scan(self, lost_at: int | None = None) -> Scan:
        gaps = tuple(sorted(self._dropped)), tuple(sorted(self._repeated))
        line = self._start, self._period, bool(self._two_way), float(np.median(self._errors))
        found = Scan(*line, *gaps, self._starts, *self._shown, lost_at)
        return _rounded(found, len(self._stream), self._ratio)


def _rounded(scan: Scan, shots: int, ratio: int) -> Scan:
    """Round a timing to the digits that matter, and to whole slices if it is that near them."""
    start, period, slices = scan.start, scan.period, shots * ratio
    whole = round(period)
    whole_start = round(start + (period - whole) * slices / period / 2)
    if math.isinf(scan.error):
        # Where the specimen leaves it open, sweeps that are in step with the shots are likeliest.
        whole = ratio * max(round(period / ratio), 1)
        if slices % whole == 0 and scan.deviation(0, whole) < period / 8:
            start, period = 0, whole
    elif scan.deviation(whole_start, whole) < min(_NOMINAL, 2 * scan.error + 0.02):
        start, period = whole_start, whole
    digits = math.ceil(math.log10(slices / period)) + 2  # 0.01 slices at the last sweep
    return scan._replace(start=_first_whole(start, period), period=round(float(period), digits))


def _first_whole(start: float, period: float) -> float:
    """A sweep that seems to begin just before the recording is taken to begin with it."""
    return round(max((start + 2 * _NOMINAL) % period - 2 * _NOMINAL, 0.0), 2)
