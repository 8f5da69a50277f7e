"""Slice timing correction: bringing every depth of a volume to the middle of its sweep.

Each depth is a time series, sampled once in every sweep. In a two-way scan the samples near the top
and the bottom come in close pairs, where a polynomial of higher order would amplify the noise.
"""

from collections.abc import Mapping

import numpy as np

from cslsm._types import Floats
from cslsm.acquisition.timing import Timeline

INSTANT = 0.5
"""The moment that a corrected volume shows, in sweeps from the start of its own."""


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


def at_one_instant(volumes: Mapping[int, Floats], timeline: Timeline, time: int) -> Floats:
    """Return volume `time` corrected, from the `volumes` of that time point and its neighbours."""
    own = volumes[time]
    corrected = own.copy()
    for other, shares in neighbour_shares(timeline, time).items():
        corrected += shares[:, None, None] * (volumes[other] - own)
    return corrected
