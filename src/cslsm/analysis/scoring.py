"""Scoring a trial without a truth, and choosing the part of a volume to score it on."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from cslsm._types import Floats
from cslsm.acquisition.layout import Region
from cslsm.acquisition.measurement import Measurement

_HELD_OUT = 0.08
_HELD_OUT_WEIGHT = 0.3  # of 0.1, 0.3, 1 and 3, the best on generated specimens


class BlindScore:
    """Estimates each slice's squared error, for a result that did not see some of the pixels.

    The first term is the error in predicting those pixels. It assumes nothing about the specimen,
    but it mostly sees the error that a shot's slices share, which a measured pixel corrects, and it
    is blind to noise that is fitted where pixels were seen. So it favours too little γ and λ.

    The second term is the distance to a `pilot` reconstruction by the volumetric prior, from all
    pixels. If the pilot is the mean of the volumes that fit the shots, this distance is the
    expected error plus a constant, and it has neither bias.
    """

    def __init__(self, measurement: Measurement, pilot: Floats, seed: int) -> None:
        model = measurement.model
        hidden = model.valid & (np.random.default_rng(seed).random(model.valid.shape) < _HELD_OUT)
        self.seen = replace(
            measurement,
            shots=measurement.shots * ~hidden,
            model=replace(model, valid=model.valid & ~hidden),
        )
        """The measurement that trials are given."""
        self._whole, self._pilot = measurement, pilot
        coverage = model.masks.sum(axis=0)
        # Dividing by the open masks gives a voxel's error, and favours pixels that mix few slices.
        counted = hidden & (coverage > 0.5)
        count = np.maximum(counted.sum(axis=(1, 2), keepdims=True), 1)
        self._weights = counted / np.maximum(coverage, 1) ** 2 * coverage.mean() / count
        shots = np.rint(measurement.positions).astype(int) // len(model.masks)
        self._shot_of_slice = np.clip(shots, 0, len(hidden) - 1)

    def errors(self, slices: Floats, volume: Floats) -> np.ndarray:
        """Return the estimate for each slice of `volume`, which was arranged from `slices`."""
        unit = self._whole.scale
        residual = (self._whole.shots - self._whole.model.forward(slices)) / unit
        unseen = (self._weights * residual**2).sum(axis=(1, 2))
        distance = (((volume - self._pilot) / unit) ** 2).mean(axis=(1, 2))
        return np.asarray(distance + _HELD_OUT_WEIGHT * unseen[self._shot_of_slice])


def informative_region(measurement: Measurement, voxels: float) -> Region:
    """Return a block of about `voxels` in which the specimen has plenty of detail."""
    (depth, rows, columns), ratio = measurement.shape, len(measurement.model.masks)
    if depth * rows * columns <= 1.2 * voxels:
        return Region()
    slices = min(depth, ratio * max(2, 30 // ratio))
    height = min(rows, max(32, round(math.sqrt(voxels / slices))))
    width = min(columns, max(32, round(voxels / slices / height)))

    # The square root keeps one bright object from outweighing a field of ordinary ones.
    coverage = ndimage.uniform_filter(measurement.model.masks.sum(axis=0), 4)[::2, ::2]
    means = ndimage.uniform_filter(measurement.shots, (1, 4, 4))[:, ::2, ::2] / np.maximum(
        coverage, 0.5
    )
    detail = np.sqrt(np.abs(means - ndimage.uniform_filter(means, (1, 5, 5))))
    window = max(1, slices // ratio), max(1, height // 2), max(1, width // 2)
    total = ndimage.uniform_filter(detail, window, mode="constant")
    shot, y, x = np.unravel_index(total.argmax(), total.shape)
    z = np.abs(measurement.positions - (shot - window[0] // 2) * ratio).argmin()
    starts = np.clip(
        [z, 2 * y - height // 2, 2 * x - width // 2],
        0,
        np.subtract(measurement.shape, (slices, height, width)),
    )
    return Region(
        *(slice(int(a), int(a) + n) for a, n in zip(starts, (slices, height, width), strict=True))
    )
