"""When each slice of a result was taken, as its record holds that under "slice_times".

Times are counted in volumes. Those in the record begin anew with each volume's own sweep. They
repeat with the scan, so "cycle" has a row for one sweep, or for two in a two-way scan. "ends" has
the time points that slice timing correction could not treat like the others.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cslsm._errors import InputError
from cslsm.acquisition.slice_timing import INSTANT, corrected_times
from cslsm.acquisition.timing import Timeline

_DECIMALS = 5


def of_volume(times: np.ndarray) -> dict[str, Any]:
    """Return the record's entry for a single volume, whose slices were taken at these `times`."""
    return {"cycle": _plain([times])}


def of_recording(timeline: Timeline) -> dict[str, Any]:
    """Return the record's entry for a recording, after any slice timing correction."""
    if not timeline.microscope.slice_timing:
        sweeps = range(timeline.waveform.sweeps_per_cycle)
        return {"cycle": _plain([timeline.slice_times(sweep) for sweep in sweeps])}
    ends = {str(time): _plain(corrected_times(timeline, time)) for time in (0, timeline.count - 1)}
    return {"cycle": [[INSTANT] * timeline.depth], "ends": ends}


def recorded_times(record: Mapping[str, Any] | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return the times of the slices of a result, (T, Z) or (Z,), from time point 0 on.

    There are none if the record has none, or if they are not for a result of this `shape`.
    """
    if not record or "slice_times" not in record:
        return None
    try:
        cycle = np.array(record["slice_times"]["cycle"], float)
        if cycle.shape[1] != shape[-1]:
            return None
        first = int(record.get("first_time_point", 0))
        points = first + np.arange(shape[0] if len(shape) > 1 else 1)
        times = cycle[points % len(cycle)]
        for point, row in record["slice_times"].get("ends", {}).items():
            times[points == int(point)] = row
    except (IndexError, KeyError, TypeError, ValueError, OverflowError):
        raise InputError("The times of this result's slices are damaged.") from None
    return np.reshape(points[:, None] + times, shape)


def _plain(times: Any) -> list[Any]:
    return np.round(times, _DECIMALS).tolist()
