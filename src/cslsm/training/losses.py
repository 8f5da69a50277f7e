"""The unrolled iteration on training problems, and the losses that train it."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional as F

from cslsm.analysis.assessment.blobs import Blob, render_blobs
from cslsm.denoisers.networks import iteration
from cslsm.denoisers.networks.conditioning import (
    MIN_STD,
    interpolated_share,
    noise_input,
    per_open_mask,
)
from cslsm.denoisers.networks.devices import fast_precision
from cslsm.denoisers.networks.iteration import Operator, Terms
from cslsm.denoisers.networks.volumetric import STAGES, NetworkInputs, VolumetricNet
from cslsm.training.simulation import Example, Problem

_MIN_ERROR = 1.5e-6  # 58 dB: keeps empty crops from dominating
_PITCH = 16  # the spacing of the probes' grid, in pixels
_JITTER = 3  # pixels: their offset from that grid


def iterate(
    net: VolumetricNet, problem: Problem, stages: Sequence[int] = range(STAGES)
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield (u, its standard deviation, v) after each stage, shaped like the problem's truth."""
    terms = _terms(problem)
    shape = problem.truth.shape

    def network(inputs: NetworkInputs, stage: int) -> Tensor:
        u = torch.cat([inputs.u[:, :1], inputs.u, inputs.u[:, -1:]], 1)
        with fast_precision(u.device):
            return net(inputs._replace(u=u), problem.statistics, stage)

    first = iteration.opened(terms, problem.start.flatten(1, 2), net.schedule)
    for u, std, v, _ in iteration.iterate(terms, first, network, net.schedule, stages):
        yield u.reshape(shape), std.reshape(shape), v.reshape(shape)


def _terms(problem: Problem) -> Terms:
    size = problem.binning
    _, count, ratio, *_ = problem.truth.shape
    valid = F.pixel_unshuffle(problem.measured.amax(2, keepdim=True), size)
    masks = F.pixel_unshuffle((problem.masks * problem.measured)[:, :, :, None], size)
    weights = torch.ones(ratio, 1, 1, 1, device=masks.device)
    operator = Operator(masks, valid, weights, None, (ratio, count * ratio))
    per_mask = per_open_mask(problem.masks.sum(2, keepdim=True))
    shots, variance, per_mask = (
        F.pixel_unshuffle(frames, size) for frames in (problem.shots, problem.variance, per_mask)
    )
    coarse = _binned(problem.masks, size)
    seen = _binned(problem.measured, size) > 0
    pattern = (coarse * seen - coarse.mean(2, keepdim=True)).flatten(1, 2)
    noise = noise_input(variance, per_mask).sum(2) / valid.sum(2).clamp(min=1) / size
    share = 0 if valid.amax(2).all() else interpolated_share(problem.statistics.tolist())
    return Terms(operator, shots, variance, per_mask, pattern, operator.to_voxels(noise), share)


def _binned(volumes: Tensor, size: int) -> Tensor:
    return F.pixel_unshuffle(volumes[:, :, :, None], size).mean(3)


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
    unmeasured = _binned(problem.masks * (1 - problem.measured), problem.binning)
    predicted, true = ((x * unmeasured).sum(2, keepdim=True) for x in (v, problem.truth))
    return torch.stack(losses).sum() + 0.12 * log_error(predicted, true), v


def log_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """Return minus the mean PSNR of the slices, up to constants, so that dim slices count too."""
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
