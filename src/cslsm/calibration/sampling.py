"""The bounded sample of a recording from which the instrument is estimated."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslsm._arrays import sample
from cslsm._types import Floats
from cslsm.acquisition.timing import Timeline
from cslsm.calibration.frames import read_frames
from cslsm.calibration.screening import Screening

_VOLUMES = 4  # spread over the recording
_SLICES = 150  # in place of a volume whose length is still unknown
_DEEPEST = 720  # slices of one stack: more are sampled like a recording
_CHECKED_PIXELS = 250_000  # for the checks that need few shots, to bound their time


class Sample(NamedTuple):
    """A few runs of consecutive frames that have no fault."""

    raw: Floats
    first_run: slice
    """The frames of `raw` that make the first run."""
    unstamped: NDArray[np.bool_]
    """(Y, X): the pixels that hold no counter or clock."""

    @property
    def few(self) -> slice:
        """Selects a few of the frames, from all the runs."""
        return slice(None, None, max(1, self.raw.size // _CHECKED_PIXELS))


def sample_of(file: Any, timeline: Timeline, screening: Screening) -> Sample:
    """Read the sample. Stamped pixels are given an ordinary value."""
    planned = [timeline.frames(run) for run in _runs(timeline)]
    runs = [frames[frames >= 0] for frames in map(screening.sound, planned)]
    runs = [run for run in runs if len(run)]
    if screening.not_finite and (timeline.count == 1 or not runs):
        read_frames(file, np.array([min(screening.not_finite)]))  # its error names the NaN
    runs = runs or [frames[frames >= 0] for frames in planned if (frames >= 0).any()]
    raw = np.concatenate([read_frames(file, run) for run in runs])
    unstamped = np.ones(raw.shape[1:], bool)
    if screening.stamp is not None:
        raw = np.where(screening.stamp, np.median(sample(raw, 20_000)), raw)
        unstamped = ~screening.stamp
    return Sample(raw, slice(len(runs[0])), unstamped)


def _runs(timeline: Timeline) -> list[range]:
    """Return the shots of each run."""
    if timeline.count == 1 and timeline.depth > _DEEPEST:
        length = max(_SLICES // timeline.ratio, 3)
        firsts = np.linspace(0, timeline.shots - length, _VOLUMES).astype(int).tolist()
        return [range(first, first + length) for first in firsts]
    times = np.unique(np.linspace(0, timeline.count - 1, _VOLUMES).astype(int))
    return [timeline.window(time)[0] for time in times]
