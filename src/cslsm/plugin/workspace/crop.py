"""The preview region: a rectangle, and a range of shots."""

from dataclasses import dataclass

import numpy as np

from cslsm._errors import InputError
from cslsm.acquisition.timing import Region
from cslsm.plugin.workspace.geometry import pixel_box

_SIDE, _SHOTS = 128, 4  # small enough to follow a slider interactively
_LEAST_SIDE = 8


@dataclass(frozen=True)
class Crop:
    """A rectangle and a range of shots. Unset fields default to the middle of the volume."""

    enabled: bool = False
    shots: tuple[int, int] | None = None
    """The first and the last."""
    points: tuple[tuple[float, ...], ...] | None = None
    """(y, x) in the pixels of the shots. The rectangle is their bounding box."""

    def span(self, count: int) -> tuple[int, int]:
        """Return the first and the last, of `count` shots."""
        middle = max(0, (count - _SHOTS) // 2)
        first, last = self.shots or (middle, middle + _SHOTS - 1)
        return min(first, count - 1), min(last, count - 1)

    def corners(self, frame: tuple[int, ...]) -> np.ndarray:
        """Return the points, or two corners in the middle of a `frame`."""
        if self.points is not None:
            return np.array(self.points)
        side = np.clip(np.array(frame) * 2 // 3, _LEAST_SIDE, _SIDE)
        corner = (frame - side) // 2 - 0.5
        return np.array([corner, corner + side])

    def region(self, shape: tuple[int, ...], ratio: int) -> Region:
        """Return the region within a volume of `shape`, whether or not it is enabled."""
        first, last = sorted(self.span(-(-shape[0] // ratio)))
        y, x = pixel_box(self.corners(shape[1:]), shape[1:])
        if min(y.stop - y.start, x.stop - x.start) < _LEAST_SIDE:
            raise InputError("The preview rectangle must cover at least 8×8 pixels of the shots.")
        return Region(slice(first * ratio, (last + 1) * ratio), y, x)
