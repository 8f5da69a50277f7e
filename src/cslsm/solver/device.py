"""The unrolled iteration on a GPU, with all of its state on the device."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from cslsm._types import Floats, State
from cslsm.acquisition.binning import exposure_window
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.model import StepSums
from cslsm.denoisers.base import Context
from cslsm.denoisers.networks import iteration
from cslsm.denoisers.networks.conditioning import Conditioning
from cslsm.denoisers.networks.devices import Runner
from cslsm.denoisers.networks.iteration import Operator, Terms
from cslsm.denoisers.networks.layers import Stream
from cslsm.denoisers.networks.tiling import Tile, tiles, whole
from cslsm.denoisers.networks.volumetric import LAG, NetworkInputs

_HALO = (0, 24, 24)  # of a tile that runs all stages alone: twice that of one stage on a CPU
_CHUNK = 2**23  # voxels that the network takes at once
_BYTES = (
    100  # of the device's memory for each pixel of each slice, roughly; tiles shrink if need be
)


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
        self._measurement, self._runner, self._conditioning = measurement, runner, conditioning
        self._segments, self._rho = segments, rho

    def run(
        self, stages: range, before: tuple[State, Floats] | None, context: Context, keep: int = 4
    ) -> tuple[list[Floats], list[StepSums]]:
        """Return the first `keep` of v, u, d and the standard deviation, and each stage's sums.

        The stages go on from the state and the standard deviation `before`, or else start a run.
        """
        shape, binning = self._measurement.model.shape, self._measurement.model.binning
        found = [np.empty(shape, np.float32) for _ in range(keep)]
        sums = np.zeros((len(stages), len(StepSums._fields)))

        def run_tiles(share: float) -> None:
            pixels = share * self._runner.free_memory() / (_BYTES * binning**2 * shape[0])
            sums[:] = 0
            for tile in tiles(whole(shape), _HALO, shape[0], int(pixels)):
                state, part = self._run_tile(tile, stages, before, context, share)
                for host, tensor in zip(
                    found, (state.v, state.u, state.d, state.std), strict=False
                ):
                    self._runner.receive(context.scale * tensor[0][tile.keep], host[tile.inner])
                sums[:] += self._runner.receive(part, np.empty(sums.shape, np.float32))

        with torch.inference_mode():
            self._runner.fitting(run_tiles)
        return found, [StepSums(*row) for row in sums.tolist()]

    def _run_tile(
        self,
        tile: Tile,
        stages: range,
        before: tuple[State, Floats] | None,
        context: Context,
        share: float,
    ) -> tuple[iteration.State, Tensor]:
        send, schedule, unit = self._runner.send, self._runner.network.schedule, 1 / context.scale
        terms, start = self._terms(tile)
        statistics = send(self._conditioning.statistics)
        if before is not None:
            arrays = before[0][0], before[1], *before[0][1:]
            state = iteration.State(*(unit * send(x[tile.outer])[None] for x in arrays))
            start = state.u
        if before is None or stages.start == 0:
            state = iteration.opened(terms, start, schedule)

        def network(inputs: NetworkInputs, stage: int) -> Tensor:
            step = max(2, int(share * _CHUNK) // inputs.g[0, 0].numel())
            parts = (
                self._streamed(inputs, run, step, statistics, stage, context)
                for run in self._segments
            )
            return torch.cat(list(itertools.chain.from_iterable(parts)), 2)

        sums = []
        for new in iteration.iterate(terms, state, network, schedule, stages):
            u, v, old, d = (x[0][tile.keep] for x in (new.u, new.v, state.v, new.d))
            misfit = (terms.shots - terms.operator.forward(new.v, new.v)) * terms.operator.valid
            pairs = [(v - old,) * 2, (old, old), (v - u,) * 2, (v - u, d), (u.diff(dim=0),) * 2]
            pairs.append((misfit[..., tile.keep[1], tile.keep[2]],) * 2)
            sums.append(torch.stack([(a * b).sum() for a, b in pairs]))
            state = new
        return state, torch.stack(sums)

    def _streamed(
        self,
        inputs: NetworkInputs,
        run: range,
        step: int,
        statistics: Tensor,
        stage: int,
        context: Context,
    ) -> Iterator[Tensor]:
        """Yield the network's answers for a run of adjacent slices, a chunk at a time."""
        stream, cuts = Stream(), range(run.start + max(step, LAG + 1), run.stop, step)
        for first, end in itertools.pairwise([run.start, *cuts, run.stop]):
            context.checkpoint()
            stream.last = end == run.stop
            low, high, u = max(first - 1, run.start), min(end, run.stop - 1), inputs.u
            u = torch.cat([u[:, low : low + 1], u[:, first:end], u[:, high : high + 1]], 1)
            chunk = NetworkInputs(u, *(x[:, first:end] for x in inputs[1:]))
            yield self._runner.network(chunk, statistics, stage, stream)

    def _terms(self, tile: Tile) -> tuple[Terms, Tensor]:
        """Send a tile's shots and masks. Return the iteration's terms and first estimate."""
        model, conditioning, send = self._measurement.model, self._conditioning, self._runner.send
        (_, y, x), size, ratio = tile.outer, model.binning, len(model.masks)
        rows, columns = (slice(size * part.start, size * part.stop) for part in (y, x))

        def split(frames: np.ndarray) -> Tensor:
            """Turn (N, Y, X) into (N, K, Y, X) on the pixels of the volume."""
            sent = send(frames[:, rows, columns]).float()[:, None]
            return torch.nn.functional.pixel_unshuffle(sent, size)

        first, weights = exposure_window(model.delay[rows], ratio, size)
        slices = np.arange(len(model.valid))[:, None, None] * ratio + first
        slices = np.minimum(slices + np.arange(weights.shape[2])[:, None], model.shape[0] - 1)
        masks, steps = split(model.masks), send(np.arange(len(first)))
        windows = masks.movedim(1, 2)[send(model.order[slices]), steps].movedim(3, 2)
        shares = send(weights.repeat(size, axis=1).transpose(2, 1, 0)[..., None])
        valid, delays = split(model.valid)[None], send(first) if model.delay.any() else None
        operator = Operator(windows[None], valid, shares, delays, (ratio, model.shape[0]))

        seen = operator.to_voxels(valid.amax(2))
        pattern = masks.mean(1)[send(model.order)] * seen - send(conditioning.mean_mask[y, x])
        noise = operator.to_voxels(send(conditioning.noise[:, y, x])[None])
        unit = 1 / conditioning.scale
        terms = Terms(
            operator,
            unit * split(self._measurement.shots)[None],
            split(conditioning.variance)[None],
            split(conditioning.per_mask[None])[None],
            pattern,
            noise,
            conditioning.interpolated_share,
            self._rho,
        )
        # Slices that a rolling shutter missed start from the nearest shot.
        means = unit * send(conditioning.first_means[:, y, x])[None]
        missed = 1 - operator.to_voxels(torch.ones_like(means))
        is_early = (send(np.arange(model.shape[0])) < model.shape[0] / 2)[:, None, None]
        nearest = torch.where(is_early, means[:, :1], means[:, -1:])
        return terms, operator.to_voxels(means) + missed * nearest
