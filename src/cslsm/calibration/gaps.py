"""What a file's counter and timestamps say about lost frames.

A counter is proof. Timestamps are often the computer's, and late when it stalls, so they only
raise a suspicion, which the shots must confirm.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

_MOST_DROPPED = 1000  # at once; a longer gap is a pause, or a counter that wrapped
_COUNTING = 0.66  # the least share of the steps of a counter that are 1
_JITTER = 0.2  # of the frame time, beyond which timestamps show nothing
_CATCH_UP = (
    64,
    4,
)  # frames within which a stall is made up for: these, and so many for each late one


class FileGaps(NamedTuple):
    """Numbers are those of the file's frames."""

    dropped: tuple[int, ...] = ()
    """The frames before which one is missing, once for each."""
    repeated: tuple[int, ...] = ()
    suspected: Mapping[int, int] = {}
    """How many frames the timestamps suggest are missing before a frame."""


def is_counter(steps: np.ndarray) -> bool:
    """Say whether some steps from frame to frame are those of a counter."""
    return bool(len(steps) > 1 and np.mean(steps == 1) > _COUNTING)


def gaps_in_counter(steps: np.ndarray, per_volume: int | None) -> FileGaps:
    """Return the gaps that the steps of a counter show. A pause after each volume is none."""
    late = np.flatnonzero((steps > 1) & (steps <= _MOST_DROPPED)) + 1
    late = np.setdiff1d(late, _pauses(late, len(steps) + 1, per_volume))
    dropped = np.repeat(late, steps[late - 1] - 1)
    repeated = np.flatnonzero(steps == 0) + 1
    return FileGaps(tuple(dropped.tolist()), tuple(repeated.tolist()))


def gaps_in_times(times: np.ndarray | None, per_volume: int | None) -> FileGaps:
    """Return the gaps after which all timestamps stay late. After a stall, they catch up."""
    if times is None or len(times) < 4 or not np.isfinite(times).all():
        return FileGaps()
    intervals = np.diff(times)
    usual = float(np.median(intervals))
    if intervals.min() < 0 or usual <= 0 or np.median(np.abs(intervals / usual - 1)) > _JITTER:
        return FileGaps()
    delays = np.asarray(times) / usual - np.arange(len(times))
    late = np.flatnonzero(intervals > 1.5 * usual) + 1
    suspected = {}
    for frame in np.setdiff1d(late, _pauses(late, len(times), per_volume)).tolist():
        jump = delays[frame] - delays[frame - 1]
        reach = round(_CATCH_UP[0] + _CATCH_UP[1] * jump)
        lasting = round(delays[frame : frame + reach].min() - delays[frame - 1])
        if 0 < lasting <= _MOST_DROPPED:
            suspected[frame] = lasting
    return FileGaps(suspected=suspected)


def _pauses(late: np.ndarray, count: int, per_volume: int | None) -> np.ndarray:
    """Return the first frames of the volumes, if every one of those is `late`."""
    if per_volume is None and len(late) > 1 and count % late[0] == 0:
        per_volume = int(late[0])
    firsts = np.arange(per_volume or count, count, per_volume or count)
    return firsts if np.isin(firsts, late).all() else firsts[:0]
