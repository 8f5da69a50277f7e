"""What a recording's job is refused for, before anything is written."""

from pathlib import Path

from cslsm._errors import InputError
from cslsm.acquisition.timing import Timeline, require_volumes
from cslsm.calibration.acquisition import solved_box
from cslsm.calibration.scan.reconcile import NO_TIMING
from cslsm.denoisers.registry import load_denoiser
from cslsm.solver.resolve import weights_in_use
from cslsm.solver.settings import Settings
from cslsm.timelapse.channels import Channel
from cslsm.timelapse.tasks import reach_of


def require_sweeps(channels: list[Channel]) -> list[Channel]:
    """Refuse shots in which `auto` found no recording."""
    _, acquisition, _, settings = channels[0]
    if acquisition.timeline.count == 1 and settings.estimates("period") and not settings.period:
        raise InputError(f"No sweeps repeat in the shots. {NO_TIMING}.")
    return channels


def check_store_name(output: Path) -> None:
    """Refuse an output that is not an OME-Zarr store."""
    if output.suffix.lower() != ".zarr":
        raise InputError(f"A recording is written as OME-Zarr, so {output} must end in .ome.zarr.")


def checked_times(times: range | None, count: int) -> range:
    """Return the time points that were asked for, of a recording that has `count`."""
    times = range(count) if times is None else times
    if not times or times.step != 1 or times[0] < 0 or times[-1] >= count:
        raise InputError(
            f"The time points {times.start}:{times.stop} must be a range within the recording's "
            f"0:{count}, in steps of 1."
        )
    return times


def check_can_run(
    timeline: Timeline,
    shape: tuple[int, ...],
    settings: Settings,
    workers: int | None,
    scheduler: str | None,
) -> str:
    """Refuse a job that lacks memory, weights or a cluster. Return this process's device.

    `shape` is that of the shots.
    """
    if (workers is not None and workers < 1) or (workers and scheduler):
        raise InputError("Give either a number of workers, at least 1, or a scheduler.")
    volume = timeline.volume_shape(shape)
    block = timeline.shots_of(timeline.block(0, shape[-2] * shape[-1]))
    depth = max(len(block) * timeline.ratio, volume[0])
    stream = depth, *map(len, solved_box(timeline, shape))
    advice = "Use fewer workers." if workers else "Take a part (--crop), or bin (--binning 2)."
    require_volumes(0 if scheduler else workers or 1, stream, advice)
    if reach := reach_of(settings):  # each worker holds a window of results beside its own work
        shares = (workers or 1) * (2 + reach // 4)
        require_volumes(shares, volume, "Use fewer workers, or a lower `temporal`.")
    # This process must not take a share of a card that its workers need.
    device = "cpu" if workers or scheduler else settings.device
    denoiser = load_denoiser(settings.denoiser, weights_in_use(settings), device)
    if scheduler:
        from cslsm.timelapse.cluster import check_scheduler

        check_scheduler(scheduler)
    return denoiser.device
