"""Find beats, Average beat, and the export of the beats."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from psygnal import Signal

from cslsm.plugin.workspace.state.jobs import Job, Status
from cslsm.plugin.workspace.state.selection import Selection
from cslsm.plugin.workspace.state.shared import WorkspaceState
from cslsm.plugin.workspace.tasks.recording import RecordingTask
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.timelapse.channels import Channel
    from cslsm.timelapse.heartbeats.rhythm import Beats
    from cslsm.timelapse.recording import Recording

FIND_BEATS = "beats"


class FoundBeats(NamedTuple):
    beats: "Beats"
    data_key: object
    source: str


class BeatsTask:
    """Holds the beats that were found, which count only while their data is picked."""

    changed = Signal()

    def __init__(self, state: WorkspaceState, recording: RecordingTask) -> None:
        self._state = state
        self._recording = recording
        self._found: FoundBeats | None = None
        self._output: Path | None = None
        self.phases = 40
        state.jobs.ended.connect(self._ended)

    @property
    def found(self) -> FoundBeats | None:
        """The beats of the data that is picked, if they have been found."""
        found = self._found
        selection = self._state.inputs.selection
        return found if found and selection and found.data_key == _key_of(selection) else None

    def find(self) -> None:
        """Find the beats in the chosen time points."""
        if ready := self._state.ready(self.find):
            work = partial(_find, *ready, self._recording.times)
            self._state.start(FIND_BEATS, ready[0], work, self._receive, "Finding the beats…")

    def average(self, output: Path) -> None:
        """Fill `output` with the averaged beat, or resume it. The beats are found if need be."""
        if not (ready := self._state.ready(partial(self.average, output))):
            return
        if (found := self.found) is None or found.beats.times != self._recording.times:
            self._output = output
            self.find()
        else:
            self._recording.fill(*ready, partial(_average, found.beats, self.phases, output))

    def export(self, path: Path, overwrite: bool) -> None:
        """Write the beats as `cslsm beats` does: the table for .csv, and otherwise the figure."""
        if found := self.found:
            work = partial(_export, found, path, overwrite)
            self._state.jobs.start("export", work, message="Exporting the beats…")

    def _receive(self, found: FoundBeats) -> None:
        self._found = found
        self.changed.emit()

    def _ended(self, job: Job) -> None:
        if job.kind == FIND_BEATS:
            output = self._output
            self._output = None
            if output and self.found and not (job.cancelled or job.error):
                self.average(output)


def _key_of(selection: Selection) -> object:
    return selection.data_key, selection.crop


def _find(selection: Selection, settings: Settings, times: range, job: Job) -> str:
    from cslsm.timelapse.heartbeats.rhythm import beats_of

    def progress(done: int, total: int) -> None:
        job.report_latest(Status("Finding the beats…", done, total))

    beats = beats_of(selection.cropped_channels(job, settings), times, job.checkpoint, progress)
    beats = replace(beats, volume_rate=selection.whole.rate)  # the calibration may be older
    job.report(FoundBeats(beats, _key_of(selection), selection.shots.name))
    return f"{selection.shots.name}: {beats.summary()}"


def _export(found: FoundBeats, path: Path, overwrite: bool, job: Job) -> str:
    from cslsm.analysis.plotting.heartbeats import beats_figure
    from cslsm.io.exports import write_figure, write_table

    if path.suffix.lower() == ".csv":
        rows = [row | {"source": found.source} for row in found.beats.rows()]
        write_table(path, rows, overwrite=overwrite)
    else:
        write_figure(path, beats_figure(found.beats, found.source), overwrite=overwrite)
    return f"Saved {path.name}: {len(found.beats.periods)} beats of {found.source}."


def _average(
    beats: "Beats", phases: int, output: Path, channels: "list[Channel]", **how: Any
) -> "Recording":
    from cslsm.timelapse.heartbeats.average import AveragedBeat

    return AveragedBeat(channels, beats, phases, output, **how)
