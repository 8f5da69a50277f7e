"""What the reader of a movie hands to the code that draws it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Film(NamedTuple):
    """A picture for each time point, read when it is asked for."""

    picture: Callable[[int], np.ndarray]
    length: int
    first: int
    """The number, in the recording, of the first time point."""
    pixel_size: tuple[float, float] | None
    """(y, x) in µm."""
    interval: float | None
    """In seconds."""
