"""Signal injection and recovery: adding known blobs to the shots, and measuring the response."""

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
    box_around,
    detect_objects,
    half_width,
    measure_blob,
    render_blobs,
    subtract_background,
)
from cslsm.analysis.held_out import pilot_settings
from cslsm.analysis.regions import informative_regions
from cslsm.solver.iterative import IterativeSolver
from cslsm.solver.settings import Settings

_MIN_SNR = 3.0  # of a detected probe, in standard deviations of its surroundings
_MIN_RECOVERY = 0.15  # the peak recovery below which a probe is not detected
_DETECTION_SIGMA = 0.6  # voxels of smoothing, so that detection does not rest on one voxel
_MAD_TO_STD = 1.48  # for a normal distribution
_MAX_CORRECTION = 2.0  # the largest factor by which `typical_blobs` corrects a width or a peak
_TYPICAL_CROP_VOXELS = 150_000


class Recovery(NamedTuple):
    """The measurements on one injected blob."""

    blob: Blob
    peak_recovery: float
    """The recovered peak, as a fraction of the injected peak."""
    axial_crosstalk: float
    """The fraction of the blob's total intensity that is recovered in the wrong slices."""
    found: bool
    """Whether the blob is detected above its surroundings, at about the right depth."""
    widths: tuple[float, float]
    """The blob's recovered axial and lateral standard deviations, in voxels."""


@dataclass(frozen=True)
class Injection:
    """Blobs injected into one region of the volume. The arrays have that region's shape."""

    recoveries: tuple[Recovery, ...]
    injected: Floats = field(repr=False)
    response: Floats = field(repr=False)
    """The reconstruction with the blobs, minus the reconstruction without."""


class SignalInjector:
    """Injects blobs into a measurement. `baseline` is the reconstruction without any."""

    def __init__(
        self, measurement: Measurement, settings: Settings, checkpoint: Checkpoint
    ) -> None:
        self._measurement = measurement
        self._settings = settings
        self._checkpoint = checkpoint
        self.conditions = measurement.conditions
        self.baseline = IterativeSolver(measurement, settings, checkpoint=checkpoint).run().volume

    def with_settings(self, settings: Settings) -> "SignalInjector":
        """Return an injector for the same measurement, with other settings."""
        return SignalInjector(self._measurement, settings, self._checkpoint)

    def random_positions(self, sigma: Sequence[float], rng: np.random.Generator) -> list[Voxel]:
        """Return centres on a jittered grid, spaced so that no two blobs share a shot's pixel."""
        shape = self.baseline.shape
        ratio = len(self._measurement.model.masks)
        pitch = 5 * sigma[0] + ratio + 6, 4 * sigma[1] + 7, 4 * sigma[2] + 7
        counts = [max(int(size / step), 1) for size, step in zip(shape, pitch, strict=True)]
        cell = np.divide(shape, counts)
        # Depths must be uniformly distributed within a shot.
        jitter = np.maximum(cell - pitch, 1)
        jitter[0] = max(cell[0] - 4 * sigma[0] - (counts[0] > 1) * ratio / 2, 1)
        cell_centres = (np.argwhere(np.ones(counts)) + 0.5) * cell
        centres = (cell_centres + jitter * rng.uniform(-0.5, 0.5, cell_centres.shape)).astype(int)
        centres = np.minimum(rng.permutation(centres), np.subtract(shape, 1))
        return [(z, y, x) for z, y, x in centres.tolist() if self._is_measured(y, x)]

    def inject(self, blobs: Sequence[Blob]) -> Injection:
        """Add the blobs to the shots through the forward model, and reconstruct."""
        measurement = self._measurement
        injected = render_blobs(blobs, self.baseline.shape)
        shots = measurement.shots + measurement.model.forward(measurement.disarrange(injected))
        solver = IterativeSolver(
            replace(measurement, shots=shots), self._settings, checkpoint=self._checkpoint
        )
        response = solver.run().volume - self.baseline
        return Injection(
            tuple(self._recovery(blob, response) for blob in blobs), injected, response
        )

    def _is_measured(self, y: int, x: int) -> bool:
        """Whether the pixel has valid data. A probe outside the masks would measure nothing."""
        valid = self._measurement.model.coarse.valid
        return bool(valid[box_around((0, y, x), (len(valid), 2, 2), valid.shape)].mean() > 0.5)

    def _recovery(self, blob: Blob, response: Floats) -> Recovery:
        (z, y, x), sigma, peak = blob
        depth = math.ceil(2 * sigma[0]) + len(self._measurement.model.masks)
        box = box_around(
            blob.centre, (depth, *(math.ceil(2 * s) + 1 for s in sigma[1:])), response.shape
        )
        inside = z - box[0].start, y - box[1].start, x - box[2].start
        recovered = response[box]
        injected = render_blobs([blob._replace(centre=inside)], recovered.shape)
        by_slice = recovered.sum(axis=(1, 2))
        expected = injected.sum(axis=(1, 2))
        axial_crosstalk = np.maximum(by_slice - expected, 0).sum() / expected.sum()

        core = ndimage.gaussian_filter(recovered, _DETECTION_SIGMA)[:, inside[1], inside[2]]
        near = self.baseline[
            box_around(blob.centre, [math.ceil(2 * s) + 4 for s in sigma], response.shape)
        ]
        clutter = ndimage.gaussian_filter(near, _DETECTION_SIGMA) - ndimage.gaussian_filter(
            near, np.add(sigma, 2)
        )
        threshold = max(
            _MIN_SNR * _MAD_TO_STD * float(np.median(np.abs(clutter))), _MIN_RECOVERY * peak
        )
        found = core[inside[0]] > threshold and abs(int(core.argmax()) - inside[0]) <= sigma[0] + 1

        lines = response[:, y, x], response[z, :, x], response[z, y]
        axial, *lateral = (
            2 * half_width(*at) / FWHM for at in zip(lines, blob.centre, strict=True)
        )
        peak_recovery = float(response[blob.centre] / peak)
        return Recovery(
            blob,
            peak_recovery,
            float(min(axial_crosstalk, 1)),
            bool(found),
            (axial, float(np.mean(lateral))),
        )


