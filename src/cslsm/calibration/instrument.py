"""Estimating the instrument from a sample: the masks, the dark level and the bad pixels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslsm._errors import InputError
from cslsm._findings import Finding
from cslsm._types import Floats
from cslsm.acquisition.estimates import Estimates
from cslsm.acquisition.masks import in_order, normalise_masks, reject_swapped
from cslsm.acquisition.microscope import Microscope, features_of
from cslsm.acquisition.registration import MaskRegistration
from cslsm.calibration import dark as dark_levels
from cslsm.calibration import diagnostics
from cslsm.calibration.bad_pixels import confirm_dead, saturation_level, stuck_pixels
from cslsm.calibration.correction import Instrument
from cslsm.calibration.dark import Modulation
from cslsm.calibration.flat_field import Cleaned, clean_masks
from cslsm.calibration.noise import is_noiseless_outside, noise_in_dark_pixels
from cslsm.calibration.registration.estimate import apply_registration, verify_registration
from cslsm.calibration.sampling import Sample

_NOTABLE_NOISE = 0.005  # of captured masks: less would print as 0 %


class InstrumentFit(NamedTuple):
    """The instrument, and what was learnt on the way to it."""

    instrument: Instrument
    estimates: Estimates
    findings: tuple[Finding, ...] = ()
    registration: MaskRegistration | None = None
    is_noiseless: bool = False
    """Whether pixels beyond the masks prove that the camera has no noise."""
    explains_shots: bool = True
    """If the masks do not, nothing about the timing can be estimated."""
    offset: float = 0.0
    """A dark level that was reported and not corrected. The fits of the timing allow for it."""


def fit_instrument(
    sample: Sample, given: Floats, microscope: Microscope, saturation: float | None
) -> InstrumentFit:
    """Estimate the instrument. `saturation` is a level that only frames beyond the sample show."""
    raw = sample.raw
    reject_swapped(raw, given)
    given = in_order(given, microscope.mask_order)
    saturation = microscope.saturation or _saturation_of(raw, given) or saturation
    dark = dark_levels.given(microscope, raw.shape[1:])
    fit = InstrumentFit(Instrument(given, dark, sample.unstamped, saturation), Estimates())
    fit = _with_masks(fit, sample, given, microscope)
    if microscope.dark == "auto":
        # The masks and the dark level each need the other, so the first round only gets close.
        fit = _with_dark_level(fit, sample, given, microscope)
        fit = _with_masks(fit, sample, given, microscope)
        fit = _with_dark_level(fit, sample, given, microscope)
        if fit.registration is None:
            masks = cleaned_masks(given, fit.instrument.dark, microscope).masks
            fit = fit._replace(instrument=replace(fit.instrument, masks=masks))
    return _checked(fit, sample, given, microscope)


def _saturation_of(raw: Floats, masks: Floats) -> float | None:
    # Masks that have yet to be placed say nothing of where the most light falls.
    are_alike = masks[0].size == raw[0].size
    coverage = normalise_masks(masks).sum(axis=0) if are_alike else np.indices(raw.shape[1:])[1]
    return saturation_level(raw, coverage.reshape(raw.shape[1:]))


def cleaned_masks(given: Floats, dark: Floats, microscope: Microscope) -> Cleaned:
    """Return the `given` masks with a peak of 1, and without the faults of their capture."""
    masks = dark_levels.subtract_from_masks(given, dark)
    is_flat_fielded = features_of(microscope).flat_field
    return clean_masks(masks) if is_flat_fielded else Cleaned(normalise_masks(masks))


def _with_masks(
    fit: InstrumentFit, sample: Sample, given: Floats, microscope: Microscope
) -> InstrumentFit:
    """Clean the `given` masks, and place them on the camera if that was asked for."""
    cleaned = cleaned_masks(given, fit.instrument.dark, microscope)
    findings = []
    if cleaned.noise > _NOTABLE_NOISE:
        text = f"The masks were captured with {cleaned.noise:.0%} of noise."
        findings.append(Finding.note("mask-noise", text))
    if cleaned.unevenness:
        findings.append(diagnostics.describe_flat_field(cleaned.unevenness, microscope.align))
    instrument = replace(fit.instrument, masks=cleaned.masks)
    fit = fit._replace(instrument=instrument, findings=tuple(findings))
    return _registered(fit, sample, microscope) if microscope.align else fit


def _registered(fit: InstrumentFit, sample: Sample, microscope: Microscope) -> InstrumentFit:
    instrument = fit.instrument
    masks = instrument.masks
    shots = sample.raw - instrument.dark
    saved = microscope.calibration
    registration = fit.registration
    if registration is None or registration.warp is None:  # a warp owes nothing to the dark level
        unclipped = np.asarray((sample.raw < (instrument.saturation or np.inf)).all(axis=0))
        registration = verify_registration(saved, shots, masks, unclipped, microscope)
    estimates = fit.estimates | {"align": registration is not None}
    if registration is None:
        if microscope.estimates("align") and masks.shape[1:] == shots.shape[1:]:
            return fit._replace(estimates=estimates, registration=None)  # `_checked` will warn
        raise InputError(f"The masks could not be registered: {diagnostics.NOT_FOUND}")

    texts = [f"The masks were {registration.describe()}."]
    if saved and registration is not saved:
        texts.insert(0, "The saved calibration does not fit, so it was made again.")
    seen, known = apply_registration(shots, masks, registration)
    return InstrumentFit(
        replace(instrument, masks=seen, usable=known & sample.unstamped),
        estimates,
        (*(Finding.note("registration", text) for text in texts), *fit.findings),
        registration,
        is_noiseless_outside(shots, ~known),
    )


def _with_dark_level(
    fit: InstrumentFit, sample: Sample, given: Floats, microscope: Microscope
) -> InstrumentFit:
    instrument = fit.instrument
    hot, dead = _stuck(sample.raw, instrument, microscope)
    usable = instrument.usable & ~hot & ~dead
    is_optional = microscope.estimates("dark")
    try:
        dark = dark_levels.estimate(
            sample.raw, given, instrument.masks, usable, instrument.saturation
        )
    except InputError as error:
        if not is_optional:
            raise
        dark = instrument.dark
        finding = Finding("dark-level-unknown", f"{error} It was taken to be {dark:.4g}.")
    else:
        if is_optional and dark_levels.is_negligible(dark, sample.raw):
            dark = np.zeros((), np.float32)
        text = f"The dark level (camera offset) is about {dark:.4g}."
        finding = Finding.note("dark-level", text)
    return fit._replace(
        instrument=replace(instrument, dark=dark),
        estimates=fit.estimates | {"dark": float(dark)},
        findings=(*fit.findings, finding),
    )


def _checked(
    fit: InstrumentFit, sample: Sample, given: Floats, microscope: Microscope
) -> InstrumentFit:
    """Leave out the pixels that do not work, and check the masks against the others."""
    instrument = fit.instrument
    masks = instrument.masks
    hot, dead = _bad_pixels(sample.raw - instrument.dark, instrument, microscope)
    working = replace(instrument, usable=instrument.usable & ~hot & ~dead)
    shots, valid = working.corrected(sample.raw[sample.few])
    modulation = Modulation.measure(shots, masks, valid)
    findings = list(fit.findings)
    if features_of(microscope).flat_field and (level := dark_levels.mask_offset(masks, modulation)):
        findings.append(diagnostics.describe_offset(level, microscope.align))
        if microscope.align:
            masks = normalise_masks(np.maximum(masks - level, 0))

    problem = diagnostics.check_masks(shots, masks, valid, modulation, microscope)
    if problem:
        # Steep illumination looks like a specimen too, but its masks explain the shots.
        problem = diagnostics.check_swapped(shots, given) or problem
        findings.insert(0, problem)
        dead = np.zeros_like(dead)  # under the wrong masks, closed pixels look dead
    usable = instrument.usable & ~hot & ~dead
    clipped = np.count_nonzero(sample.raw[:, usable] >= (instrument.saturation or np.inf))
    findings += diagnostics.describe_pixels(hot=hot.sum(), dead=dead.sum(), saturated=int(clipped))
    is_only_offset = problem is not None and "dark" in problem.changes
    return fit._replace(
        instrument=replace(instrument, masks=masks, usable=usable),
        findings=tuple(findings),
        explains_shots=problem is None or is_only_offset or _fits_at_first(sample, working),
        offset=modulation.dark_level(masks_reach_zero=True) if is_only_offset else 0.0,
    )


def _fits_at_first(sample: Sample, instrument: Instrument) -> bool:
    """Say whether the masks explain the first frames. Their test then finds where they stop."""
    if sample.first_run.stop == len(sample.raw):
        return False
    shots, valid = instrument.corrected(sample.raw[sample.first_run])
    share, error = Modulation.measure(shots, instrument.masks, valid).explained()
    return share - error > diagnostics.UNEXPLAINED


def _bad_pixels(
    shots: Floats, instrument: Instrument, microscope: Microscope
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return the hot and the dead pixels of dark-corrected shots."""
    hot, dead = _stuck(shots, instrument, microscope)
    if dead.any() and features_of(microscope).verify_bad_pixels:
        coverage = instrument.masks.sum(axis=0)
        is_noisy = noise_in_dark_pixels(shots, coverage, instrument.usable & ~dead)
        dead = confirm_dead(dead, shots, instrument.masks, is_noisy)
    return hot, dead


def _stuck(
    shots: Floats, instrument: Instrument, microscope: Microscope
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return the pixels that seem hot, and those that seem dead."""
    if not features_of(microscope).verify_bad_pixels and len(shots) < 3:
        return np.zeros_like(instrument.usable), np.zeros_like(instrument.usable)
    return stuck_pixels(shots, instrument.masks.sum(axis=0) * instrument.usable)
