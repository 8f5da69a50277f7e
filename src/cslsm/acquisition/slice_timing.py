"""Slice timing correction: bringing every depth of a volume to the middle of its sweep.

Each depth is a time series, sampled once in every sweep. In a two-way scan the samples near the top
and the bottom come in close pairs, where a polynomial of higher order would amplify the noise.
"""

from collections.abc import Mapping

import numpy as np

from cslsm._findings import Finding
from cslsm._types import Floats
from cslsm.acquisition.timing import Positions, Timeline

INSTANT = 0.5
"""The moment that a corrected volume shows, in sweeps from the start of its own."""
NO_NEIGHBOURS = Finding(
    "slice-timing",
    "The shots are a single volume, so slice timing correction has no neighbours to use.",
    changes={"slice_timing": False},
)
WHEN_TO_CORRECT = Finding(
    "two-way-timing",
    "In a two-way scan, a slice is taken at uneven intervals.",
    "To measure speeds, use slice timing correction",
    {"slice_timing": True},
    is_warning=False,
)


def neighbour_shares(timeline: Timeline, time: int) -> dict[int, Floats]:
    """Return the share of each neighbour in each slice of volume `time`, by linear interpolation.

    The first and the last volume lack a neighbour, and their slices there stay as they are.
    """
    own = timeline.slice_times(time)
    shares = {}
    for other in timeline.around(time, 1):
        if other != time:
            share = (INSTANT - own) / (other - time + timeline.slice_times(other) - own)
            shares[other] = np.maximum(share, 0).astype(np.float32)
    return shares


def corrected_times(timeline: Timeline, time: int) -> Positions:
    """Return the moment that each slice of a corrected volume shows: `INSTANT`, but at the ends."""
    own = timeline.slice_times(time)
    corrected = own.copy()
    for other, shares in neighbour_shares(timeline, time).items():
        corrected += shares * (other - time + timeline.slice_times(other) - own)
    return corrected


def at_one_instant(volumes: Mapping[int, Floats], timeline: Timeline, time: int) -> Floats:
    """Return volume `time` corrected, from the `volumes` of that time point and its neighbours."""
    own = volumes[time]
    corrected = own.copy()
    for other, shares in neighbour_shares(timeline, time).items():
        corrected += shares[:, None, None] * (volumes[other] - own)
    return corrected
