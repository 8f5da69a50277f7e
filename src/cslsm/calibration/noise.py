"""The camera's noise, from the shots alone.

A Poisson–Gaussian model is fitted to the residuals of local regressions. These hold the noise and
the specimen's finest detail, so the model follows their lower envelope. Texture that is everywhere
in the specimen cannot be told from shot noise, and adds to the estimate.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cslsm._arrays import sample
from cslsm._types import Floats
from cslsm.acquisition.conditions import Noise, NoiseProfile
from cslsm.calibration.regression import Fit, Patches
from cslsm.calibration.slices import SliceEstimate

_PATCHES = 120  # the sample, to bound the time
_SHOTS = 12  # the sample, to bound the time
_MIN_USABLE = 0.75  # of the pixels of a patch
_READ_NOISES = np.geomspace(0.7, 300, 25)  # the candidates, in photons
_USUAL_READ_NOISE = 2  # photons, as in an sCMOS camera

# Empirical.
_BOTTOM = 0.03  # the share of the patches that lie below the envelope
_READ_NOISE_PRIOR = 0.03  # the weight of the squared log distance from the usual read noise
_ROUNDING = 2e-4  # of the maximum: a smaller variation is numerical, not noise
_MIN_CLOSED = 10  # pixels that are closed in every mask
_MIN_OUTSIDE = 30  # pixels outside the masks
_MIN_NEGATIVE = 1e-3  # the share of negative pixels that proves noise
_MAX_LEVELS = 8000  # distinct values of photon counts
_OFF_GRID = 0.05  # their mean deviation from whole photons
_FANO_LOWEST = 0.7, 1.6  # variance over mean, which is 1 for a Poisson count
_FANO_MEDIAN = 4  # the highest median of that ratio


def noise_in_dark_pixels(
    shots: Floats, coverage: Floats, valid: NDArray[np.bool_], exact_zero: bool = True
) -> bool | None:
    """Look for noise where no specimen can hide it: at pixels closed in every mask, and below 0.

    Without an `exact_zero`, as after an estimate of the dark level, the latter proves nothing.
    """
    tiny = _ROUNDING * np.abs(shots).max()
    closed = shots[np.broadcast_to(valid & (coverage < 1e-4), shots.shape)]
    if closed.size >= _MIN_CLOSED:
        return bool(np.ptp(np.quantile(closed, [0.1, 0.9])) > tiny)
    return True if exact_zero and np.mean(shots < -tiny) > _MIN_NEGATIVE else None


def is_noiseless_outside(shots: Floats, beyond: NDArray[np.bool_]) -> bool:
    """Say whether the pixels `beyond` the masks are black without any noise.

    Resampled masks close no pixel fully. Light beyond them proves nothing: it may be the DMD's.
    """
    unlit = shots[:, ndimage.binary_erosion(beyond, border_value=1)]
    if unlit.size < _MIN_OUTSIDE:
        return False
    return bool(np.quantile(np.abs(unlit), 0.9) < _ROUNDING * np.abs(shots).max())


def estimate_noise(
    shots: Floats, masks: Floats, valid: NDArray[np.bool_], shown: bool | None
) -> tuple[Noise, bool | None]:
    """Return the noise, and whether there surely is some, given what dark pixels have `shown`."""
    few = slice(None, None, -(-len(shots) // _SHOTS))
    unit = float(np.abs(shots).max())
    usable = np.asarray(valid[few].all(axis=0))
    patches = Patches.over(shots.shape[1:], len(masks))
    patches = patches.some(patches.cut(usable[None]).mean(axis=(1, 2)) > _MIN_USABLE, _PATCHES)
    if not unit or not len(patches):
        return Noise(), shown
    fit = Fit(patches, shots[few] / unit, masks, usable)
    light = np.maximum(fit.light.sum(axis=1) / fit.count[:, None], 0)
    # Residuals scatter, so the lowest fall short of the noise by about one standard error.
    variance = fit.variance / (1 - np.sqrt(2 / np.maximum(fit.spare, 8)))[:, None]
    flat = variance < 1e-12
    light = light[~flat]
    variance = variance[~flat]
    if len(light) < 4:
        return Noise(), shown
    if shown is None and flat.mean() > _BOTTOM:
        shown = False
    if shown is False and (photon := _photon(shots / unit, light, variance)):
        return Noise(unit * photon, 0), True

    # Each patch gives the gain g at which g·light + (g·read)² is its variance.
    read = _READ_NOISES[:, None]
    gains = 2 * variance / (light + np.sqrt(light**2 + 4 * read**2 * variance))
    gain = np.quantile(gains, _BOTTOM, axis=1, keepdims=True)
    height = np.log(gain * light + (gain * read) ** 2).mean(axis=1)
    best = np.argmax(height - _READ_NOISE_PRIOR * np.log(_READ_NOISES / _USUAL_READ_NOISE) ** 2)
    found = unit * float(gain[best, 0])
    return Noise(found, found * float(_READ_NOISES[best])), shown


def noise_profile_of(
    estimate: SliceEstimate, noise: Noise, coverage: float, scale: float
) -> NoiseProfile:
    """Set the noise against the specimen's variation, as an `estimate` of the slices shows it."""
    slices = estimate.slices / np.float32(scale)
    error = estimate.error / np.float32(scale) / scale
    if min(slices.shape[2:]) < 2:
        return NoiseProfile()
    light = coverage * slices.mean(axis=1)
    # Bright parts have most of the error that there is to gain on, so they count for more.
    weight = np.abs(light) + 1e-9
    variance = np.average(noise.relative_to(scale).variance(light), weights=weight)
    lateral = np.sqrt(np.mean(np.diff(slices.mean(axis=1), axis=-1) ** 2) / 2)
    jumps = np.mean(np.diff(slices, axis=1) ** 2) if slices.shape[1] > 1 else 1
    axial = np.sqrt(max(jumps - error.mean(), 0.1 * jumps))
    return NoiseProfile(float(variance), max(float(lateral), 1e-3), max(float(axial), 1e-3))


def _photon(shots: Floats, light: np.ndarray, variance: np.ndarray) -> float | None:
    """Return the size of a photon, if the shots are whole photons with no read noise at all."""
    levels = np.unique(sample(shots, 20_000))
    is_countable = 2 < len(levels) < _MAX_LEVELS
    step = float(np.median(np.diff(levels))) if is_countable else 0
    if not step or np.abs((levels / step + 0.5) % 1 - 0.5).mean() > _OFF_GRID:
        return None
    least, usual = np.quantile(variance / np.maximum(light, step / 10), [_BOTTOM, 0.5]) / step
    return step if _FANO_LOWEST[0] < least < _FANO_LOWEST[1] and usual < _FANO_MEDIAN else None
