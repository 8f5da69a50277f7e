"""Applying a `MaskRegistration`: resampling the given masks onto the camera's pixels."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cslsm._types import Floats
from cslsm.acquisition.registration import MaskRegistration
from cslsm.acquisition.warp import places, seen_at

_BLUR = 0.7  # pixels; part of the stored format, through `MaskRegistration.kernel`
_OUTSIDE = 0.03  # the share of a pixel beyond the masks at which it is left out (empirical)


def registered(masks: Floats, registration: MaskRegistration) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the masks as the camera saw them, and the pixels, (Y, X), that lie outside them."""
    masks = reoriented(masks, registration)
    if registration.warp is not None:
        at = places(registration.warp, registration.frame)
        width, cubic, soft = registration.kernel
        seen = seen_at(masks, at, width)
        if cubic:
            seen += np.float32(cubic) * (splined(masks, at) - seen)
        if soft:
            seen += np.float32(soft) * blur_term(seen)
        covered = seen_at(np.ones_like(masks[:1]), at, width)[0]
        return np.clip(seen, 0, 1), covered < 1 - _OUTSIDE
    seen = np.zeros(masks.shape, np.float32)
    outside = np.zeros(masks.shape[1:])
    for *shift, weight in registration.taps:
        seen += np.float32(weight) * np.roll(masks, shift, axis=(1, 2))
        outside += abs(weight) * ndimage.shift(0 * outside, shift, order=0, cval=1)
    return np.maximum(seen, 0), outside > _OUTSIDE


def reoriented(masks: Floats, registration: MaskRegistration) -> Floats:
    """Return the masks inverted, transposed and flipped, but not yet moved."""
    return oriented(
        1 - masks if registration.inverted else masks, registration.transpose, registration.flips
    )


def oriented(frames: Floats, transpose: bool, flips: tuple[int, ...]) -> Floats:
    """Transpose and then flip the last two axes."""
    return np.flip(frames.swapaxes(-2, -1) if transpose else frames, flips)


def splined(masks: Floats, at: np.ndarray) -> Floats:
    """Interpolate by a cubic spline, which suits masks that a camera captured."""
    low = np.clip(at.min(axis=(1, 2)).astype(int) - 8, 0, np.subtract(masks.shape[1:], 1))
    high = np.maximum(at.max(axis=(1, 2)).astype(int) + 9, low + 1)
    parts = masks[:, low[0] : high[0], low[1] : high[1]]
    at = at - low[:, None, None]
    return np.clip([ndimage.map_coordinates(part, at, mode="mirror") for part in parts], 0, 1)


def blur_term(masks: Floats) -> Floats:
    """Return what the blur of `MaskRegistration.kernel` adds to the masks."""
    return np.asarray(ndimage.gaussian_filter(masks, _BLUR, axes=(1, 2)) - masks)
