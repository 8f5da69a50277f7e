"""What each bundled network is trained to do. A task returns the loss of one random batch."""

import numpy as np
import torch
from problems import NOISY, Problem, crop, random_problem
from torch import Tensor, nn

from cslsm.denoisers.networks.precision import fast_precision
from cslsm.denoisers.networks.volumetric import PLAIN, REGIMES, STAGES, VolumetricNet
from cslsm.specimens.variety import as_recorded, log_uniform

RHO, GAMMA = 0.01, 0.0002
"""The volumetric denoiser's default parameters, which its schedule is learned around."""
CPU = torch.device("cpu")


def log_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """Minus the PSNR, up to constants. The floor (55 dB) keeps empty crops from dominating."""
    return ((estimate - truth).square().flatten(1).mean(1) + 3e-6).log().mean()


class Denoising(nn.Module):
    """A 2D network removes Gaussian noise from slices."""

    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net.to(memory_format=torch.channels_last)

    def forward(self, pool: np.ndarray, rng: np.random.Generator, progress: float) -> Tensor:
        slices = [crop(pool, 1, 48, rng) for _ in range(16)]
        slices = [as_recorded(s, rng) if rng.random() < 0.5 else s for s in slices]
        gains = [log_uniform(rng, 0.3, 1.5) for _ in slices]
        truth = torch.from_numpy(np.array(slices)) * torch.tensor(gains).view(-1, 1, 1, 1)
        sigma = torch.tensor([log_uniform(rng, 0.008, 0.25) for _ in slices]).view(-1, 1, 1, 1)
        noise = torch.from_numpy(rng.standard_normal(truth.shape, np.float32))
        with fast_precision(CPU):
            estimate = self.net(truth + sigma * noise, sigma)
        return log_error(estimate.float(), truth)

    def export(self) -> dict[str, Tensor]:
        return self.net.state_dict()


class Unrolled(nn.Module):
    """The volumetric network and its schedule reconstruct, through the solver's iteration."""

    def __init__(self) -> None:
        super().__init__()
        self.net = VolumetricNet()
        self.net.tail.weight.data *= 0.1
        # Row 0 is the data step that precedes the first denoising.
        extra_rho = torch.tensor([0.003, 0.05, 0.5]).log()[:, None].repeat(1, STAGES + 1)
        self.log_extra_rho = nn.Parameter(extra_rho)
        self.dual_step = nn.Parameter(torch.ones(REGIMES, STAGES + 1))
        self.dual_decay = nn.Parameter(torch.full((REGIMES, STAGES + 1), 0.3))

    def schedule(self) -> Tensor:
        """Return (regime, row, [extra ρ, dual decay, dual step]). The last row forgets `d`."""
        decay = self.dual_decay * (torch.arange(STAGES + 1) < STAGES)
        return torch.stack([self.log_extra_rho.exp(), decay, self.dual_step], -1)

    def forward(self, pool: np.ndarray, rng: np.random.Generator, progress: float) -> Tensor:
        if rng.random() < 0.08:
            return 0.5 * self._plain(pool, rng)
        # Short unrollings teach the basics sooner.
        stages = [*range(min(STAGES - 1, 1 + int(16 * progress))), STAGES - 1]
        # Now and then run on past the schedule, as a user may, and learn from the end of that.
        overrun = int(rng.integers(2, 12)) if progress > 0.3 and rng.random() < 0.15 else 0
        stages += [STAGES - 1] * overrun
        problem = random_problem(pool, rng)
        schedule = self.schedule()[problem.regime]
        energy = problem.masks.square().sum(2, keepdim=True)
        leverage = (problem.masks.square() / (energy + RHO)).flatten(1, 2)

        u = problem.start
        v, d = _data_step(problem, energy, u, torch.zeros_like(u), schedule[0])
        loss = torch.zeros(())
        for index, stage in enumerate(stages):
            with torch.set_grad_enabled(not overrun or index >= len(stages) - 3):
                last = u.flatten(1, 2)
                g = _couple((v + d).flatten(1, 2), last)
                with fast_precision(CPU):
                    u = self.net(g, last, leverage, stage, problem.regime).view_as(v)
                v, d = _data_step(problem, energy, u, d, schedule[stage + 1])
                # Users watch the early iterates, so those count a little.
                loss = loss + log_error(v, problem.truth) * (0.03, 1)[index == len(stages) - 1]
        return loss

    def _plain(self, pool: np.ndarray, rng: np.random.Generator) -> Tensor:
        depth = int(rng.choice([1, 8, 16]))
        truth = torch.from_numpy(np.array([crop(pool, depth, 40, rng) for _ in range(3)]))
        sigma = log_uniform(rng, 0.01, 0.25)
        noisy = truth + sigma * torch.from_numpy(rng.standard_normal(truth.shape, np.float32))
        with fast_precision(CPU):
            estimate = self.net(noisy, noisy, torch.zeros_like(noisy), PLAIN, NOISY, sigma)
        return log_error(estimate, truth)

    def export(self) -> dict[str, Tensor]:
        return {**self.net.state_dict(), "schedule": self.schedule().detach()}


def _couple(target: Tensor, u: Tensor) -> Tensor:
    """The paper's g for all slices at once; an end slice stands in for its missing neighbour."""
    padded = torch.cat([u[:, :1], u, u[:, -1:]], 1)
    return (RHO * target + GAMMA * (padded[:, :-2] + padded[:, 2:])) / (RHO + 2 * GAMMA)


def _data_step(
    problem: Problem, energy: Tensor, u: Tensor, d: Tensor, row: Tensor
) -> tuple[Tensor, Tensor]:
    extra_rho, decay, step = row
    c = u - decay * d
    residual = problem.shots - (problem.masks * c).sum(2, keepdim=True)
    v = c + problem.masks * (residual / (energy + RHO + extra_rho))
    return v, decay * d + step * (v - u)
