"""Reading the frames of a file, whatever its leading axes, and correcting them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cslsm._arrays import as_stack, load
from cslsm._types import Floats


def frame_count(shots: Any) -> int:
    """Return the number of frames in (Y, X), (N, Y, X) or (T, N, Y, X)."""
    return math.prod(shots.shape[:-2])


def read_frames(shots: Any, frames: NDArray[np.int64]) -> Floats:
    """Read some rising frames, counted through the whole stack. A dropped one, −1, is NaN."""
    present = frames[frames >= 0]
    if len(present) == len(frames) and (np.diff(frames) == 1).all():
        return _consecutive(shots, int(present[0]), int(present[-1]) + 1)
    raw = np.full((len(frames), *shots.shape[-2:]), np.nan, np.float32)
    if len(present):
        span = _consecutive(shots, int(present[0]), int(present[-1]) + 1)
        raw[frames >= 0] = span[present - present[0]]
    return raw


def corrected(
    raw: Floats, dark: Floats, usable: NDArray[np.bool_], saturation: float | None
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the shots without their dark level, and the pixels that count. The others are 0."""
    valid = usable & (raw < (saturation or np.inf))
    return np.where(valid, raw - dark, np.float32(0)), valid


def _consecutive(shots: Any, first: int, end: int) -> Floats:
    *leading, rows, columns = shots.shape
    if len(leading) == 1:
        return as_stack(shots[first:end], "shots", first)
    frames = [
        load(shots[np.unravel_index(n, leading)] if leading else shots) for n in range(first, end)
    ]
    return as_stack(np.reshape(frames, (-1, rows, columns)), "shots", first)
