"""Counting nuclei with a plain blob detector."""

import numpy as np
from scipy import ndimage, optimize, spatial
from skimage.feature import peak_local_max

THRESHOLD = 0.03


def response(volume):
    return ndimage.gaussian_filter(volume, 1.2) - ndimage.gaussian_filter(volume, 2.4)


def detect(volume):
    """A plain blob detector: peaks of a difference of Gaussians, above one fixed threshold."""
    return peak_local_max(response(volume), 2, THRESHOLD, exclude_border=False)


def count(volume, centres):
    """Return how many nuclei lie in `volume`, and the % of them found, missed and invented.

    A blob within 3 voxels of a centre finds it. Two voxels at each face are not judged.
    """
    blobs = detect(volume)
    distance = spatial.distance.cdist(centres, blobs)
    pairs = np.transpose(optimize.linear_sum_assignment(np.minimum(distance, 9)))
    pairs = pairs[distance[tuple(pairs.T)] <= 3]
    counted, spurious = (
        ((p >= 2) & (p <= np.subtract(volume.shape, 3))).all(1) for p in (centres, blobs)
    )
    spurious[pairs[:, 1]] = False
    found, total = counted[pairs[:, 0]].sum(), counted.sum()
    return total, *(f"{100 * n / total:.1f}" for n in (found, total - found, spurious.sum()))
