"""The objects that a specimen holds, as blobs to plant, without a truth to take them from."""

from collections.abc import Sequence

import numpy as np

from cslsm._types import Checkpoint
from cslsm.acquisition.measurement import Measurement
from cslsm.analysis.blobs import Blob, blob_at, objects_in, relief_of
from cslsm.analysis.probes import Bed
from cslsm.analysis.regions import informative_regions
from cslsm.solver.settings import Settings

_MOST_CORRECTION = 2.0


def typical_blobs(pilots: Sequence[Bed], rng: np.random.Generator) -> list[Blob]:
    """Return blobs like the objects of the `pilots`, as they were before they were reconstructed.

    Every result shows objects wider and dimmer than they are. Copies of them, planted in the first
    pilot, come back wider and dimmer again, and that change is taken to have happened once before.
    """
    seen = [blob for pilot in pilots for blob in objects_in(pilot.plain)]
    if not seen:
        return [Blob((0, 0, 0), (2, 2, 2), pilots[0].conditions.scale)]
    copies = placed_like(seen, pilots[0], rng)
    response = pilots[0].plant(copies).response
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


def heights_against(beds: Sequence[Bed], pilots: Sequence[Bed]) -> list[float]:
    """Return the height of each object of the `pilots` in the `beds`, as a share of its own."""
    shares: list[float] = []
    for bed, pilot in zip(beds, pilots, strict=True):
        (relief, floor), (other, other_floor) = relief_of(pilot.plain), relief_of(bed.plain)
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
    bed = Bed(measurement.crop(region), pilot_of(settings), checkpoint)
    return median_blob(typical_blobs([bed], np.random.default_rng(0)))


def placed_like(objects: Sequence[Blob], bed: Bed, rng: np.random.Generator) -> list[Blob]:
    """Scatter copies of randomly chosen `objects` over a bed."""
    places = bed.places(np.median([blob.sigma for blob in objects], axis=0).tolist(), rng)
    chosen = np.resize(rng.permutation(len(objects)), len(places)).tolist()
    return [objects[n]._replace(centre=centre) for n, centre in zip(chosen, places, strict=True)]
