"""Mask registration: a coarse search, a refinement, and the choice between shift and affine map."""

import math

import numpy as np
from numpy.typing import NDArray

from cslsm._types import Floats
from cslsm.acquisition.microscope import Microscope, features_of
from cslsm.acquisition.registration import MaskRegistration
from cslsm.calibration.registration.apply import registered
from cslsm.calibration.registration.coarse import find_shift, follows_masks, search_similarity
from cslsm.calibration.registration.refine import has_moved, refine
from cslsm.calibration.regression import amplitude, high_pass, z_score

_SHOTS = 8  # the sample, to bound the time
_MIN_SIDE = 32  # pixels: in a smaller frame a rotation of 1° moves nothing by 0.3
_CLEAR = 10  # standard errors: far beyond chance, since pixels are not independent
_IMPROVEMENT = 3  # standard errors
_STUCK = 0.002  # the share of the pixels at each extreme that is clipped
# Empirical:
_STRAIGHT = 0.03  # pixels by which rotation and magnification move the frame's edge
_BENT = 0.6  # pixels, measured in the same way


def estimate_registration(
    shots: Floats, masks: Floats, usable: np.ndarray, microscope: Microscope
) -> MaskRegistration | None:
    """Return the registration, or None when the masks do not show in the shots."""
    found = _best_registration(shots, masks, usable, microscope)
    if found is None or found.warp is None or masks.shape[1:] != shots.shape[1:]:
        return found
    # A search among many maps finds one by chance. It must clearly beat none at all.
    seen, outside = registered(masks, found)
    if _is_better(_mean_shot(shots), seen, masks, usable & ~outside):
        return found
    return MaskRegistration(masks=masks.shape, frame=found.frame)


def _best_registration(
    shots: Floats, masks: Floats, usable: np.ndarray, microscope: Microscope
) -> MaskRegistration | None:
    same_size = sorted(shots.shape[1:]) == sorted(masks.shape[1:])
    warped = None
    affine = features_of(microscope).affine_registration
    if affine and min(shots.shape[1:]) >= _MIN_SIDE:
        brightest = np.sort(np.argsort(shots[:, ::2, ::2].std(axis=(1, 2)))[-_SHOTS:])
        if start := search_similarity(shots[brightest], masks, microscope.mirror_size):
            warped = refine(shots[brightest], masks, usable, start)
    if not same_size or (warped and (warped.windowed or _edge_displacement(warped) > _BENT)):
        return warped
    # A plain shift has a freer kernel, and also suits a pattern that repeats beyond the frame.
    mean = _mean_shot(shots)
    shifted = find_shift(mean, masks, with_blur=affine)
    if not (warped and shifted and _edge_displacement(warped) > _STRAIGHT):
        return shifted or warped
    # A slight rotation blurs the masks, so it may only stand in for a blur, or fit the specimen.
    (bent, beyond), (straight, outside) = (
        registered(masks, registration) for registration in (warped, shifted)
    )
    inside = usable & ~beyond & ~outside
    return warped if _is_better(mean, bent, straight, inside) else shifted


def _is_better(mean_shot: Floats, masks: Floats, rival: Floats, where: np.ndarray) -> bool:
    """Say whether some masks agree clearly better with the shots than their `rival` does."""
    gains = _agreement(mean_shot, masks, where) - _agreement(mean_shot, rival, where)
    return z_score(gains) > _IMPROVEMENT


def verify_registration(
    saved: MaskRegistration | None,
    shots: Floats,
    masks: Floats,
    usable: np.ndarray,
    microscope: Microscope,
) -> MaskRegistration | None:
    """Return the `saved` registration, unless it is for other masks or the shots show another."""
    if saved is None or (saved.masks, saved.frame) != (masks.shape, shots.shape[1:]):
        return estimate_registration(shots, masks, usable, microscope)
    seen, outside = registered(masks, saved)
    shows = z_score(_agreement(_mean_shot(shots), seen, ~outside)) > _CLEAR
    if shows and not has_moved(shots, seen, usable & ~outside):
        return saved
    return estimate_registration(shots, masks, usable, microscope) or saved


def apply_registration(
    shots: Floats, masks: Floats, registration: MaskRegistration
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the masks as the camera saw them, and the pixels at which they are known."""
    seen, outside = registered(masks, registration)
    # What lies beyond the given masks is unknown, unless the pattern turns out to repeat.
    if (
        registration.warp is None
        and outside.any()
        and follows_masks(_mean_shot(shots), seen, outside)
    ):
        outside[:] = False
    return seen, ~outside


def _agreement(mean_shot: Floats, masks: Floats, where: np.ndarray) -> np.ndarray:
    """Return each pixel's part in the correlation of the high-passed shots and masks."""
    detail = high_pass(mean_shot)
    pattern = high_pass(masks.sum(axis=0))[where]
    pattern /= np.linalg.norm(pattern) + 1e-9
    return np.asarray((detail / amplitude(detail))[where] * pattern)


def _edge_displacement(registration: MaskRegistration) -> float:
    a, b, _, c, d, _ = registration.warp or (1, 0, 0, 0, 1, 0)
    return math.hypot(a - 1, b, c, d - 1) * max(registration.frame) / 2


def _mean_shot(shots: Floats) -> Floats:
    mean = shots.mean(axis=0)
    return np.asarray(np.clip(mean, *np.quantile(mean, [_STUCK, 1 - _STUCK])))