def typical_blobs(pilots: Sequence[SignalInjector], rng: np.random.Generator) -> list[Blob]:
    """Estimate the true sizes and peaks of the objects in the pilot reconstructions.

    Reconstruction widens and dims objects. To measure by how much, copies of the detected objects
    are injected into the first pilot, and the inverse of their median change is applied to all.
    """
    detected = [blob for pilot in pilots for blob in detect_objects(pilot.baseline)]
    if not detected:
        return [Blob((0, 0, 0), (2, 2, 2), pilots[0].conditions.scale)]
    copies = scatter_copies(detected, pilots[0], rng)
    response = pilots[0].inject(copies).response
    recovered = [measure_blob(response, blob.centre) for blob in copies]
    if not recovered:
        return detected
    changes = [
        np.divide((*a.sigma, a.peak), (*b.sigma, max(b.peak, 1e-30)))
        for a, b in zip(copies, recovered, strict=True)
    ]
    *narrowing, gain = np.clip(np.median(changes, axis=0), 1 / _MAX_CORRECTION, _MAX_CORRECTION)
    return [
        Blob(
            centre,
            tuple(np.maximum(np.multiply(sigma, narrowing), 0.5).tolist()),
            float(gain * peak),
        )
        for centre, sigma, peak in detected
    ]


def relative_peaks(
    injectors: Sequence[SignalInjector], pilots: Sequence[SignalInjector]
) -> list[float]:
    """Return each pilot object's peak in the `injectors`' results, relative to the pilot's."""
    ratios: list[float] = []
    for injector, pilot in zip(injectors, pilots, strict=True):
        foreground, background = subtract_background(pilot.baseline)
        other, other_background = subtract_background(injector.baseline)
        positions = [blob.centre for blob in detect_objects(pilot.baseline)]
        ratios += [
            max(float((other[at] + other_background - background) / foreground[at]), 0)
            for at in positions
        ]
    return ratios


def median_blob(blobs: Sequence[Blob]) -> Blob:
    """Return a blob with the median size and peak."""
    sizes = np.median([b.sigma for b in blobs], axis=0)
    peak = np.median([b.peak for b in blobs])
    return Blob((0, 0, 0), tuple(sizes.tolist()), float(f"{peak:.3g}"))


def typical_of(measurement: Measurement, settings: Settings, checkpoint: Checkpoint) -> Blob:
    """Estimate the specimen's typical object from one small crop."""
    (region,) = informative_regions(measurement, _TYPICAL_CROP_VOXELS)
    injector = SignalInjector(measurement.crop(region), pilot_settings(settings), checkpoint)
    return median_blob(typical_blobs([injector], np.random.default_rng(0)))


def scatter_copies(
    objects: Sequence[Blob], injector: SignalInjector, rng: np.random.Generator
) -> list[Blob]:
    """Return copies of randomly chosen `objects`, at random positions in the injector's volume."""
    positions = injector.random_positions(
        np.median([blob.sigma for blob in objects], axis=0).tolist(), rng
    )
    chosen = np.resize(rng.permutation(len(objects)), len(positions)).tolist()
    return [objects[n]._replace(centre=centre) for n, centre in zip(chosen, positions, strict=True)]
