"""Finding how the masks lie on the camera, by whichever of the two methods suits the rig."""

import math

import numpy as np
from numpy.typing import NDArray

from cslsm._types import Floats
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.registration import MaskRegistration
from cslsm.calibration.registration.apply import placed
from cslsm.calibration.registration.coarse import find_shift, follows_masks, search
from cslsm.calibration.registration.refine import has_moved, refine
from cslsm.calibration.regression import amplitude, high_pass, standard_errors

_SHOTS = 8
_CLEAR = 10  # standard errors
_STRAIGHT, _BENT = 0.03, 0.6  # pixels by which rotation and magnification move the frame's edge


def estimate_registration(
    shots: Floats, masks: Floats, usable: np.ndarray, microscope: Microscope
) -> MaskRegistration | None:
    """Return the rig, or None when the masks do not show in the shots."""
    same_size = sorted(shots.shape[1:]) == sorted(masks.shape[1:])
    warped = None
    if microscope.edition != 1 and min(shots.shape[1:]) >= 32:
        brightest = np.sort(np.argsort(shots[:, ::2, ::2].std(axis=(1, 2)))[-_SHOTS:])
        if start := search(shots[brightest], masks, microscope.mirror_size):
            warped = refine(shots[brightest], masks, usable, start)
    if not same_size or (warped and (warped.windowed or _bend(warped) > _BENT)):
        return warped
    # A plain shift has a freer kernel, and also suits a pattern that repeats beyond the frame.
    mean = _mean_shot(shots)
    shifted = find_shift(mean, masks, with_blur=microscope.edition != 1)
    if not (warped and shifted and _bend(warped) > _STRAIGHT):
        return shifted or warped
    # A slight bend blurs the masks, so it may only stand in for a blur, or fit the specimen.
    (bent, beyond), (straight, outside) = (
        placed(masks, registration) for registration in (warped, shifted)
    )
    inside = usable & ~beyond & ~outside
    gain = _agreement(mean, bent, inside) - _agreement(mean, straight, inside)
    return warped if gain.sum() > 0 else shifted


def verify_registration(
    kept: MaskRegistration | None,
    shots: Floats,
    masks: Floats,
    usable: np.ndarray,
    microscope: Microscope,
) -> MaskRegistration | None:
    """Return a rig that was `kept`, unless it is for other masks or the shots show another."""
    if kept is None or (kept.masks, kept.frame) != (masks.shape, shots.shape[1:]):
        return estimate_registration(shots, masks, usable, microscope)
    seen, outside = placed(masks, kept)
    shows = standard_errors(_agreement(_mean_shot(shots), seen, ~outside)) > _CLEAR
    if shows and not has_moved(shots, seen, usable & ~outside):
        return kept
    return estimate_registration(shots, masks, usable, microscope) or kept


def apply_registration(
    shots: Floats, masks: Floats, registration: MaskRegistration
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the masks as the camera saw them, and the pixels at which they are known."""
    seen, outside = placed(masks, registration)
    # What lies beyond the given masks is unknown, unless the pattern turns out to repeat.
    if (
        registration.warp is None
        and outside.any()
        and follows_masks(_mean_shot(shots), seen, outside)
    ):
        outside[:] = False
    return seen, ~outside


def _agreement(mean_shot: Floats, masks: Floats, where: np.ndarray) -> np.ndarray:
    """Return each pixel's part in the correlation of the shots' grain with that of the masks."""
    grain, pattern = high_pass(mean_shot), high_pass(masks.sum(axis=0))[where]
    pattern /= np.linalg.norm(pattern) + 1e-9
    return np.asarray((grain / amplitude(grain))[where] * pattern)


def _bend(registration: MaskRegistration) -> float:
    a, b, _, c, d, _ = registration.warp or (1, 0, 0, 0, 1, 0)
    return math.hypot(a - 1, b, c, d - 1) * max(registration.frame) / 2


def _mean_shot(shots: Floats) -> Floats:
    mean = shots.mean(axis=0)
    return np.asarray(np.clip(mean, *np.quantile(mean, [0.002, 0.998])))  # without stuck pixels
