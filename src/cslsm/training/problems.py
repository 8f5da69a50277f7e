"""Training problems: volumes, coded into shots."""

from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor

from cslsm._types import Floats
from cslsm.acquisition.masks import mask_traits
from cslsm.acquisition.noise import Noise
from cslsm.acquisition.start import local_mean


class Example(NamedTuple):
    """One acquisition. Volumes are (N, R, Y, X), and shots (N, 1, Y, X)."""

    truth: Floats
    masks: Floats
    """As the solver is told them, (1, R, Y, X)."""
    seen: np.ndarray
    """The voxels that reach a working pixel."""
    shots: Floats
    noise: Noise
    """As the solver is told it."""


class Problem(NamedTuple):
    """A batch of examples of one shape, with what the solver makes of them before it iterates."""

    truth: Tensor
    masks: Tensor
    seen: Tensor
    shots: Tensor
    start: Tensor
    variance: Tensor
    traits: Tensor

    @classmethod
    def of(cls, examples: list[Example]) -> Self:
        rows = []
        for truth, masks, seen, shots, noise in examples:
            coverage = (masks * seen).sum(axis=1)
            start = local_mean(shots[:, 0], coverage)[:, None]
            variance = noise.variance(start * coverage[:, None])
            rows.append((truth, masks, seen, shots, np.broadcast_to(start, truth.shape), variance))
        arrays = [np.array(column, np.float32) for column in zip(*rows, strict=True)]
        traits = np.mean([mask_traits(example.masks[0]) for example in examples], axis=0)
        return cls(*map(torch.from_numpy, [*arrays, traits]))

    def to(self, device: torch.device) -> Self:
        return type(self)(*(tensor.to(device) for tensor in self))


def photographed(light: Floats, noise: Noise, rng: Generator) -> Floats:
    """Return shots with the noise of a camera."""
    if noise.gain:
        light = (noise.gain * rng.poisson(np.maximum(light, 0) / noise.gain)).astype(np.float32)
    return light + noise.floor * rng.standard_normal(light.shape, np.float32)


def grain_gain(grain: Floats, masks: Floats, light: Floats) -> float:
    """Return the gain for which a specimen's own `grain` passes when the noise is estimated."""
    fine = grain - ndimage.gaussian_filter(grain, 0.8, axes=(-2, -1))
    return float(np.sum((masks * fine) ** 2) / (np.abs(light).sum() + 1e-6))
