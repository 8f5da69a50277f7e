"""The solver's iteration with the volumetric prior, in a form that gradients pass through."""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from cslsm.denoisers.evidence import (
    BESIDE,
    FIRST_SPREAD,
    LEAST_SPREAD,
    RHO,
    SPARE_MASK,
    SPLINE,
    borrowed_share,
)
from cslsm.denoisers.networks.precision import fast_precision
from cslsm.denoisers.networks.volumetric import STAGES, Inputs, VolumetricNet
from cslsm.training.problems import Problem

_FLOOR = 1.5e-6  # 58 dB: keeps empty crops from dominating


def iterate(
    net: VolumetricNet, problem: Problem, stages: Sequence[int] = range(STAGES)
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield (u, spread, v) after each stage."""
    masks, shots, shape = problem.masks * problem.seen, problem.shots, problem.truth.shape
    per_mask = 1 / (problem.masks.sum(2, keepdim=True) + SPARE_MASK)
    pattern = masks - problem.masks.mean(2, keepdim=True)
    noise = (problem.variance * per_mask).sqrt()

    valid, share = problem.seen.amax(2, keepdim=True), borrowed_share(problem.traits.tolist())

    def filled(step: Tensor) -> Tensor:
        """As `Evidence.fill_steps`."""
        if not share or valid.all():
            return step
        beside, step = dict.fromkeys(BESIDE, 1.0), step * valid
        count = _mixed(valid, beside)
        rim = (valid == 0) & (count > 0)
        step = torch.where(rim, _mixed(step, beside) / count.clamp(min=1), step)
        return torch.where(rim, share * _mixed(step, SPLINE), step)

    def data_step(u: Tensor, spread: Tensor, d: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        log_noise, decay, step = row
        doubt, c = spread.square() + LEAST_SPREAD**2, u - decay * d
        energy = (doubt * (masks.square() + RHO / shape[2])).sum(2, keepdim=True)
        residual = shots - (masks * c).sum(2, keepdim=True)
        v = c + doubt * masks * (residual / (energy + log_noise.exp() * problem.variance))
        return u + filled(v - u), filled(decay * d + step * (v - u))

    u, spread = problem.start, FIRST_SPREAD * problem.start.abs()
    v, d = data_step(u, spread, torch.zeros_like(u), net.schedule[0])
    for stage in stages:
        misfit = (shots - (masks * u).sum(2, keepdim=True)) * per_mask
        last, *rest = (
            x.expand(shape).flatten(1, 2) for x in (u, v + d, spread, pattern, misfit, noise)
        )
        inputs = Inputs(torch.cat([last[:, :1], last, last[:, -1:]], 1), *rest)
        with fast_precision(u.device):
            u, spread = (x.reshape(shape) for x in net(inputs, problem.traits, stage).unbind(1))
        spread = spread.abs()
        v, d = data_step(u, spread, d, net.schedule[stage + 1])
        yield u, spread, v


def _mixed(x: Tensor, weights: Mapping[tuple[int, int], float]) -> Tensor:
    """The weighted sum of the pixels at these offsets, with the edges repeated."""
    rows, columns = x.shape[-2:]
    wide = F.pad(x.flatten(0, -3), (2, 2, 2, 2), mode="replicate")
    total = torch.zeros_like(wide[:, :rows, :columns])
    for (down, across), weight in weights.items():
        total = total + weight * wide[:, 2 + down :, 2 + across :][:, :rows, :columns]
    return total.reshape(x.shape)


def unrolled_loss(
    net: VolumetricNet, problem: Problem, stages: Sequence[int] = range(STAGES)
) -> tuple[Tensor, Tensor]:
    """Return the loss and the result. The earlier iterates and the spreads count a little too."""
    losses = []
    for stage, (u, spread, v) in zip(stages, iterate(net, problem, stages), strict=True):
        # The likelihood of a Laplace distribution makes the spread the size of u's error.
        width = spread + LEAST_SPREAD
        losses.append(0.06 * (width.log() + (u.detach() - problem.truth).abs() / width).mean())
        # Users watch the early iterates, so those count a little.
        losses.append((1 if stage == stages[-1] else 0.03) * log_error(v, problem.truth))
    # No data step mends what a bad or hidden pixel would have seen, and such pixels are too few to
    # count in the error above.
    unseen = problem.masks * (1 - problem.seen)
    predicted, true = ((x * unseen).sum(2, keepdim=True) for x in (v, problem.truth))
    return torch.stack(losses).sum() + 0.12 * log_error(predicted, true), v


def log_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """Minus the mean PSNR of the slices, up to constants, so that dim slices count too."""
    by_slice = (estimate - truth).square().mean((-2, -1)).flatten(1)
    return (0.75 * by_slice + 0.25 * by_slice.mean(1, keepdim=True) + _FLOOR).log().mean()
