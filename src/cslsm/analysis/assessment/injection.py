"""Planting known objects in a user's own shots, and measuring what comes back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cslsm._types import Checkpoint, Floats
from cslsm.acquisition.measurement import Measurement
from cslsm.analysis.assessment.blobs import (
    FWHM,
    Blob,
    Voxel,
    around,
    blob_at,
    half_width,
    objects_in,
    relief_of,
    render_blobs,
)
from cslsm.analysis.regions import informative_regions
from cslsm.solver.iterative import IterativeSolver
from cslsm.solver.settings import Settings

_MIN_SNR = 3.0  # standard deviations of its surroundings by which a found probe stands out
_TRACE = 0.15  # the least share of its peak that a found probe keeps
_DETECTION_SIGMA = 0.6  # voxels: an eye does not judge by a single one


class Recovery(NamedTuple):
    """What became of one planted blob."""

    blob: Blob
    peak_recovery: float
    """The share of its peak that came back."""
    axial_crosstalk: float
    """The share of its light that came back in other slices than its own."""
    found: bool
    """It stands out from its surroundings, at about its own depth."""
    widths: tuple[float, float]
    """Its standard deviations as it came back, along and across depth, in voxels."""


@dataclass(frozen=True)
class Injection:
    """Blobs in one block of the volume. The arrays have that block's shape."""

    recoveries: tuple[Recovery, ...]
    injected: Floats = field(repr=False)
    response: Floats = field(repr=False)
    """The result with the blobs, less the result without."""


class SignalInjector:
    """A measurement to plant in, and its result with nothing planted."""

    def __init__(
        self, measurement: Measurement, settings: Settings, checkpoint: Checkpoint
    ) -> None:
        self._measurement, self._settings, self._checkpoint = measurement, settings, checkpoint
        self.conditions = measurement.conditions
        self.plain = IterativeSolver(measurement, settings, checkpoint=checkpoint).run().volume

    def under(self, settings: Settings) -> "SignalInjector":
        """Return the same measurement under other settings."""
        return SignalInjector(self._measurement, settings, self._checkpoint)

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

    def inject(self, blobs: Sequence[Blob]) -> Injection:
        """Add the blobs to the shots, as the instrument would have coded them, and reconstruct."""
        measurement, injected = self._measurement, render_blobs(blobs, self.plain.shape)
        shots = measurement.shots + measurement.model.forward(measurement.disarrange(injected))
        solver = IterativeSolver(
            replace(measurement, shots=shots), self._settings, checkpoint=self._checkpoint
        )
        response = solver.run().volume - self.plain
        return Injection(
            tuple(self._recovery(blob, response) for blob in blobs), injected, response
        )

    def _is_seen(self, y: int, x: int) -> bool:
        """A border that the masks do not cover says nothing of the method."""
        valid = self._measurement.model.valid
        return bool(valid[around((0, y, x), (len(valid), 2, 2), valid.shape)].mean() > 0.5)

    def _recovery(self, blob: Blob, response: Floats) -> Recovery:
        (z, y, x), sigma, peak = blob
        depth = math.ceil(2 * sigma[0]) + len(self._measurement.model.masks)
        box = around(
            blob.centre, (depth, *(math.ceil(2 * s) + 1 for s in sigma[1:])), response.shape
        )
        inside = z - box[0].start, y - box[1].start, x - box[2].start
        back, sent = (
            response[box],
            render_blobs([blob._replace(centre=inside)], response[box].shape),
        )
        by_slice, own = back.sum(axis=(1, 2)), sent.sum(axis=(1, 2))
        axial_crosstalk = np.maximum(by_slice - own, 0).sum() / own.sum()

        core = ndimage.gaussian_filter(back, _DETECTION_SIGMA)[:, inside[1], inside[2]]
        near = self.plain[
            around(blob.centre, [math.ceil(2 * s) + 4 for s in sigma], response.shape)
        ]
        clutter = ndimage.gaussian_filter(near, _DETECTION_SIGMA) - ndimage.gaussian_filter(
            near, np.add(sigma, 2)
        )
        level = max(_MIN_SNR * 1.48 * float(np.median(np.abs(clutter))), _TRACE * peak)
        found = core[inside[0]] > level and abs(int(core.argmax()) - inside[0]) <= sigma[0] + 1

        lines = response[:, y, x], response[z, :, x], response[z, y]
        along, *across = (2 * half_width(*at) / FWHM for at in zip(lines, blob.centre, strict=True))
        peak_recovery = float(response[blob.centre] / peak)
        return Recovery(
            blob,
            peak_recovery,
            float(min(axial_crosstalk, 1)),
            bool(found),
            (along, float(np.mean(across))),
        )


