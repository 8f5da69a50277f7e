"""`cslsm beats`."""

from typing import Annotated, Literal

from cyclopts import Parameter

from cslsm._types import no_checkpoint
from cslsm.cli.options import NO_FLAGS, Flags, Output, Overwrite, settings_from
from cslsm.cli.reconstruct import fill, parse_times
from cslsm.cli.terminal import progress_bar
from cslsm.cli.weights import fetch_weights


def beats(
    shots: str,
    masks: str,
    /,
    *,
    output: Output,
    average: Annotated[bool, Parameter(negative="")] = False,
    phases: int = 40,
    times: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    dtype: Literal["float32", "uint16"] = "float32",
    overwrite: Overwrite = False,
    flags: Flags = NO_FLAGS,
) -> None:
    """
    Parameters
    ----------
    output
        The folder for beats.csv and beats.png.
    average
        Also write beat.ome.zarr: one beat, averaged from all the regular ones. It is resumed.
    phases
        The volumes in the averaged beat.
    times
        The time points to use, as FIRST:END with END left out, such as 0:500.
    workers
        Share the averaging among this many processes.
    scheduler
        Share the averaging among the workers of the Dask scheduler at this address.
    dtype
        Of the averaged beat. uint16 takes a third of the space or less.
    """
    from cslsm.analysis.plotting.heartbeats import beats_figure
    from cslsm.cli.inputs import open_channels
    from cslsm.io.atomic import check_writable
    from cslsm.io.exports import holds_table, write_figure, write_table
    from cslsm.io.stacks import read_channels, source_name
    from cslsm.timelapse.heartbeats.average import AveragedBeat, check_average
    from cslsm.timelapse.heartbeats.rhythm import beats_of

    # With --average, an earlier run's table may stay if it is of these very beats.
    table = check_writable(output / "beats.csv", overwrite or average)
    figure = check_writable(output / "beats.png", overwrite or average)
    store = output / "beat.ome.zarr"
    if average:
        check_average(store, phases)
    channels = open_channels(read_channels(shots), masks, settings_from(flags), as_recording=True)
    acquisition = channels[0].acquisition
    chosen = parse_times(times, acquisition.timeline.count)
    with progress_bar("Finding the beats") as report:
        found = beats_of(channels, chosen, no_checkpoint, report)
    print(found.summary())
    source = source_name(acquisition.shots, part=not channels[0].name) or shots
    rows = [row | {"source": source} for row in found.rows()]
    if overwrite or not (holds_table(table, rows) and figure.exists()):
        check_writable(figure, overwrite)
        write_table(table, rows, overwrite=overwrite)
        write_figure(figure, beats_figure(found, source), overwrite=overwrite)
        print(f"Wrote {table} and {figure}")
    if average:
        fetch_weights(channels[0].settings)
        how = {"workers": workers, "scheduler": scheduler, "dtype": dtype, "overwrite": overwrite}
        beat = AveragedBeat(channels, found, phases, store, **how)
        print(beat.describe())
        fill(beat, on_cpu=not scheduler)
        print(f"Wrote {store}")
