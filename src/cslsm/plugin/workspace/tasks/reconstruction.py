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
from cslsm.plugin.workspace.state.runs import Run, RunChannel
from cslsm.plugin.workspace.state.selection import Selection, fetch_weights
from cslsm.plugin.workspace.state.shared import WorkspaceState
from cslsm.plugin.workspace.tasks.calibration import CALIBRATE
from cslsm.plugin.workspace.tasks.comparison import COMPARE
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.analysis.tuning.search import Tuning
    from cslsm.solver.live import LiveSolver
    from cslsm.solver.result import Result

RECONSTRUCT = "reconstruct"
TUNE = "tune"

# Where OpenGL runs in software, drawing a frame takes the solver's cores for 0.1 s. So frames
# are this far apart, and none is drawn just before the last.
_FRAME_SECONDS = 0.75
_NEARLY_DONE = 0.2
_CHANGED_MID_RUN = "settings changed during the run (press Run for a reproducible result)"


class ReconstructionTask:
    """Run, Live and Auto-tune: keeps the current run up to date with the inputs and settings."""

    changed = Signal()

    def __init__(self, state: WorkspaceState) -> None:
        self._state = state
        self.live = True
        self.trials = 50
        self.hidden_by: set[object] = set()
        """Whatever hides the current run. Unless this is empty, new inputs start no run."""
        self.tuning: Tuning | None = None
        """The search that is running, or that chose the present settings."""
        self._again = False
        self._selection: Selection | None = None
        self._solving: Selection | None = None
        state.inputs.changed.connect(self._inputs_changed)
        state.method.changed.connect(self._method_changed)
        state.jobs.ended.connect(self._ended)

    def run(self, recalibrate: bool = True) -> None:
        if ready := self._state.ready(partial(self.run, False), recalibrate):
            selection, settings = ready
            extent = selection.extent
            needs_overview = extent.is_crop and not self._state.runs.has_overview(extent)
            slow = forecast([settings], extent.shape)
            message = f"{slow} Only this region is quicker." if slow else "Starting…"
            work = partial(_reconstruct, selection, settings, needs_overview)
            self._solving = selection
            self._state.start(RECONSTRUCT, selection, work, self._receive, message)

    def tune(self) -> None:
        if ready := self._state.ready(self.tune, recalibrate=True):
            selection, settings = ready
            needs_overview = not self._state.runs.has_overview(selection.extent)
            self.tuning = None
            work = partial(_tune, selection, settings, self.trials, needs_overview)
            self._state.start(TUNE, selection, work, self._receive)

    def stop(self) -> None:
        """Stop the job, whatever its kind, and start nothing after it."""
        self._again = False
        self._state.jobs.stop()

    def keep(self) -> None:
        runs = self._state.runs
        if runs.current is not None and runs.can_keep(runs.current):
            self._state.jobs.show_message(
                f"“{runs.keep(runs.current).name}” is now a hidden layer."
            )

    def discard(self) -> None:
        """Discard the current run, with its job and its status message."""
        jobs = self._state.jobs
        self._again = False
        if jobs.doing(RECONSTRUCT, TUNE) or not jobs.busy:
            jobs.abandon()
        self._state.runs.show(None)

    @property
    def _follows(self) -> bool:
        return self.live and self._state.runs.current is not None

    def _receive(self, value: Any) -> None:
        if isinstance(value, Run):
            self._state.runs.show(value)
            self._relocate()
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
        jobs = self._state.jobs
        selection = self._state.inputs.selection
        before = self._selection
        self._selection = selection
        self._relocate()
        current = self._state.runs.current
        if selection and before and selection.has_same_voxels(before):
            has_nothing_to_follow = not current or current.is_recording or self.hidden_by
            is_playing = has_nothing_to_follow and not jobs.busy
            if selection.time == before.time or is_playing:
                return  # only a size has changed, or the time slider has moved over a recording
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

    def _relocate(self) -> None:
        if (selection := self._state.inputs.selection) is not None:
            depth_range = selection.timeline.microscope.depth_range
            self._state.runs.relocate(selection.extent, depth_range, selection.size_findings)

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
            again = again and not self._state.inputs.needs_calibration
        self._again = False
        if again and not job.abandoned and not (job.kind == COMPARE and self.hidden_by):
            self.run(recalibrate=False)


class Overview(NamedTuple):
    """A rough whole volume, to show around a region."""

    run: Run


def _reconstruct(selection: Selection, settings: Settings, needs_overview: bool, job: Job) -> str:
    return _LiveRun(selection, settings, job).run(needs_overview)


