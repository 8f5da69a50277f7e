"""DnCNN, FFDNet and DRUNet as denoisers. Their layers are in `networks.planar`."""

from typing import Any

import numpy as np

from cslsm._types import Floats
from cslsm.denoisers.base import RELAXATION, Context, Denoiser
from cslsm.denoisers.networks import planar
from cslsm.denoisers.networks.devices import Runner
from cslsm.denoisers.networks.tiling import Tile, tiles, tiles_within, whole

_HALO = (0, 48, 48)  # beyond the reach of DnCNN and FFDNet, and of all but a trace of DRUNet's
_CPU_PIXELS = 50_000
_TILE_PIXELS = 2**19
# The class, the highest σ that the published network was trained for, and the floats that a pixel
# takes on a GPU for each channel of the first layer.
_NETWORKS: dict[str, tuple[Any, float, float]] = {
    "dncnn": (planar.DnCNN, np.inf, 2.5),
    "ffdnet": (planar.FFDNet, 75 / 255, 0.8),
    "drunet": (planar.DRUNet, 50 / 255, 6),
}


class PlanarNetwork(Denoiser):
    """A network that sees one slice at a time, run on batches of them."""

    batch_pixels = 2**23

    def __init__(self, name: str, weights: str, device: str) -> None:
        network, self._highest_sigma, floats = _NETWORKS[name]
        self._runner = Runner(network.sized_for, name, weights, device)
        self.device = self._runner.device.type
        channels = len(next(self._runner.network.parameters()))
        self._pixel_bytes = 4 * floats * channels

    def relaxation(self, noisy: bool) -> float:
        # Noisy shots need a high ρ, whose plain steps are too small to arrive in time.
        return RELAXATION if noisy else 1

    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> None:
        # Noise beyond the trained range is brought into it by dimming the image.
        sigma = np.maximum(sigma, 1e-4).astype(np.float32)[:, None, None]
        dim = np.maximum(sigma / self._highest_sigma, 1)
        unit = context.scale * dim
        sigma = sigma / dim

        def denoise_tile(tile: Tile) -> None:
            context.checkpoint()
            z = tile.outer[0]
            inputs = (g[tile.outer] / unit[z])[:, None], sigma[z, None]
            u[tile.inner] = self._runner.run(inputs)[:, 0][tile.keep] * unit[z]

        def denoise_all(budget: float) -> None:
            self._runner.for_each(denoise_tile, self._tiles(g.shape, budget), context.threads)

        self._runner.fitting(denoise_all)

    def _tiles(self, shape: tuple[int, ...], budget: float) -> list[Tile]:
        """Return tiles whose activations stay in a CPU's cache, or that fill a GPU."""
        plane = shape[1] * shape[2]
        if self._runner.on_cpu:
            slices = max(1, _CPU_PIXELS // plane)
            return tiles(whole(shape), _HALO, slices, max(_CPU_PIXELS, _TILE_PIXELS))
        pixels = int(min(self.batch_pixels, budget / self._pixel_bytes))
        return tiles_within(whole(shape), _HALO, max(1, pixels // plane), pixels)
