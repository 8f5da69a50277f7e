"""The differentiable form of the unrolled iteration, and the losses that train it."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional as F

from cslsm.analysis.assessment.blobs import Blob, render_blobs
from cslsm.denoisers.networks.conditioning import (
    COVERAGE_OFFSET,
    INITIAL_STD,
    MIN_STD,
    NEIGHBOURS,
    RHO,
    SPLINE,
    interpolated_share,
)
from cslsm.denoisers.networks.devices import fast_precision
from cslsm.denoisers.networks.volumetric import STAGES, NetworkInputs, VolumetricNet
from cslsm.training.simulation import Example, Problem

_MIN_ERROR = 1.5e-6  # 58 dB: keeps empty crops from dominating
_PITCH, _JITTER = 16, 3  # the spacing of the probes' grid and their offset from it, in pixels


def iterate(
    net: VolumetricNet, problem: Problem, stages: Sequence[int] = range(STAGES)
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield (u, its standard deviation, v) after each stage, as the unrolled solver would."""
    masks, shots, shape = problem.masks * problem.measured, problem.shots, problem.truth.shape
    per_mask = 1 / (problem.masks.sum(2, keepdim=True) + COVERAGE_OFFSET)
    pattern = masks - problem.masks.mean(2, keepdim=True)
    noise = (problem.variance * per_mask).sqrt()

    valid = problem.measured.amax(2, keepdim=True)
    share = interpolated_share(problem.statistics.tolist())

    def filled(step: Tensor) -> Tensor:
        """As `Conditioning.fill_steps`."""
        if not share or valid.all():
            return step
        neighbours, step = dict.fromkeys(NEIGHBOURS, 1.0), step * valid
        count = _correlate(valid, neighbours)
        border = (valid == 0) & (count > 0)
        step = torch.where(border, _correlate(step, neighbours) / count.clamp(min=1), step)
        return torch.where(border, share * _correlate(step, SPLINE), step)

    def data_step(u: Tensor, std: Tensor, d: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        log_noise, decay, step = row
        variance, c = std.square() + MIN_STD**2, u - decay * d
        energy = (variance * (masks.square() + RHO / shape[2])).sum(2, keepdim=True)
        residual = shots - (masks * c).sum(2, keepdim=True)
        v = c + variance * masks * (residual / (energy + log_noise.exp() * problem.variance))
        return u + filled(v - u), filled(decay * d + step * (v - u))

    u, std = problem.start, INITIAL_STD * problem.start.abs()
    v, d = data_step(u, std, torch.zeros_like(u), net.schedule[0])
    for stage in stages:
        misfit = (shots - (masks * u).sum(2, keepdim=True)) * per_mask
        last, *rest = (
            x.expand(shape).flatten(1, 2) for x in (u, v + d, std, pattern, misfit, noise)
        )
        inputs = NetworkInputs(torch.cat([last[:, :1], last, last[:, -1:]], 1), *rest)
        with fast_precision(u.device):
            u, std = (x.reshape(shape) for x in net(inputs, problem.statistics, stage).unbind(1))
        std = std.abs()
        v, d = data_step(u, std, d, net.schedule[stage + 1])
        yield u, std, v


def _correlate(x: Tensor, weights: Mapping[tuple[int, int], float]) -> Tensor:
    """The weighted sum of the pixels at these offsets, with the edges repeated."""
    rows, columns = x.shape[-2:]
    wide = F.pad(x.flatten(0, -3), (2, 2, 2, 2), mode="replicate")
    total = torch.zeros_like(wide[:, :rows, :columns])
    for (dy, dx), weight in weights.items():
        total = total + weight * wide[:, 2 + dy :, 2 + dx :][:, :rows, :columns]
    return total.reshape(x.shape)


def unrolled_loss(
    net: VolumetricNet, problem: Problem, stages: Sequence[int] = range(STAGES)
) -> tuple[Tensor, Tensor]:
    """Return the loss and the result. Earlier iterates and standard deviations have low weights."""
    losses = []
    for stage, (u, std, v) in zip(stages, iterate(net, problem, stages), strict=True):
        # A Laplace negative log-likelihood trains `std` to predict the size of u's error.
        width = std + MIN_STD
        losses.append(0.06 * (width.log() + (u.detach() - problem.truth).abs() / width).mean())
        # Users watch the early iterates, so those count a little.
        losses.append((1 if stage == stages[-1] else 0.03) * log_error(v, problem.truth))
    # The data step cannot correct voxels behind bad or held-out pixels, and they are too few to
    # affect the error above, so they get a term of their own.
    unmeasured = problem.masks * (1 - problem.measured)
    predicted, true = ((x * unmeasured).sum(2, keepdim=True) for x in (v, problem.truth))
    return torch.stack(losses).sum() + 0.12 * log_error(predicted, true), v


def log_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """Minus the mean PSNR of the slices, up to constants, so that dim slices count too."""
    by_slice = (estimate - truth).square().mean((-2, -1)).flatten(1)
    return (0.75 * by_slice + 0.25 * by_slice.mean(1, keepdim=True) + _MIN_ERROR).log().mean()


class PairedSamples(NamedTuple):
    """One example without and with injected probes, with identical noise."""

    problem: Problem
    """The example without probes comes first."""
    probes: list[Blob]

    @classmethod
    def of(
        cls,
        baseline: Example,
        kinds: Iterable[tuple[float, float]],
        device: torch.device,
        rng: Generator,
    ) -> Self:
        """Inject probes on a grid, at random depths. `kinds` gives their σ and peaks."""
        count, ratio, *frame = baseline.truth.shape
        positions = itertools.product(
            *(range(_PITCH // 2, size - _JITTER, _PITCH) for size in frame)
        )
        probes = []
        for position, (sigma, peak) in zip(positions, kinds, strict=False):
            y, x = (position + rng.integers(-_JITTER, _JITTER + 1, 2)).tolist()
            probes.append(Blob((int(rng.integers(count * ratio)), y, x), (sigma,) * 3, peak))
        signal = render_blobs(probes, (count * ratio, *frame)).reshape(baseline.truth.shape)
        shots = baseline.shots + (signal * baseline.masks).sum(axis=1, keepdims=True)
        injected = baseline._replace(truth=baseline.truth + signal, shots=shots)
        return cls(Problem.of([baseline, injected]).to(device), probes)

    def peak_recovery(self, results: Tensor) -> Tensor:
        """Return the difference of the two `results` at each probe, as a fraction of its peak."""
        baseline, injected = results.flatten(1, 2)
        return torch.stack([(injected[at] - baseline[at]) / peak for at, _, peak in self.probes])
