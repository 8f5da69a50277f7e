"""Assessing a reconstruction without a ground truth: `assess` and its measurements."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, Unpack

import numpy as np

from cslsm._types import Checkpoint, Progress, no_checkpoint
from cslsm.acquisition.measurement import Measurement
from cslsm.analysis.assessment.blobs import FWHM, Blob
from cslsm.analysis.assessment.injection import (
    Injection,
    Recovery,
    SignalInjector,
    median_blob,
    relative_peaks,
    scatter_copies,
    typical_blobs,
)
from cslsm.analysis.assessment.result import AssessedRegion, Assessment, Probe
from cslsm.analysis.held_out import held_out_score, pilot_settings
from cslsm.analysis.regions import representative_regions
from cslsm.denoisers.function import DenoiseFunction
from cslsm.solver.api import calibrated
from cslsm.solver.defaults import METHOD_FIELDS
from cslsm.solver.resolve import resolve_for
from cslsm.solver.settings import UNSET, OtherOptions, Settings, Unset, merge, result_voxel_size

SIGMAS = (1.0, 2.0, 3.0)
BRIGHTNESSES = (1, 1 / 3, 1 / 9, 1 / 27)  # as fractions of a typical object's peak
_COPIES = 8  # wanted of each probe
_MAX_ROUNDS = 4  # injections per crop
_MIN_DETECTION_RATE = 0.75  # the fraction of its copies at which a probe counts as detected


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
    binning: Literal[1, 2] | Unset = UNSET,
    auto: bool | Unset = UNSET,
    dark: Any = UNSET,
    align: bool | Unset = UNSET,
    seed: int = 0,
    time: int = 0,
    **overrides: Unpack[OtherOptions],
) -> Assessment:
    """Measure the quality of a reconstruction of these shots, without a ground truth.

    Two tests are made. For the held-out score, 8 % of the pixels of the shots are withheld from the
    solver, and predicted from its result. For the other figures, Gaussian blobs (probes) are coded
    by the same masks, added to the shots, and measured in the result. A large volume is assessed on
    three crops.

    Parameters
    ----------
    shots
        (N, Y, X), or a recording (time-lapse).
    masks, settings, denoiser, rho, lam, gamma, max_iter, binning, auto, dark, align
        As in `reconstruct`.
    seed
        Selects the held-out pixels and the positions of the probes. Only scores with the same seed
        are comparable.
    time
        The time point to assess, in a recording.
    **overrides
        Any other field of `Settings`.

    Returns
    -------
    Assessment
        With the held-out `score`, `peak_recovery`, `lateral_blur`, `axial_blur`, `axial_crosstalk`,
        `detection_limit`, the `probes`, and a `summary()` in words.

    Examples
    --------
    >>> import cslsm
    >>> masks = cslsm.random_masks(5, (32, 32))
    >>> shots = cslsm.simulate(cslsm.heart_phantom((10, 32, 32)), masks)
    >>> assessment = cslsm.assess(shots, masks, denoiser="tv", max_iter=15)
    >>> 0 < assessment.peak_recovery < 1
    True
    """
    settings = merge(
        settings,
        overrides,
        denoiser=denoiser,
        rho=rho,
        lam=lam,
        gamma=gamma,
        max_iter=max_iter,
        binning=binning,
        auto=auto,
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
    unbinned = settings.replace(binning=1)
    settings = resolve_for(measurement.conditions, settings)
    regions = representative_regions(measurement)
    parts = [measurement.crop(region) for region in regions]
    total = 3 + len(SIGMAS)
    advance = _progress_counter(progress, total)
    score, uncoupled = held_out_score(parts, settings, seed, checkpoint)
    full = None
    if settings.binning > 1:
        full, _ = held_out_score([part.unbinned() for part in parts], unbinned, seed, checkpoint)
    advance()
    injectors = [SignalInjector(part, settings, checkpoint) for part in parts]
    advance()
    typical, peak_recovery, typical_injections = inject_typical(
        injectors, settings, np.random.default_rng([seed, 1])
    )
    rng = np.random.default_rng([seed, 2])  # separate, so that all settings get the same probes
    injections: dict[float | None, list[tuple[SignalInjector, Injection]]] = {
        None: typical_injections
    }
    for sigma in SIGMAS:
        advance()

        def series(injector: SignalInjector, before: int, sigma: float = sigma) -> list[Blob]:
            positions = enumerate(injector.random_positions([sigma] * 3, rng), before)
            peaks = np.multiply(typical.peak, BRIGHTNESSES).tolist()
            return [Blob(at, (sigma, sigma, sigma), peaks[n % len(peaks)]) for n, at in positions]

        injections[sigma] = list(_inject_repeatedly(injectors, series, _COPIES * len(BRIGHTNESSES)))
    advance()

    recoveries = {
        key: [recovery for _, each in pairs for recovery in each.recoveries]
        for key, pairs in injections.items()
    }
    probes = tuple(probe for sigma in SIGMAS for probe in _probes(sigma, recoveries[sigma]))
    axial, lateral = _blur(recoveries[SIGMAS[0]], typical.peak, settings)
    first_injections = [
        {
            key: next(each for owner, each in pairs if owner is injector)
            for key, pairs in injections.items()
        }
        for injector in injectors
    ]
    return Assessment(
        score=score,
        peak_recovery=peak_recovery,
        probes=probes,
        lateral_blur=lateral,
        axial_blur=axial,
        axial_crosstalk=_median([recovery.axial_crosstalk for recovery in recoveries[None]]),
        detection_limit=_detection_limit(probes, typical),
        settings=settings,
        typical=typical,
        score_uncoupled=uncoupled,
        score_unbinned=full,
        crops=tuple(
            map(
                AssessedRegion,
                regions,
                [injector.baseline for injector in injectors],
                first_injections,
            )
        ),
    )


def inject_typical(
    injectors: list[SignalInjector], settings: Settings, rng: np.random.Generator
) -> tuple[Blob, float, list[tuple[SignalInjector, Injection]]]:
    """Inject blobs like the specimen's objects.

    Return the typical object, its peak recovery, and the injections. Peak recovery is measured with
    the pilot (default) settings, and scaled to other settings by the ratio of the specimen's own
    peaks in the two results. Measuring it directly would be biased: under a simple prior such as
    TV, an isolated probe loses more of its peak than objects that lie close together.
    """
    pilot = pilot_settings(settings)
    of_pilot, assessed = (resolve_for(injectors[0].conditions, each) for each in (pilot, settings))
    keys = *METHOD_FIELDS, "denoiser", "scale"
    is_pilot = all(getattr(of_pilot, key) == getattr(assessed, key) for key in keys)
    pilots = injectors if is_pilot else [injector.with_settings(pilot) for injector in injectors]
    objects = typical_blobs(pilots, rng)

    def inject_copies(targets: list[SignalInjector]) -> list[tuple[SignalInjector, Injection]]:
        return list(
            _inject_repeatedly(
                targets, lambda injector, _: scatter_copies(objects, injector, rng), 2 * _COPIES
            )
        )

    injections = inject_copies(injectors)
    ratios = [] if is_pilot else relative_peaks(injectors, pilots)
    measured = inject_copies(pilots) if ratios else injections
    peak_recovery = _median(
        [recovery.peak_recovery for _, injection in measured for recovery in injection.recoveries]
    )
    return median_blob(objects), peak_recovery * _median(ratios or [1]), injections


def _inject_repeatedly(
    injectors: list[SignalInjector],
    choose: Callable[[SignalInjector, int], list[Blob]],
    wanted: int,
) -> Iterator[tuple[SignalInjector, Injection]]:
    """Inject into every crop, in rounds, until there are `wanted` blobs.

    `choose` returns the blobs for an injector, given the number injected so far.
    """
    count = 0
    for _ in range(_MAX_ROUNDS):
        for injector in injectors:
            injection = injector.inject(choose(injector, count))
            count += len(injection.recoveries)
            yield injector, injection
        if count >= wanted:
            return


def _probes(sigma: float, recoveries: list[Recovery]) -> Iterator[Probe]:
    """Summarise the recoveries of one size, for each brightness."""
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


def _blur(recoveries: list[Recovery], peak: float, settings: Settings) -> tuple[float, float]:
    """Return the axial and lateral blur, from the probes with this `peak`."""
    bright = [recovery for recovery in recoveries if recovery.blob.peak == peak]
    z, y, x = result_voxel_size(settings) or (1, 1, 1)
    widths = (_median([recovery.widths[axis] for recovery in bright]) for axis in (0, 1))
    axial, lateral = (
        np.maximum(FWHM * np.sqrt(np.maximum(w**2 - SIGMAS[0] ** 2, 0)), 1) for w in widths
    )
    return float(z * axial), float((y + x) / 2 * lateral)


def _detection_limit(probes: tuple[Probe, ...], typical: Blob) -> float:
    """Return the lowest peak down to which all probes of about the typical size are detected."""
    size = min(SIGMAS, key=lambda sigma: abs(sigma - math.prod(typical.sigma) ** (1 / 3)))
    detection_limit = math.inf
    for probe in reversed([probe for probe in probes if probe.sigma == size]):
        if probe.found < _MIN_DETECTION_RATE:
            break
        detection_limit = probe.brightness
    return detection_limit


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else math.nan


def _progress_counter(progress: Progress | None, total: int) -> Callable[[], None]:
    """Report no progress yet, and return a function that reports one more step."""
    done = iter(range(total + 1))

    def advance() -> None:
        if progress:
            progress(next(done), total)

    advance()
    return advance
