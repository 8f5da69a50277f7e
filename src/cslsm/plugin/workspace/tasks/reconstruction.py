"""Run, Live and Auto-tune. The solver is imported in the worker, not at start-up."""

import time
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from psygnal import Signal

from cslsm.acquisition.timing import Region
from cslsm.analysis.comparison.candidates import forecast
from cslsm.plugin.workspace.state.jobs import Job, Status
from cslsm.plugin.workspace.state.method import parameters_of
from cslsm.plugin.workspace.state.runs import Run
from cslsm.plugin.workspace.state.selection import Selection, fetch_weights
from cslsm.plugin.workspace.state.shared import Desk
from cslsm.plugin.workspace.tasks.comparison import COMPARE
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.analysis.tuning.search import Tuning
    from cslsm.solver.result import Result

RECONSTRUCT, TUNE = "reconstruct", "tune"

# Where OpenGL runs in software, drawing a frame takes the solver's cores for 0.1 s. So frames
# are this far apart, and none is drawn just before the last.
_FRAME_SECONDS, _NEARLY_DONE = 0.75, 0.2
_CHANGED_MID_RUN = "settings changed during the run (press Run for a reproducible result)"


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
            task = partial(_reconstruct, selection, settings, surround)
            self._solving = selection
            self._desk.start(RECONSTRUCT, selection, task, self._receive, message)

    def tune(self) -> None:
        if ready := self._desk.ready(afresh=True):
            selection, settings = ready
            surround, self.tuning = not self._desk.runs.surrounds(selection.place), None
            task = partial(_tune, selection, settings, self.trials, surround)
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
        elif isinstance(value, Surroundings):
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


class Surroundings(NamedTuple):
    """A rough whole volume, to show around a preview."""

    run: Run


def _reconstruct(selection: Selection, settings: Settings, surround: bool, job: Job) -> str:
    """Iterate until done, reporting runs, and applying new settings between iterations."""
    from cslsm.solver.iterative import IterativeSolver
    from cslsm.timelapse.coupling import with_neighbours

    measurement, truth = selection.measure(job, settings)
    fetch_weights(job, settings)
    solver = IterativeSolver(measurement, settings, truth, job.checkpoint)
    first, due, shown = 0, 0.0, 0
    if surround:
        job.report(_rough(selection, settings, job))

    def run_of(result: "Result") -> Run:
        true = truth.volume if truth else None
        return Run.of(result, selection.place, true, _CHANGED_MID_RUN if first > 0 else "")

    def couple() -> str:
        show()
        job.report_latest(Status("Solving the neighbouring volumes…"))
        near = selection.measure(job, settings)[0]
        run = run_of(with_neighbours(near, solver, settings.temporal, job.checkpoint))
        job.report_latest(replace(run, asked=settings, alone=run_of(solver.result())).prepared())
        said = f"Used {len(near.neighbours)} neighbouring volumes."
        if truth is None:
            return said
        before, after = map(truth.psnr, (solver.result().volume, run.volume))
        return f"{said} PSNR {after:.2f} dB, and {before:.2f} dB without them."

    def show() -> None:
        nonlocal due, shown
        run, count = run_of(solver.result()), len(solver.history)
        if not solver.done and first == 0:  # so that its settings reproduce it
            so_far = run.settings.replace(max_iter=count)
            run = replace(run, settings=so_far, caveat=f"unfinished at iteration {count}")
        job.report_latest(replace(run, asked=settings.replace(temporal=0)).prepared())
        job.report_latest(
            Status(f"Iteration {count}…", count - first, solver.settings.max_iter or 0)
        )
        due, shown = time.monotonic() + _FRAME_SECONDS, count

    try:
        while True:
            job.checkpoint()
            if (changed := job.exchange()) and changed != settings:
                fetch_weights(job, changed)
                solver.update(**dict(changed))
                if changed.replace(temporal=settings.temporal) != settings:
                    first, due = len(solver.history), 0
                settings = changed
            if solver.done:
                return couple() if settings.temporal else solver.result().summary()
            last = first + (solver.settings.max_iter or 0)
            began = time.monotonic()
            solver.step()
            now, steps_left = time.monotonic(), last - len(solver.history)
            if job.paused or (now >= due and steps_left * (now - began) > _NEARLY_DONE):
                show()
    finally:
        # After an error, or if new settings have had no effect yet, the last frame stays.
        if (job.cancelled or solver.done) and max(shown, first) < len(solver.history):
            show()


def _tune(selection: Selection, settings: Settings, trials: int, surround: bool, job: Job) -> None:
    """Search, reporting the `Tuning` so far and the run of each new best."""
    from cslsm.analysis.tuning.search import Search

    measurement, truth = selection.measure(job, settings)
    fetch_weights(job, settings)
    whole = selection.region == Region()
    search = Search(measurement, settings, truth, 0, job.checkpoint, crop=whole)
    place, shown = selection.place_of(selection.region, search.region), None
    if surround and place.is_crop:
        job.report(_rough(selection, settings, job))
    for done, result in enumerate(search.run(trials), 1):
        best = search.best()
        is_new_best = search.trials[-1].settings == best.settings and best.settings != shown
        if result is not None and is_new_best:
            part = truth.volume[search.region] if truth else None
            job.report_latest(Run.of(result, place, part, "a trial of Auto-tune"))
            shown = best.settings
        job.report_latest(best)
        job.report_latest(Status(f"Trial {done} of {trials}…", done, trials))


def _rough(selection: Selection, settings: Settings, job: Job) -> Surroundings:
    whole = replace(selection, region=Region())
    measurement, _ = whole.measure(job, settings.replace(temporal=0))
    volume = measurement.arrange(measurement.model.start(measurement.shots))
    return Surroundings(Run("blurred shots", volume, settings, whole.place))
