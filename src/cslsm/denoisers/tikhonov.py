"""Tikhonov regularisation: ψ(z) = ‖z‖²."""

import numpy as np

from cslsm._jit import kernel
from cslsm._types import Floats
from cslsm.denoisers.base import Context, Denoiser


class Tikhonov(Denoiser):
    """Shrinks every voxel towards zero. Only the axial coupling gives it any smoothness."""

    threaded = explicit = True
    batch_pixels = 2**17  # a batch of g stays in the L2 cache

    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> None:
        np.multiply(g, (1 / (1 + 2 * sigma**2)).astype(np.float32)[:, None, None], out=u)

    def penalty(self, u: Floats, scale: float) -> float:
        return sum(_squared_norm(image, np.float32(1 / scale)) for image in u)


@kernel
def _squared_norm(image: Floats, unit: np.float32) -> float:
    total = 0.0
    for y in range(len(image)):
        row, part = image[y], np.float32(0)
        for x in range(len(row)):
            part += (unit * row[x]) ** 2
        total += float(part)
    return total
