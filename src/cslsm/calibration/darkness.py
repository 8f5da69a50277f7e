"""Frames that hold only the camera's noise.

The light of a frame is that of its brightest block, in units of the camera's noise. A frame may be
unlit because its depths are empty, which recurs in each cycle of the scan. It is dark if the same
depths are lit in the cycles round it, or if a whole cycle is unlit.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_UNLIT = 2.5  # the blocks of a frame without light span about 1.3
_LIT = 5
_CYCLES = 3  # on either side
_NOTABLE = 0.15  # of the light of the brighter neighbours: less is the edge of an empty stretch
_DARK_LEVEL_ERROR = 0.03  # of the brightest block


class Brightness(NamedTuple):
    """The means of coarse blocks of the frames, in counts."""

    brightest: NDArray[np.float64]
    """The mean of each frame's brightest block."""
    darkest: float
    """The mean of the darkest block in the whole file."""
    noise: float
    """The least difference between neighbouring pixels that any block has on average."""

    def light(self, dark: float) -> NDArray[np.float64]:
        """Return the light of each frame. The darkest block is black if `dark` allows that."""
        span = np.max(self.brightest, where=np.isfinite(self.brightest), initial=dark) - dark
        black = min(self.darkest, dark + _DARK_LEVEL_ERROR * span)
        return (self.brightest - black) / (self.noise + 1e-6 * span + 1e-30)


def is_unlit(light: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Say which frames hold no more than noise, where others clearly do."""
    return np.asarray((light < _UNLIT) & (light > _LIT).any())


def dark_frames(light: NDArray[np.float64], cycle: float) -> NDArray[np.int64]:
    """Return the frames that lack the light of their neighbours a `cycle` of frames away."""
    # A frame's depths lie in the two frames on either side of each whole cycle later.
    later = cycle * np.arange(1, _CYCLES + 1)
    lags = np.concatenate([np.floor(later), np.ceil(later)]).astype(int)
    reach = lags.max()
    padded = np.pad(light, reach, constant_values=np.inf)
    shifted = [padded[reach + lag :][: len(light)] for lag in (*lags, *-lags)]
    around = np.min(shifted, axis=0)
    runs = ndimage.label(is_unlit(light))[0]
    is_dark = np.bincount(runs) >= cycle
    usual = ndimage.maximum_filter1d(np.nan_to_num(light, posinf=0), 2 * math.ceil(cycle) + 1)
    is_lit_around = np.isfinite(around) & (around > np.maximum(_LIT, _NOTABLE * usual))
    is_dark[runs[is_lit_around]] = True
    is_dark[0] = False  # the frames that are lit
    return np.flatnonzero(is_dark[runs])
