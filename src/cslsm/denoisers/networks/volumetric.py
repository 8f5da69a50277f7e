"""The network of the volumetric prior: a two-level 3D U-Net for each of six iterations.

Besides a cleaner volume it predicts the standard deviation of each voxel. The data step then
distributes the residual in proportion to the predicted variance.

It has no biases, so a specimen twice as bright gives a result twice as bright, and an empty one
gives nothing. It works at a half and a quarter of the resolution in y and x, and its kernels are
flat, in each of the three planes by turns, at a third of the cost of cubes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cslsm.denoisers.networks.layers import Stream, convolve, fold, unfold
from cslsm.denoisers.networks.planar import pad_to

STAGES = 6
"""The number of iterations. Each has weights of its own."""
LAG = 7
"""How many slices the network looks ahead. The first chunk of a stream must hold more."""

_FEATURES = 24
_FINE = 32
_COARSE = 48
_TRAITS = 5
_YX = 1, 3, 3
_ZY = 3, 3, 1
_ZX = 3, 1, 3
_Z = 3, 1, 1
_POINT = 1, 1, 1
_DETAIL = 8.0  # details are about this much fainter than the image that carries them
_STD_CARRIED = 0.6


class NetworkInputs(NamedTuple):
    """What the network sees of a block, each (B, Z, Y, X) relative to the intensity scale."""

    u: Tensor
    """The last estimate, with one more slice at each end."""
    g: Tensor
    std: Tensor
    pattern: Tensor
    """Each voxel's mask, less the mean of the masks at its pixel."""
    residual: Tensor
    """b − Au at each voxel's pixel, per open mask."""
    noise: Tensor
    """The standard deviation of the camera's noise at each voxel's pixel, per open mask."""


class VolumetricNet(nn.Module):
    """Map `NetworkInputs` to a cleaner volume and its standard deviation, (B, 2, Z, Y, X)."""

    def __init__(self) -> None:
        super().__init__()
        self.head = _Conv(_FEATURES, _FINE, _YX, 1)
        self.encode = _Residual(_FINE, _ZY, _ZX)
        self.down = _Conv(4 * _FINE, _COARSE, _POINT, 1)
        self.body = nn.ModuleList(
            _Residual(_COARSE, *kernels) for kernels in ((_ZY, _ZX), (_YX, _YX), (_ZX, _ZY))
        )
        self.up = _Conv(_COARSE, 4 * _FINE, _POINT, 0.5)
        self.decode = _Residual(_FINE, _Z, _YX)
        self.tail = _Conv(_FINE, 8, _YX, 0.05)
        # The data step that opens a run, and the one after each stage: the logarithm of the
        # weight of the camera's noise, and the decay and the step size of d.
        self.schedule = nn.Parameter(torch.tensor([0, 0.3, 1]).repeat(STAGES + 1, 1))

    def forward(
        self, inputs: NetworkInputs, statistics: Tensor, stage: int, stream: Stream | None = None
    ) -> Tensor:
        """Run one stage, for masks of these `statistics`.

        In a `stream`, the answers run `LAG` slices behind the inputs, until the last chunk.
        """
        at = _Place(stage, statistics, stream)
        inputs = NetworkInputs(*inputs)
        x = self.encode(self.head(_features(inputs, statistics), at), at)
        y = self.down(_coarser(x), at)
        for block in self.body:
            y = block(y, at)
        x = self.decode(at.plus(_finer(self.up(y, at)), x, self.up), at)
        rows, columns = inputs.g.shape[-2:]
        change = unfold(self.tail(x, at).float() / _DETAIL)[..., :rows, :columns]
        before = torch.stack([inputs.g, _STD_CARRIED * inputs.std], 1)
        return at.plus(change, before, self)


class _Place(NamedTuple):
    """What every layer needs to know of the call."""

    stage: int
    statistics: Tensor
    stream: Stream | None

    def plus(self, change: Tensor, x: Tensor, layer: nn.Module) -> Tensor:
        """Add `x` to `change`, which may run behind it."""
        return self.stream.add_delayed(layer, x, change) if self.stream else change + x


