"""The unrolled iteration in torch, for a GPU and for training. `solver.unrolled` has its equations.

Volumes are (B, Z, Y, X), and frames (B, N, K, Y, X), where K is the number of pixels in a bin. All
are relative to the intensity scale.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from cslsm._types import Checkpoint, no_checkpoint
from cslsm.acquisition.binning import SLOPE
from cslsm.denoisers.networks.conditioning import INITIAL_STD, MIN_STD, NEIGHBOURS, RHO, SPLINE
from cslsm.denoisers.networks.layers import Stream
from cslsm.denoisers.networks.volumetric import LAG, NetworkInputs, VolumetricNet

LEAST_CHUNK = 2
"""The fewest slices that the network takes at once."""


class State(NamedTuple):
    """The network's estimate u and its standard deviation, the data step's v, and the dual d."""

    u: Tensor
    std: Tensor
    v: Tensor
    d: Tensor


class _Places(NamedTuple):
    """Where the voxels of a volume lie among the shots' windows."""

    shot: Tensor
    slice: Tensor
    row: Tensor
    inside: Tensor
    """0 where a slice is not in that window."""


class Operator:
    """The forward model. Each shot sees a window of L slices, which begins later in late rows."""

    def __init__(
        self,
        masks: Tensor,
        valid: Tensor,
        weights: Tensor,
        first: Tensor | None,
        shape: tuple[int, int],
    ) -> None:
        """`masks` are (B, N, L, K, Y, X), `weights` (L, K, Y, 1), and `shape` is (R, Z).

        `first` is the first slice of each row's window, or None for a global shutter.
        """
        self.valid = valid
        self.ratio, self._depth = shape
        self._coded = masks * weights
        self._first = first
        self._length = len(weights)
        self._count = valid.shape[1]
        self.shares = weights.mean(1)
        """How much of each slice of its window belongs to a shot."""

    def window(self, volume: Tensor) -> Tensor:
        """Return the slices that each shot sees, (B, N, L, Y, X)."""
        if self._first is None:
            return volume.unflatten(1, (-1, self.ratio))
        return volume[:, *self._window_index]

    def merged(self, windows: Tensor) -> Tensor:
        """Return the adjoint of `window`: each slice is the sum of its parts in the windows."""
        if self._first is None:
            return windows.flatten(1, 2)
        own, earlier = (windows[:, at.shot, at.slice, at.row] * at.inside for at in self._places)
        return own + earlier

    @functools.cached_property
    def _window_index(self) -> tuple[Tensor, Tensor]:
        """The slice and the row at each place of each window."""
        assert self._first is not None
        steps = functools.partial(torch.arange, device=self._first.device)
        starts = self.ratio * steps(self._count)[:, None, None] + self._first
        slices = starts + steps(self._length)[:, None]
        return slices.clamp(max=self._depth - 1), steps(len(self._first))

    @functools.cached_property
    def _places(self) -> list[_Places]:
        """Where each slice lies in the window of its own shot, and of the shot before."""
        assert self._first is not None
        steps = functools.partial(torch.arange, device=self._first.device)
        since_first = steps(self._depth)[:, None] - self._first
        rows = steps(len(self._first))
        found = []
        for back in (0, 1):
            shot = since_first // self.ratio - back
            place = since_first % self.ratio + back * self.ratio
            inside = (shot >= 0) & (shot < self._count) & (place < self._length)
            shot = shot.clamp(0, self._count - 1)
            place = place.clamp(max=self._length - 1)
            found.append(_Places(shot, place, rows, inside[..., None].float()))
        return found

    def to_voxels(self, frames: Tensor) -> Tensor:
        """Give each voxel the value in `frames`, (B, N, Y, X), of the shots that see it."""
        return self.merged(frames[:, :, None] * self.shares)

    def forward(self, volume: Tensor, slopes_of: Tensor) -> Tensor:
        """Return A·volume. Within a bin, the slopes are those of another volume."""
        light = self.window(volume)[:, :, :, None]
        if self._coded.shape[3] > 1:
            wide = F.pad(slopes_of, (1, 1, 1, 1), mode="replicate")
            dy = self.window(SLOPE * (wide[..., 2:, 1:-1] - wide[..., :-2, 1:-1]))
            dx = self.window(SLOPE * (wide[..., 1:-1, 2:] - wide[..., 1:-1, :-2]))
            light = light + torch.stack([-dy - dx, dx - dy, dy - dx, dy + dx], 3)
        return (self._coded * light).sum(2)

    def step(self, residual: Tensor, variance: Tensor, noise: Tensor, rho: float) -> Tensor:
        """Return SAᵀ(ρS̄ + N + ASAᵀ)⁻¹·residual, as the kernels of `acquisition` do."""
        coded = self._coded
        s = self.window(variance)
        slack = noise + rho / self.ratio * (s * self.shares).sum(2, keepdim=True)
        if coded.shape[3] > 1:
            bounded = coded * (s / self.shares.clamp(min=1e-6))[:, :, :, None]
            matrix = [
                [(bounded[:, :, :, q] * coded[:, :, :, p]).sum(2) for p in range(4)]
                for q in range(4)
            ]
            y = _eliminated(matrix, slack, self.valid, residual)
        else:
            diagonal = (s[:, :, :, None] * coded.square()).sum(2) + slack
            if self._length > self.ratio:
                links = s[:, :-1, -1, None] * coded[:, :-1, -1] * coded[:, 1:, 0]
                y = _cyclic_reduction(diagonal, links, self.valid, residual)
            else:
                y = residual * self.valid / diagonal
        return variance * self.merged((coded * y[:, :, None]).sum(3))


