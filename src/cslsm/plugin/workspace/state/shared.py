"""The state that all tasks share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from psygnal import Signal

from cslsm._errors import InputError
from cslsm.plugin.workspace.state.inputs import InputState
from cslsm.plugin.workspace.state.jobs import Job, JobFunction, JobRunner
from cslsm.plugin.workspace.state.method import MethodState
from cslsm.plugin.workspace.state.runs import Run, RunState
from cslsm.plugin.workspace.state.selection import Selection
from cslsm.solver.settings import Settings


class RenderedFigure(NamedTuple):
    """A figure, as PNG."""

    title: str
    png: bytes


@dataclass(eq=False)
class WorkspaceState:
    """The inputs, the settings, the one job and the runs."""

    calibration_needed = Signal()
    """A job was asked for while `auto` has yet to run."""

    inputs: InputState = field(default_factory=InputState)
    method: MethodState = field(default_factory=MethodState)
    jobs: JobRunner = field(default_factory=JobRunner)
    checks: JobRunner = field(default_factory=JobRunner)
    """Calibrates new inputs ahead of any job, for their warnings and their defaults."""
    runs: RunState = field(default_factory=RunState)
    figure: RenderedFigure | None = None
    """The latest figure from calibration or fine-tuning."""
    after_calibration: Callable[[], object] | None = None

    def __post_init__(self) -> None:
        self.inputs.updated.connect(self._update_defaults)
        self.jobs.started.connect(self.checks.abandon, max_args=0)
        self.inputs.changed.connect(self._drop_stale_check)
        self._checked: object = None

    def check_inputs(self) -> None:
        """Find the noise and the faults of new inputs, unless a job is about to."""
        selection = self.inputs.selection
        if selection is None or self.inputs.diagnostics or self.jobs.busy or self.checks.busy:
            return
        if not (self._checked is selection.cache and self.checks.status.failed):
            receive = self.inputs.receiver(lambda _: None)
            self._checked = selection.cache
            self.checks.start("check", partial(_check, selection), receive, selection.needs)

    @property
    def check_problem(self) -> BaseException | None:
        """Why the present inputs could not be calibrated, if that was tried."""
        selection = self.inputs.selection
        is_current = selection is not None and selection.cache is self._checked
        return self.checks.status.error if is_current and not self.inputs.diagnostics else None

    def _drop_stale_check(self) -> None:
        if (selection := self.inputs.selection) is None or selection.cache is not self._checked:
            self.checks.abandon()

    def settings(self) -> Settings:
        """Return all the settings that the controls show."""
        self.method.settings()
        if (selection := self.inputs.selection) is None:
            return Settings(**self.inputs.microscope, **self.method.fields)
        return selection.settings(**self.method.fields)

    def requested(self) -> Settings:
        """Return the settings for a run, with the data-dependent defaults left unset."""
        selection = self.inputs.selection
        unset = dict.fromkeys(self.method.at_default)
        is_single = selection is not None and selection.timeline.count == 1
        return self.settings().replace(**unset, **{"temporal": 0} if is_single else {})

    def checked_settings(self) -> Settings | None:
        """Return `requested`, or show its error in the status line."""
        try:
            return self.requested()
        except InputError as error:
            self.jobs.fail(error)
            return None

    def is_outdated(self, run: Run) -> bool:
        """Return whether the inputs or the settings are no longer those of a run."""
        if (selection := self.inputs.selection) is None:
            return False
        extent = selection.extent
        try:
            is_alike = run.extent.same_data(extent) if run.is_recording else run.extent == extent
            return not is_alike or run.requested != self.requested()
        except InputError:
            return True

    def ready(
        self, retry: Callable[[], object], recalibrate: bool = False
    ) -> tuple[Selection, Settings] | None:
        """Return the values to start a job with, if one can start now.

        If `auto` has yet to run, that is started, and `retry` is called once it has succeeded.
        """
        if self.jobs.busy:
            return None
        if self.inputs.needs_calibration:
            self.after_calibration = retry
            self.calibration_needed.emit()
            return None
        selection = self.inputs.fresh_selection() if recalibrate else self.inputs.selection
        if selection is None or (settings := self.checked_settings()) is None:
            return None
        return selection, settings

    def start(
        self,
        kind: str,
        selection: Selection,
        work: JobFunction,
        receive: Callable[[Any], object],
        message: str = "Starting…",
    ) -> None:
        """Start a job on the inputs. It ends if their layers are deleted."""
        self.jobs.start(kind, work, self.inputs.receiver(receive), selection.needs, message)

    def _update_defaults(self) -> None:
        diagnostics = self.inputs.diagnostics
        conditions = diagnostics.calibration.conditions if diagnostics else None
        self.method.update_defaults(conditions, edition=self.inputs.microscope.get("edition"))


def _check(selection: Selection, job: Job) -> None:
    selection.calibrate(job)