class _Conv(nn.Module):
    """A kernel for each stage, with gains on its channels that depend on the mask statistics."""

    def __init__(self, inputs: int, outputs: int, kernel: tuple[int, ...], gain: float) -> None:
        super().__init__()
        first = gain * torch.randn(outputs, *kernel, inputs) / math.sqrt(inputs * math.prod(kernel))
        self.kernels = nn.Parameter(first.expand(STAGES, *first.shape).clone())
        self.gains = nn.Parameter(torch.zeros(outputs + inputs, _TRAITS))

    def forward(self, x: Tensor, at: _Place) -> Tensor:
        kernel = self.kernels[at.stage]
        outer, inner = (1 + self.gains @ at.statistics).split([len(kernel), kernel.shape[-1]])
        kernel = kernel * torch.outer(outer, inner)[:, None, None, None]
        depth, rows, columns = (size // 2 for size in kernel.shape[1:4])
        if depth and at.stream:
            x = at.stream.window(self, x)
            depth = 0
        if rows or columns:
            return convolve(x, kernel.movedim(-1, 1), (depth, rows, columns))
        # oneDNN is slow to learn kernels of one pixel, which are a product of matrices anyway.
        x = x.movedim(1, -1)
        if kernel.shape[1] > 1:
            x = F.pad(x, (0, 0, 0, 0, 0, 0, depth, depth)) if depth else x
            x = torch.cat([x[:, :-2], x[:, 1:-1], x[:, 2:]], -1)
        return F.linear(x, kernel.flatten(1)).movedim(-1, 1)


class _Residual(nn.Module):
    def __init__(self, width: int, first: tuple[int, ...], second: tuple[int, ...]) -> None:
        super().__init__()
        self.first = _Conv(width, width, first, 1.2)
        self.second = _Conv(width, width, second, 0.4)

    def forward(self, x: Tensor, at: _Place) -> Tensor:
        return at.plus(self.second(self.first(x, at).relu_(), at), x, self)


def _features(inputs: NetworkInputs, statistics: Tensor) -> Tensor:
    """Return half-resolution channels, with the details apart from the mean that hides them."""
    u, g, std, pattern, residual, noise = (pad_to(x, 4) for x in inputs)
    means = _blurred(_halved(u))
    mean = means[:, 1:-1]
    slope = _DETAIL * torch.diff(means, dim=1)
    u = u[:, 1:-1]
    step = 2 * _DETAIL * (g - u)
    # This tells the slices of a shot apart. The more there are, the less of it each gets.
    own = pattern * residual * (5 * _DETAIL * torch.exp(statistics[0] / 2))
    coarse = [
        mean,
        slope[:, :-1],
        slope[:, 1:],
        _DETAIL * _halved(std),
        _DETAIL * _halved(noise),
        2 * _DETAIL * _halved(residual),
        2 * _blurred(_halved(step)),
        3 * _blurred(_halved(own)),
    ]
    channels = [
        _DETAIL * (fold(u[:, None]) - mean[:, None]),
        *(fold(x[:, None]) for x in (step, own, _DETAIL * pattern * std)),
        torch.stack(coarse, 1),
    ]
    return torch.cat(channels, 1).contiguous(memory_format=torch.channels_last_3d)


def _halved(x: Tensor) -> Tensor:
    rows = x[..., ::2, :] + x[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def _blurred(x: Tensor) -> Tensor:
    """The mean of 3×3 pixels, several times faster than avg_pool2d."""
    x = F.pad(x, (1, 1, 1, 1), mode="replicate")
    rows = x[..., :-2, :] + x[..., 1:-1, :] + x[..., 2:, :]
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9


def _coarser(x: Tensor) -> Tensor:
    """Gather each 2×2 pixels into the channels, which lie last in memory and so move in runs."""
    x = x.movedim(1, -1).unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
    return x.transpose(3, 4).flatten(4).movedim(-1, 1)


def _finer(x: Tensor) -> Tensor:
    """Undo `_coarser`."""
    x = x.movedim(1, -1).unflatten(4, (2, 2, -1)).transpose(3, 4)
    return x.flatten(4, 5).flatten(2, 3).movedim(-1, 1)
