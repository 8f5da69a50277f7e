"""The imaging conditions of a sample: its intensity scale, and its noise."""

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


def measure_conditions(
    sample: Sample, fit: InstrumentFit, rows: RowTiming, microscope: Microscope
) -> Conditions:
    """Measure the intensity scale and the noise."""
    shots, valid = fit.instrument.corrected(sample.raw)
    masks = rows.exposed(fit.instrument.masks)[0]
    coverage = masks.sum(axis=0)
    few = sample.few
    scale = intensity_scale(shots[few], coverage, valid[few])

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


def describe_signal(conditions: Conditions) -> list[Finding]:
    """Say how many photons the brightest voxels give, if the shots have noise."""
    if conditions.noisy is False or not conditions.noise.gain:
        return []
    photons = float(f"{conditions.scale / conditions.noise.gain:.2g}")
    doubt = "" if conditions.noisy else ", if the specimen's own texture counts as noise"
    text = f"Signal: about {photons:g} photons at the brightest voxels{doubt}."
    return [Finding.note("signal", text)]


def intensity_scale(shots: Floats, coverage: Floats, valid: NDArray[np.bool_]) -> float:
    """Return a high quantile of the light per open mask, among pixels that have any."""
    light = _arrays.sample(shots * valid / np.maximum(coverage, 1), 100_000)
    light = light[light > 0]
    return min(max(float(np.quantile(light, _SCALE_QUANTILE)), 1e-30), 1e30) if light.size else 1.0
