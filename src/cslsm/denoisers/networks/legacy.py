"""The network of the first volumetric weights: a two-level 3D U-Net, trained through unrolled ADMM.

It has no biases, so it is positively homogeneous: a specimen twice as bright gives a result twice
as bright, and an empty one gives nothing. It works at half resolution in y and x, where a CPU's
convolutions are efficient.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn
from torch.nn import functional as F

from cslsm._types import Floats
from cslsm.denoisers.base import Context, UnrolledNetwork
from cslsm.denoisers.networks.devices import Runner
from cslsm.denoisers.networks.layers import Stream, convolve, fold, unfold
from cslsm.denoisers.networks.planar import pad_to
from cslsm.denoisers.networks.tiling import Tile, tiles, whole

if TYPE_CHECKING:  # it would load numba
    from cslsm.acquisition.model import ForwardModel

STAGES = 6
"""Iterations that have gains of their own. Later ones repeat the last."""
PLAIN = STAGES
"""The stage that removes Gaussian noise of a given σ, outside any reconstruction."""
REGIMES = 3
"""The regimes of sensor noise: known to be absent, unknown, known to be present."""
LAG = 6
"""How many slices the network looks ahead. The first chunk of a stream must hold more."""

_FINE = 32
_COARSE = 48
_CUBE = 3, 3, 3
_SQUARE = 1, 3, 3
_DETAIL = 8.0  # details are about this much fainter than the image that carries them


class LegacyNet(nn.Module):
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
    mean = means[:, :, 1:-1]
    slope = _DETAIL * torch.diff(means, dim=2)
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


MAX_COUPLING = 0.02
"""The highest γ/ρ with which the network's input may be mixed along depth."""
_HALO = (3, 20, 20)  # what lies beyond changes a voxel by less than bfloat16 resolves
# The slices and pixels of a tile, and the voxels of a chunk. A CPU's threads take a tile each. A
# GPU takes whole frames, so that no voxel travels to it twice.
_CPU_SIZES = 80, 110_000, 320_000
_GPU_SIZES = 2**20, 2**20, 2**23
_GPU_BYTES = 4e9  # that those sizes take
_REGIME = {False: 0, None: 1, True: 2}
_TRAINED_SIGMA = 0.1
_LEVERAGE_RHO = 0.01  # as in training


class Mode(NamedTuple):
    """The circumstances of one call of the network."""

    model: "ForwardModel | None"
    """The forward model, or None outside a reconstruction."""
    stage: int
    noisy: bool | None
    sigma: float
    coupling: float = 0
    """The part of γ/ρ beyond `MAX_COUPLING`."""


class LegacyVolumetric(UnrolledNetwork):
    """The weights 'first', with which results of format 1 rerun. They also denoise plain stacks.

    They were trained at one σ and one γ/ρ, and estimate the noise level themselves. Other values
    act around the network, in ways that cannot destabilise it. At a lower σ, some of the high-pass
    residual that it removed is put back. At a higher σ or γ, its output is blurred laterally or
    axially, and the data step is weakened so that it does not restore the pattern of the masks.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self.device = runner.device.type
        self._schedule = self._runner.network.schedule.cpu().numpy()
        self._slices, self._pixels, self._chunk = _CPU_SIZES if self._runner.on_cpu else _GPU_SIZES

    def denoise_stack(self, noisy: Floats, sigma: float, context: Context) -> Floats:
        clean = noisy.copy()
        self.apply(noisy, clean, range(len(noisy)), Mode(None, PLAIN, True, sigma), context)
        return clean

    def apply(self, g: Floats, u: Floats, slices: range, mode: Mode, context: Context) -> None:
        """Overwrite `u`, the last estimate of `slices`, with the denoised `g`."""
        clean = np.empty_like(g)

        def denoise_tile(chunk: int, tile: Tile) -> None:
            z, y, x = tile.outer
            answers = self._stream(g[z, y, x], u[z, y, x], (slices[z], y, x), mode, chunk, context)
            for n, answer in enumerate(answers, z.start):
                if tile.inner[0].start <= n < tile.inner[0].stop:
                    np.multiply(answer[tile.keep[1:]], context.scale, out=clean[n][tile.inner[1:]])

        def denoise_all(budget: float) -> None:
            share = min(budget / _GPU_BYTES, 1)
            pieces = tiles(whole(g.shape), _HALO, self._slices, int(share * self._pixels))
            work = functools.partial(denoise_tile, int(share * self._chunk))
            self._runner.for_each(work, pieces, context.threads)

        self._runner.fitting(denoise_all)
        _post_filter(g, clean, u, mode)

    def step_sizes(self, mode: Mode) -> tuple[float, float, float]:
        """Return what a data step adds to ρ, and the decay and the step size of d."""
        extra_rho, decay, step = self._schedule[_REGIME[mode.noisy], min(mode.stage, STAGES)]
        blur = 0.5 * max(mode.sigma / _TRAINED_SIGMA - 1, 0) ** 2 + mode.coupling
        return extra_rho + min(blur, 2), decay, step

    def _stream(
        self,
        g: Floats,
        u: Floats,
        at: tuple[range, slice, slice],
        mode: Mode,
        chunk: int,
        context: Context,
    ) -> Iterator[Floats]:
        """Yield the denoised slices of the block `at`, relative to the intensity scale."""
        stream = Stream()
        unit = np.float32(1 / context.scale)
        z, y, x = at
        step = max(2, chunk // g[0].size)
        regime = _REGIME[mode.noisy]
        cuts = range(max(step, LAG + 1), len(g), step)
        for first, end in itertools.pairwise([0, *cuts, len(g)]):
            context.checkpoint()
            stream.last = end == len(g)
            if mode.model is None:
                leverage = np.zeros_like(g[first:end])
                options = PLAIN, regime, float(mode.sigma)
            else:
                leverage = mode.model.leverage(z[first:end], y, x, _LEVERAGE_RHO)
                options = min(mode.stage, STAGES - 1), regime, 0.0
            inputs = unit * g[None, first:end], unit * u[None, first:end], leverage[None]
            yield from self._runner.run(inputs, *options, stream)[0]


def _post_filter(g: Floats, clean: Floats, u: Floats, mode: Mode) -> None:
    """Write the network's output to `u`, with the texture or the blur that σ and γ ask for."""
    strength = 1 if mode.model is None else mode.sigma / _TRAINED_SIGMA
    if strength < 0.999:
        for noisy, image in zip(g, clean, strict=True):
            removed = noisy - image
            image += (1 - strength) * (removed - ndimage.gaussian_filter(removed, 1))
    lateral = 0.3 + 0.3 * np.log(strength) if strength > 1.001 else 0
    axial = min(np.sqrt(2 * mode.coupling), 5) if mode.coupling > 1e-3 else 0
    ndimage.gaussian_filter(clean, (axial, lateral, lateral), output=u, mode="nearest")
