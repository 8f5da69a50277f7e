"""The network of the volumetric prior: a two-level 3D U-Net, trained through unrolled ADMM.

It has no biases, so it is positively homogeneous: a specimen twice as bright gives a result twice
as bright, and an empty one gives nothing. It works at half resolution in y and x, where a CPU's
convolutions are efficient.
"""

from collections.abc import Mapping
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cslsm.denoisers.networks.planar import pad_to

STAGES = 6
"""Iterations that have gains of their own. Later ones repeat the last."""
PLAIN = STAGES
"""The stage that removes Gaussian noise of a given σ, outside any reconstruction."""
REGIMES = 3
"""Sensor noise: known to be absent, unknown, known to be present."""

_FINE, _COARSE = 32, 48
_CUBE, _SQUARE = (3, 3, 3), (1, 3, 3)
_DETAIL = 8.0  # details are about this much fainter than the image that carries them


class VolumetricNet(nn.Module):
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

    @classmethod
    def sized_for(cls, state: Mapping[str, Tensor]) -> Self:
        return cls()

    def forward(
        self, g: Tensor, u: Tensor, leverage: Tensor, stage: int, regime: int, sigma: float = 0
    ) -> Tensor:
        """Denoise `g`, given the last estimate `u` and how firmly the shots fix each voxel."""
        at = (stage, regime)
        x = self.head(_features(g, u, leverage, sigma), *at)
        x = self.encode(F.relu(x), *at).add_(x)
        y = self.down(x)
        for first, second in (self.body[:2], self.body[2:]):
            y = second(first(y, *at).relu_(), *at).add_(y)
        x = self.up(y).add_(x)
        x = self.decode[1](self.decode[0](x, *at).relu_(), *at).add_(x)
        change = F.pixel_shuffle(self.tail(x, *at).transpose(1, 2).float(), 2)[:, :, 0]
        return g + change[..., : g.shape[-2], : g.shape[-1]] / _DETAIL


class _Conv(nn.Conv3d):
    """A convolution with gains for each stage and regime, folded into its weights."""

    def __init__(self, inputs: int, outputs: int, kernel: tuple[int, int, int]) -> None:
        super().__init__(inputs, outputs, kernel, padding=(kernel[0] // 2, 1, 1), bias=False)
        self.stage_gain = nn.Parameter(torch.zeros(STAGES + 1, inputs + outputs))
        self.regime_gain = nn.Parameter(torch.zeros(REGIMES, inputs + outputs))

    def forward(self, x: Tensor, stage: int, regime: int) -> Tensor:  # type: ignore[override]
        gains = 1 + self.stage_gain[stage] + self.regime_gain[regime]
        gain = torch.outer(gains[self.in_channels :], gains[: self.in_channels])
        return F.conv3d(x, self.weight * gain[..., None, None, None], padding=self.padding)


def _features(g: Tensor, u: Tensor, leverage: Tensor, sigma: float) -> Tensor:
    """Return 16 half-resolution channels, with the details apart from the mean that hides them."""
    g, u, leverage = (pad_to(x, 4) for x in (g, u, leverage))
    mean = F.avg_pool2d(F.avg_pool2d(g, 2), 3, 1, 1, count_include_pad=False)[:, :, None]
    g, u, leverage = (F.pixel_unshuffle(x[:, :, None], 2) for x in (g, u, leverage))
    slope = _DETAIL * torch.diff(mean, dim=1, prepend=mean[:, :1], append=mean[:, -1:])
    channels = [
        _DETAIL * (g - mean),
        2 * _DETAIL * (g - u),
        2 * leverage * mean.abs(),
        mean,
        slope[:, :-1],
        slope[:, 1:],
        torch.full_like(mean, _DETAIL * sigma),
    ]
    return torch.cat(channels, 2).transpose(1, 2).contiguous(memory_format=torch.channels_last_3d)
