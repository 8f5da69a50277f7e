"""Storing volumes as 16-bit integers, with the gain and offset that give back their units."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from cslsm._errors import InputError
from cslsm._types import Floats

Dtype = Literal["float32", "uint16"]
_TOP = 2**16 - 1
_OFFSET = 1024  # leaves room for the small negative values of a dark background
# Steps per intensity scale. Rounding is then 77 dB below the scale, and finer steps only add bits
# that do not compress.
_STEPS = 2048
_FEWEST_STEPS = 64  # for the dimmest of several channels: rounding is 47 dB below its scale


class Encoding(NamedTuple):
    """A voxel is gain × (stored − offset)."""

    gain: float
    offset: int

    @classmethod
    def covering(cls, low: float, high: float, *scales: float | None) -> "Encoding":
        """Return an encoding of the values from `low` to `high`, for channels of these scales."""
        scale = min(each or 0 for each in scales)
        if len(scales) > 1:  # the brightest needs its own room below 0
            low = min(low, -_OFFSET / _STEPS * max(each or 0 for each in scales))
        gain = max(scale / _STEPS, (high - min(low, 0)) / (_TOP - _OFFSET), 1e-30)
        if len(scales) > 1 and 0 < scale < _FEWEST_STEPS * gain:
            raise InputError(
                "The channels differ too much in brightness to share the gain of uint16. Store "
                "them as float32, or one at a time."
            )
        return cls(float(np.float32(gain)), max(_OFFSET, int(np.ceil(-low / gain))))

    @classmethod
    def of(cls, record: Mapping[str, Any] | None) -> "Encoding | None":
        """Return the encoding in a result's record, or None if its values are not encoded."""
        if not record or "encoding" not in record:
            return None
        try:
            return cls(float(record["encoding"]["gain"]), int(record["encoding"]["offset"]))
        except (KeyError, TypeError, ValueError):
            raise InputError("The gain and offset of this 16-bit result are damaged.") from None

    def encode(self, volume: Floats) -> tuple[np.ndarray, int]:
        """Return the integers, and how many voxels did not fit."""
        counts = np.rint(volume * np.float32(1 / self.gain)) + np.float32(self.offset)
        clipped = int(np.count_nonzero(counts > _TOP) + np.count_nonzero(counts < 0))
        return np.clip(counts, 0, _TOP).astype(np.uint16), clipped

    def decode(self, counts: Any) -> Any:
        """Return float32 values. A lazy array stays lazy."""
        return (counts.astype(np.float32) - np.float32(self.offset)) * np.float32(self.gain)


def is_16_bit(dtype: Any) -> bool:
    """Say whether a user's `dtype` asks for integers, and refuse any other than the two."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    if name not in ("float32", "uint16"):
        raise InputError(f"The dtype must be float32 or uint16, not {name}.")
    return name == "uint16"
