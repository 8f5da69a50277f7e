"""Random training problems, all drawn from generated specimens."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from cslsm.acquisition.start import local_mean
from cslsm.specimens.variety import as_recorded, log_uniform, random_specimen

POOL_SHAPE = (36, 64, 64)
CLEAN, UNKNOWN, NOISY = range(3)


def specimen_pool(folder: Path, count: int) -> np.ndarray:
    """Return `count` specimens, generated once and kept in `folder`."""
    path = folder / f"specimens-{count}.npy"
    if not path.exists():
        pool = [random_specimen(POOL_SHAPE, np.random.default_rng([0, i])) for i in range(count)]
        np.save(path.with_suffix(".part.npy"), np.array(pool, np.float16))
        path.with_suffix(".part.npy").replace(path)
    return np.load(path, mmap_mode="r")


def crop(pool: np.ndarray, depth: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Cut a piece from a random specimen, turned at random, with something in it."""
    while True:
        specimen = pool[rng.integers(len(pool))]
        stride = 2 if 2 * depth <= len(specimen) and rng.random() < 0.15 else 1
        z, y, x = rng.integers(np.subtract(POOL_SHAPE, (depth * stride, size, size)) + 1)
        piece = specimen[z : z + depth * stride : stride, y : y + size, x : x + size]
        piece = np.flip(piece.astype(np.float32), tuple(np.flatnonzero(rng.random(3) < 0.5)))
        if piece.max() > 0.1:
            piece = piece.transpose(0, 2, 1) if rng.random() < 0.5 else piece
            return np.ascontiguousarray(piece ** rng.uniform(0.8, 1.4))


@dataclass
class Problem:
    """A batch of acquisitions. Volumes are (B, N, R, Y, X), and shots (B, N, 1, Y, X)."""

    truth: torch.Tensor
    masks: torch.Tensor
    shots: torch.Tensor
    start: torch.Tensor
    regime: int


def random_problem(pool: np.ndarray, rng: np.random.Generator) -> Problem:
    """Draw two acquisitions that share R, the size and what is known of the sensor."""
    ratio = int(rng.choice([rng.integers(2, 9), round(log_uniform(rng, 4, 30))]))
    depth = ratio * (1 if rng.random() < 0.05 else max(1, round(rng.uniform(12, 22) / ratio)))
    size = 40 if depth < 24 else 32
    # Pixels closed in every mask show the sensor's noise, and a high ratio has none.
    regime = rng.choice(3, p=[0.5, 0.25, 0.25] if ratio < 12 else [0.15, 0.65, 0.2])
    batch = []
    for _ in range(2):
        truth = crop(pool, depth, size, rng)
        noisy = regime == NOISY or (regime == UNKNOWN and rng.random() < 0.3)
        if not noisy or rng.random() < 0.6:
            truth = as_recorded(truth, rng)
        masks = _random_masks(ratio, size, rng)
        truth = truth.reshape(-1, *masks.shape)
        shots = (truth * masks).sum(1)
        if noisy:
            photons = log_uniform(rng, 20, 2000)
            counts = rng.poisson(shots * photons) + rng.normal(0, rng.uniform(0.5, 4), shots.shape)
            shots = (counts / photons).astype(np.float32)
        masks = np.broadcast_to(masks, truth.shape).copy()
        if rng.random() < 0.15:  # bad pixels, and those held out while tuning
            masks *= rng.random(shots[:, None].shape) > rng.uniform(0, 0.1)
        if rng.random() < 0.15:  # a rolling shutter leaves part of the end slices unmeasured
            unseen = np.arange(ratio)[:, None] < np.linspace(0, rng.uniform(0, ratio), size)
            gone = (masks * truth)[0] * unseen[..., None]
            shots[0] -= gone.sum(0)
            masks[0] *= ~unseen[..., None]
        start = np.broadcast_to(local_mean(shots, masks.sum(1))[:, None], truth.shape)
        batch.append((truth, masks, shots[:, None], start))
    arrays = (torch.from_numpy(np.array(a, np.float32)) for a in zip(*batch, strict=True))
    return Problem(*arrays, regime=int(regime))


def _random_masks(ratio: int, size: int, rng: np.random.Generator) -> np.ndarray:
    cell = rng.choice([1, 2, 3, 4], p=[0.64, 0.2, 0.08, 0.08])
    fraction = 0.5 if rng.random() < 0.6 else rng.uniform(0.22, 0.78)
    cells = rng.random((ratio, size // cell + 2, size // cell + 2)) < fraction
    y, x = rng.integers(cell, size=2)
    masks = cells.repeat(cell, 1).repeat(cell, 2)[:, y : y + size, x : x + size].astype(np.float32)
    if rng.random() < (0.15 if cell == 1 else 0.55):
        blur = rng.uniform(0.2, 0.5 + 0.2 * cell)
        leak = rng.uniform(0, 0.2) * (rng.random() < 0.6)
        masks = leak + (1 - leak) * ndimage.gaussian_filter(masks, (0, blur, blur))
    return masks / masks.max()
