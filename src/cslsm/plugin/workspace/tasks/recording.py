"""Reconstruct all: every time point of a recording, into a store."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from psygnal import Signal

from cslsm.analysis.comparison.candidates import recording_forecast
from cslsm.io.encoding import Dtype
from cslsm.io.provenance import volumes_per_step
from cslsm.plugin.workspace.state.jobs import Job, Status
from cslsm.plugin.workspace.state.runs import Extent, Run, RunChannel
from cslsm.plugin.workspace.state.selection import Selection, fetch_weights
from cslsm.plugin.workspace.state.shared import WorkspaceState
from cslsm.solver.settings import Settings
from cslsm.timelapse.layout import is_recording

if TYPE_CHECKING:
    from cslsm.timelapse.channels import Channel
    from cslsm.timelapse.recording import Recording

RECORD = "record"
OpenStore = Callable[..., "Recording"]
"""Takes the channels, and the keywords of `Recording`."""


class RecordingTask:
    """Reconstructs a recording (time-lapse) into a store, which is shown while it is written."""

    filled = Signal()
    """Another volume is in the store."""
    completed = Signal()
    """Every volume is in the store."""

    def __init__(self, state: WorkspaceState) -> None:
        self._state = state
        self.workers = 1
        self.dtype: Dtype = "float32"
        self._chosen: tuple[int, tuple[int, int]] | None = None
        self._in_store: Run | None = None
        """The current run as its store describes it."""
        state.jobs.ended.connect(self._ended)
        state.runs.changed.connect(self._resize_store)

    @property
    def count(self) -> int:
        """The time points that the shots hold."""
        selection = self._state.inputs.selection
        return selection.timeline.count if selection else 1

    @property
    def is_likely(self) -> bool:
        """Whether the shots are a recording, or are expected to be once they are calibrated."""
        inputs = self._state.inputs
        if (selection := inputs.selection) is None:
            return False
        shape = selection.shots.data.shape
        return is_recording(selection.timeline, shape) or inputs.needs_calibration

    @property
    def span(self) -> tuple[int, int]:
        """The first and the last time point. A choice holds for recordings of the same length."""
        count, span = self._chosen or (0, (0, 0))
        return span if count == self.count else (0, self.count - 1)

    @span.setter
    def span(self, span: tuple[int, int]) -> None:
        self._chosen = self.count, span

    @property
    def times(self) -> range:
        first, last = sorted(self.span)
        return range(first, last + 1)

    def start(self, output: Path) -> None:
        """Fill `output`, or resume it."""
        if ready := self._state.ready(partial(self.start, output)):
            self.fill(*ready, partial(_recording, self.times, output))

    def fill(self, selection: Selection, settings: Settings, open_store: OpenStore) -> None:
        """Start the job that fills a store."""
        how = {"workers": self.workers if self.workers > 1 else None, "dtype": self.dtype}
        work = partial(_record, selection, settings, partial(open_store, **how))
        self._state.start(RECORD, selection, work, self._receive)

    def _receive(self, value: object) -> None:
        if isinstance(value, Run):
            self._in_store = value
            self._state.runs.show(value)
        else:
            self.filled.emit()

    def _resize_store(self) -> None:
        """Write sizes that were typed after the run into its store."""
        from cslsm.io.store import Store

        run = self._state.runs.current
        stored = self._in_store
        if not (run and stored and run.path) or run.volume is not stored.volume:
            return
        if run.settings != stored.settings and not self._state.jobs.busy:
            self._in_store = run
            try:
                Store(run.path, "r+").resize(run.settings, run.notes["findings"])
            except OSError as error:
                self._state.jobs.fail(error)

    def _ended(self, job: Job) -> None:
        self._resize_store()
        if job.kind == RECORD and not (job.cancelled or job.error):
            self.completed.emit()


def _recording(times: range, output: Path, channels: "list[Channel]", **how: Any) -> "Recording":
    from cslsm.timelapse.recording import Recording

    return Recording(channels, times, output, **how)


def _record(selection: Selection, settings: Settings, open_store: OpenStore, job: Job) -> str:
    from cslsm.io.store import Store
    from cslsm.solver.result import device_name
    from cslsm.timelapse.recording import describe_clipping

    channels = selection.cropped_channels(job, settings)
    fetch_weights(job, settings)
    recording = open_store(channels, checkpoint=job.checkpoint, source=selection.shots.name or None)
    with contextlib.closing(recording):
        Store(recording.output, "r+").move(_extent_of(selection).geometry.offset)
        job.report(run := _run_of(recording, selection, settings))
        job.report_latest(Status(recording_forecast(recording) or "Solving the first volumes…"))
        began = time.monotonic()
        before = recording.finished
        total = recording.total
        for index in recording.run():
            done = recording.finished
            left = (time.monotonic() - began) / (done - before) * (total - done)
            duration = f"{left:.0f} s" if left < 120 else f"{left / 60:.0f} min"
            # An averaged beat has done most of its work before its first volume.
            forecast = "…" if run.average else f", about {duration} left."
            job.report_latest(index)
            job.report_latest(Status(f"Volume {done} of {total}{forecast}", done, total))
    solved = f", solved on the {device_name(recording.device)}" if recording.device else ""
    clipped = f" {describe_clipping(recording.clipped)}" if recording.clipped else ""
    what = f"The {run.average} is" if run.average else f"All {total} volumes are"
    source = f"{selection.shots.name}: " if selection.shots.name else ""
    return f"{source}{what} in {recording.output}{solved}.{clipped}"


def _extent_of(selection: Selection) -> Extent:
    """Return the extent of the selection's rectangle, at every depth."""
    return selection.extent_of(selection.region._replace(z=slice(None)))


def _run_of(recording: "Recording", selection: Selection, requested: Settings) -> Run:
    from cslsm.io.store import Store

    store = Store(recording.output)
    number = selection.channel
    extent = replace(_extent_of(selection), time=store.record["first_time_point"])
    kept = "average", "findings", "slice_times"
    notes = {key: store.record[key] for key in kept if key in store.record}
    channels = tuple(
        RunChannel(
            stack.channel, store.view(channel=n), recording.channels[n].settings, stack.origin
        )
        for n, stack in enumerate(selection.shots.channels)
    )
    return Run(
        store.path.name,
        channels[number].volume if channels else store.view(),
        recording.channels[number].settings,
        replace(extent, whole=extent.whole.slowed(volumes_per_step(notes))),
        path=store.path,
        requested=requested,
        notes=notes,
        channels=channels,
        channel=number,
    )
