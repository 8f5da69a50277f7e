"""The preview of a calibrated recording. It is prepared unasked, beside whatever job is running."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from psygnal import Signal

from cslsm._errors import explain
from cslsm.acquisition.spacing import SIZES
from cslsm.io.provenance import recorded_findings
from cslsm.plugin.workspace.state.jobs import Job, JobRunner
from cslsm.plugin.workspace.state.runs import Extent, Run, RunChannel
from cslsm.plugin.workspace.state.selection import Selection
from cslsm.plugin.workspace.state.shared import WorkspaceState

if TYPE_CHECKING:
    from cslsm.timelapse.channels import Channel
    from cslsm.timelapse.preview import Preview


class PreviewTask:
    """Holds the preview for as long as the shots and the microscope stay the same."""

    changed = Signal()

    def __init__(self, state: WorkspaceState) -> None:
        self._state = state
        self.jobs = JobRunner()
        self.run: Run | None = None
        self._previews: list[Preview] = []
        self._key: object = None
        """Identifies the data whose preview was last asked for."""
        self._described: object = None
        state.inputs.updated.connect(self._update)
        self.jobs.ended.connect(self._ended)

    @property
    def is_due(self) -> bool:
        """Whether the shots are a calibrated recording that has no preview yet."""
        inputs = self._state.inputs
        selection = inputs.selection
        if selection is None or selection.timeline.count < 2 or inputs.needs_calibration:
            return False
        return bool(selection.calibrated) and self._key is None and not self.jobs.busy

    def prepare(self) -> None:
        """Start on the preview, if it is due."""
        if self.is_due and (selection := self._state.inputs.selection):
            self._key = _key_of(selection)
            self.jobs.start("preview", partial(_prepare, selection.calibrated), self._receive)

    def _receive(self, previews: "list[Preview]") -> None:
        self._previews = previews
        self._update()

    def _ended(self, job: Job) -> None:
        if job.error and not (job.abandoned or self._state.jobs.busy):
            self._state.jobs.show_message(f"There is no preview. {explain(job.error)}")

    def _update(self) -> None:
        """Drop the preview of other data, and give that of these their present sizes."""
        inputs = self._state.inputs
        selection = inputs.selection
        if self._key is not None and self._key != (selection and _key_of(selection)):
            self._key = None
            self._previews = []
            self.jobs.abandon()
        described = (self._previews, selection.whole) if selection and self._previews else None
        if described != self._described:
            self._described = described
            self.run = self._run_of(selection) if selection and described else None
            self.changed.emit()

    def _run_of(self, selection: Selection) -> Run:
        from cslsm.acquisition.linear import CELL

        volumes = self._previews[selection.channel]
        settings = selection.settings(binning=1)
        top, _, left, _ = settings.crop or (0, 0, 0, 0)
        shots = selection.shots
        extent = Extent(
            origin=shots.origin,
            time=0,
            corner=(0, 0, 0),
            shape=volumes.shape[1:],
            whole_shape=volumes.shape[1:],
            whole=selection.whole.shifted((0, top, left)).binned(CELL),
            masks=selection.masks.origin,
            source=shots.name,
        )
        notes = {"preview": CELL, "findings": recorded_findings(self._state.inputs.findings)}
        channels = tuple(
            RunChannel(stack.channel, preview, settings, stack.origin)
            for stack, preview in zip(shots.channels, self._previews, strict=False)
        )
        run = Run("Preview", volumes, settings, extent, notes=notes)
        return replace(run, channels=channels, channel=selection.channel)


def _key_of(selection: Selection) -> object:
    unused = {**dict.fromkeys(SIZES), "binning": 1}
    microscope = selection.timeline.microscope.replace(**unused)
    return selection.shots.origins, selection.masks.origins, microscope


def _prepare(channels: "list[Channel]", job: Job) -> None:
    from cslsm.timelapse.preview import Preview, Previewer

    previews = [Preview([Previewer.of(channel, job.checkpoint)]) for channel in channels]
    for preview in previews:
        preview[0]  # compiles, which must not hold up the window
    job.report(previews)
