"""DnCNN, FFDNet and DRUNet as denoisers. Their layers are in `networks.planar`."""

import numpy as np

from cslsm._types import Floats
from cslsm.denoisers.base import Context, Denoiser
from cslsm.denoisers.networks import planar
from cslsm.denoisers.networks.runner import Runner
from cslsm.denoisers.tiles import tiles

_HALO = (0, 48, 48)  # beyond the reach of DnCNN and FFDNet, and of all but a trace of DRUNet's
_TILE_PIXELS = 2**20
# The class, and the highest σ that the published network was trained for.
_NETWORKS = {
    "dncnn": (planar.DnCNN, np.inf),
    "ffdnet": (planar.FFDNet, 75 / 255),
    "drunet": (planar.DRUNet, 50 / 255),
}


class PlanarNetwork(Denoiser):
    """A network that sees one slice at a time, run on batches of them."""

    def __init__(self, name: str, weights: str, device: str) -> None:
        network, self._highest_sigma = _NETWORKS[name]
        self._runner = Runner(network, name, weights, device)
        # A CPU is fastest when the activations stay in its cache, and a GPU when it is kept full.
        self.batch_pixels = 2**17 if self._runner.device.type == "cpu" else 2**23

    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> None:
        # Noise beyond the trained range is brought into it by dimming the image.
        sigma = np.maximum(sigma, 1e-4).astype(np.float32)[:, None, None]
        dim = np.maximum(sigma / self._highest_sigma, 1)
        unit, sigma = context.scale * dim, sigma / dim
        for outer, inner, keep in tiles(g.shape, _HALO, max(_TILE_PIXELS, self.batch_pixels), 8):
            context.checkpoint()
            z = outer[0]
            inputs = (g[outer] / unit[z])[:, None], sigma[z, None]
            u[inner] = self._runner.run(inputs, threads=context.threads)[:, 0][keep] * unit[z]
