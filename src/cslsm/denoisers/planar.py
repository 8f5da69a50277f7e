"""DnCNN, FFDNet and DRUNet as denoisers. Their layers are in `networks.planar`."""

from typing import Any

import numpy as np

from cslsm._types import Floats
from cslsm.denoisers.base import RELAXATION, Context, Denoiser
from cslsm.denoisers.networks import planar
from cslsm.denoisers.networks.devices import Runner
from cslsm.denoisers.networks.tiling import Tile, tiles, whole

_HALO = (0, 48, 48)  # beyond the reach of DnCNN and FFDNet, and of all but a trace of DRUNet's
_CPU_PIXELS, _TILE_PIXELS = 50_000, 2**19
# The class, and the highest σ that the published network was trained for.
_NETWORKS: dict[str, tuple[Any, float]] = {
    "dncnn": (planar.DnCNN, np.inf),
    "ffdnet": (planar.FFDNet, 75 / 255),
    "drunet": (planar.DRUNet, 50 / 255),
}


class PlanarNetwork(Denoiser):
    """A network that sees one slice at a time, run on batches of them."""

    batch_pixels = 2**23

    def __init__(self, name: str, weights: str, device: str) -> None:
        network, self._highest_sigma = _NETWORKS[name]
        self._runner = Runner(network.sized_for, name, weights, device)
        self.device = self._runner.device.type
        # A CPU is fastest when the activations stay in its cache, and a GPU when it is kept full.
        self._pixels = _CPU_PIXELS if self._runner.on_cpu else self.batch_pixels

    def relaxation(self, noisy: bool) -> float:
        # Noisy shots need a high ρ, whose plain steps are too small to arrive in time.
        return RELAXATION if noisy else 1

    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> None:
        # Noise beyond the trained range is brought into it by dimming the image.
        sigma = np.maximum(sigma, 1e-4).astype(np.float32)[:, None, None]
        dim = np.maximum(sigma / self._highest_sigma, 1)
        unit, sigma = context.scale * dim, sigma / dim

        def denoise_tile(tile: Tile) -> None:
            context.checkpoint()
            z = tile.outer[0]
            inputs = (g[tile.outer] / unit[z])[:, None], sigma[z, None]
            u[tile.inner] = self._runner.run(inputs)[:, 0][tile.keep] * unit[z]

        def denoise_all(share: float) -> None:
            pixels, most = int(share * self._pixels), int(share * max(self._pixels, _TILE_PIXELS))
            pieces = tiles(whole(g.shape), _HALO, max(1, pixels // g[0].size), most)
            self._runner.for_each(denoise_tile, pieces, context.threads)

        self._runner.fitting(denoise_all)
