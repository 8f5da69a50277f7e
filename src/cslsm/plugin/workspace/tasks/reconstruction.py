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
from cslsm.plugin.workspace.state.shared import WorkspaceState
from cslsm.plugin.workspace.tasks.calibration import CALIBRATE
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


class ReconstructionTask:
    """Run, Live and Auto-tune: keeps the current run up to date with the inputs and settings."""

    changed = Signal()

    def __init__(self, state: WorkspaceState) -> None:
        self._state = state
        self.live, self.trials = True, 50
        self.hidden_by: set[object] = set()
        """Whatever hides the current run. Unless this is empty, new inputs start no run."""
        self.tuning: Tuning | None = None
        """The search that is running, or that chose the present settings."""
        self._again = self._after_calibration = False
        self._solving: Selection | None = None
        state.inputs.changed.connect(self._inputs_changed)
        state.method.changed.connect(self._method_changed)
        state.jobs.ended.connect(self._ended)

    def run(self, recalibrate: bool = True) -> None:
        self._after_calibration = self._state.inputs.needs_calibration
        if ready := self._state.ready(recalibrate):
            selection, settings = ready
            extent = selection.extent
            needs_overview = extent.is_crop and not self._state.runs.has_overview(extent)
            slow = forecast([settings], extent.shape)
            message = f"{slow} A preview region is quicker." if slow else "Starting…"
            work = partial(_reconstruct, selection, settings, needs_overview)
            self._solving = selection
            self._state.start(RECONSTRUCT, selection, work, self._receive, message)

    def tune(self) -> None:
        if ready := self._state.ready(recalibrate=True):
            selection, settings = ready
            needs_overview, self.tuning = not self._state.runs.has_overview(selection.extent), None
            work = partial(_tune, selection, settings, self.trials, needs_overview)
            self._state.start(TUNE, selection, work, self._receive)

    def stop(self) -> None:
        """Stop the job, whatever its kind, and start nothing after it."""
        self._again = self._after_calibration = False
        self._state.jobs.stop()

    def keep(self) -> None:
        runs = self._state.runs
        if runs.current is not None and runs.can_keep(runs.current):
            self._state.jobs.show_message(
                f"“{runs.keep(runs.current).name}” is now a hidden layer."
            )

    def discard(self) -> None:
        """Discard the current run, with its job and its status message."""
        jobs, self._again = self._state.jobs, False
        if jobs.doing(RECONSTRUCT, TUNE) or not jobs.busy:
            jobs.abandon()
        self._state.runs.show(None)

    @property
    def _follows(self) -> bool:
        current = self._state.runs.current
        return self.live and current is not None and not current.is_recording

    def _receive(self, value: Any) -> None:
        if isinstance(value, Run):
            self._state.runs.show(value)
            if (selection := self._state.inputs.selection) is not None:
                self._state.runs.relocate(selection.extent)
        elif isinstance(value, Overview):
            self._state.runs.set_overview(value.run)
        else:
            self.tuning = value
            self.changed.emit()

    def _method_changed(self) -> None:
        jobs = self._state.jobs
        self.tuning = None
        if (settings := self._state.checked_settings()) is None:
            return
        if job := jobs.doing(RECONSTRUCT):
            if self._solving != self._state.inputs.selection:
                self._restart(job)
            elif not job.cancelled:
                job.exchange_settings(settings)
        elif jobs.busy:
            self._again = self._follows
        else:
            jobs.show_message("")
            if self._follows:
                self.run(recalibrate=False)

    def _inputs_changed(self) -> None:
        jobs, selection = self._state.jobs, self._state.inputs.selection
        if selection is not None:
            self._state.runs.relocate(selection.extent)
        if job := jobs.doing(RECONSTRUCT):
            if not self.hidden_by:
                self._restart(job)
        elif jobs.doing(TUNE):  # what it finds would be for other data
            self.tuning = None
            jobs.abandon()
        elif not jobs.busy:
            self.tuning = None
            jobs.show_message("")
            if self._follows and not self.hidden_by:
                self.run(recalibrate=False)
        elif jobs.doing(CALIBRATE):
            self._again = self._follows and not self.hidden_by

    def _restart(self, job: Job) -> None:
        """Restart the job on new data, unless the user has stopped it."""
        self._again = self._again or not job.cancelled
        job.cancel()

    def _ended(self, job: Job) -> None:
        again = self._again or (job.exchange_settings() is not None and not job.cancelled)
        if job.kind == TUNE and (tuning := self.tuning) and not (job.error or job.abandoned):
            with self._state.method.changed.blocked():
                self._state.method.edit(**parameters_of(tuning.settings))
            self._state.jobs.show_message("")
            self.changed.emit()
            again = not job.cancelled
        if job.kind == CALIBRATE:  # one that failed must not start itself again
            again = (again or self._after_calibration) and not self._state.inputs.needs_calibration
        self._again = self._after_calibration = False
        if again and not job.abandoned and not (job.kind == COMPARE and self.hidden_by):
            self.run(recalibrate=False)


