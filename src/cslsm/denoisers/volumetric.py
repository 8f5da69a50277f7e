"""The default denoiser: an unrolled 3D network. Its layers are in `networks.volumetric`."""

import functools
import itertools
from collections.abc import Generator, Mapping
from typing import Any

import numpy as np

from cslsm._resources import return_freed_memory
from cslsm._types import Floats, State
from cslsm.acquisition.measurement import Measurement
from cslsm.denoisers.base import Context, UnrolledNetwork
from cslsm.denoisers.networks.background import Background
from cslsm.denoisers.networks.conditioning import Conditioning
from cslsm.denoisers.networks.devices import Runner
from cslsm.denoisers.networks.layers import Stream
from cslsm.denoisers.networks.legacy import LegacyNet, LegacyVolumetric
from cslsm.denoisers.networks.tiling import Block, Tile, TileWriter, tiles
from cslsm.denoisers.networks.volumetric import LAG, VolumetricNet

_HALO = (3, 12, 12)  # what lies beyond changes a voxel by far less than its error
# The slices and pixels of a tile, and the voxels of a chunk. Each thread takes a tile.
_CPU_SIZES = 80, 50_000, 160_000
# Beyond this many voxels, a CPU spends a tenth more time to halve the memory of each thread.
_LARGE = 10**7
_LEAN_SIZES = 160, 25_000, 130_000
# In a block of a recording the state outweighs that memory, and large tiles have less halo.
_STREAM_SIZES = 280, 100_000, 240_000


class Volumetric(UnrolledNetwork):
    """Applies one stage of the network on a CPU, tile by tile. `solver.unrolled` iterates it."""

    restarts = True

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.device = runner.device.type
        self.schedule = runner.network.schedule.detach().cpu().numpy()
        """For each data step: the log weight of the noise, and the decay and step size of d."""

    def foreground(
        self, u: Floats, measurement: Measurement, segments: list[range], scale: float
    ) -> list[tuple[Block, Block]]:
        """Fill in the background of `u`, and return the other blocks with their halos' bounds."""
        background = Background(measurement, scale, _HALO)
        blocks = [each for segment in segments for each in background.blocks(segment)]
        background.fill(u, [block for block, _ in blocks])
        return blocks

    def apply(
        self,
        state: State,
        std: Floats,
        conditioning: Conditioning,
        blocks: list[tuple[Block, Block]],
        stage: int,
        context: Context,
    ) -> None:
        """Overwrite u and its standard deviation `std` within `blocks`."""
        u = state[0]
        lean = u.size > _LARGE and not context.is_stream
        sizes = _STREAM_SIZES if context.is_stream else _LEAN_SIZES if lean else _CPU_SIZES
        slices, pixels, chunk = sizes
        inputs = functools.partial(_inputs, state, std, conditioning, conditioning.residual(u))
        pieces = [
            t for block, bounds in blocks for t in tiles(bounds, _HALO, slices, pixels, block)
        ]
        pieces.sort(key=lambda tile: -u[tile.outer].size)  # so that the threads end together
        writer = TileWriter((u, std), pieces, _HALO)

        def apply_to_tile(number: int) -> None:
            z, y, x = pieces[number].keep
            found = self._stream(inputs, pieces[number], chunk, stage, context)
            for n, planes in enumerate(itertools.islice(found, z.start, z.stop)):
                writer.write(number, n, (planes[0, y, x], np.abs(planes[1, y, x])))
            if lean:
                found.close()
                return_freed_memory()

        self.runner.for_each(apply_to_tile, range(len(pieces)), context.threads)
        writer.finish()

    def _stream(
        self, inputs: Any, tile: Tile, chunk: int, stage: int, context: Context
    ) -> Generator[Floats, None, None]:
        """Yield the new u and its standard deviation, (2, Y, X), for each slice of a tile."""
        z, y, x = tile.outer
        stream = Stream()
        step = max(2, chunk // ((y.stop - y.start) * (x.stop - x.start)))
        cuts = range(z.start + max(step, LAG + 1), z.stop, step)
        for first, end in itertools.pairwise([z.start, *cuts, z.stop]):
            context.checkpoint()
            stream.last = end == z.stop
            found = self.runner.run(inputs((slice(first, end), y, x), z), stage, stream)
            yield from context.scale * found[0].swapaxes(0, 1)


def _inputs(
    state: State, std: Floats, conditioning: Conditioning, residual: Floats, at: Block, ends: slice
) -> list[Any]:
    """Return the network's arguments for the chunk `at` of a tile that spans the slices `ends`."""
    u, v, d = state
    z, y, x = at
    unit = np.float32(1 / conditioning.scale)
    around = np.clip(np.arange(z.start - 1, z.stop + 1), ends.start, ends.stop - 1)
    own = unit * u[around, y, x], unit * (v[at] + d[at]), unit * std[at]
    arrays = [array[None] for array in (*own, *conditioning.of(residual, at))]
    return [arrays, conditioning.statistics]


def load(name: str, weights: str, device: str) -> Volumetric | LegacyVolumetric:
    """Return the denoiser that runs `weights`, which may be of either generation."""
    runner = Runner(_either_network, name, weights, device)
    return LegacyVolumetric(runner) if isinstance(runner.network, LegacyNet) else Volumetric(runner)


def _either_network(state: Mapping[str, Any]) -> VolumetricNet | LegacyNet:
    return LegacyNet() if "head.stage_gain" in state else VolumetricNet()
