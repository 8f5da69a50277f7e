"""The learned prior that sees depth. Its layers are in `networks.volumetric`."""

import functools
import itertools
import math
from collections.abc import Generator, Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from cslsm._errors import InputError
from cslsm._resources import return_freed_memory
from cslsm._types import Floats
from cslsm.denoisers.background import Background
from cslsm.denoisers.base import Context, Denoiser, Stage, State, Unrolled
from cslsm.denoisers.evidence import FIRST_SPREAD, GAMMA, LAM, LEAST_SPREAD, Evidence
from cslsm.denoisers.first import FirstVolumetric
from cslsm.denoisers.networks.first import FirstNet
from cslsm.denoisers.networks.runner import Runner
from cslsm.denoisers.networks.stream import Stream
from cslsm.denoisers.networks.volumetric import LAG, STAGES, VolumetricNet
from cslsm.denoisers.tiles import Block, Tile, TileWriter, tiles

_HALO = (3, 12, 12)  # what lies beyond changes a voxel by far less than its error
# The slices and pixels of a tile, and the voxels of a chunk. A CPU's threads take a tile each. A
# GPU takes whole frames, so that no voxel travels to it twice.
_CPU_SIZES = 80, 50_000, 160_000
_GPU_SIZES = 2**20, 2**20, 2**23
# Beyond this many voxels, a CPU spends a tenth more time to halve the memory of each thread.
_LARGE, _LEAN_SIZES = 10**7, (160, 25_000, 130_000)
_UNMOVED = 1e12  # a ρ at which the data step leaves u as it is


class Volumetric(Unrolled):
    """Six networks, trained through six iterations together with the data steps between them.

    They were trained at one ρ, λ and γ, and other values act round them. ρ scales the noise that
    the shots are taken to have. λ and γ act in a seventh iteration, which smooths or sharpens the
    fitted volume within and across slices. Later iterations repeat that one.
    """

    restarts_for = ("rho", "scale", "noisy")
    _spread: Floats
    _fitted: Floats | None

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._schedule = runner.network.schedule.detach().cpu().numpy()

    def begin(self, u: Floats, context: Context) -> None:
        self._spread, self._fitted = np.abs(u), None
        self._spread *= FIRST_SPREAD
        self._evidence = Evidence(context)
        self._blocks: list[tuple[Block, Block]] | None = None

    def stage(self, context: Context, iteration: int) -> Stage:
        if iteration >= STAGES:
            return Stage(_UNMOVED, 0, 0)
        log_noise, decay, step = self._schedule[iteration + 1]
        variance = np.float32(math.exp(log_noise)) * self._evidence.variance
        doubt = self._spread, LEAST_SPREAD, variance
        return Stage(0, decay, step, doubt=doubt, then=self._evidence.fill_steps)

    def advance(self, state: State, stretches: list[range], context: Context) -> None:
        u, v, _ = state
        if context.iteration < STAGES:
            if self._blocks is None:
                self._leave_out_background(u, stretches, context)
            self._runner.fitting(functools.partial(self._denoise, state, context))
            if context.last:
                _steer(u, u, stretches, context)
        else:
            if self._fitted is None:
                self._fitted = self._spread  # whose work is done
                self._fitted[...] = v
            _steer(self._fitted, u, stretches, context)

    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> None:
        raise InputError(
            "These weights work only within a reconstruction. To denoise a stack, use 'first'."
        )

    def _leave_out_background(self, u: Floats, stretches: list[range], context: Context) -> None:
        """Choose the blocks that the networks work on, each with the bounds of its halo."""
        background = Background(self._evidence.measurement, context.scale, _HALO)
        self._blocks = [each for stretch in stretches for each in background.blocks(stretch)]
        background.fill(u, [block for block, _ in self._blocks])

    def _denoise(self, state: State, context: Context, share: float) -> None:
        """Run a stage, with tiles and chunks of a `share` of their usual size."""
        u, misfit = state[0], self._evidence.misfit(state[0])
        lean = self._runner.on_cpu and u.size > _LARGE
        slices, pixels, chunk = (
            _LEAN_SIZES if lean else _CPU_SIZES if self._runner.on_cpu else _GPU_SIZES
        )
        pieces = [
            tile
            for block, bounds in self._blocks or ()
            for tile in tiles(bounds, _HALO, slices, int(share * pixels), block)
        ]
        pieces.sort(key=lambda tile: -u[tile.outer].size)  # so that the threads end together
        # A GPU may run out of memory and start again, so nothing is written before it is done.
        writer = TileWriter((u, self._spread), pieces, _HALO if self._runner.on_cpu else None)

        def denoise_tile(number: int) -> None:
            z, y, x = pieces[number].keep
            found = self._stream(state, misfit, pieces[number], int(share * chunk), context)
            for n, planes in enumerate(itertools.islice(found, z.start, z.stop)):
                writer.write(number, n, (planes[0, y, x], np.abs(planes[1, y, x])))
            if lean:
                found.close()
                return_freed_memory()

        self._runner.for_each(denoise_tile, range(len(pieces)), context.threads)
        writer.finish()

    def _stream(
        self, state: State, misfit: Floats, tile: Tile, chunk: int, context: Context
    ) -> Generator[Floats, None, None]:
        """Yield the new u and spread, (2, Y, X), of each slice of a tile."""
        (u, v, d), (z, y, x), unit = state, tile.outer, np.float32(1 / context.scale)
        stream, step = Stream(), max(2, chunk // u[0, y, x].size)
        cuts = range(z.start + max(step, LAG + 1), z.stop, step)
        for first, end in itertools.pairwise([z.start, *cuts, z.stop]):
            context.checkpoint()
            stream.last, at = end == z.stop, (slice(first, end), y, x)
            around = np.clip(np.arange(first - 1, end + 1), z.start, z.stop - 1)
            own = unit * u[around, y, x], unit * (v[at] + d[at]), unit * self._spread[at]
            arrays = [array[None] for array in (*own, *self._evidence.of(misfit, at))]
            found = self._runner.run([arrays, self._evidence.traits], context.iteration, stream)
            yield from context.scale * found[0].swapaxes(0, 1)


def load(name: str, weights: str, device: str) -> Denoiser:
    """Return the prior that runs `weights`, which may be of either generation."""
    runner = Runner(_either_network, name, weights, device)
    return FirstVolumetric(runner) if isinstance(runner.network, FirstNet) else Volumetric(runner)


def _either_network(state: Mapping[str, Any]) -> VolumetricNet | FirstNet:
    return FirstNet() if "head.stage_gain" in state else VolumetricNet()


def _steer(volume: Floats, out: Floats, stretches: list[range], context: Context) -> None:
    """Smooth as far as λ and γ exceed their defaults, and sharpen a little where they are lower."""
    _, lam, gamma = context.parameters
    across, along = math.sqrt(lam / LAM) - 1, math.sqrt(gamma / GAMMA) - 1
    variances = along * (0.25 if along > 0 else 0.04), 0.2 * across, 0.2 * across
    out[...] = volume
    for slices, (axis, variance) in itertools.product(stretches, enumerate(variances)):
        part = out[slices.start : slices.stop]
        if variance > 0.5:
            width = min(math.sqrt(variance), 8)
            ndimage.gaussian_filter1d(part, width, axis, output=part, mode="nearest")
        elif abs(variance) > 1e-4:  # a sampled Gaussian this narrow has the wrong variance
            taps = variance / 2, 1 - variance, variance / 2
            ndimage.correlate1d(part, taps, axis, output=part, mode="nearest")
