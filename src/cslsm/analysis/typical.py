"""The objects that a specimen holds, as blobs to plant, without a truth to take them from."""

from collections.abc import Sequence

import numpy as np

from cslsm.analysis.blobs import Blob, blob_at, objects_in
from cslsm.analysis.probes import Bed

_MOST_CORRECTION = 2.0


def typical_blobs(pilots: Sequence[Bed], rng: np.random.Generator) -> list[Blob]:
    """Return blobs like the objects of the `pilots`, as they were before they were reconstructed.

    Every result shows objects wider and dimmer than they are. Copies of them, planted in the first
    pilot, come back wider and dimmer again, and that change is taken to have happened once before.
    """
    seen = [blob for pilot in pilots for blob in objects_in(pilot.plain)]
    if not seen:
        return []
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


def placed_like(objects: Sequence[Blob], bed: Bed, rng: np.random.Generator) -> list[Blob]:
    """Scatter copies of randomly chosen `objects` over a bed."""
    places = bed.places(np.median([blob.sigma for blob in objects], axis=0).tolist(), rng)
    chosen = np.resize(rng.permutation(len(objects)), len(places))
    return [objects[n]._replace(centre=centre) for n, centre in zip(chosen, places, strict=True)]
