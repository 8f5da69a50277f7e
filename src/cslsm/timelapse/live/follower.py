"""The live view of one acquisition: calibrating on its first frames, and showing its newest."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cslsm._errors import InputError
from cslsm._findings import Finding
from cslsm._resources import core_count
from cslsm._types import Checkpoint, Floats
from cslsm.acquisition.estimates import with_open_start
from cslsm.acquisition.microscope import GAPS
from cslsm.acquisition.timing import Timeline, timeline_for
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.gaps import FileGaps
from cslsm.calibration.readout import Readout, ReadoutMeter
from cslsm.calibration.scan.cycle import shortest_cycle
from cslsm.calibration.screening import Screening
from cslsm.solver.settings import Settings
from cslsm.timelapse.live.step import Line, StepKeeper
from cslsm.timelapse.live.view import View
from cslsm.timelapse.preview import Previewer, estimator_for

Read = Callable[[range], np.ndarray]

_FIRST_SLICES = 900  # to calibrate on: three cycles of the slowest scan that is expected
MOST_SLICES = 2400
"""Calibration is tried again on up to so many."""
_SWEEPS = 6  # to keep step on
_UNTIMED_SHOTS = 4  # that are shown as one volume, while no scan has been found
_LONGEST_LEAP = 4  # times the frames so far: a longer one could miscount the sweeps
_OTHER_SCAN = 0.02  # of the cycle
_UPSIDE_DOWN = 0.1  # the gain in correlation at which a volume is turned over
# These concern a few early frames, or a start that is followed anyway.
_OUTDATED = {
    "timing",
    "scan-asymmetry",  # a few sweeps measure it poorly
    "volumes-disagree",
    "dark-frames",
    "volumes-checked",
    "no-scan",
    "incomplete-volume",
}
# These may be mended while the user watches.
_OF_MASKS = {"masks-moved", "masks-not-found", "masks-soft", "masks-unexplained"}

LOST_STEP = Finding(
    "lost-step",
    "Lost step: the newest volumes do not agree in depth. The specimen may be out of view, the "
    "laser off, or the scan interrupted.",
)
NO_SCAN = Finding(
    "lost-step",
    "The frames show no scan yet, so the slices are shown in the order of time.",
    "Bring a specimen with detail in depth into view, or load a saved calibration",
)


class Follower:
    """Turns the frames of one acquisition into views."""

    def __init__(
        self, masks: Floats, settings: Settings, acquisition: int, checkpoint: Checkpoint
    ) -> None:
        self.acquisition = acquisition
        self._masks = masks
        self._checkpoint = checkpoint
        self._settings = settings.replace(slice_timing=False, **dict.fromkeys(GAPS, ()))
        self._picture: _Picture | None = None
        self._shown = 0
        self._next_try = 0
        self._patience = 1
        """The multiple of the first frames' number that the next search for a scan takes."""
        self._failures = 0
        """Calibrations in a row that found no scan. Each holds up the view, so they grow rare."""
        self.problem: InputError | None = None
        """Why the frames so far could not be calibrated."""
        ratio = len(masks)
        period = settings.period or ratio * (settings.shots_per_volume or 0)
        slices = (_SWEEPS + 1) * period + settings.skip_slices if period else _FIRST_SLICES
        self.wanted = math.ceil(slices / ratio)
        """How many frames there must be for the next view."""
        self._length = self.wanted

    def look(self, frames: range, read: Read, is_last: bool) -> View | None:
        """Return the view of the newest of the `frames`, if there is a new one."""
        if frames.stop < self.wanted and not (is_last and frames.stop > self._shown):
            return None
        if self._picture is None:
            self._begin(frames[-self._length :] if self.problem else frames[: self._length], read)
        if self._picture is None:
            self.wanted = frames.stop + self._length
            return None
        view = self._picture.view(frames, read, self.acquisition)
        is_in_doubt = self._picture.is_provisional or (view and not view.in_step)
        if not is_in_doubt:
            self._patience = 1
            self._failures = 0
            self._next_try = frames.stop + self._length
        elif (is_last or frames.stop >= self._next_try) and self._tried_again(frames, read):
            view = self._picture.view(frames, read, self.acquisition)
        self._shown = frames.stop
        self.wanted = max(self._picture.wanted, frames.stop + 1)
        return view

    def _begin(self, frames: range, read: Read) -> None:
        raw = read(frames)
        settings = _for_first_frames(self._settings)
        # Masks that do not suit the frames are refused at once. Darkness is waited out.
        timeline_for((1, *raw.shape[1:]), self._masks.shape, _untimed(settings))
        try:
            self._picture = self._calibrated(raw, frames.start, settings)
            self.problem = None
        except InputError as problem:
            self.problem = problem
        self._next_try = frames.stop + self._length

    def _tried_again(self, frames: range, read: Read) -> bool:
        """Calibrate again if the newest frames show a scan that the calibration does not have."""
        picture = self._picture
        assert picture is not None
        newest = frames[-math.ceil(MOST_SLICES / len(self._masks)) :]
        newest = newest[-self._patience * self._length :]
        newest = newest[newest.start % 2 :]
        self._next_try = frames.stop + self._patience * self._length
        self._patience = min(2 * self._patience, 8)
        raw = read(newest)
        picture.keeper.choose_cells(raw)
        cycle = picture.keeper.cycle_in(raw, newest.start)
        if cycle is None:
            return False
        is_other_scan = abs(cycle / picture.cycle - 1) > _OTHER_SCAN
        if not (is_other_scan or picture.is_provisional):
            return False
        settings = self._settings
        if not (is_other_scan and settings.estimates("period")):
            settings = _for_first_frames(settings)
        with contextlib.suppress(InputError):
            found = self._calibrated(raw, newest.start, settings)
            if not found.is_provisional and (
                picture.is_provisional or found.cycle != picture.cycle
            ):
                self._picture = found
                return True
        self._next_try += 2**self._failures * self._patience * self._length
        self._failures += 1
        return False

    def _calibrated(self, raw: np.ndarray, first: int, settings: Settings) -> "_Picture":
        acquisition = Acquisition.of(raw, self._masks, settings, self._checkpoint)
        threads = settings.threads or core_count()
        return _Picture(acquisition, self._masks, first, threads, self._checkpoint)


