"""The state that all tasks share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from psygnal import Signal

from cslsm._errors import InputError
from cslsm.plugin.workspace.state.inputs import InputState
from cslsm.plugin.workspace.state.jobs import JobFunction, JobRunner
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
    runs: RunState = field(default_factory=RunState)
    figure: RenderedFigure | None = None
    """The latest figure from calibration or fine-tuning."""

    def __post_init__(self) -> None:
        self.inputs.updated.connect(self._update_defaults)

    def settings(self) -> Settings:
        """Return all the settings that the controls show."""
        self.method.settings()
        if (selection := self.inputs.selection) is None:
            return Settings(**self.inputs.microscope, **self.method.fields)
        return selection.settings(**self.method.fields)

    def requested(self) -> Settings:
        """Return the settings for a run, with the data-dependent defaults left unset."""
        selection, unset = self.inputs.selection, dict.fromkeys(self.method.at_default)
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
        if (selection := self.inputs.selection) is None or run.is_recording:
            return False
        try:
            return run.extent != selection.extent or run.requested != self.requested()
        except InputError:
            return True

    def ready(self, recalibrate: bool = False) -> tuple[Selection, Settings] | None:
        """Return the values to start a job with, if one can start now."""
        if self.jobs.busy:
            return None
        if self.inputs.needs_calibration:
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
