"""The learned prior that sees depth. Its layers are in `networks.volumetric`."""

import numpy as np
from scipy import ndimage

from cslsm._types import Floats
from cslsm.denoisers.base import Context, Denoiser, Stage
from cslsm.denoisers.networks.runner import Runner
from cslsm.denoisers.networks.volumetric import PLAIN, STAGES, VolumetricNet
from cslsm.denoisers.tiles import tiles

_HALO = (3, 20, 20)  # what lies beyond changes a voxel by less than bfloat16 resolves
_TILE_VOXELS = 1_600_000
_REGIME = {False: 0, None: 1, True: 2}


class Volumetric(Denoiser):
    """A 3D network trained through the unrolled iteration, together with its schedule.

    It was trained at one σ, and finds the level of the noise by itself. Other values of σ act
    around it in ways that cannot destabilise it: below the default, only part of its correction is
    applied; above, its output is blurred, and the data step yields to it.
    """

    sees_depth = True

    def __init__(self, name: str, weights: str, device: str) -> None:
        self._runner = Runner(VolumetricNet, name, weights, device)
        self._schedule = self._runner.network.schedule.cpu().numpy()

    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> None:
        clean, unit = np.empty_like(g), np.float32(1 / context.scale)
        for outer, inner, keep in tiles(g.shape, _HALO, _TILE_VOXELS, 4):
            context.checkpoint()
            if context.leverage is None:
                leverage, mode = np.zeros_like(g[outer]), (PLAIN, _REGIME[True], float(sigma[0]))
            else:
                leverage = context.leverage(*outer)
                mode = min(context.iteration, STAGES - 1), _REGIME[context.noisy], 0.0
            inputs = (unit * g[outer])[None], (unit * u[outer])[None], leverage[None]
            answer = self._runner.run(inputs, *mode, threads=context.threads)
            np.divide(answer[0][keep], unit, out=clean[inner])
        if context.strength > 1.001:
            width = 0.3 + 0.3 * np.log(context.strength)
            ndimage.gaussian_filter(clean, (0, width, width), output=u)
        else:
            u[...] = clean if context.strength > 0.999 else g + context.strength * (clean - g)

    def stage(self, context: Context, iteration: int) -> Stage:
        extra_rho, decay, step = self._schedule[_REGIME[context.noisy], min(iteration + 1, STAGES)]
        return Stage(extra_rho + 0.5 * max(context.strength - 1, 0) ** 2, decay, step)
