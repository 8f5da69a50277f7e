"""Reconstruct all: every time point of a recording, into a store."""

import contextlib
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from psygnal import Signal

from cslsm.analysis.comparison.candidates import recording_forecast
from cslsm.io.encoding import Dtype
from cslsm.plugin.workspace.state.jobs import Job, Status
from cslsm.plugin.workspace.state.runs import Run
from cslsm.plugin.workspace.state.selection import Selection, fetch_weights
from cslsm.plugin.workspace.state.shared import WorkspaceState
from cslsm.solver.settings import Settings

RECORD = "record"


class RecordingTask:
    """Reconstructs a recording (time-lapse) into a store, which is shown while it is written."""

    filled = Signal()
    """Another volume is in the store."""

    def __init__(self, state: WorkspaceState) -> None:
        self._state = state
        self.workers = 1
        self.dtype: Dtype = "float32"
        self._chosen: tuple[int, tuple[int, int]] | None = None

    @property
    def count(self) -> int:
        """The time points that the shots hold."""
        selection = self._state.inputs.selection
        return selection.timeline.count if selection else 1

    @property
    def span(self) -> tuple[int, int]:
        """The first and the last time point. A choice holds for recordings of the same length."""
        count, span = self._chosen or (0, (0, 0))
        return span if count == self.count else (0, self.count - 1)

    @span.setter
    def span(self, span: tuple[int, int]) -> None:
        self._chosen = self.count, span

    def start(self, output: Path) -> None:
        """Fill `output`, or resume it."""
        if ready := self._state.ready():
            first, last = sorted(self.span)
            work = partial(
                _record, *ready, output, range(first, last + 1), self.workers, self.dtype
            )
            self._state.start(RECORD, ready[0], work, self._receive)

    def _receive(self, value: object) -> None:
        if isinstance(value, Run):
            self._state.runs.show(value)
        else:
            self.filled.emit()


def _record(
    selection: Selection,
    settings: Settings,
    output: Path,
    times: range,
    workers: int,
    dtype: Dtype,
    job: Job,
) -> str:
    from cslsm.io.settings_files import with_dark_frame
    from cslsm.io.store import Store
    from cslsm.solver.result import device_name
    from cslsm.timelapse.recording import Recording, describe_clipping

    acquisition = selection.calibrate(job, settings)
    fetch_weights(job, settings)
    recording = Recording(
        acquisition,
        selection.masks.data,
        with_dark_frame(settings),
        times,
        output,
        workers=workers if workers > 1 else None,  # one worker is this very process
        checkpoint=job.checkpoint,
        dtype=dtype,
    )
    with contextlib.closing(recording):
        path, extent = recording.output, replace(selection.extent_of(), time=times.start)
        Store(path, "r+").move(extent.whole.offset)
        job.report(Run(path.name, Store(path).view(), recording.settings, extent, path=path))
        job.report_latest(Status(recording_forecast(recording) or "Solving the first volumes…"))
        began, before = time.monotonic(), recording.finished
        for index in recording.run():
            done, total = recording.finished, len(times)
            left = (time.monotonic() - began) / (done - before) * (total - done)
            duration = f"{left:.0f} s" if left < 120 else f"{left / 60:.0f} min"
            job.report_latest(index)
            job.report_latest(
                Status(f"Volume {done} of {total}, about {duration} left.", done, total)
            )
    solved = f", solved on the {device_name(recording.device)}" if recording.device else ""
    clipped = f" {describe_clipping(recording.clipped)}" if recording.clipped else ""
    return f"All {len(times)} volumes are in {output}{solved}.{clipped}"
