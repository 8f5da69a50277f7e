"""Masks as a camera sees them, when its pixels do not lie on the mirrors."""

import math

import numpy as np

from cslsm._jit import kernel
from cslsm._types import Floats


def places(warp: tuple[float, ...] | np.ndarray, frame: tuple[int, ...]) -> np.ndarray:
    """Return where each pixel of a frame lies on the masks, (2, Y, X), under an affine `warp`."""
    matrix = np.reshape(warp, (2, 3))
    centred = np.indices(frame) - (np.array(frame)[:, None, None] - 1) / 2
    return np.asarray(np.tensordot(matrix[:, :2], centred, 1) + matrix[:, 2:, None])


def similarity(degrees: float, magnification: float, middle: tuple[float, float]) -> np.ndarray:
    """Return the warp under which the place `middle` of the masks lies in the middle of a shot."""
    cos, sin = (f(math.radians(degrees)) / magnification for f in (math.cos, math.sin))
    return np.array([cos, sin, middle[0], -sin, cos, middle[1]])


def seen_at(masks: Floats, at: np.ndarray, width: float) -> Floats:
    """Return the mean of the square mirrors under square pixels of `width`, centred `at` places.

    At a width of 1 this is linear interpolation. Beyond the masks, all is closed.
    """
    seen = np.zeros((len(masks), *at.shape[1:]), np.float32)
    _average(np.ascontiguousarray(masks), np.ascontiguousarray(at), float(width), seen)
    return seen


@kernel
def _average(masks: Floats, at: np.ndarray, width: float, seen: Floats) -> None:
    count, rows, columns = masks.shape
    for y, x in np.ndindex(at.shape[1], at.shape[2]):
        top = at[0, y, x] - width / 2 + 0.5
        left = at[1, y, x] - width / 2 + 0.5
        for row in range(max(math.floor(top), 0), min(math.ceil(top + width), rows)):
            height = (min(row + 1, top + width) - max(row, top)) / width**2
            for column in range(max(math.floor(left), 0), min(math.ceil(left + width), columns)):
                share = np.float32(height * (min(column + 1, left + width) - max(column, left)))
                for n in range(count):
                    seen[n, y, x] += share * masks[n, row, column]
