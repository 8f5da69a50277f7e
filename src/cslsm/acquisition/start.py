"""The first estimate of a volume."""

import numpy as np
from scipy import ndimage

from cslsm._types import Floats

# Below this much open mask near a pixel, the narrow blur has seen nothing and the wide one counts.
_UNSEEN = 0.01


def local_mean(shots: Floats, coverage: Floats) -> Floats:
    """Return the mean slice of each shot, (N, Y, X): the blurred shot over its blurred coverage.

    `coverage` is the sum of the masks, (1, Y, X) or (N, Y, X), and zero at pixels to ignore.
    """
    light, weight = _blur(shots * (coverage > 0), 1), _blur(coverage, 1)
    if weight.min() > _UNSEEN:
        return light / weight
    wide = _blur(light, 4) / np.maximum(_blur(weight, 4), np.float32(1e-6))
    return np.asarray((light + _UNSEEN * wide) / (weight + _UNSEEN), np.float32)


def _blur(frames: Floats, sigma: float) -> Floats:
    blurred: Floats = ndimage.gaussian_filter(frames, (0, sigma, sigma), truncate=3)
    return blurred
