"""The camera's dark level, in the shots and in masks that it captured."""

import numpy as np
from numpy.typing import NDArray

from cslsm._arrays import sample
from cslsm._errors import InputError, by
from cslsm._types import Floats
from cslsm.acquisition.masks import open_level
from cslsm.acquisition.microscope import DarkFrame, Microscope
from cslsm.calibration.modulation import Modulation
from cslsm.calibration.record import corrected


def given(microscope: Microscope, frame: tuple[int, ...]) -> Floats:
    """Return the level or the frame that the user gave, and otherwise 0."""
    dark = microscope.dark
    if isinstance(dark, DarkFrame):
        if dark.image.shape != frame:
            raise InputError(
                f"The dark frame is {by(dark.image.shape)} pixels, but the shots are {by(frame)}."
            )
        return dark.image
    if isinstance(dark, str) and dark != "auto":
        raise InputError(
            f"The dark frame {dark!r} has not been read. Give the dark level again: a number, "
            "'auto', or the frame (in Python, as an array)."
        )
    return np.asarray(dark if isinstance(dark, float) else 0, np.float32)


def estimate(
    raw: Floats, given: Floats, masks: Floats, usable: NDArray[np.bool_], saturation: float | None
) -> Floats:
    """Return the level of `raw` shots that does not follow `masks`, which were `given` so."""
    shots, valid = corrected(raw, np.zeros((), np.float32), usable, saturation)
    reach_zero = _closed_level(given) < 0.005 * open_level(given)
    return np.asarray(Modulation.measure(shots, masks, valid).dark_level(reach_zero), np.float32)


def off_masks(masks: Floats, dark: Floats) -> Floats:
    """Take the dark level off masks that were captured by the camera: they never fall below it."""
    level = float(np.median(dark))
    if level <= 0 or masks.max() <= 1 or not 0.7 * level <= _closed_level(masks) < masks.max():
        return masks
    return masks - (dark if dark.shape == masks.shape[1:] else np.float32(level))


def of_masks(masks: Floats, modulation: Modulation) -> float:
    """Return the level of closed masks, if the shots show that no light passes there after all."""
    closed, (share, error) = _closed_level(masks), modulation.explained()
    if closed < 0.02 or share < 1 + 3 * error:
        return 0
    return closed if float(masks.mean()) * (1 - 1 / share) > 0.6 * closed else 0


def _closed_level(masks: Floats) -> float:
    return float(np.quantile(sample(masks, 20_000), 0.05))