class _LiveRun:
    """Iterates every channel, reports runs, and applies new settings between iterations."""

    def __init__(self, selection: Selection, settings: Settings, job: Job) -> None:
        self._selection = selection
        self._settings = settings
        self._job = job
        self._numbers = range(len(selection.shots.by_channel()))
        self._truth = selection.measure(job, settings)[1]
        fetch_weights(job, settings)
        self._solvers = self._earlier_solvers() or list(map(self._new_solver, self._numbers))
        self._own = self._solvers[selection.channel]
        self._first = 0
        self._due = 0.0
        self._shown = 0

    def run(self, needs_overview: bool) -> str:
        job = self._job
        own = self._own
        if needs_overview:
            job.report(_rough_overview(self._selection, self._settings, job))
        try:
            while True:
                job.checkpoint()
                self._update()
                if self._is_done:
                    break
                began = time.monotonic()
                for solver in self._solvers:
                    if not solver.done:
                        solver.step()
                now = time.monotonic()
                last = self._first + (own.settings.max_iter or 0)
                is_nearly_done = (last - len(own.history)) * (now - began) <= _NEARLY_DONE
                if job.paused or (now >= self._due and not is_nearly_done):
                    self._show()
        finally:
            # After an error, or if new settings have had no effect yet, the last frame stays.
            is_new = self._first < len(own.history) and self._shown < self._steps
            if is_new and (job.cancelled or self._is_done):
                self._show()
        if all(solver.can_refilter for solver in self._solvers):
            self._selection.cache["solvers"] = self._selection.extent, self._settings, self._solvers
        said = self._couple() if self._settings.temporal else own.result().summary()
        return f"{self._selection.source}: {said}" if self._selection.source else said

    @property
    def _is_done(self) -> bool:
        return all(solver.done for solver in self._solvers)

    @property
    def _steps(self) -> int:
        return sum(len(solver.history) for solver in self._solvers)

    def _new_solver(self, channel: int) -> "LiveSolver":
        from cslsm.solver.live import LiveSolver

        measurement, truth = self._selection.measure(self._job, self._settings, channel)
        return LiveSolver(measurement, self._settings, truth, self._job.checkpoint)

    def _earlier_solvers(self) -> "list[LiveSolver] | None":
        """Return the solvers of the last run, if only the filter of its result has changed."""
        extent, old, solvers = self._selection.cache.pop("solvers", (None, None, None))
        new = self._settings
        if extent != self._selection.extent or old.replace(lam=new.lam, gamma=new.gamma) != new:
            return None
        for solver in solvers:
            solver.refilter(new, self._job.checkpoint)
        return list(solvers)

    def _update(self) -> None:
        if (changed := self._job.exchange_settings()) and changed != self._settings:
            fetch_weights(self._job, changed)
            for solver in self._solvers:
                solver.update(**dict(changed))
            if changed.replace(temporal=self._settings.temporal) != self._settings:
                self._first = len(self._own.history)
                self._due = 0
            self._settings = changed

    def _run_of(self, results: "list[Result]") -> Run:
        from cslsm.io.results import notes_of

        selection = self._selection
        true = self._truth.volume if self._truth else None
        caveat = "" if all(result.reproducible for result in results) else _CHANGED_MID_RUN
        if self._settings.slice_timing:
            caveat = caveat or "without slice timing correction, which Reconstruct all applies"
            results = [replace(r, settings=r.settings.replace(slice_timing=False)) for r in results]
        channels = tuple(
            RunChannel(stack.channel, result.volume, result.settings, stack.origin)
            for stack, result in zip(selection.shots.channels, results, strict=False)
        )
        run = Run.of(results[selection.channel], selection.extent, true, caveat)
        notes = notes_of(dict(zip(selection.shots.by_channel(), results, strict=True)))
        return replace(run, channels=channels, channel=selection.channel, notes=notes)

    def _couple(self) -> str:
        from cslsm.timelapse.coupling import with_neighbours

        job = self._job
        settings = self._settings
        job.report_latest(Status("Solving the neighbouring volumes…"))
        results = []
        for channel, solver in enumerate(self._solvers):
            near = self._selection.measure(job, settings, channel)[0]
            results.append(with_neighbours(near, solver, settings.temporal, job.checkpoint))
        run = self._run_of(results)
        alone = self._run_of([s.result() for s in self._solvers])
        job.report_latest(replace(run, requested=settings, uncoupled=alone).prepared())
        message = f"Used {len(near.neighbours)} neighbouring volumes."
        if self._truth is None:
            return message
        before, after = (self._truth.psnr(each.volume) for each in (alone, run))
        return f"{message} PSNR {after:.2f} dB, and {before:.2f} dB without them."

    def _show(self) -> None:
        run = self._run_of([solver.preview() for solver in self._solvers])
        count = len(self._own.history)
        if not self._is_done and not self._first:
            run = replace(run, caveat=f"unfinished at iteration {count}")
        self._job.report_latest(
            replace(run, requested=self._settings.replace(temporal=0)).prepared()
        )
        total = self._own.settings.max_iter or 0
        self._job.report_latest(Status(f"Iteration {count}…", count - self._first, total))
        self._shown = self._steps
        self._due = time.monotonic() + _FRAME_SECONDS


def _tune(
    selection: Selection, settings: Settings, trials: int, needs_overview: bool, job: Job
) -> None:
    """Search, reporting the `Tuning` so far and the run of each new best."""
    from cslsm.analysis.tuning.search import Search

    measurement, truth = selection.measure(job, settings)
    fetch_weights(job, settings)
    whole = selection.region == Region()
    search = Search(measurement, settings, truth, 0, job.checkpoint, crop=whole)
    extent = selection.extent_of(selection.region, search.region)
    shown = None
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
