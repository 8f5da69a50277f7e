"""Run, steer, Live and Auto-tune."""

from functools import partial
from typing import TYPE_CHECKING, Any

from psygnal import Signal

from cslsm.analysis.comparison.candidates import forecast
from cslsm.plugin.workspace import solving
from cslsm.plugin.workspace.comparison import COMPARE
from cslsm.plugin.workspace.desk import Desk
from cslsm.plugin.workspace.jobs import Job
from cslsm.plugin.workspace.method import parameters_of
from cslsm.plugin.workspace.runs import Run
from cslsm.plugin.workspace.selection import Selection

if TYPE_CHECKING:
    from cslsm.analysis.tuning.search import Tuning

RECONSTRUCT, TUNE = "reconstruct", "tune"


class Explorer:
    """Run, Live and Auto-tune: keeps the current run up to date with the inputs and settings."""

    changed = Signal()

    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self.live, self.trials = True, 50
        self.unwatched: set[object] = set()
        """Whatever hides the current run. Unless this is empty, new inputs start no run."""
        self.tuning: Tuning | None = None
        """The search that is running, or that chose the present settings."""
        self._again = False
        self._solving: Selection | None = None
        desk.inputs.changed.connect(self._inputs_changed)
        desk.method.changed.connect(self._method_changed)
        desk.jobs.ended.connect(self._ended)

    def run(self, afresh: bool = True) -> None:
        if ready := self._desk.ready(afresh):
            selection, settings = ready
            place = selection.place
            surround = place.is_crop and not self._desk.runs.surrounds(place)
            slow = forecast([settings], place.shape)
            message = f"{slow} A preview region is quicker." if slow else "Starting…"
            task = partial(solving.reconstruct, selection, settings, surround)
            self._solving = selection
            self._desk.start(RECONSTRUCT, selection, task, self._receive, message)

    def tune(self) -> None:
        if ready := self._desk.ready(afresh=True):
            selection, settings = ready
            surround, self.tuning = not self._desk.runs.surrounds(selection.place), None
            task = partial(solving.tune, selection, settings, self.trials, surround)
            self._desk.start(TUNE, selection, task, self._receive)

    def stop(self) -> None:
        """Stop the job, whatever its kind, and start nothing after it."""
        self._again = False
        self._desk.jobs.stop()

    def keep(self) -> None:
        runs = self._desk.runs
        if runs.current is not None and runs.can_keep(runs.current):
            self._desk.jobs.say(f"“{runs.keep(runs.current).name}” is now a hidden layer.")

    def discard(self) -> None:
        """Discard the current run, with its job and its status message."""
        jobs, self._again = self._desk.jobs, False
        if jobs.doing(RECONSTRUCT, TUNE) or not jobs.busy:
            jobs.abandon()
        self._desk.runs.show(None)

    @property
    def _follows(self) -> bool:
        current = self._desk.runs.current
        return self.live and current is not None and not current.is_recording

    def _receive(self, value: Any) -> None:
        if isinstance(value, Run):
            self._desk.runs.show(value)
            if (selection := self._desk.inputs.selection) is not None:
                self._desk.runs.relocate(selection.place)
        elif isinstance(value, solving.Surroundings):
            self._desk.runs.surround(value.run)
        else:
            self.tuning = value
            self.changed.emit()

    def _method_changed(self) -> None:
        jobs = self._desk.jobs
        self.tuning = None
        if (settings := self._desk.checked_settings()) is None:
            return
        if job := jobs.doing(RECONSTRUCT):
            if self._solving != self._desk.inputs.selection:
                self._restart(job)
            elif not job.cancelled:
                job.exchange(settings)
        elif jobs.busy:
            self._again = self._follows
        else:
            jobs.say("")
            if self._follows:
                self.run(afresh=False)

    def _inputs_changed(self) -> None:
        jobs, selection = self._desk.jobs, self._desk.inputs.selection
        if selection is not None:
            self._desk.runs.relocate(selection.place)
        if job := jobs.doing(RECONSTRUCT):
            if not self.unwatched:
                self._restart(job)
        elif jobs.doing(TUNE):  # what it finds would be for other data
            self.tuning = None
            jobs.abandon()
        elif not jobs.busy:
            self.tuning = None
            jobs.say("")
            if self._follows and not self.unwatched:
                self.run(afresh=False)

    def _restart(self, job: Job) -> None:
        """Restart the job on new data, unless the user has stopped it."""
        self._again = self._again or not job.cancelled
        job.cancel()

    def _ended(self, job: Job) -> None:
        again = self._again or (job.exchange() is not None and not job.cancelled)
        if job.kind == TUNE and (tuning := self.tuning) and not (job.error or job.abandoned):
            with self._desk.method.changed.blocked():
                self._desk.method.edit(**parameters_of(tuning.settings))
            self._desk.jobs.say("")
            self.changed.emit()
            again = not job.cancelled
        self._again = False
        if again and not job.abandoned and not (job.kind == COMPARE and self.unwatched):
            self.run(afresh=False)
