"""Weighted sums of slices, with which a sweep is resampled in depth."""

import numpy as np

from cslsm._jit import kernel
from cslsm._types import Floats


def mix_slices(weights: Floats, slices: Floats) -> Floats:
    """Return weights @ slices. BLAS would give last bits that depend on its threads."""
    mixed = np.zeros((len(weights), *slices.shape[1:]), np.float32)
    _mix(weights, np.ascontiguousarray(slices, np.float32), mixed)
    return mixed


@kernel
def _mix(weights: Floats, slices: Floats, mixed: Floats) -> None:
    for y, z in np.ndindex(mixed.shape[1], len(mixed)):
        out = mixed[z, y]
        for n in range(len(slices)):
            weight = weights[z, n]
            row = slices[n, y]
            for x in range(len(out) if weight else 0):
                out[x] += weight * row[x]
