"""Finding how the masks lie on the camera, by whichever of the two methods suits the rig."""

import math

import numpy as np
from numpy.typing import NDArray

from cslsm._types import Floats
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.rig import Rig
from cslsm.calibration.alignment import find_shift, follows_masks
from cslsm.calibration.geometry import has_moved, refine
from cslsm.calibration.grain import amplitude, grain_of
from cslsm.calibration.placing import placed
from cslsm.calibration.search import search

_SHOTS = 8
_CLEAR = 10  # standard errors
_STRAIGHT = 0.03  # pixels by which rotation and magnification may move the frame's edge


def find_rig(
    shots: Floats, masks: Floats, usable: np.ndarray, microscope: Microscope
) -> Rig | None:
    """Return the rig, or None when the masks do not show in the shots."""
    same_size = sorted(shots.shape[1:]) == sorted(masks.shape[1:])
    warped = None
    if microscope.edition != 1 and min(shots.shape[1:]) >= 32:
        brightest = np.sort(np.argsort(shots[:, ::2, ::2].std(axis=(1, 2)))[-_SHOTS:])
        if start := search(shots[brightest], masks, microscope.mirror_size):
            warped = refine(shots[brightest], masks, usable, start)
    if not same_size or (warped and (warped.windowed or _bend(warped) > _STRAIGHT)):
        return warped
    # A plain shift has a freer kernel, and also suits a pattern that repeats beyond the frame.
    return find_shift(_mean_shot(shots), masks) or warped


def confirm_rig(
    kept: Rig | None, shots: Floats, masks: Floats, usable: np.ndarray, microscope: Microscope
) -> Rig | None:
    """Return a rig that was `kept`, unless it is for other masks or the shots show another."""
    if kept is None or (kept.masks, kept.frame) != (masks.shape, shots.shape[1:]):
        return find_rig(shots, masks, usable, microscope)
    seen, outside = placed(masks, kept)
    grain, pattern = grain_of(_mean_shot(shots)), grain_of(seen.sum(axis=0))
    agreement = (grain / amplitude(grain) * pattern)[~outside]
    shows = agreement.sum() > _CLEAR * np.linalg.norm(agreement)
    if shows and not has_moved(shots, seen, usable & ~outside):
        return kept
    return find_rig(shots, masks, usable, microscope) or kept


def apply_rig(shots: Floats, masks: Floats, rig: Rig) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the masks as the camera saw them, and the pixels at which they are known."""
    seen, outside = placed(masks, rig)
    # What lies beyond the given masks is unknown, unless the pattern turns out to repeat.
    if rig.warp is None and outside.any() and follows_masks(_mean_shot(shots), seen, outside):
        outside[:] = False
    return seen, ~outside


def _bend(rig: Rig) -> float:
    a, b, _, c, d, _ = rig.warp or (1, 0, 0, 0, 1, 0)
    return math.hypot(a - 1, b, c, d - 1) * max(rig.frame) / 2


def _mean_shot(shots: Floats) -> Floats:
    mean = shots.mean(axis=0)
    return np.asarray(np.clip(mean, *np.quantile(mean, [0.002, 0.998])))  # without stuck pixels
