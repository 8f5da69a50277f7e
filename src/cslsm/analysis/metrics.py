"""Image quality against a ground truth, as the paper measures it."""

import warnings
from typing import Any

import numpy as np
from skimage.metrics import structural_similarity

from cslsm._arrays import as_stack
from cslsm._errors import AcquisitionWarning, InputError, by
from cslsm._types import Floats
from cslsm.solver.truth import Truth


def psnr(truth: Any, volume: Any) -> float:
    """Return the peak signal-to-noise ratio in dB, averaged over slices.

    Slices in which the truth is constant are left out, and the data range is the whole truth's.

    >>> truth = np.eye(8)[None]
    >>> round(psnr(truth, truth + 0.01), 2)
    40.0
    """
    checked, stack = _pair(truth, volume)
    return checked.psnr(stack)


def ssim(truth: Any, volume: Any) -> float:
    """Return scikit-image's structural similarity, averaged over the same slices as `psnr`."""
    return mean_ssim(*_pair(truth, volume))


def mean_ssim(truth: Truth, volume: Floats) -> float:
    """Return `ssim` for a truth that is already checked."""
    if min(volume.shape[1:]) < 7:
        raise InputError(f"SSIM needs slices of at least 7×7 pixels, not {by(volume.shape[1:])}.")
    unit = truth.data_range
    scores = [
        structural_similarity(truth.volume[n] / unit, volume[n] / unit, data_range=1)
        for n in truth.slices
    ]
    return float(np.mean(scores, dtype=float))


def _pair(truth: Any, volume: Any) -> tuple[Truth, Floats]:
    stack = as_stack(volume, "volume")
    checked = Truth(truth, stack.shape)
    ratio = np.ptp(stack) / checked.data_range
    if ratio > 10 or 0 < ratio < 1 / 100:
        message = f"The volume spans {ratio:.3g} times the truth's range: are they on one scale?"
        warnings.warn(message, AcquisitionWarning, stacklevel=3)
    return checked, stack
