"""The network of the first volumetric weights: a two-level 3D U-Net, trained through unrolled ADMM.

It has no biases, so it is positively homogeneous: a specimen twice as bright gives a result twice
as bright, and an empty one gives nothing. It works at half resolution in y and x, where a CPU's
convolutions are efficient.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cslsm.denoisers.networks.layers import convolve, fold, unfold
from cslsm.denoisers.networks.planar import pad_to
from cslsm.denoisers.networks.stream import Stream

STAGES = 6
"""Iterations that have gains of their own. Later ones repeat the last."""
PLAIN = STAGES
"""The stage that removes Gaussian noise of a given σ, outside any reconstruction."""
REGIMES = 3
"""Sensor noise: known to be absent, unknown, known to be present."""
LAG = 6
"""How many slices the network looks ahead. The first chunk of a stream must hold more."""

_FINE, _COARSE = 32, 48
_CUBE, _SQUARE = (3, 3, 3), (1, 3, 3)
_DETAIL = 8.0  # details are about this much fainter than the image that carries them


class FirstNet(nn.Module):
    """Map (B, Z, Y, X) inputs to a cleaner volume of the same shape.

    The stages and noise regimes share all convolutions and differ by a gain on each channel.
    """

    def __init__(self) -> None:
        super().__init__()
        self.head = _Conv(16, _FINE, _CUBE)
        self.encode = _Conv(_FINE, _FINE, _CUBE)
        self.down = nn.Conv3d(_FINE, _COARSE, (1, 2, 2), (1, 2, 2), bias=False)
        self.body = nn.ModuleList(_Conv(_COARSE, _COARSE, k) for k in [_CUBE] * 2 + [_SQUARE] * 2)
        self.up = nn.ConvTranspose3d(_COARSE, _FINE, (1, 2, 2), (1, 2, 2), bias=False)
        self.decode = nn.ModuleList(_Conv(_FINE, _FINE, k) for k in (_CUBE, _SQUARE))
        self.tail = _Conv(_FINE, 4, _SQUARE)
        # For each regime, the `Stage` that opens a run and the one that follows each iteration.
        self.register_buffer("schedule", torch.zeros(REGIMES, STAGES + 1, 3))

    def forward(
        self,
        g: Tensor,
        u: Tensor,
        leverage: Tensor,
        stage: int,
        regime: int,
        sigma: float = 0,
        stream: Stream | None = None,
    ) -> Tensor:
        """Denoise `g`, given the last estimate `u` and how firmly the shots fix each voxel.

        In a `stream`, the answers run `LAG` slices behind the inputs, until the last chunk.
        """
        stream = stream or Stream()
        at = (stage, regime, stream)

        def plus(change: Tensor, x: Tensor, layer: nn.Module) -> Tensor:
            return change.add_(stream.delay((layer, "skip"), x, change))

        def residual(x: Tensor, first: nn.Module, second: nn.Module) -> Tensor:
            return plus(second(first(x, *at).relu_(), *at), x, first)

        x = self.head(_features(g, u, leverage, sigma, stream), *at)
        x = plus(self.encode(F.relu(x), *at), x, self.encode)
        y = residual(residual(self.down(x), *self.body[:2]), *self.body[2:])
        x = residual(plus(self.up(y), x, self.up), *self.decode)
        change = unfold(self.tail(x, *at).float() / _DETAIL)[..., : g.shape[-2], : g.shape[-1]]
        return plus(change, g[:, None], self)[:, 0]


class _Conv(nn.Conv3d):
    """A convolution with gains for each stage and regime, folded into its weights."""

    def __init__(self, inputs: int, outputs: int, kernel: tuple[int, int, int]) -> None:
        super().__init__(inputs, outputs, kernel, bias=False)
        self.stage_gain = nn.Parameter(torch.zeros(STAGES + 1, inputs + outputs))
        self.regime_gain = nn.Parameter(torch.zeros(REGIMES, inputs + outputs))

    def forward(self, x: Tensor, stage: int, regime: int, stream: Stream) -> Tensor:  # type: ignore[override]
        gains = 1 + self.stage_gain[stage] + self.regime_gain[regime]
        gain = torch.outer(gains[self.in_channels :], gains[: self.in_channels])
        x = stream.window(self, x) if self.kernel_size == _CUBE else x
        return convolve(x, self.weight * gain[..., None, None, None], (0, 1, 1))


def _features(g: Tensor, u: Tensor, leverage: Tensor, sigma: float, stream: Stream) -> Tensor:
    """Return 16 half-resolution channels, with the details apart from the mean that hides them."""
    inputs = [pad_to(x, 4)[:, None] for x in (g, u, leverage)]
    means = F.avg_pool2d(fold(inputs[0]).mean(1), 3, 1, 1, count_include_pad=False)[:, None]
    means = stream.window("mean", means, repeat_ends=True)
    mean, slope = means[:, :, 1:-1], _DETAIL * torch.diff(means, dim=2)
    g, u, leverage = (fold(stream.delay(n, x, mean)) for n, x in enumerate(inputs))
    channels = [
        _DETAIL * (g - mean),
        2 * _DETAIL * (g - u),
        2 * mean.abs() * leverage,
        mean,
        slope[:, :, :-1],
        slope[:, :, 1:],
        torch.full_like(mean, _DETAIL * sigma),
    ]
    return torch.cat(channels, 1).contiguous(memory_format=torch.channels_last_3d)