class Terms(NamedTuple):
    """What stays the same through the iteration."""

    operator: Operator
    shots: Tensor
    variance: Tensor
    """The variance of each pixel of the shots."""
    per_mask: Tensor
    """What turns a pixel's residual into the network's input."""
    pattern: Tensor
    """Each voxel's mask, less the mean of the masks at its pixel."""
    noise: Tensor
    """The camera's standard deviation at each voxel's pixel, per open mask."""
    interpolated_share: float = 0
    rho: float = RHO


Network = Callable[[NetworkInputs, int], Tensor]
"""Runs a stage on inputs whose u has no extra slices, and returns (B, 2, Z, Y, X)."""


def in_chunks(
    network: VolumetricNet,
    statistics: Tensor,
    segments: list[range],
    chunk: int,
    inputs: NetworkInputs,
    stage: int,
    checkpoint: Checkpoint = no_checkpoint,
) -> Tensor:
    """Run a stage as a `Network` does, streaming each segment of slices a `chunk` at a time."""
    answers = []
    for segment in segments:
        stream = Stream()
        cuts = range(segment.start + max(chunk, LAG + 1), segment.stop, chunk)
        for first, end in itertools.pairwise([segment.start, *cuts, segment.stop]):
            checkpoint()
            stream.last = end == segment.stop
            below = inputs.u[:, max(first - 1, segment.start), None]
            above = inputs.u[:, min(end, segment.stop - 1), None]
            u = torch.cat([below, inputs.u[:, first:end], above], 1)
            part = NetworkInputs(u, *(volume[:, first:end] for volume in inputs[1:]))
            answers.append(network(part, statistics, stage, stream))
    return torch.cat(answers, 2)


def opened(terms: Terms, start: Tensor, schedule: Tensor) -> State:
    """Return the state after the data step that opens a run."""
    return _data_step(terms, start, INITIAL_STD * start.abs(), torch.zeros_like(start), schedule[0])


