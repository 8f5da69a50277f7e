"""What a live view needs of any source of frames."""

from typing import NamedTuple, Protocol

import numpy as np


class Arrived(NamedTuple):
    """The state of a feed."""

    frames: range
    """The whole frames that can be read now, counted from the start of the acquisition."""
    acquisition: int = 0
    """Rises whenever a new acquisition begins."""
    has_ended: bool = False


class Feed(Protocol):
    """Frames that arrive over time."""

    def poll(self, wanted: int) -> Arrived:
        """Look for new frames. The caller has no use for fewer than `wanted` in all."""

    def read(self, frames: range) -> np.ndarray:
        """Return some of the frames of the last `poll`, (N, Y, X)."""

    def close(self) -> None:
        """Stop taking frames."""
