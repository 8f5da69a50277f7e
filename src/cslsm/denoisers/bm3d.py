"""BM3D, from the optional `bm3d` package."""

import threading

import numpy as np

from cslsm._errors import InputError
from cslsm._types import Floats
from cslsm.denoisers.base import Context, Denoiser

_SMALLEST = 16  # the library fails on images that hold too few of its 8×8 blocks
_IN_USE = threading.Lock()  # it has one thread pool for the whole process


class BM3D(Denoiser):
    """BM3D (Dabov et al. 2007), with the `bm3d` package's low-complexity profile."""

    def __init__(self) -> None:
        try:
            import bm3d
        except (ImportError, OSError) as error:
            raise InputError(f"The bm3d package could not be loaded: {error}") from None
        self._library = bm3d

    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> None:
        profile = self._library.BM3DProfileLC()
        profile.num_threads = context.threads
        rows, columns = g.shape[1:]
        padding = (0, max(0, _SMALLEST - rows)), (0, max(0, _SMALLEST - columns))
        for noisy, clean, level in zip(g, u, sigma, strict=True):
            padded = np.pad(noisy / context.scale, padding, mode="symmetric")
            with _IN_USE:
                answer = self._library.bm3d(padded, float(level), profile)
            clean[...] = answer[:rows, :columns] * context.scale
