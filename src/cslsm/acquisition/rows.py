"""When each row of the camera collects light, and under which masks.

Time is counted in slices, which are mask periods. Slices begin when masks do, so if the masks come
late, slice 0 begins before the camera's first row does.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslsm._types import Floats

Shutter = Literal["center-out", "top-down", "bottom-up", "global"]


class RowTiming(NamedTuple):
    """The fields of `Microscope` that time the camera's rows against the masks."""

    rolling_shutter: Shutter | None = None
    """None for a global shutter."""
    readout: float = 1.0
    exposure: float = 1.0
    mask_latency: float = 0.0
    reverse_masks: bool = False

    @property
    def first_row_delay(self) -> float:
        """The time from the start of slice 0 to that of the camera's first row."""
        return math.ceil(self.mask_latency) - self.mask_latency

    def last_row_delay(self, ratio: int) -> float:
        """Return a bound on the delays, whatever the number of rows."""
        return self.first_row_delay + (self.readout * ratio if self.rolling_shutter else 0)

    def delays(self, rows: int, ratio: int) -> NDArray[np.float64]:
        """Return δ(y), the time at which each row begins shot 0. It need not be whole."""
        y = np.arange(rows)
        waits = {"center-out": np.abs(2 * y - (rows - 1)), "top-down": y, "bottom-up": y[::-1]}
        wait = waits.get(self.rolling_shutter or "", 0 * y)
        delay = self.first_row_delay + self.readout * ratio * wait / rows
        return np.round(delay, 6)  # so that a whole delay is exactly whole

    def mask_order(self, slices: NDArray[np.int64], ratio: int) -> NDArray[np.int64]:
        """Return the number of the mask under which each slice was taken."""
        shot, place = np.divmod(slices - math.ceil(self.mask_latency), ratio)
        return np.where(self.reverse_masks & (shot % 2 == 1), ratio - 1 - place, place)

    def exposed(self, masks: Floats) -> tuple[Floats, NDArray[np.float64]]:
        """Return the masks and delays under which a full exposure collects what this one does.

        Each row misses the same masks in every shot, so a short exposure only dims them. One slice
        may begin a row's shot and end the one before, and the new delay divides it between them.
        """
        ratio, rows, _ = masks.shape
        delays = self.delays(rows, ratio)
        if self.exposure == 1:
            return masks, delays
        first = np.floor(delays).astype(np.int64)
        shares = exposure_shares(delays - first, self.exposure * ratio, ratio + 1)
        carried_over = shares[:, ratio]
        shares[:, 0] += carried_over
        shown = self.mask_order(first[:, None] + np.arange(ratio), ratio)
        weights = np.zeros((ratio, rows), np.float32)
        weights[shown, np.arange(rows)[:, None]] = shares[:, :ratio]
        return masks * weights[..., None], first + carried_over / shares[:, 0].astype(float)


def exposure_shares(opens: np.ndarray, duration: float, slices: int) -> Floats:
    """Return how much of each of the first `slices` an exposure collects, on a new last axis."""
    starts = np.arange(slices)
    opens = opens[..., None]
    overlap = np.minimum(starts + 1, opens + duration) - np.maximum(starts, opens)
    return np.maximum(overlap, 0).astype(np.float32)
