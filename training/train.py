"""Rebuild the bundled weights from generated specimens.

    python training/train.py                 every network, one after another
    python training/train.py ffdnet drunet   only these

Each step's batch is seeded by the step's number, so a run that is stopped and started again ends
with the same weights as one that was not.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from losses import Denoising, Unrolled
from problems import specimen_pool
from safetensors.torch import save_file

from cslsm.denoisers.networks.planar import DnCNN, DRUNet, FFDNet

ROOT = Path(__file__).resolve().parents[1]
CHECKPOINT_STEPS = 250
TASKS = {
    "volumetric": (Unrolled, 20_000),
    "ffdnet": (lambda: Denoising(FFDNet(48, 8)), 12_000),
    "dncnn": (lambda: Denoising(DnCNN(32, 6)), 9_000),
    "drunet": (lambda: Denoising(DRUNet((16, 32, 48, 64), 1)), 9_000),
}


def train(name: str, steps: int, pool: np.ndarray, work: Path, output: Path) -> None:
    torch.manual_seed(0)
    task = TASKS[name][0]()
    # Muon takes matrices, so it gets flat copies of the inner kernels; Adam takes the rest.
    kernels = [p for p in task.parameters() if p.ndim > 2 and min(p.shape[:2]) >= 16]
    others = [p for p in task.parameters() if all(p is not k for k in kernels)]
    matrices = [k.detach().flatten(1).clone() for k in kernels]
    muon = torch.optim.Muon(matrices, weight_decay=0.03, adjust_lr_fn="match_rms_adamw")
    adam = torch.optim.Adam(others, betas=(0.9, 0.99))
    parts = {"task": task, "muon": muon, "adam": adam}

    checkpoint, first = work / f"{name}.pt", 0
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        first = saved["step"]
        for key, part in parts.items():
            part.load_state_dict(saved[key])

    losses, began = [], time.monotonic()
    for step in range(first, steps):
        progress = step / steps
        for optimiser in (muon, adam):
            optimiser.param_groups[0]["lr"] = 2e-3 * min((step + 1) / 100, 1, 1.4 * (1 - progress))
        loss = task(pool, np.random.default_rng([1, step]), progress)
        task.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(task.parameters(), 1).isfinite():
            for kernel, matrix in zip(kernels, matrices, strict=True):
                matrix.copy_(kernel.detach().flatten(1))
                matrix.grad = kernel.grad.flatten(1)
            muon.step()
            adam.step()
            for kernel, matrix in zip(kernels, matrices, strict=True):
                kernel.data.copy_(matrix.view(kernel.shape))
        losses.append(loss.item())
        if (step + 1) % CHECKPOINT_STEPS == 0 or step + 1 == steps:
            state = {key: part.state_dict() for key, part in parts.items()}
            torch.save({**state, "step": step + 1}, checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)
            minutes = (time.monotonic() - began) / 60
            recent = np.mean(losses[-CHECKPOINT_STEPS:])
            print(f"{name} {step + 1}/{steps}: {recent:.3f}, {minutes:.1f} min")
    weights = {key: value.contiguous() for key, value in task.export().items()}
    save_file(weights, output / f"{name}.safetensors")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(TASKS), help=", ".join(TASKS))
    parser.add_argument("--steps", type=int, help="instead of each network's own count")
    parser.add_argument("--specimens", type=int, default=1000)
    parser.add_argument("--work", type=Path, default=ROOT / "build/training")
    parser.add_argument("--output", type=Path, default=ROOT / "src/cslsm/denoisers/bundled")
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # more threads would make the sums depend on the machine's size
    arguments.work.mkdir(parents=True, exist_ok=True)
    pool = specimen_pool(arguments.work, arguments.specimens)
    for name in arguments.names:
        train(name, arguments.steps or TASKS[name][1], pool, arguments.work, arguments.output)


if __name__ == "__main__":
    main()
