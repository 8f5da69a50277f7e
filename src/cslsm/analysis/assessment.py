"""How far a result can be trusted, when there is no truth to hold it against."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cslsm._types import Checkpoint, Progress, carry_on
from cslsm.acquisition.measurement import Measurement
from cslsm.analysis.blobs import FWHM, Blob
from cslsm.analysis.probes import Bed, Fate, Planting
from cslsm.analysis.regions import representative_regions
from cslsm.analysis.scoring import hidden_score
from cslsm.analysis.typical import (
    heights_against,
    median_blob,
    pilot_of,
    placed_like,
    typical_blobs,
)
from cslsm.analysis.verdict import Assessment, Crop, Probe
from cslsm.solver.api import calibrated
from cslsm.solver.fitting import fitted_to
from cslsm.solver.presets import METHOD_FIELDS
from cslsm.solver.settings import Settings, merge

SIGMAS = (1.0, 2.0, 3.0)
BRIGHTNESSES = (1, 1 / 3, 1 / 9, 1 / 27)  # as shares of a typical object's
_COPIES, _MOST_ROUNDS = 8, 4
_FOUND = 0.75  # the share of its copies that must be found for a probe to count as found


def assess(
    shots: Any,
    masks: Any,
    settings: Settings | None = None,
    *,
    seed: int = 0,
    time: int = 0,
    **overrides: Any,
) -> Assessment:
    """Measure how far a reconstruction of these shots can be trusted, without a truth.

    Some pixels are hidden from the solver and predicted. Then blobs are coded by the same masks,
    added to the shots, and looked for in the result. A large volume is assessed on three crops.

    Parameters
    ----------
    shots, masks, settings, **overrides
        As for `reconstruct`, but the shots may also be a recording.
    seed
        Chooses the hidden pixels and the places of the probes. Compare scores of one seed only.
    time
        The time point of a recording.
    """
    acquisition, settings = calibrated(shots, masks, merge(settings, overrides))
    return assess_measurement(acquisition.measurement(time, settings.temporal), settings, seed)


def assess_measurement(
    measurement: Measurement,
    settings: Settings,
    seed: int = 0,
    checkpoint: Checkpoint = carry_on,
    progress: Progress | None = None,
) -> Assessment:
    """Assess a measurement that is already calibrated."""
    settings = fitted_to(measurement.conditions, settings)
    regions = representative_regions(measurement)
    parts, total = [measurement.crop(region) for region in regions], 3 + len(SIGMAS)
    advance = _counter(progress, total)
    score, alone = hidden_score(parts, settings, seed, checkpoint)
    advance()
    beds = [Bed(part, settings, checkpoint) for part in parts]
    advance()
    typical, kept, like_own = plant_typical(beds, settings, np.random.default_rng([seed, 1]))
    rng = np.random.default_rng([seed, 2])  # its own, so that all settings get the same probes
    plantings: dict[float | None, list[tuple[Bed, Planting]]] = {None: like_own}
    for sigma in SIGMAS:
        advance()

        def series(bed: Bed, before: int, sigma: float = sigma) -> list[Blob]:
            places = enumerate(bed.places([sigma] * 3, rng), before)
            peaks = np.multiply(typical.peak, BRIGHTNESSES).tolist()
            return [Blob(at, (sigma, sigma, sigma), peaks[n % len(peaks)]) for n, at in places]

        plantings[sigma] = list(_sown(beds, series, _COPIES * len(BRIGHTNESSES)))
    advance()

    fates = {
        key: [fate for _, each in found for fate in each.fates] for key, found in plantings.items()
    }
    probes = tuple(probe for sigma in SIGMAS for probe in _probes(sigma, fates[sigma]))
    along, across = _resolution(fates[SIGMAS[0]], typical.peak, settings)
    firsts = [
        {key: next(p for b, p in found if b is bed) for key, found in plantings.items()}
        for bed in beds
    ]
    return Assessment(
        score=score,
        kept=kept,
        probes=probes,
        resolution_across=across,
        resolution_along=along,
        misplaced=_median([fate.misplaced for fate in fates[None]]),
        faintest=_faintest(probes, typical),
        settings=settings,
        typical=typical,
        score_alone=alone,
        crops=tuple(map(Crop, regions, [bed.plain for bed in beds], firsts)),
    )


def plant_typical(
    beds: list[Bed], settings: Settings, rng: np.random.Generator
) -> tuple[Blob, float, list[tuple[Bed, Planting]]]:
    """Return the specimen's typical object, the share of its peak kept, and plantings like it.

    The share is measured in the default's result, and carried to any other by the heights of the
    specimen's own objects in both. Under a simple prior such as TV, a lone probe loses more than
    objects that lie close together do.
    """
    pilot = pilot_of(settings)
    usual, used = (fitted_to(beds[0].conditions, each) for each in (pilot, settings))
    keys = *METHOD_FIELDS, "denoiser", "scale"
    is_pilot = all(getattr(usual, key) == getattr(used, key) for key in keys)
    pilots = beds if is_pilot else [bed.under(pilot) for bed in beds]
    own = typical_blobs(pilots, rng)

    def sown_in(these: list[Bed]) -> list[tuple[Bed, Planting]]:
        return list(_sown(these, lambda bed, _: placed_like(own, bed, rng), 2 * _COPIES))

    plantings = sown_in(beds)
    shares = [] if is_pilot else heights_against(beds, pilots)
    measured = sown_in(pilots) if shares else plantings
    kept = _median([fate.kept for _, planting in measured for fate in planting.fates])
    return median_blob(own), kept * _median(shares or [1]), plantings


def _sown(
    beds: list[Bed], choose: Callable[[Bed, int], list[Blob]], wanted: int
) -> Iterator[tuple[Bed, Planting]]:
    """Plant in every bed, and again until there are enough. `choose` is told how many there are."""
    count = 0
    for _ in range(_MOST_ROUNDS):
        for bed in beds:
            planting = bed.plant(choose(bed, count))
            count += len(planting.fates)
            yield bed, planting
        if count >= wanted:
            return


def _probes(sigma: float, fates: list[Fate]) -> Iterator[Probe]:
    for peak in sorted({fate.blob.peak for fate in fates}):
        copies = [fate for fate in fates if fate.blob.peak == peak]
        found = float(np.mean([fate.found for fate in copies]))
        yield Probe(sigma, peak, _median([fate.kept for fate in copies]), found, len(copies))


def _resolution(fates: list[Fate], peak: float, settings: Settings) -> tuple[float, float]:
    bright = [fate for fate in fates if fate.blob.peak == peak]
    z, y, x = settings.voxel_size or (1, 1, 1)
    widths = (_median([fate.widths[axis] for fate in bright]) for axis in (0, 1))
    along, across = (
        np.maximum(FWHM * np.sqrt(np.maximum(w**2 - SIGMAS[0] ** 2, 0)), 1) for w in widths
    )
    return float(z * along), float((y + x) / 2 * across)


def _faintest(probes: tuple[Probe, ...], typical: Blob) -> float:
    size = min(SIGMAS, key=lambda sigma: abs(sigma - math.prod(typical.sigma) ** (1 / 3)))
    faintest = math.inf
    for probe in reversed([probe for probe in probes if probe.sigma == size]):
        if probe.found < _FOUND:
            break
        faintest = probe.brightness
    return faintest


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else math.nan


def _counter(progress: Progress | None, total: int) -> Callable[[], None]:
    done = iter(range(total + 1))

    def advance() -> None:
        if progress:
            progress(next(done), total)

    advance()
    return advance
