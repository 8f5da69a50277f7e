"""Reading the frames of a file, whatever its leading axes, and correcting them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cslsm._arrays import as_stack, load
from cslsm._errors import InputError
from cslsm._resources import require_memory
from cslsm._types import Floats


def frame_count(shots: Any) -> int:
    """Return the number of frames in (Y, X), (N, Y, X) or (T, N, Y, X)."""
    return math.prod(shots.shape[:-2])


def read_frames(shots: Any, frames: NDArray[np.int64]) -> Floats:
    """Read some rising frames, counted through the whole stack. A dropped one, −1, is NaN."""
    if frames[0] >= 0 and (np.diff(frames) == 1).all():
        return _consecutive(shots, int(frames[0]), int(frames[-1]) + 1)
    raw = np.full((len(frames), *shots.shape[-2:]), np.nan, np.float32)
    places = np.flatnonzero(frames >= 0)
    for run in np.split(places, np.flatnonzero(np.diff(frames[places]) != 1) + 1):
        if len(run):
            raw[run] = _consecutive(shots, int(frames[run[0]]), int(frames[run[-1]]) + 1)
    return raw


def read_counts(shots: Any, frames: NDArray[np.int64]) -> np.ndarray:
    """Read some rising frames unchecked, in the file's own type. A dropped one, −1, is 0."""
    known = frames >= 0
    if not known.any():
        return np.zeros((len(frames), *shots.shape[-2:]), shots.dtype)
    first = int(frames[known][0])
    counts = _loaded(shots, first, int(frames[known][-1]) + 1)
    if known.all() and len(counts) == len(frames):
        return counts
    return np.where(known[:, None, None], counts[np.maximum(frames - first, 0)], 0)


def corrected(
    raw: Floats, dark: Floats, usable: NDArray[np.bool_], saturation: float | None
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the shots without their dark level, and the pixels that count. The others are 0."""
    valid = usable & (raw < (saturation or np.inf))
    return np.where(valid, raw - dark, np.float32(0)), valid


def read_unchecked(shots: Any, first: int, end: int) -> Floats:
    """Read consecutive frames, which may hold NaN."""
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(_loaded(shots, first, end), np.float32)


def _consecutive(shots: Any, first: int, end: int) -> Floats:
    return as_stack(_loaded(shots, first, end), "shots", first)


def _loaded(shots: Any, first: int, end: int) -> np.ndarray:
    *leading, rows, columns = shots.shape
    if shots.dtype.kind not in "buif":
        raise InputError(f"The shots must be an array of real numbers, not of {shots.dtype}.")
    require_memory(8 * (end - first) * rows * columns, "Reading the shots")
    if len(leading) == 1:
        return load(shots[first:end])
    if len(leading) == 2:  # a time point at once is much quicker for a lazy array
        size = leading[1]
        times = range(first // size, -(-end // size))
        parts = (shots[t, max(first - t * size, 0) : end - t * size] for t in times)
        return np.concatenate([load(part) for part in parts])
    if not leading:
        return load(shots)[None]
    frames = [load(shots[np.unravel_index(number, leading)]) for number in range(first, end)]
    return np.reshape(frames, (-1, rows, columns))
