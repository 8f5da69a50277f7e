"""The imaging conditions of a sample: its intensity scale, and its noise."""

import math

import numpy as np
from numpy.typing import NDArray

from cslsm import _arrays
from cslsm._findings import Finding
from cslsm._types import Floats
from cslsm.acquisition.conditions import Conditions
from cslsm.acquisition.microscope import Microscope, features_of
from cslsm.acquisition.rows import RowTiming
from cslsm.calibration.instrument import InstrumentFit
from cslsm.calibration.noise import estimate_noise, noise_in_dark_pixels, noise_profile_of
from cslsm.calibration.sampling import Sample
from cslsm.calibration.slices import SliceEstimate

_SCALE_QUANTILE = 0.999  # of the light; the default parameters were fitted with it
_BRIGHTEST_QUANTILE = 0.9999
_BRIGHTEST_PIXELS = 500_000  # that are looked at, to bound the time


def measure_conditions(
    sample: Sample, fit: InstrumentFit, rows: RowTiming, microscope: Microscope
) -> Conditions:
    """Measure the intensity scale and the noise."""
    shots, valid = fit.instrument.corrected(sample.raw)
    masks = rows.exposed(fit.instrument.masks)[0]
    coverage = masks.sum(axis=0)
    few = sample.few
    scale = _intensity_scale(shots[few], coverage, valid[few])

    infers_noise = features_of(microscope).infer_noise
    is_zero_exact = not (microscope.dark == "auto" and infers_noise)
    shown = noise_in_dark_pixels(shots[few], coverage, valid[few], is_zero_exact)
    if shown is None and fit.is_noiseless and infers_noise:
        shown = False
    noise, is_noisy = estimate_noise(shots, masks, valid, shown)

    run = sample.first_run
    light = np.where(valid[run], shots[run] - np.float32(fit.offset), np.float32(0))
    estimate = SliceEstimate.of(light, masks, valid[run])
    profile = noise_profile_of(estimate, noise, float(coverage.mean()), scale)
    return Conditions(scale, is_noisy if infers_noise else shown, noise, profile, fit.registration)


def brightest_photons(shots: Floats, coverage: Floats, conditions: Conditions) -> float:
    """Return the photons at the brightest voxels of corrected shots, or NaN if they have no noise.

    It is a lower bound: a pixel averages its slices, and fine texture counts as noise.
    """
    if conditions.noisy is False or not conditions.noise.gain:
        return math.nan
    few = shots[:: max(shots.size // _BRIGHTEST_PIXELS, 1)]
    light = np.quantile(few / np.maximum(coverage, 1), _BRIGHTEST_QUANTILE)
    return max(float(light), 0) / conditions.noise.gain


def describe_photons(photons: float) -> str:
    """Word the result of `brightest_photons`."""
    return f"{float(f'{photons:.2g}'):g} photons or more at the brightest voxels"


def describe_signal(shots: Floats, masks: Floats, conditions: Conditions) -> list[Finding]:
    """Say how many photons the brightest voxels of corrected shots give, if they have noise."""
    photons = brightest_photons(shots, masks.sum(axis=0), conditions)
    if math.isnan(photons):
        return []
    doubt = "" if conditions.noisy else ", if the specimen's own texture counts as noise"
    return [Finding.note("signal", f"Signal: {describe_photons(photons)}{doubt}.")]


def _intensity_scale(shots: Floats, coverage: Floats, valid: NDArray[np.bool_]) -> float:
    """Return a high quantile of the light per open mask, among pixels that have any."""
    light = _arrays.sample(shots * valid / np.maximum(coverage, 1), 100_000)
    light = light[light > 0]
    return min(max(float(np.quantile(light, _SCALE_QUANTILE)), 1e-30), 1e30) if light.size else 1.0
