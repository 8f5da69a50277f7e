"""Images with a palette, which either shows the camera's counts or stands in for them."""

from pathlib import Path

import numpy as np

from cslsm._errors import InputError
from cslsm.io.formats.problems import caution

_RAMP = np.arange(256)
_GENTLE_STEP = 16  # between neighbouring colours of a display table, out of 255


def through_palette(path: Path, indices: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the values of an image of up to 8 bits, whose colours `table` lists as (N, 3).

    A display table, such as Green, Fire or a stretched grey, leaves the indices as the counts.
    Any other palette was made to save space, and its grey levels are the values.
    """
    indices = indices.astype(np.uint8)
    used = np.flatnonzero(np.bincount(indices.ravel()))
    table = np.pad(table[:256].astype(int), ((0, max(0, 256 - len(table))), (0, 0)))
    level = table.max(axis=1)
    if level[-1] and (np.diff(level) >= 0).all():
        return indices
    if len(used) > 2 and np.array_equal(level, _RAMP[::-1]):
        caution(
            f"{path} has an inverted display table. Its stored values are used, not those shown."
        )
        return indices
    colours = table[used]
    is_grey = not np.ptp(colours, axis=1).any()
    has_one_hue = len(np.unique(table[level > 0] * 8 // level[level > 0, None], axis=0)) <= 1
    is_colour_on_black = len(used) <= 2 and level[used].min() == 0
    if is_grey or has_one_hue or is_colour_on_black:
        return level.astype(np.uint8)[indices]
    steps = np.abs(np.diff(table, axis=0)).max(axis=1)
    if np.mean((steps > 0) & (steps <= _GENTLE_STEP)) > 0.5:
        return indices
    raise InputError(
        f"{path} is in colour, by a palette that is neither grey nor a display table, so its "
        "counts are unknown. Save it as grey."
    )
