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

# Where OpenGL runs in software, drawing a picture takes the solver's cores for 0.1 s. So pictures
# come this far apart, and none comes just before the last.
_FRAME_SECONDS, _NEARLY_DONE = 0.75, 0.2


def reconstruct(
    job: Job, dock: "ReconstructWidget", selection: Selection, settings: Settings
) -> None:
    """Iterate until done, taking up changes of the settings between iterations."""
    from cslsm.solver.admm import ADMM

    measurement, truth = selection.measure()
    job.post(dock.show_calibration, selection.acquisition().calibration)
    dock.fetch_weights(job, settings)
    solver = ADMM(measurement, settings, truth, job.checkpoint)
    shown, first, due = 0, 0, 0.0

    def show() -> None:
        nonlocal shown, due
        result = solver.result()
        frame = Frame.of(result, selection.geometry, selection.source)
        job.post_latest(dock.show_frame, frame, selection)
        message = result.summary() if solver.done else f"Iteration {len(result.history)}…"
        job.post_latest(
            dock.show_progress, len(result.history) - first, result.settings.max_iter, message
        )
        shown, due = len(result.history), time.monotonic() + _FRAME_SECONDS

    try:
        while True:
            job.checkpoint()
            if changed := job.exchange():
                dock.fetch_weights(job, changed)
                solver.update(**dict(changed))
                first, due = len(solver.history), 0
            if solver.done:
                return
            last = first + (solver.settings.max_iter or 0)
            began = time.monotonic()
            solver.step()
            now, steps_left = time.monotonic(), last - len(solver.history)
            if job.paused or (now >= due and steps_left * (now - began) > _NEARLY_DONE):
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
    job.post(dock.show_calibration, selection.acquisition().calibration)
    dock.fetch_weights(job, settings)
    search = Search(
        measurement, settings, truth, 0, job.checkpoint, crop=selection.region == Region()
    )
    shown = None
    for done, result in enumerate(search.run(trials), 1):
        best = search.best()
        is_new_best = search.trials[-1].settings == best.settings and best.settings != shown
        if result is not None and is_new_best:
            frame = Frame.of(result, selection.geometry.cropped(search.region), selection.source)
            job.post_latest(dock.show_frame, frame, selection)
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
    from cslsm.plugin.files import result_layers
    from cslsm.timelapse.run import Recording

    acquisition = selection.acquisition()
    job.post(dock.show_calibration, acquisition.calibration)
    dock.fetch_weights(job, settings)
    settings = with_dark_frame(settings)
    processes = workers if workers > 1 else None  # one worker is this very process
    recording = Recording(
        acquisition,
        selection.masks,
        settings,
        times,
        output,
        workers=processes,
        checkpoint=job.checkpoint,
    )
    job.post(dock.recording.show_layers, result_layers(output, selection.whole))
    began, before = time.monotonic(), recording.finished
    for _ in recording.run():
        done, total = recording.finished, len(times)
        left = (time.monotonic() - began) / (done - before) * (total - done)
        message = f"Volume {done} of {total}, about {_duration(left)} left."
        job.post_latest(dock.recording.refresh_layers)
        job.post_latest(dock.show_progress, done, total, message)
    job.post(dock.status.say, f"All {len(times)} volumes are in {output}.")


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
