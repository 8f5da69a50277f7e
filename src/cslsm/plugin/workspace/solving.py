"""The tasks behind Run and Auto-tune. The solver is imported in them, not at start-up."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from cslsm.acquisition.timing import Region
from cslsm.plugin.workspace.jobs import Job, Status
from cslsm.plugin.workspace.runs import Run
from cslsm.plugin.workspace.selection import Selection, fetch_weights
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.solver.result import Result

# Where OpenGL runs in software, drawing a frame takes the solver's cores for 0.1 s. So frames
# are this far apart, and none is drawn just before the last.
_FRAME_SECONDS, _NEARLY_DONE = 0.75, 0.2
_CHANGED_MID_RUN = "settings changed during the run (press Run for a reproducible result)"


class Surroundings(NamedTuple):
    """A rough whole volume, to show around a preview."""

    run: Run


def reconstruct(selection: Selection, settings: Settings, surround: bool, job: Job) -> str:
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


def tune(selection: Selection, settings: Settings, trials: int, surround: bool, job: Job) -> None:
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
