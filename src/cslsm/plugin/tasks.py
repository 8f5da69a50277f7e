"""What the Reconstruct dock does in its worker. The solver is imported there, not at start-up."""

import time
from pathlib import Path
from typing import TYPE_CHECKING

from cslsm.acquisition.layout import Region
from cslsm.plugin.jobs import Job
from cslsm.plugin.layers import Frame
from cslsm.plugin.selection import Selection
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.plugin.reconstruct import ReconstructWidget

# Between pictures. Where OpenGL runs in software, drawing one takes the solver's cores for 0.1 s.
_FRAME_SECONDS = 0.75


def reconstruct(
    job: Job, dock: "ReconstructWidget", selection: Selection, settings: Settings
) -> None:
    """Iterate until done, taking up changes of the settings between iterations."""
    from cslsm.solver.admm import solver_for

    measurement, truth = selection.measure()
    job.post(dock.show_calibration, measurement.calibration)
    fetch_weights(job, dock, settings)
    solver = solver_for(measurement, settings, truth, job.checkpoint)
    shown, due, first = 0, 0.0, 0

    def show() -> None:
        nonlocal shown, due
        result = solver.result()
        job.post_latest(
            dock.show_frame, Frame.of(result, selection.geometry, selection.source), selection
        )
        message = result.summary() if solver.done else f"Iteration {len(result.history)}…"
        job.post_latest(
            dock.show_progress, len(result.history) - first, result.settings.max_iter, message
        )
        shown, due = len(result.history), time.monotonic() + _FRAME_SECONDS

    try:
        while True:
            job.checkpoint()
            if changed := job.exchange():
                fetch_weights(job, dock, changed)
                solver.update(**dict(changed))
                due, first = 0, len(solver.history)
            if solver.done:
                return
            solver.step()
            if time.monotonic() >= due or job.paused:
                show()
    finally:
        # After an error, the last good picture stays.
        if (job.cancelled or solver.done) and shown < len(solver.history):
            show()


def tune(
    job: Job, dock: "ReconstructWidget", selection: Selection, settings: Settings, trials: int
) -> None:
    """Search, and show the best result so far."""
    from cslsm.analysis.tuning import Search

    measurement, truth = selection.measure()
    job.post(dock.show_calibration, measurement.calibration)
    fetch_weights(job, dock, settings)
    search = Search(
        measurement, settings, truth, 0, job.checkpoint, crop=selection.region == Region()
    )
    shown = None
    for done, result in enumerate(search.run(trials), 1):
        best = search.best()
        if (
            result is not None
            and best.settings != shown
            and search.trials[-1].settings == best.settings
        ):
            job.post_latest(
                dock.show_frame,
                Frame.of(result, selection.geometry.cropped(search.region), selection.source),
                selection,
            )
            shown = best.settings
        job.post_latest(dock.show_tuning, best)
        job.post_latest(dock.show_progress, done, trials, f"Trial {done} of {trials}…")


def reconstruct_all(
    job: Job,
    dock: "ReconstructWidget",
    selection: Selection,
    settings: Settings,
    output: Path,
    times: range,
    workers: int,
) -> None:
    """Fill a store with every time point, and tell the dock of each."""
    from cslsm.io.settings_files import with_dark_frame
    from cslsm.io.store import Store
    from cslsm.plugin.files import result_layers
    from cslsm.timelapse.run import Recording

    acquisition = selection.acquisition()
    job.post(dock.show_calibration, acquisition.calibration)
    fetch_weights(job, dock, settings)
    recording = Recording(
        acquisition,
        selection.masks,
        with_dark_frame(settings),
        times,
        output,
        False,
        job.checkpoint,
    )
    job.post(dock.recording.show_layers, result_layers(output, selection.whole))
    began, before = time.monotonic(), recording.finished
    for _ in recording.run(workers if workers > 1 else None):
        done, total = recording.finished, len(times)
        left = (time.monotonic() - began) / (done - before) * (total - done)
        job.post_latest(dock.recording.refresh_layers)
        job.post_latest(
            dock.show_progress,
            done,
            total,
            f"Volume {done} of {total}, about {_duration(left)} left.",
        )
    job.post(dock.status.say, f"All {Store(output).shape[0]} volumes are in {output}.")


def fetch_weights(job: Job, dock: "ReconstructWidget", settings: Settings) -> None:
    """Download published weights if they are needed, with progress and a way to stop."""
    if settings.resolved().weights != "published":
        return
    from cslsm.denoisers.weights import find_weights

    def report(done: int, total: int) -> None:
        job.checkpoint()
        job.post_latest(dock.show_progress, done >> 20, total >> 20, "Downloading weights, in MB…")

    find_weights(str(settings.denoiser), "published", report)


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
