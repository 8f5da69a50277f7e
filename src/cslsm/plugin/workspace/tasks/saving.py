"""Files from the workspace: volumes, movies, reports and settings."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cslsm._errors import InputError
from cslsm.acquisition.spacing import ASSUMED_VOXELS
from cslsm.io.provenance import pixels_per_voxel, recorded_findings, volumes_per_step
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.plugin.workspace.state.jobs import Job, JobRunner, Status
from cslsm.plugin.workspace.state.runs import Run
from cslsm.plugin.workspace.state.shared import WorkspaceState
from cslsm.solver.settings import Settings

_FPS = 10


def write_run(run: Run, geometry: Geometry, path: Path, overwrite: bool) -> None:
    """Write a run with the voxel size and offset of `geometry`, which its layer now has."""
    from cslsm.io.movies import require_finished
    from cslsm.io.results import write_volume
    from cslsm.io.store import Store
    from cslsm.timelapse.channels import shared_settings

    if run.path is not None and run.path.is_dir():
        require_finished(Store(run.path))
    unbinned = geometry.binned(1 / pixels_per_voxel(run.settings, run.notes))
    unbinned = unbinned.slowed(1 / volumes_per_step(run.notes))
    sizes: dict[str, Any] = (
        unbinned.sizes if run.is_recording else {"voxel_size": unbinned.voxel_size}
    )
    notes = dict(run.notes)
    if geometry.voxel_size != run.extent.geometry.voxel_size:  # it was set on the layer by hand
        sizes["depth_range"] = None
        notes["findings"] = recorded_findings(f for f in run.findings if f.code != ASSUMED_VOXELS)
    data = _sliceable(run.volume)
    channels = {}
    if run.channels and run.volume is run.channels[run.channel].volume:  # not changed in napari
        channels = {each.name: each.settings.replace(**sizes) for each in run.channels}
        data = np.stack([_sliceable(each.volume) for each in run.channels], axis=data.ndim - 3)
    write_volume(
        path,
        data,
        shared_settings([*channels.values()] or [run.settings.replace(**sizes)]),
        overwrite=overwrite,
        channels=channels,
        source=(run.extent.source if channels else run.source) or None,
        offset=geometry.offset,
        time=run.extent.time,
        **notes,
    )


def _sliceable(volume: Any) -> Any:
    """Return a preview as an array that stays lazy when it is sliced or stacked."""
    return volume.as_dask() if hasattr(volume, "as_dask") else volume


def save_run(jobs: JobRunner, run: Run, geometry: Geometry, path: Path, overwrite: bool) -> None:
    def work(job: Job) -> str:
        write_run(run, geometry, path, overwrite)
        return f"Saved {path.name}: {run.describe()}."

    jobs.start("save", work, message="Saving…")


def save_movie(
    jobs: JobRunner,
    source: str,
    geometry: Geometry,
    depth: int | None,
    limits: list[tuple[float, float]],
    path: Path,
    overwrite: bool,
) -> None:
    """Write the MIP of a saved recording, or its slice `depth`, as MP4 or GIF.

    Each channel has its own `limits`.
    """

    def work(job: Job) -> str:
        from cslsm.analysis.plotting.movie import movie_frames
        from cslsm.io.movies import open_series, write_movie

        def progress(done: int, total: int) -> None:
            job.checkpoint()
            job.report_latest(Status("Drawing…", done, total))

        size = geometry.voxel_size
        rate = geometry.rate
        series = open_series(source, depth)
        series = series._replace(pixel_size=size and size[1:], interval=rate and 1 / rate)
        write_movie(path, movie_frames(series, limits, progress), _FPS, overwrite=overwrite)
        shown = "the MIP" if depth is None else f"slice {depth}"
        return f"Saved {path.name}: {series.length} frames of {shown} of {Path(source).name}."

    jobs.start("movie", work, message="Drawing…")


def export_report(
    jobs: JobRunner,
    path: Path,
    overwrite: bool,
    rows: list[dict[str, Any]],
    figure: Callable[[], Any],
    source: str,
) -> None:
    """Write `rows` if `path` ends in .csv, and otherwise what `figure` draws, with their source."""

    def work(job: Job) -> str:
        from cslsm.io.exports import write_figure, write_table

        if path.suffix.lower() == ".csv":
            write_table(
                path,
                [row | {"source": row.get("source", source)} for row in rows],
                overwrite=overwrite,
            )
        else:
            (drawn := figure()).suptitle(source, fontsize=9, parse_math=False)
            write_figure(path, drawn, overwrite=overwrite)
        return f"Saved {path.name}."

    jobs.start("export", work, message="Exporting…")


def save_settings(state: WorkspaceState, path: Path, overwrite: bool) -> None:
    from cslsm.io import settings_files

    try:
        # The voxel size of these layers is left to the next data's own file.
        settings = Settings(**state.inputs.microscope, **state.method.chosen)
        settings_files.save_settings(settings, path, overwrite=overwrite)
        state.jobs.show_message(f"Saved {path.name}.")
    except (InputError, OSError) as error:
        state.jobs.fail(error)


def take_method(state: WorkspaceState, run: Run) -> bool:
    """Take a run's settings, without those of its microscope. Return whether that was allowed."""
    from cslsm.io.settings_files import check_trusted

    settings = run.requested or run.settings
    try:
        if run.path and settings.denoiser != state.method.fields["denoiser"]:
            check_trusted(settings, run.name)
        settings.resolved()
    except InputError as error:
        state.jobs.fail(error)
        return False
    state.method.load(settings)
    return True


def load_settings(state: WorkspaceState, source: Path | Run) -> None:
    """Take the settings of a file or a run. A file cannot load a denoiser of its own choice."""
    from cslsm.io.settings_files import check_trusted, read_settings
    from cslsm.timelapse.channels import shared_settings

    try:
        if isinstance(source, Run):
            settings = shared_settings([each.settings for each in source.composite])
        else:
            settings = read_settings(source)
        from_a_file = not isinstance(source, Run) or source.path is not None
        if from_a_file and settings.denoiser != state.method.fields["denoiser"]:
            check_trusted(settings, source.name)
        settings.resolved()
    except (InputError, OSError) as error:
        state.jobs.fail(error)
        return
    with state.method.changed.paused():  # so that no run starts with half of them
        state.method.load(settings)
        state.inputs.load_microscope(settings.microscope)
    if not state.jobs.busy:
        state.jobs.show_message(f"Loaded the settings of {source.name}.")
