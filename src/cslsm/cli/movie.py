"""`cslsm movie`."""

from typing import Annotated

from cyclopts import Parameter

from cslsm._errors import InputError, plural
from cslsm.cli.options import Output, Overwrite
from cslsm.cli.terminal import progress_bar


def movie(
    result: str,
    /,
    *,
    output: Output,
    depth: Annotated[int | None, Parameter(name="--slice")] = None,
    fps: float = 10,
    limits: Annotated[tuple[float, float] | None, Parameter(negative_iterable="")] = None,
    overwrite: Overwrite = False,
) -> None:
    """
    Parameters
    ----------
    result
        A reconstructed recording, or any stack of (T, Z, Y, X). Channels are shown in colour.
    output
        Ends in .mp4 or .gif.
    depth
        Show this slice, counted from 0, in place of the maximum intensity projection.
    fps
        Frames (time points) per second.
    limits
        The intensities of black and white. By default, each channel has its own.
    """
    from cslsm.analysis.plotting.movie import movie_frames
    from cslsm.io.movies import check_movie, open_series, write_movie

    check_movie(output, fps, overwrite)
    if limits and not 0 < limits[1] - limits[0] < float("inf"):
        raise InputError("--limits takes black and then white, which must be the higher.")
    series = open_series(result, depth)
    with progress_bar("Drawing") as report:
        write_movie(output, movie_frames(series, limits, report), fps, overwrite=overwrite)
    print(f"Wrote {plural(series.length, 'frame')} to {output}")