_MOST_CORRECTION = 2.0


def typical_blobs(pilots: Sequence[SignalInjector], rng: np.random.Generator) -> list[Blob]:
    """Return blobs like the objects of the `pilots`, as they were before they were reconstructed.

    Every result shows objects wider and dimmer than they are. Copies of them, planted in the first
    pilot, come back wider and dimmer again, and that change is taken to have happened once before.
    """
    seen = [blob for pilot in pilots for blob in objects_in(pilot.plain)]
    if not seen:
        return [Blob((0, 0, 0), (2, 2, 2), pilots[0].conditions.scale)]
    copies = placed_like(seen, pilots[0], rng)
    response = pilots[0].inject(copies).response
    back = [blob_at(response, blob.centre) for blob in copies]
    if not back:
        return seen
    changes = [
        np.divide((*a.sigma, a.peak), (*b.sigma, max(b.peak, 1e-30)))
        for a, b in zip(copies, back, strict=True)
    ]
    *narrowing, gain = np.clip(np.median(changes, axis=0), 1 / _MOST_CORRECTION, _MOST_CORRECTION)
    return [
        Blob(
            centre,
            tuple(np.maximum(np.multiply(sigma, narrowing), 0.5).tolist()),
            float(gain * peak),
        )
        for centre, sigma, peak in seen
    ]


def heights_against(
    injectors: Sequence[SignalInjector], pilots: Sequence[SignalInjector]
) -> list[float]:
    """Return the height of each object of the `pilots` in the other results, relative to it."""
    shares: list[float] = []
    for injector, pilot in zip(injectors, pilots, strict=True):
        (relief, floor), (other, other_floor) = relief_of(pilot.plain), relief_of(injector.plain)
        places = [blob.centre for blob in objects_in(pilot.plain)]
        shares += [max(float((other[at] + other_floor - floor) / relief[at]), 0) for at in places]
    return shares


def pilot_of(settings: Settings) -> Settings:
    """Return the settings whose result shows the objects. Whatever is assessed gets the same."""
    return Settings(noisy=settings.noisy, device=settings.device, threads=settings.threads)


def median_blob(blobs: Sequence[Blob]) -> Blob:
    """Return one blob that stands for many."""
    sizes, peak = np.median([b.sigma for b in blobs], axis=0), np.median([b.peak for b in blobs])
    return Blob((0, 0, 0), tuple(sizes.tolist()), float(f"{peak:.3g}"))


def typical_of(measurement: Measurement, settings: Settings, checkpoint: Checkpoint) -> Blob:
    """Return a typical object, from one small crop."""
    (region,) = informative_regions(measurement, 150_000)
    injector = SignalInjector(measurement.crop(region), pilot_of(settings), checkpoint)
    return median_blob(typical_blobs([injector], np.random.default_rng(0)))


def placed_like(
    objects: Sequence[Blob], injector: SignalInjector, rng: np.random.Generator
) -> list[Blob]:
    """Scatter copies of randomly chosen `objects` over a bed."""
    places = injector.places(np.median([blob.sigma for blob in objects], axis=0).tolist(), rng)
    chosen = np.resize(rng.permutation(len(objects)), len(places)).tolist()
    return [objects[n]._replace(centre=centre) for n, centre in zip(chosen, places, strict=True)]