def _for_first_frames(settings: Settings) -> Settings:
    """Return settings under which only what they do not know of an acquisition is estimated."""
    if settings.period:
        return with_open_start(settings)
    return settings if settings.shots_per_volume else settings.replace(auto=True)


def _untimed(settings: Settings) -> Settings:
    return settings.replace(period=None, shots_per_volume=None, skip_slices=0)


class _Picture:
    """Makes views under one calibration."""

    def __init__(
        self,
        acquisition: Acquisition,
        masks: Floats,
        first: int,
        threads: int,
        checkpoint: Checkpoint,
    ) -> None:
        """The `acquisition` holds the frames from number `first` on."""
        timeline = acquisition.timeline
        calibration = acquisition.calibration
        self._is_timed = timeline.is_divided
        if not self._is_timed:
            depth = _UNTIMED_SHOTS * timeline.ratio
            timeline = replace(timeline, depth=depth, period=depth)
        self._timeline = timeline
        self._threads = threads
        self._estimator = estimator_for(acquisition, threads, checkpoint)
        self._meter = ReadoutMeter(acquisition, masks)
        found = calibration.conditions.findings
        self._findings = tuple(each for each in found if each.code not in _OUTDATED)
        self._calibration = replace(
            calibration, screening=Screening(FileGaps(), calibration.screening.brightness)
        )
        self.cycle = timeline.period * timeline.waveform.sweeps_per_cycle
        # A camera that takes so many shots for each volume is triggered by the scan.
        is_triggered = timeline.microscope.shots_per_volume and not timeline.microscope.period
        self._is_followed = not is_triggered and self.cycle >= shortest_cycle(timeline.ratio)
        self.is_provisional = self._is_followed and calibration.scan is None
        """Whether it was calibrated on frames that showed no scan."""
        self.keeper = StepKeeper(acquisition, _first_line(timeline, first))
        self._followed_to = first + len(acquisition.shots)
        self._earlier: Floats | None = None
        """A running mean of the volumes that were in step."""
        self._was_in_step = True
        self.wanted = 0

    def view(self, frames: range, read: Read, acquisition: int) -> View | None:
        """Return the view of the newest whole volume, if the `frames` hold one."""
        while (end := _LONGEST_LEAP * self._followed_to) < frames.stop:
            self._followed_to = end
            if self._is_followed and end - self._window >= frames.start:
                self._follow(range(frames.start, end), read)
        self._followed_to = frames.stop
        before = self.keeper.line
        raw, first, readout, in_step = self._follow(frames, read)
        if (found := self._newest(raw, first)) is None:
            return None
        time, volume = found
        if in_step and self._timeline.waveform.bidirectional and self._is_followed:
            shift = abs(self.keeper.line.start - before.start_of(self.keeper.line.number))
            if self._is_upside_down(volume, has_jumped=shift > 1 or not self._was_in_step):
                self.keeper.turn_over()
                time, volume = self._newest(raw, first) or found
            self._earlier = volume if self._earlier is None else (self._earlier + volume) / 2
        self._was_in_step = in_step
        slices = self.keeper.line.start_of(time + 2) - self._timeline.rows.first_row_delay
        self.wanted = math.ceil((slices - 0.5) / self._timeline.ratio)
        of_step = () if in_step else (LOST_STEP if self._is_timed else NO_SCAN,)
        mended = _OF_MASKS if readout.fits and not readout.is_very_soft else ()
        findings = (each for each in self._findings if each.code not in mended)
        return View(
            **vars(readout),
            time=time,
            volume=volume,
            in_step=in_step,
            acquisition=acquisition,
            findings=(*of_step, *findings),
        )

    @property
    def _window(self) -> int:
        return math.ceil(_SWEEPS * self._timeline.period / self._timeline.ratio) + 2

    def _follow(self, frames: range, read: Read) -> tuple[np.ndarray, int, Readout, bool]:
        """Return the newest frames, the first one's number, their readout, and `in_step`."""
        newest = frames[-self._window :]
        newest = newest[newest.start % 2 :]  # masks may reverse in odd shots
        raw = read(newest)
        raw = np.nan_to_num(raw) if raw.dtype.kind == "f" else raw
        readout = self._meter.measure(raw)
        in_step = self._is_timed
        if self._is_timed and self._is_followed:
            in_step = self.keeper.update(raw, newest.start, readout.is_very_soft)
        return raw, newest.start, readout, in_step

    def _newest(self, raw: np.ndarray, first: int) -> tuple[int, Floats] | None:
        """Return the last whole volume in some frames, with its number."""
        line = self.keeper.line
        origin = first * self._timeline.ratio + self._timeline.rows.first_row_delay
        forward = max(2 * math.ceil(line.sweep_at(origin) / 2 - 1e-9), 0)
        skipped = max(line.start_of(forward) - origin, 0)
        timeline = replace(
            self._timeline,
            microscope=self._timeline.microscope.replace(skip_slices=skipped),
            shots=len(raw),
            period=line.period,
        )
        if timeline.count < 1:
            return None
        acquisition = Acquisition(raw, timeline, self._calibration)
        previewer = Previewer(acquisition, self._estimator, self._threads)
        last = timeline.count - 1
        return forward + last, previewer.volumes(range(last, last + 1))[0]

    def _is_upside_down(self, volume: Floats, has_jumped: bool) -> bool:
        """After a pause, only the specimen shows which sweeps run forward."""
        if self._earlier is None:
            return False
        now, earlier = (each - each.mean(axis=0) for each in (volume, self._earlier))
        gain = float(np.vdot(now[::-1] - now, earlier))
        size = float(np.linalg.norm(now) * np.linalg.norm(earlier))
        return gain > (0 if has_jumped else _UPSIDE_DOWN * size)


def _first_line(timeline: Timeline, first: int) -> Line:
    """Return the line of a calibration on the frames from number `first` on."""
    if not timeline.microscope.estimates("skip_slices"):
        return Line(0, timeline.start, timeline.period)
    skipped = first * timeline.ratio
    return Line(2 * round(skipped / timeline.period / 2), skipped + timeline.start, timeline.period)
