"""Rebuild the bundled weights from synthetic specimens: `python -m cslsm.training.pretrain`.

Each step's batch is seeded by the step's number, so a run that is stopped and started again ends
with the same weights as one that was not.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from safetensors.torch import save_file
from torch import Tensor, nn

from cslsm.denoisers.networks.devices import bundled_network, fast_precision
from cslsm.denoisers.networks.planar import DnCNN, DRUNet, FFDNet
from cslsm.denoisers.networks.volumetric import STAGES, VolumetricNet
from cslsm.specimens.structures import log_uniform
from cslsm.specimens.variety import as_recorded
from cslsm.training.datasets import SyntheticDataset, random_crop
from cslsm.training.losses import log_error, unrolled_loss
from cslsm.training.optimiser import Optimiser, weights_of
from cslsm.training.simulation import random_problem

CHECKPOINT_STEPS = 200
# The learning rate rises over the warm-up steps, and decays over the last fraction of all steps.
_WARM_UP = 60
_DECAY_FRACTION = 0.62


def _reconstruction_loss(
    net: VolumetricNet, dataset: SyntheticDataset, step: int, rng: Generator
) -> Tensor:
    # A curriculum: early training is faster with few stages and small patches.
    stages = [*range(min(STAGES - 1, 1 + step // 350)), STAGES - 1]
    return unrolled_loss(net, random_problem(dataset, 32 if step < 16_800 else 40, rng), stages)[0]


def _binned_loss(
    net: VolumetricNet, dataset: SyntheticDataset, step: int, rng: Generator
) -> Tensor:
    return unrolled_loss(net, random_problem(dataset, 64, rng, binning=2))[0]


def _denoising_loss(net: nn.Module, dataset: SyntheticDataset, step: int, rng: Generator) -> Tensor:
    slices = [random_crop(dataset.raw, 1, 48, rng) for _ in range(16)]
    slices = [as_recorded(s, rng) if rng.random() < 0.5 else s for s in slices]
    truth = torch.from_numpy(np.array([s * log_uniform(rng, 0.3, 1.5) for s in slices]))
    sigma = torch.tensor([log_uniform(rng, 0.008, 0.25) for _ in slices]).view(-1, 1, 1, 1)
    noise = torch.from_numpy(rng.standard_normal(truth.shape, np.float32))
    with fast_precision(truth.device):
        estimate = net(truth + sigma * noise, sigma)
    return log_error(estimate.float(), truth)


class Task(NamedTuple):
    make: Callable[[], nn.Module]
    loss: Callable[[Any, SyntheticDataset, int, Generator], Tensor]
    steps: int
    learning_rate: float = 3e-3


TASKS = {
    "volumetric": Task(VolumetricNet, _reconstruction_loss, 28_000),
    "volumetric-binned": Task(bundled_network, _binned_loss, 8_000, 1e-3),
    "ffdnet": Task(lambda: FFDNet(48, 8), _denoising_loss, 12_000),
    "dncnn": Task(lambda: DnCNN(32, 6), _denoising_loss, 9_000),
    "drunet": Task(lambda: DRUNet((16, 32, 48, 64), 1), _denoising_loss, 9_000),
}


def train(name: str, steps: int, dataset: SyntheticDataset, work: Path, output: Path) -> None:
    """Train one network, from its checkpoint in `work` if it has one, and write it to `output`."""
    torch.manual_seed(0)
    task = TASKS[name]
    checkpoint = work / f"{name}.pt"
    first = 0
    net = task.make()
    optimiser = Optimiser(net)
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        first = saved["step"]
        net.load_state_dict(saved["net"])
        optimiser.load_state_dict(saved["optimiser"])

    losses = []
    began = time.monotonic()
    for step in range(first, steps):
        loss = task.loss(net, dataset, step, np.random.default_rng([1, step]))
        torch.autograd.backward(loss)
        optimiser.step(
            task.learning_rate * min((step + 1) / _WARM_UP, 1, (1 - step / steps) / _DECAY_FRACTION)
        )
        losses.append(loss.item())
        if (step + 1) % CHECKPOINT_STEPS == 0 or step + 1 == steps:
            state = {"net": net.state_dict(), "optimiser": optimiser.state_dict()}
            torch.save({**state, "step": step + 1}, checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)
            minutes = (time.monotonic() - began) / 60
            recent = np.mean(losses[-CHECKPOINT_STEPS:])
            print(f"{name} {step + 1}/{steps}: {recent:.3f}, {minutes:.1f} min", flush=True)
    save_file(weights_of(net), output / f"{name}.safetensors")


def main(arguments: list[str] | None = None) -> None:
    """Train the networks that the command line names, or all."""
    parser = argparse.ArgumentParser(description="Rebuild the bundled weights.")
    parser.add_argument("names", nargs="*", default=list(TASKS), help=", ".join(TASKS))
    parser.add_argument("--steps", type=int, help="instead of each network's own count")
    parser.add_argument("--specimens", type=int, default=600)
    parser.add_argument("--output", type=Path, default=Path("build/training"))
    given = parser.parse_args(arguments)
    given.output.mkdir(parents=True, exist_ok=True)
    dataset = SyntheticDataset.cached(given.output, given.specimens)
    for name in given.names:
        train(name, given.steps or TASKS[name].steps, dataset, given.output, given.output)


if __name__ == "__main__":
    torch.set_num_threads(1)  # more threads would make the sums depend on the machine's size
    torch.set_flush_denormal(True)
    main()
