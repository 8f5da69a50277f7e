"""The state that all tasks share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cslsm._errors import InputError
from cslsm.plugin.workspace.state.inputs import Inputs
from cslsm.plugin.workspace.state.jobs import Jobs, Task
from cslsm.plugin.workspace.state.method import Method
from cslsm.plugin.workspace.state.runs import Run, Runs
from cslsm.plugin.workspace.state.selection import Selection
from cslsm.solver.settings import Settings


class Plate(NamedTuple):
    """A figure, as PNG."""

    title: str
    png: bytes


@dataclass(eq=False)
class Desk:
    """The inputs, the settings, the one job and the runs."""

    inputs: Inputs = field(default_factory=Inputs)
    method: Method = field(default_factory=Method)
    jobs: Jobs = field(default_factory=Jobs)
    runs: Runs = field(default_factory=Runs)
    picture: Plate | None = None
    """The latest figure from calibration or fine-tuning."""

    def __post_init__(self) -> None:
        self.inputs.described.connect(self._follow_the_noise)

    def settings(self) -> Settings:
        """Return all the settings that the controls show."""
        self.method.settings()
        if (selection := self.inputs.selection) is None:
            return Settings(**self.inputs.microscope, **self.method.fields)
        return selection.settings(**self.method.fields)

    def asked(self) -> Settings:
        """Return the settings for a run, with the data-dependent defaults left unset."""
        selection, unset = self.inputs.selection, dict.fromkeys(self.method.untouched)
        is_single = selection is not None and selection.timeline.count == 1
        return self.settings().replace(**unset, **{"temporal": 0} if is_single else {})

    def checked_settings(self) -> Settings | None:
        """Return `asked`, or show its error in the status line."""
        try:
            return self.asked()
        except InputError as error:
            self.jobs.fail(error)
            return None

    def outdates(self, run: Run) -> bool:
        """Return whether the inputs or the settings are no longer those of a run."""
        if (selection := self.inputs.selection) is None or run.is_recording:
            return False
        try:
            return run.place != selection.place or run.asked != self.asked()
        except InputError:
            return True

    def ready(self, afresh: bool = False) -> tuple[Selection, Settings] | None:
        """Return the values to start a task with, if one can start now."""
        if self.jobs.busy:
            return None
        selection = self.inputs.afresh() if afresh else self.inputs.selection
        if selection is None or (settings := self.checked_settings()) is None:
            return None
        return selection, settings

    def start(
        self,
        kind: str,
        selection: Selection,
        task: Task,
        receive: Callable[[Any], object],
        message: str = "Starting…",
    ) -> None:
        """Start a job on the inputs. It ends if their layers are deleted."""
        self.jobs.start(kind, task, self.inputs.receiver(receive), selection.needs, message)

    def _follow_the_noise(self) -> None:
        remarks = self.inputs.remarks
        conditions = remarks.calibration.conditions if remarks else None
        self.method.update_defaults(conditions, edition=self.inputs.microscope.get("edition"))
