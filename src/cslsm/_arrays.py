"""Checks on arrays as they enter the package."""

import math
import os
from typing import Any

import numpy as np

from cslsm._errors import InputError, by
from cslsm._resources import require_memory
from cslsm._types import Floats


def as_array(data: Any, name: str) -> Any:
    """Return `data` if it has a shape, which keeps lazy arrays lazy, and an ndarray otherwise."""
    if isinstance(getattr(data, "dtype", None), np.dtype):
        return data
    if isinstance(data, str | os.PathLike):
        raise InputError(f"The {name} must be an array, not a path. Open it with read_stack.")
    try:
        return np.asarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} must be an array of numbers: {error}") from None


def stack_shape(shape: tuple[int, ...], name: str) -> tuple[int, int, int]:
    """Return `shape` as (frames, Y, X). A lone image is one frame, and length-1 axes drop out."""
    leading = [size for size in shape[:-2] if size != 1]
    if len(shape) < 2 or len(leading) > 1 or 0 in shape:
        raise InputError(
            f"The {name} must be a stack of images, (frames, Y, X), but the shape is {by(shape)}."
        )
    return math.prod(leading), shape[-2], shape[-1]


def as_stack(data: Any, name: str, first: int = 0) -> Floats:
    """Return `data` as a finite, contiguous float32 stack. It may share the input's memory.

    `first` is the number of its first frame in the file.
    """
    data = as_array(data, name)
    if data.dtype.kind not in "buif":
        raise InputError(f"The {name} must be an array of real numbers, not of {data.dtype}.")
    shape = stack_shape(data.shape, name)
    require_memory((4 + data.dtype.itemsize) * math.prod(shape), f"Reading the {name}")
    with np.errstate(over="ignore"):
        stack = np.require(load(data), np.float32, ["C", "W", "E"]).reshape(shape)
    if not np.isfinite(stack).all():
        bad = ~np.isfinite(stack)
        raise InputError(
            f"NaN or infinite values in the {name}: {bad.sum()}, the first in frame "
            f"{first + bad.any(axis=(1, 2)).argmax()}. Replace them, or export the data again."
        )
    return stack


def load(data: Any) -> np.ndarray:
    """Read a lazy array in this thread, even when a Dask cluster is the default scheduler."""
    return np.asarray(data.compute(scheduler="synchronous") if hasattr(data, "compute") else data)


def frames_of(array: np.ndarray, numbers: range) -> np.ndarray:
    """Return a view of some frames. Indexing by the range itself would make a copy."""
    return array[numbers.start : numbers.stop : numbers.step]


def binned(frames: np.ndarray) -> Floats:
    """Return the mean of each 2×2 pixels. An odd last row or column is left out."""
    rows, columns = (size - size % 2 for size in frames.shape[-2:])
    pairs = np.add(frames[..., :rows:2, :], frames[..., 1:rows:2, :], dtype=np.float32)
    return np.asarray((pairs[..., :columns:2] + pairs[..., 1:columns:2]) / 4)


def sample(array: np.ndarray, count: int = 200_000) -> np.ndarray:
    """Return about `count` evenly spread values, on a stride that no frame size resonates with."""
    stride = max(1, array.size // count)
    while math.gcd(stride, array.size) > 1:
        stride += 1
    return array.reshape(-1)[::stride]
