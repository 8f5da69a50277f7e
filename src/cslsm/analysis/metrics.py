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
    """Return the peak signal-to-noise ratio (PSNR) of a volume, averaged over its slices.

    Slices in which the ground truth is constant are left out, and so are those that match it
    exactly, unless all do. The peak is the range of the whole
    ground truth, not of each slice.

    Parameters
    ----------
    truth
        The ground truth, (Z, Y, X).
    volume
        The reconstruction, with the same shape and units.

    Returns
    -------
    float
        In dB. Higher is better.

    Examples
    --------
    >>> import cslsm
    >>> truth = cslsm.heart_phantom((10, 32, 32))
    >>> error = 0.01 * (truth.max() - truth.min())
    >>> round(cslsm.psnr(truth, truth + error), 1)
    40.0
    """
    checked, stack = _validated(truth, volume)
    return checked.psnr(stack)


def ssim(truth: Any, volume: Any) -> float:
    """Return the structural similarity (SSIM) of a volume, averaged over its slices.

    Each slice is scored by scikit-image's implementation of SSIM [1]_, with its default 7×7 window.
    The slices and the data range are those of `psnr`.

    Parameters
    ----------
    truth
        The ground truth, (Z, Y, X), with slices of at least 7×7 pixels.
    volume
        The reconstruction, with the same shape and units.

    Returns
    -------
    float
        At most 1, which means that the two are identical.

    References
    ----------
    .. [1] Wang, Bovik, Sheikh and Simoncelli, "Image Quality Assessment: From Error Visibility to
       Structural Similarity", IEEE Transactions on Image Processing 13(4), 2004.

    Examples
    --------
    >>> import cslsm
    >>> truth = cslsm.heart_phantom((10, 32, 32))
    >>> round(cslsm.ssim(truth, truth), 3)
    1.0
    """
    return mean_ssim(*_validated(truth, volume))


def mean_ssim(truth: Truth, volume: Floats) -> float:
    """Return `ssim` for a ground truth that is already validated."""
    if min(volume.shape[1:]) < 7:
        raise InputError(f"SSIM needs slices of at least 7×7 pixels, not {by(volume.shape[1:])}.")
    unit = truth.data_range
    scores = [
        structural_similarity(truth.volume[n] / unit, volume[n] / unit, data_range=1)
        for n in truth.slices
    ]
    return float(np.mean(scores, dtype=float))


def _validated(truth: Any, volume: Any) -> tuple[Truth, Floats]:
    stack = as_stack(volume, "volume")
    checked = Truth(truth, stack.shape)
    ratio = np.ptp(stack) / checked.data_range
    if ratio > 10 or 0 < ratio < 1 / 100:
        message = f"The volume spans {ratio:.3g} times the truth's range: are they on one scale?"
        warnings.warn(message, AcquisitionWarning, stacklevel=3)
    return checked, stack
