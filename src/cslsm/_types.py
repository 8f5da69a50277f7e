"""Type aliases shared by the whole package."""

from collections.abc import Callable
from os import PathLike

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Shape = tuple[int, int, int]
VoxelSize = tuple[float, float, float]
"""(z, y, x) in µm."""
State = tuple[Floats, Floats, Floats]
"""The solver's u, v and d."""
StrPath = str | PathLike[str]
Checkpoint = Callable[[], None]
"""Called between pieces of long work. It may block to pause the work, or raise to abandon it."""
Progress = Callable[[int, int], None]
"""Called with (done, total)."""


def no_checkpoint() -> None:
    """The checkpoint of work that cannot be interrupted."""
