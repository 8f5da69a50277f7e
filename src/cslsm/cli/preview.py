"""`cslsm preview`."""

import tempfile
from pathlib import Path

from cslsm._errors import plural
from cslsm.cli.options import NO_FLAGS, Flags, Output, Overwrite, settings_from
from cslsm.cli.reconstruct import parse_times
from cslsm.cli.terminal import progress_bar


def preview(
    shots: str,
    masks: str,
    /,
    *,
    output: Output,
    times: str | None = None,
    fps: float = 25,
    overwrite: Overwrite = False,
    flags: Flags = NO_FLAGS,
) -> None:
    """
    Parameters
    ----------
    shots
        A file or folder, as for `reconstruct`.
    masks
        The R masks, likewise.
    output
        Ends in .mp4 or .gif for a movie of the MIP, or in .ome.tif, .tif or .ome.zarr.
    times
        The time points, as FIRST:END with END left out, such as 0:500.
    fps
        A movie's frames (time points) per second.
    """
    from cslsm.analysis.plotting.movie import movie_frames
    from cslsm.cli.inputs import open_channels
    from cslsm.io.atomic import check_apart
    from cslsm.io.movies import check_movie, is_movie, open_series, write_movie
    from cslsm.io.results import check_output
    from cslsm.io.stacks import read_channels
    from cslsm.timelapse.preview import write_preview
    from cslsm.timelapse.requirements import checked_times

    settings = settings_from(flags)
    check_apart(output, shots, masks, settings.dark)
    as_movie = is_movie(output)
    if as_movie:
        check_movie(output, fps, overwrite)
    else:
        check_output(output, overwrite)
    channels = open_channels(read_channels(shots), masks, settings, as_recording=True)
    count = channels[0].acquisition.timeline.count
    chosen = checked_times(parse_times(times, count), count)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "projections.ome.tif") if as_movie else output
        with progress_bar("Preview") as report:
            write_preview(path, channels, chosen, overwrite, report, projected=as_movie)
        if as_movie:
            with progress_bar("Drawing") as report:
                frames = movie_frames(open_series(path), None, report)
                write_movie(output, frames, fps, overwrite=overwrite)
    print(f"Wrote a preview of {plural(len(chosen), 'time point')} to {output}")
