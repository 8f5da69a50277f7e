"""The unrolled iteration on a GPU, with all of its state on the device."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from cslsm._types import Floats, State
from cslsm.acquisition.data_step import StepSums
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.model import ForwardModel
from cslsm.denoisers.base import Context
from cslsm.denoisers.networks import iteration
from cslsm.denoisers.networks.conditioning import Conditioning
from cslsm.denoisers.networks.devices import Runner
from cslsm.denoisers.networks.iteration import Terms
from cslsm.denoisers.networks.tiling import Tile, tiles_within, whole
from cslsm.denoisers.networks.upload import upload
from cslsm.denoisers.networks.volumetric import LAG

_HALO = (0, 24, 24)  # of a tile that runs all stages alone: twice that of one stage on a CPU
_CHUNK = 2**23  # voxels that the network takes at once, if they fit in this share of the memory
_CHUNK_SHARE = 0.25
# Bytes of the device's memory, which tests/solver/test_device.py holds against the traced peak:
_VOXEL_BYTES = 64  # for each voxel of a tile
_WINDOW_BYTES = 24  # for each slice that each of the camera's pixels sees in each shot
_CHUNK_BYTES = 160  # for each voxel within the network


def plan(model: ForwardModel, budget: float) -> tuple[list[Tile], int]:
    """Return tiles that fit in so many bytes, and how many slices the network takes at once."""
    depth = model.shape[0]
    # A window holds up to two slices more than R, and a shot's own arrays are worth another two.
    window_slices = len(model.valid) * (len(model.masks) + 4) * model.binning**2
    pixel_bytes = _VOXEL_BYTES * depth + _WINDOW_BYTES * window_slices
    pixel_bytes += _CHUNK_BYTES * (LAG + iteration.LEAST_CHUNK)  # held whatever the chunk
    pixels = int((1 - _CHUNK_SHARE) * budget / pixel_bytes)
    pieces = tiles_within(whole(model.shape), _HALO, depth, pixels)
    largest = max(math.prod(side.stop - side.start for side in t.outer[1:]) for t in pieces)
    chunk_voxels = min(_CHUNK, _CHUNK_SHARE * budget / _CHUNK_BYTES)
    return pieces, max(int(chunk_voxels / largest), iteration.LEAST_CHUNK)


class DeviceStages:
    """Runs stages on tiles that fit the device. A tile's shots go up once for all of them."""

    def __init__(
        self,
        measurement: Measurement,
        runner: Runner,
        conditioning: Conditioning,
        segments: list[range],
        rho: float,
    ) -> None:
        self._measurement = measurement
        self._runner = runner
        self._conditioning = conditioning
        self._segments = segments
        self._rho = rho

    def run(
        self, stages: range, before: tuple[State, Floats] | None, context: Context, keep: int = 4
    ) -> tuple[list[Floats], list[StepSums]]:
        """Return the first `keep` of v, u, d and the standard deviation, and each stage's sums.

        The stages go on from the state and the standard deviation `before`, or else start a run.
        """
        model = self._measurement.model
        found = [np.empty(model.shape, np.float32) for _ in range(keep)]
        sums = np.zeros((len(stages), len(StepSums._fields)))

        def run_tile(tile: Tile, chunk: int) -> None:
            state, tile_sums = self._run_tile(tile, chunk, stages, before, context)
            for host, tensor in zip(found, (state.v, state.u, state.d, state.std), strict=False):
                self._runner.receive(context.scale * tensor[0][tile.keep], host[tile.inner])
            sums[:] += self._runner.receive(tile_sums, np.empty(sums.shape, np.float32))

        def run_tiles(budget: float) -> None:
            sums[:] = 0
            pieces, chunk = plan(model, budget)
            for tile in pieces:
                run_tile(tile, chunk)

        with torch.inference_mode():
            self._runner.fitting(run_tiles)
        return found, [StepSums(*row) for row in sums.tolist()]

    def _run_tile(
        self,
        tile: Tile,
        chunk: int,
        stages: range,
        before: tuple[State, Floats] | None,
        context: Context,
    ) -> tuple[iteration.State, Tensor]:
        terms, state = self._first_state(tile, before, opens=stages.start == 0)
        network = self._runner.network
        statistics = self._runner.send(self._conditioning.statistics)
        run_stage = functools.partial(
            iteration.in_chunks,
            network,
            statistics,
            self._segments,
            chunk,
            checkpoint=context.checkpoint,
        )
        sums = []
        for stage in stages:
            (new,) = iteration.iterate(terms, state, run_stage, network.schedule, [stage])
            sums.append(_step_sums(terms, state, new, tile))
            state = new
        return state, torch.stack(sums)

    def _first_state(
        self, tile: Tile, before: tuple[State, Floats] | None, opens: bool
    ) -> tuple[Terms, iteration.State]:
        """Send a tile. If it `opens` a run, its state is that after the first data step."""
        shots = self._measurement.shots
        model = self._measurement.model
        send = self._runner.send
        terms, start = upload(shots, model, self._conditioning, self._rho, tile.outer, send)

        def sent(volume: Floats) -> Tensor:
            return send(volume[tile.outer])[None] / self._conditioning.scale

        if before is not None:
            (u, v, d), std = before
            if not opens:
                return terms, iteration.State(*map(sent, (u, std, v, d)))
            start = sent(u)
        return terms, iteration.opened(terms, start, self._runner.network.schedule)


def _step_sums(terms: Terms, old: iteration.State, new: iteration.State, tile: Tile) -> Tensor:
    """Return the `StepSums` of an iteration, over the part of a tile that is kept."""
    u, v, d, old_v = (volume[0][tile.keep] for volume in (new.u, new.v, new.d, old.v))
    _, rows, columns = tile.keep
    misfit = (terms.shots - terms.operator.forward(new.v, new.v)) * terms.operator.valid
    sums = [
        (v - old_v).square().sum(),
        old_v.square().sum(),
        (v - u).square().sum(),
        ((v - u) * d).sum(),
        u.diff(dim=0).square().sum(),
        misfit[..., rows, columns].square().sum(),
    ]
    return torch.stack(sums)