class Overview(NamedTuple):
    """A rough whole volume, to show around a preview."""

    run: Run


def _reconstruct(selection: Selection, settings: Settings, needs_overview: bool, job: Job) -> str:
    """Iterate until done, reporting runs, and applying new settings between iterations."""
    from cslsm.solver.iterative import IterativeSolver
    from cslsm.timelapse.coupling import with_neighbours

    measurement, truth = selection.measure(job, settings)
    fetch_weights(job, settings)
    solver = IterativeSolver(measurement, settings, truth, job.checkpoint)
    first, due, shown = 0, 0.0, 0
    if needs_overview:
        job.report(_rough_overview(selection, settings, job))

    def run_of(result: "Result") -> Run:
        true = truth.volume if truth else None
        return Run.of(result, selection.extent, true, _CHANGED_MID_RUN if first > 0 else "")

    def couple() -> str:
        show()
        job.report_latest(Status("Solving the neighbouring volumes…"))
        near = selection.measure(job, settings)[0]
        run = run_of(with_neighbours(near, solver, settings.temporal, job.checkpoint))
        job.report_latest(
            replace(run, requested=settings, uncoupled=run_of(solver.result())).prepared()
        )
        message = f"Used {len(near.neighbours)} neighbouring volumes."
        if truth is None:
            return message
        before, after = map(truth.psnr, (solver.result().volume, run.volume))
        return f"{message} PSNR {after:.2f} dB, and {before:.2f} dB without them."

    def show() -> None:
        nonlocal due, shown
        run, count = run_of(solver.result()), len(solver.history)
        if not solver.done and first == 0:  # so that its settings reproduce it
            so_far = run.settings.replace(max_iter=count)
            run = replace(run, settings=so_far, caveat=f"unfinished at iteration {count}")
        job.report_latest(replace(run, requested=settings.replace(temporal=0)).prepared())
        job.report_latest(
            Status(f"Iteration {count}…", count - first, solver.settings.max_iter or 0)
        )
        due, shown = time.monotonic() + _FRAME_SECONDS, count

    try:
        while True:
            job.checkpoint()
            if (changed := job.exchange_settings()) and changed != settings:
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


def _tune(
    selection: Selection, settings: Settings, trials: int, needs_overview: bool, job: Job
) -> None:
    """Search, reporting the `Tuning` so far and the run of each new best."""
    from cslsm.analysis.tuning.search import Search

    measurement, truth = selection.measure(job, settings)
    fetch_weights(job, settings)
    whole = selection.region == Region()
    search = Search(measurement, settings, truth, 0, job.checkpoint, crop=whole)
    extent, shown = selection.extent_of(selection.region, search.region), None
    if needs_overview and extent.is_crop:
        job.report(_rough_overview(selection, settings, job))
    for done, result in enumerate(search.run(trials), 1):
        best = search.best()
        is_new_best = search.trials[-1].settings == best.settings and best.settings != shown
        if result is not None and is_new_best:
            part = truth.volume[search.region] if truth else None
            job.report_latest(Run.of(result, extent, part, "a trial of Auto-tune"))
            shown = best.settings
        job.report_latest(best)
        job.report_latest(Status(f"Trial {done} of {trials}…", done, trials))


def _rough_overview(selection: Selection, settings: Settings, job: Job) -> Overview:
    whole = replace(selection, region=Region())
    measurement, _ = whole.measure(job, settings.replace(temporal=0))
    volume = measurement.arrange(measurement.model.start(measurement.shots))
    return Overview(Run("blurred shots", volume, settings, whole.extent))
