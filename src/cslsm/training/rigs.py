"""Random acquisitions of generated specimens, on random and imperfect instruments."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from cslsm._types import Floats
from cslsm.acquisition.noise import Noise
from cslsm.specimens.structures import log_uniform
from cslsm.specimens.variety import as_recorded
from cslsm.training.pool import Pool, crop, turned
from cslsm.training.problems import Example, Problem, grain_gain, photographed

# The share of rigs that slide one etched pattern, a pixel at a time, as coded video cameras do.
# Their masks are soft and captured, and their scenes bright. Drawn apart, these would never meet.
_ETCHED = 0.11


def random_problem(pool: Pool, size: int, rng: Generator) -> Problem:
    """Draw two acquisitions of about `size` pixels that share R and the kind of masks."""
    ratios = np.array([rng.integers(3, 9), rng.integers(8, 19), log_uniform(rng, 2, 31)])
    ratio = int(rng.choice(ratios))
    depth = ratio * (1 if rng.random() < 0.04 else max(1, round(rng.uniform(12, 23) / ratio)))
    etched = ratio > 6 and rng.random() < _ETCHED
    draw_masks = _mask_maker(ratio, size if depth < 25 else size - 8, etched, rng)
    return Problem.of([_example(pool, depth, draw_masks(), etched, rng) for _ in range(2)])


def _example(pool: Pool, depth: int, masks: Floats, etched: bool, rng: Generator) -> Example:
    ratio, size = masks.shape[:2]
    restored, filmed = rng.random() < 0.3, etched and rng.random() < 0.75
    noisy = etched or rng.random() < (0.35 if ratio < 8 else 0.7)
    clean = crop(
        pool.filmed if filmed else pool.restored if restored else pool.raw, depth, size, rng
    )
    grainy = not filmed and rng.random() < (0.3 if restored else 0.7 if noisy else 0.95)
    truth = (as_recorded(clean, rng) if grainy else clean).reshape(-1, *masks.shape)

    seen = np.ones(truth.shape, bool)
    if rng.random() < (0.75 if etched else 0.15):  # bad pixels, and those hidden to score a result
        seen &= rng.random((len(truth), 1, size, size)) > rng.uniform(0, 0.12)
    if rng.random() < 0.1:  # a rolling shutter leaves part of the end slices unmeasured
        seen[0] &= (np.arange(ratio)[:, None] >= np.linspace(0, rng.uniform(0, ratio), size))[
            ..., None
        ]
    light = (truth * masks * seen).sum(axis=1, keepdims=True)

    noise, mistaken = Noise(), 0.0
    if noisy:
        gain = 1 / log_uniform(rng, *((200, 5000) if etched else (30, 3000)))
        noise = Noise(gain, gain * rng.uniform(0.5, 4))
        if etched or rng.random() < 0.15:
            ideal, light = light, _as_on_a_rig(truth * seen, masks, rng)
            mistaken = float(np.sum((light - ideal) ** 2) / (light.sum() + 1e-6))
    shots = photographed(light, noise, rng) * seen.any(axis=1, keepdims=True)

    # Only pixels that every mask closes can prove that grain is the specimen's own.
    if grainy and (noisy or (ratio >= 8 and rng.random() < 0.6)):
        mistaken += grain_gain(truth - clean.reshape(truth.shape), masks, light)
    error = rng.lognormal(0, 0.2, 2)
    told = Noise((noise.gain + mistaken) * error[0], noise.floor * error[1])
    return Example(truth, masks[None], seen, shots, told)


def _as_on_a_rig(truth: Floats, masks: Floats, rng: Generator) -> Floats:
    """Return shots through masks that were captured with errors, and optics that blur them."""
    error = rng.uniform(0, 0.06) * np.sqrt(masks + 0.1) * rng.standard_normal(masks.shape, "f4")
    light = (truth * (masks + error)).sum(axis=1, keepdims=True)
    return np.asarray(ndimage.gaussian_filter(light, rng.uniform(0.1, 0.45), axes=(2, 3)), "f4")


def _mask_maker(ratio: int, size: int, etched: bool, rng: Generator) -> Callable[[], Floats]:
    cell = rng.choice([1, 2, 3, 4], p=[0.05, 0.75, 0.2, 0] if etched else [0.76, 0.14, 0.05, 0.05])
    fraction = 0.5 if rng.random() < 0.7 else rng.uniform(0.22, 0.78)
    sliding = etched or rng.random() < (0.03 if cell == 1 else 0.12)
    soft = etched or rng.random() < (0.12 if cell == 1 else 0.6)
    blur = soft * rng.uniform(0.2, 0.5 + 0.2 * cell)
    leak = soft * rng.uniform(0, 0.2) * (rng.random() < 0.6)

    def draw() -> Floats:
        cells = rng.random((ratio, (size + ratio) // cell + 2, size // cell + 2)) < fraction
        y, x = rng.integers(cell, size=2)
        masks = cells.repeat(cell, 1).repeat(cell, 2)[:, y:, x : x + size].astype(np.float32)
        if sliding:
            masks = np.array([masks[0, n : n + size] for n in range(ratio)])
            masks = turned(masks, rng)
        masks = leak + (1 - leak) * ndimage.gaussian_filter(masks[:, :size], (0, blur, blur))
        return np.asarray(masks / masks.max(), np.float32)

    return draw
