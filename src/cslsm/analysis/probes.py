"""Planting known objects in a user's own shots, and measuring what comes back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cslsm._types import Checkpoint, Floats
from cslsm.acquisition.measurement import Measurement
from cslsm.analysis.blobs import FWHM, Blob, Voxel, around, half_width, painted
from cslsm.solver.admm import ADMM
from cslsm.solver.settings import Settings

_CLEAR = 3.0  # standard deviations of its surroundings by which a found probe stands out
_TRACE = 0.15  # the least share of its peak that a found probe keeps
_SMOOTHING = 0.6  # voxels: an eye does not judge by a single one


class Fate(NamedTuple):
    """What became of one planted blob."""

    blob: Blob
    kept: float
    """The share of its peak that came back."""
    misplaced: float
    """The share of its light that came back in other slices than its own."""
    found: bool
    """It stands out from its surroundings, at about its own depth."""
    widths: tuple[float, float]
    """Its standard deviations as it came back, along and across depth, in voxels."""


@dataclass(frozen=True)
class Planting:
    """Blobs in one block of the volume. The arrays have that block's shape."""

    fates: tuple[Fate, ...]
    planted: Floats = field(repr=False)
    response: Floats = field(repr=False)
    """The result with the blobs, less the result without."""


class Bed:
    """A measurement to plant in, and its result with nothing planted."""

    def __init__(
        self, measurement: Measurement, settings: Settings, checkpoint: Checkpoint
    ) -> None:
        self._measurement, self._settings, self._checkpoint = measurement, settings, checkpoint
        self.conditions = measurement.conditions
        self.plain = ADMM(measurement, settings, checkpoint=checkpoint).run().volume

    def under(self, settings: Settings) -> "Bed":
        """Return the same measurement under other settings."""
        return Bed(self._measurement, settings, self._checkpoint)

    def places(self, sigma: Sequence[float], rng: np.random.Generator) -> list[Voxel]:
        """Return scattered centres for blobs of this size, no two of which share a pixel."""
        shape, ratio = self.plain.shape, len(self._measurement.model.masks)
        pitch = 5 * sigma[0] + ratio + 6, 4 * sigma[1] + 7, 4 * sigma[2] + 7
        counts = [max(int(size / step), 1) for size, step in zip(shape, pitch, strict=True)]
        cell = np.divide(shape, counts)
        # Any depth within a shot must be as likely as any other.
        play = np.maximum(cell - pitch, 1)
        play[0] = max(cell[0] - 4 * sigma[0] - (counts[0] > 1) * ratio / 2, 1)
        middles = (np.argwhere(np.ones(counts)) + 0.5) * cell
        centres = (middles + play * rng.uniform(-0.5, 0.5, middles.shape)).astype(int)
        centres = np.minimum(rng.permutation(centres), np.subtract(shape, 1))
        return [(z, y, x) for z, y, x in centres.tolist() if self._is_seen(y, x)]

    def plant(self, blobs: Sequence[Blob]) -> Planting:
        """Add the blobs to the shots, as the instrument would have coded them, and reconstruct."""
        measurement, planted = self._measurement, painted(blobs, self.plain.shape)
        shots = measurement.shots + measurement.model.forward(measurement.disarrange(planted))
        solver = ADMM(
            replace(measurement, shots=shots), self._settings, checkpoint=self._checkpoint
        )
        response = solver.run().volume - self.plain
        return Planting(tuple(self._fate(blob, response) for blob in blobs), planted, response)

    def _is_seen(self, y: int, x: int) -> bool:
        """A border that the masks do not cover says nothing of the method."""
        valid = self._measurement.model.valid
        return bool(valid[around((0, y, x), (len(valid), 2, 2), valid.shape)].mean() > 0.5)

    def _fate(self, blob: Blob, response: Floats) -> Fate:
        (z, y, x), sigma, peak = blob
        depth = math.ceil(2 * sigma[0]) + len(self._measurement.model.masks)
        box = around(
            blob.centre, (depth, *(math.ceil(2 * s) + 1 for s in sigma[1:])), response.shape
        )
        inside = z - box[0].start, y - box[1].start, x - box[2].start
        back, sent = response[box], painted([blob._replace(centre=inside)], response[box].shape)
        by_slice, own = back.sum(axis=(1, 2)), sent.sum(axis=(1, 2))
        misplaced = np.maximum(by_slice - own, 0).sum() / own.sum()

        core = ndimage.gaussian_filter(back, _SMOOTHING)[:, inside[1], inside[2]]
        near = self.plain[
            around(blob.centre, [math.ceil(2 * s) + 4 for s in sigma], response.shape)
        ]
        clutter = ndimage.gaussian_filter(near, _SMOOTHING) - ndimage.gaussian_filter(
            near, np.add(sigma, 2)
        )
        level = max(_CLEAR * 1.48 * float(np.median(np.abs(clutter))), _TRACE * peak)
        found = core[inside[0]] > level and abs(int(core.argmax()) - inside[0]) <= sigma[0] + 1

        lines = response[:, y, x], response[z, :, x], response[z, y]
        along, *across = (2 * half_width(*at) / FWHM for at in zip(lines, blob.centre, strict=True))
        kept = float(response[blob.centre] / peak)
        return Fate(
            blob, kept, float(min(misplaced, 1)), bool(found), (along, float(np.mean(across)))
        )
