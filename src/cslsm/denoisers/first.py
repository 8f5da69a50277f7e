"""The first volumetric prior, with which older results rerun. It also denoises plain stacks."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from cslsm._types import Floats
from cslsm.denoisers.base import Context, Denoiser, Stage
from cslsm.denoisers.networks.first import LAG, PLAIN, STAGES
from cslsm.denoisers.networks.runner import Runner
from cslsm.denoisers.networks.stream import Stream
from cslsm.denoisers.tiles import Tile, tiles, whole

_HALO = (3, 20, 20)  # what lies beyond changes a voxel by less than bfloat16 resolves
# The slices and pixels of a tile, and the voxels of a chunk. A CPU's threads take a tile each. A
# GPU takes whole frames, so that no voxel travels to it twice.
_CPU_SIZES = 80, 110_000, 320_000
_GPU_SIZES = 2**20, 2**20, 2**23
_REGIME = {False: 0, None: 1, True: 2}
_TRAINED_SIGMA = 0.1


class FirstVolumetric(Denoiser):
    """A 3D network trained through the unrolled iteration, together with its schedule.

    It was trained at one σ and one γ/ρ, and finds the level of the noise by itself. Other values
    act around the network, in ways that cannot destabilise it. At a lower σ, some of the fine
    grain that it removed is put back. At a higher σ or γ, its output is blurred across or along
    depth, and the data step yields to the blur instead of restoring the pattern of the masks.
    """

    sees_depth = True
    max_coupling = 0.02

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._schedule = self._runner.network.schedule.cpu().numpy()
        self._slices, self._pixels, self._chunk = _CPU_SIZES if self._runner.on_cpu else _GPU_SIZES

    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> None:
        clean = np.empty_like(g)

        def denoise_tile(chunk: int, tile: Tile) -> None:
            z, y, x = tile.outer
            at = slices[z], y, x
            answers = self._stream(g[z, y, x], u[z, y, x], at, sigma[0], chunk, context)
            for n, answer in enumerate(answers, z.start):
                if tile.inner[0].start <= n < tile.inner[0].stop:
                    np.multiply(answer[tile.keep[1:]], context.scale, out=clean[n][tile.inner[1:]])

        def denoise_all(share: float) -> None:
            pieces = tiles(whole(g.shape), _HALO, self._slices, int(share * self._pixels))
            work = functools.partial(denoise_tile, int(share * self._chunk))
            self._runner.for_each(work, pieces, context.threads)

        self._runner.fitting(denoise_all)
        _steer(g, clean, u, context)

    def stage(self, context: Context, iteration: int) -> Stage:
        extra_rho, decay, step = self._schedule[_REGIME[context.noisy], min(iteration + 1, STAGES)]
        blur = 0.5 * max(context.sigma / _TRAINED_SIGMA - 1, 0) ** 2 + context.coupling
        return Stage(extra_rho + min(blur, 2), decay, step)

    def _stream(
        self,
        g: Floats,
        u: Floats,
        at: tuple[range, slice, slice],
        sigma: float,
        chunk: int,
        context: Context,
    ) -> Iterator[Floats]:
        """Yield the denoised slices of the block `at`, in units of the scale."""
        stream, unit, (z, y, x) = Stream(), np.float32(1 / context.scale), at
        step = max(2, chunk // g[0].size)
        cuts = range(max(step, LAG + 1), len(g), step)
        for first, end in itertools.pairwise([0, *cuts, len(g)]):
            context.checkpoint()
            stream.last = end == len(g)
            if context.measurement is None:
                leverage, mode = np.zeros_like(g[first:end]), (PLAIN, _REGIME[True], float(sigma))
            else:
                leverage = context.measurement.model.leverage(z[first:end], y, x)
                mode = min(context.iteration, STAGES - 1), _REGIME[context.noisy], 0.0
            inputs = unit * g[None, first:end], unit * u[None, first:end], leverage[None]
            yield from self._runner.run(inputs, *mode, stream)[0]


def _steer(g: Floats, clean: Floats, u: Floats, context: Context) -> None:
    """Write the network's answer to `u`, with the grain or the blur that σ and γ ask for."""
    strength = 1 if context.measurement is None else context.sigma / _TRAINED_SIGMA
    if strength < 0.999:
        for noisy, image in zip(g, clean, strict=True):
            grain = noisy - image
            image += (1 - strength) * (grain - ndimage.gaussian_filter(grain, 1))
    across = 0.3 + 0.3 * np.log(strength) if strength > 1.001 else 0
    along = min(np.sqrt(2 * context.coupling), 5) if context.coupling > 1e-3 else 0
    ndimage.gaussian_filter(clean, (along, across, across), output=u, mode="nearest")
