"""The learned prior that sees depth. Its layers are in `networks.volumetric`."""

import numpy as np
from scipy import ndimage

from cslsm._types import Floats
from cslsm.denoisers.base import Context, Denoiser, Stage
from cslsm.denoisers.networks.runner import Runner
from cslsm.denoisers.networks.volumetric import PLAIN, STAGES, VolumetricNet
from cslsm.denoisers.tiles import Tile, tiles

_HALO = (3, 20, 20)  # what lies beyond changes a voxel by less than bfloat16 resolves
_TILE_VOXELS = 1_600_000
_REGIME = {False: 0, None: 1, True: 2}
_TRAINED_SIGMA = 0.1


class Volumetric(Denoiser):
    """A 3D network trained through the unrolled iteration, together with its schedule.

    It was trained at one σ and one γ/ρ, and finds the level of the noise by itself. Other values
    act around the network, in ways that cannot destabilise it. At a lower σ, some of the fine
    grain that it removed is put back. At a higher σ or γ, its output is blurred across or along
    depth, and the data step yields to the blur instead of restoring the pattern of the masks.
    """

    sees_depth = True
    max_coupling = 0.02

    def __init__(self, name: str, weights: str, device: str) -> None:
        self._runner = Runner(VolumetricNet, name, weights, device)
        self._schedule = self._runner.network.schedule.cpu().numpy()

    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> None:
        clean, unit = np.empty_like(g), np.float32(1 / context.scale)

        def denoise_tile(tile: Tile) -> None:
            context.checkpoint()
            if context.leverage is None:
                leverage = np.zeros_like(g[tile.outer])
                mode = PLAIN, _REGIME[True], float(sigma[0])
            else:
                leverage = context.leverage(slices[tile.outer[0]], *tile.outer[1:])
                mode = min(context.iteration, STAGES - 1), _REGIME[context.noisy], 0.0
            inputs = (unit * g[tile.outer])[None], (unit * u[tile.outer])[None], leverage[None]
            np.divide(self._runner.run(inputs, *mode)[0][tile.keep], unit, out=clean[tile.inner])

        self._runner.for_each(denoise_tile, tiles(g.shape, _HALO, _TILE_VOXELS, 4), context.threads)
        strength = 1 if context.leverage is None else context.sigma / _TRAINED_SIGMA
        if strength < 0.999:
            grain = g - clean
            grain -= ndimage.gaussian_filter(grain, (0, 1, 1))
            clean += (1 - strength) * grain
        across = 0.3 + 0.3 * np.log(strength) if strength > 1.001 else 0
        along = min(np.sqrt(2 * context.coupling), 5) if context.coupling > 1e-3 else 0
        ndimage.gaussian_filter(clean, (along, across, across), output=u, mode="nearest")

    def stage(self, context: Context, iteration: int) -> Stage:
        extra_rho, decay, step = self._schedule[_REGIME[context.noisy], min(iteration + 1, STAGES)]
        blur = 0.5 * max(context.sigma / _TRAINED_SIGMA - 1, 0) ** 2 + context.coupling
        return Stage(extra_rho + min(blur, 2), decay, step)
