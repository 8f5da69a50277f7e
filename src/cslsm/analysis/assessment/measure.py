"""How far a result can be trusted, when there is no truth to hold it against."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Unpack

import numpy as np

from cslsm._types import Checkpoint, Progress, no_checkpoint
from cslsm.acquisition.measurement import Measurement
from cslsm.analysis.assessment.blobs import FWHM, Blob
from cslsm.analysis.assessment.injection import (
    Injection,
    Recovery,
    SignalInjector,
    heights_against,
    median_blob,
    pilot_of,
    placed_like,
    typical_blobs,
)
from cslsm.analysis.assessment.result import AssessedRegion, Assessment, Probe
from cslsm.analysis.held_out import held_out_score
from cslsm.analysis.regions import representative_regions
from cslsm.denoisers.function import DenoiseFunction
from cslsm.solver.api import calibrated
from cslsm.solver.defaults import METHOD_FIELDS
from cslsm.solver.resolve import resolve_for
from cslsm.solver.settings import UNSET, OtherOptions, Settings, Unset, merge

SIGMAS = (1.0, 2.0, 3.0)
BRIGHTNESSES = (1, 1 / 3, 1 / 9, 1 / 27)  # as shares of a typical object's
_COPIES, _MOST_ROUNDS = 8, 4
_FOUND = 0.75  # the share of its copies that must be found for a probe to count as found


def assess(
    shots: Any,
    masks: Any,
    settings: Settings | None = None,
    *,
    denoiser: str | DenoiseFunction | Unset = UNSET,
    rho: float | Unset | None = UNSET,
    lam: float | Unset | None = UNSET,
    gamma: float | Unset | None = UNSET,
    max_iter: int | Unset | None = UNSET,
    dark: Any = UNSET,
    align: bool | Unset = UNSET,
    seed: int = 0,
    time: int = 0,
    **overrides: Unpack[OtherOptions],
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
    settings = merge(
        settings,
        overrides,
        denoiser=denoiser,
        rho=rho,
        lam=lam,
        gamma=gamma,
        max_iter=max_iter,
        dark=dark,
        align=align,
    )
    acquisition, settings = calibrated(shots, masks, settings)
    return assess_measurement(acquisition.measurement(time, settings.temporal), settings, seed)


def assess_measurement(
    measurement: Measurement,
    settings: Settings,
    seed: int = 0,
    checkpoint: Checkpoint = no_checkpoint,
    progress: Progress | None = None,
) -> Assessment:
    """Assess a measurement that is already calibrated."""
    settings = resolve_for(measurement.conditions, settings)
    regions = representative_regions(measurement)
    parts, total = [measurement.crop(region) for region in regions], 3 + len(SIGMAS)
    advance = _counter(progress, total)
    score, alone = held_out_score(parts, settings, seed, checkpoint)
    advance()
    injectors = [SignalInjector(part, settings, checkpoint) for part in parts]
    advance()
    typical, peak_recovery, like_own = inject_typical(
        injectors, settings, np.random.default_rng([seed, 1])
    )
    rng = np.random.default_rng([seed, 2])  # its own, so that all settings get the same probes
    injections: dict[float | None, list[tuple[SignalInjector, Injection]]] = {None: like_own}
    for sigma in SIGMAS:
        advance()

        def series(injector: SignalInjector, before: int, sigma: float = sigma) -> list[Blob]:
            places = enumerate(injector.places([sigma] * 3, rng), before)
            peaks = np.multiply(typical.peak, BRIGHTNESSES).tolist()
            return [Blob(at, (sigma, sigma, sigma), peaks[n % len(peaks)]) for n, at in places]

        injections[sigma] = list(_sown(injectors, series, _COPIES * len(BRIGHTNESSES)))
    advance()

    recoveries = {
        key: [recovery for _, each in found for recovery in each.recoveries]
        for key, found in injections.items()
    }
    probes = tuple(probe for sigma in SIGMAS for probe in _probes(sigma, recoveries[sigma]))
    along, across = _resolution(recoveries[SIGMAS[0]], typical.peak, settings)
    firsts = [
        {key: next(p for b, p in found if b is injector) for key, found in injections.items()}
        for injector in injectors
    ]
    return Assessment(
        score=score,
        peak_recovery=peak_recovery,
        probes=probes,
        lateral_blur=across,
        axial_blur=along,
        axial_crosstalk=_median([recovery.axial_crosstalk for recovery in recoveries[None]]),
        detection_limit=_detection_limit(probes, typical),
        settings=settings,
        typical=typical,
        score_alone=alone,
        crops=tuple(
            map(AssessedRegion, regions, [injector.plain for injector in injectors], firsts)
        ),
    )


def inject_typical(
    injectors: list[SignalInjector], settings: Settings, rng: np.random.Generator
) -> tuple[Blob, float, list[tuple[SignalInjector, Injection]]]:
    """Return the specimen's typical object, the share of its peak kept, and plantings like it.

    The share is measured in the default's result, and carried to any other by the heights of the
    specimen's own objects in both. Under a simple prior such as TV, a lone probe loses more than
    objects that lie close together do.
    """
    pilot = pilot_of(settings)
    usual, used = (resolve_for(injectors[0].conditions, each) for each in (pilot, settings))
    keys = *METHOD_FIELDS, "denoiser", "scale"
    is_pilot = all(getattr(usual, key) == getattr(used, key) for key in keys)
    pilots = injectors if is_pilot else [injector.under(pilot) for injector in injectors]
    own = typical_blobs(pilots, rng)

    def sown_in(these: list[SignalInjector]) -> list[tuple[SignalInjector, Injection]]:
        return list(_sown(these, lambda injector, _: placed_like(own, injector, rng), 2 * _COPIES))

    injections = sown_in(injectors)
    shares = [] if is_pilot else heights_against(injectors, pilots)
    measured = sown_in(pilots) if shares else injections
    peak_recovery = _median(
        [recovery.peak_recovery for _, injection in measured for recovery in injection.recoveries]
    )
    return median_blob(own), peak_recovery * _median(shares or [1]), injections


def _sown(
    injectors: list[SignalInjector],
    choose: Callable[[SignalInjector, int], list[Blob]],
    wanted: int,
) -> Iterator[tuple[SignalInjector, Injection]]:
    """Plant in every bed, and again until there are enough. `choose` is told how many there are."""
    count = 0
    for _ in range(_MOST_ROUNDS):
        for injector in injectors:
            injection = injector.inject(choose(injector, count))
            count += len(injection.recoveries)
            yield injector, injection
        if count >= wanted:
            return


def _probes(sigma: float, recoveries: list[Recovery]) -> Iterator[Probe]:
    for peak in sorted({recovery.blob.peak for recovery in recoveries}):
        copies = [recovery for recovery in recoveries if recovery.blob.peak == peak]
        found = float(np.mean([recovery.found for recovery in copies]))
        yield Probe(
            sigma,
            peak,
            _median([recovery.peak_recovery for recovery in copies]),
            found,
            len(copies),
        )


def _resolution(recoveries: list[Recovery], peak: float, settings: Settings) -> tuple[float, float]:
    bright = [recovery for recovery in recoveries if recovery.blob.peak == peak]
    z, y, x = settings.voxel_size or (1, 1, 1)
    widths = (_median([recovery.widths[axis] for recovery in bright]) for axis in (0, 1))
    along, across = (
        np.maximum(FWHM * np.sqrt(np.maximum(w**2 - SIGMAS[0] ** 2, 0)), 1) for w in widths
    )
    return float(z * along), float((y + x) / 2 * across)


def _detection_limit(probes: tuple[Probe, ...], typical: Blob) -> float:
    size = min(SIGMAS, key=lambda sigma: abs(sigma - math.prod(typical.sigma) ** (1 / 3)))
    detection_limit = math.inf
    for probe in reversed([probe for probe in probes if probe.sigma == size]):
        if probe.found < _FOUND:
            break
        detection_limit = probe.brightness
    return detection_limit


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else math.nan


def _counter(progress: Progress | None, total: int) -> Callable[[], None]:
    done = iter(range(total + 1))

    def advance() -> None:
        if progress:
            progress(next(done), total)

    advance()
    return advance
