"""Random masks for a real DMD."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cslsm._errors import InputError, by
from cslsm.acquisition.masks import random_masks

LONGEST_SIDE = 16384  # mirrors
MOST_MASKS = 1000


@dataclass(frozen=True)
class DmdMasks:
    """Everything that decides a set of masks, so that it can be made again."""

    ratio: int
    size: tuple[int, int]
    """The rows and the columns of mirrors."""
    cell: int = 1
    """The side of a cell, in mirrors."""
    window: tuple[int, int, int, int] | None = None
    """Top, bottom, left and right, as slice bounds. The mirrors beyond it stay closed."""
    open_fraction: float = 0.5
    seed: int = 0

    def masks(self) -> NDArray[np.bool_]:
        """Return the masks, (R, rows, columns). The cells begin at the window's corner."""
        rows, columns = self.size
        if not (0 < min(self.size) <= max(self.size) <= LONGEST_SIDE and self.ratio <= MOST_MASKS):
            raise InputError(
                f"A DMD has 1 to {LONGEST_SIDE} mirrors each way, and a set at most {MOST_MASKS} "
                f"masks, not {by(self.size)} and {self.ratio}."
            )
        top, bottom, left, right = self.window or (0, rows, 0, columns)
        if not (0 <= top < bottom <= rows and 0 <= left < right <= columns):
            raise InputError(
                f"The window {self.window} must be top, bottom, left and right, within the "
                f"{rows} rows and {columns} columns of mirrors."
            )
        inside = random_masks(
            self.ratio,
            (bottom - top, right - left),
            seed=self.seed,
            open_fraction=self.open_fraction,
            cell=self.cell,
        )
        return np.pad(inside, ((0, 0), (top, rows - bottom), (left, columns - right)))
