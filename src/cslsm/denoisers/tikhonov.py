"""Tikhonov regularisation: ψ(z) = ‖z‖²."""

import numpy as np

from cslsm._jit import contiguous, kernel
from cslsm._types import Floats
from cslsm.denoisers.base import Context, Denoiser


class Tikhonov(Denoiser):
    """Shrinks every voxel towards zero. Only the axial coupling gives it any smoothness."""

    threaded = explicit = True
    batch_pixels = 2**18

    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> float:
        return _shrink(g, u, sigma, np.float32(1 / context.scale))


@kernel
def _shrink(g: Floats, u: Floats, sigma: np.ndarray, unit: np.float32) -> float:
    total = 0.0
    for k in range(len(g)):
        noisy = g[k].ravel()
        clean = contiguous(u[k]).ravel()
        factor = np.float32(1 / (1 + 2 * sigma[k] ** 2))
        part = np.float32(0)
        for i in range(len(clean)):
            clean[i] = value = factor * noisy[i]
            part += (unit * value) ** 2
        total += float(part)
    return total