def iterate(
    terms: Terms, state: State, network: Network, schedule: Tensor, stages: Iterable[int]
) -> Iterator[State]:
    """Yield the state after each stage."""
    operator = terms.operator
    for stage in stages:
        u, std, v, d = state
        residual = (terms.shots - operator.forward(u, u)) * terms.per_mask * operator.valid
        residual = operator.to_voxels(residual.sum(2) / operator.valid.sum(2).clamp(min=1))
        inputs = NetworkInputs(u, v + d, std, terms.pattern, residual, terms.noise)
        u, std = network(inputs, stage).unbind(1)
        state = _data_step(terms, u, std.abs(), d, schedule[stage + 1])
        yield state


def _data_step(terms: Terms, u: Tensor, std: Tensor, d: Tensor, row: Tensor) -> State:
    log_noise, decay, step = row
    operator = terms.operator
    c = u - decay * d
    variance = std.square() + MIN_STD**2
    residual = terms.shots - operator.forward(c, u)
    noise = log_noise.exp() * terms.variance
    move = operator.step(residual, variance, noise, terms.rho) - decay * d
    return State(u, std, u + _filled(terms, move), _filled(terms, decay * d + step * move))


def _filled(terms: Terms, step: Tensor) -> Tensor:
    """Give pixels without data a `step` that is interpolated from their neighbours' steps."""
    if not terms.interpolated_share:
        return step
    valid = (terms.operator.to_voxels(1 - terms.operator.valid.amax(2)) < 0.5).to(step.dtype)
    neighbours = dict.fromkeys(NEIGHBOURS, 1.0)
    step = step * valid
    count = _correlate(valid, neighbours)
    border = (valid == 0) & (count > 0)
    step = torch.where(border, _correlate(step, neighbours) / count.clamp(min=1), step)
    return torch.where(border, terms.interpolated_share * _correlate(step, SPLINE), step)


def _correlate(x: Tensor, weights: Mapping[tuple[int, int], float]) -> Tensor:
    """The weighted sum of the pixels at these offsets, with the edges repeated."""
    rows, columns = x.shape[-2:]
    wide = F.pad(x, (2, 2, 2, 2), mode="replicate")
    total = torch.zeros_like(x)
    for (dy, dx), weight in weights.items():
        total = total + weight * wide[..., 2 + dy :, 2 + dx :][..., :rows, :columns]
    return total


def _cyclic_reduction(diagonal: Tensor, links: Tensor, valid: Tensor, right: Tensor) -> Tensor:
    """Solve a symmetric tridiagonal system along the shots, with 0 at invalid pixels.

    Each round doubles the distance between coupled shots, so a device gets few, large operations.
    """
    diagonal = torch.where(valid > 0, diagonal, 1)
    right = right * valid
    links = links * valid[:, :-1] * valid[:, 1:]
    apart = 1
    while links.shape[1]:
        early = slice(None), slice(-apart)
        late = slice(None), slice(apart, None)
        down = links / diagonal[early]
        up = links / diagonal[late]
        before = right.clone()
        for own, other, factor in ((late, early, down), (early, late, up)):
            diagonal[own].addcmul_(factor, links, value=-1)
            right[own].addcmul_(factor, before[other], value=-1)
        links = -up[early] * links[late]
        apart *= 2
    return right / diagonal


def _eliminated(matrix: list[list[Tensor]], slack: Tensor, valid: Tensor, right: Tensor) -> Tensor:
    """Solve the 4×4 system of each bin. The inverse pivot of an invalid pixel is 0."""
    y = list(right.unbind(2))
    inverses = []
    for q in range(4):
        inverses.append(valid[:, :, q] / (matrix[q][q].clamp(min=0) + slack[:, :, q]))
        for p in range(q + 1, 4):
            factor = matrix[q][p] * inverses[q]
            y[p] = y[p] - factor * y[q]
            matrix[p] = [
                entry - factor * above for entry, above in zip(matrix[p], matrix[q], strict=True)
            ]
    for q in reversed(range(4)):
        y[q] = (y[q] - sum(matrix[q][p] * y[p] for p in range(q + 1, 4))) * inverses[q]
    return torch.stack(y, 2)
