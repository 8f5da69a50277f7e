"""A piece coded twice with the same noise: as it is, and with probes planted in it."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple, Self

import torch
from numpy.random import Generator
from torch import Tensor

from cslsm.analysis.blobs import Blob, painted
from cslsm.training.problems import Example, Problem

_PITCH, _JITTER = 16, 3  # pixels between probes, and off their grid


class Twins(NamedTuple):
    problem: Problem
    """The plain piece comes first."""
    probes: list[Blob]

    @classmethod
    def of(
        cls,
        plain: Example,
        kinds: Iterable[tuple[float, float]],
        device: torch.device,
        rng: Generator,
    ) -> Self:
        """Plant probes on a grid, at random depths. `kinds` gives their σ and peaks."""
        count, ratio, *frame = plain.truth.shape
        places = itertools.product(*(range(_PITCH // 2, size - _JITTER, _PITCH) for size in frame))
        probes = []
        for place, (sigma, peak) in zip(places, kinds, strict=False):
            y, x = (place + rng.integers(-_JITTER, _JITTER + 1, 2)).tolist()
            probes.append(Blob((int(rng.integers(count * ratio)), y, x), (sigma,) * 3, peak))
        light = painted(probes, (count * ratio, *frame)).reshape(plain.truth.shape)
        shots = plain.shots + (light * plain.masks).sum(axis=1, keepdims=True)
        planted = plain._replace(truth=plain.truth + light, shots=shots)
        return cls(Problem.of([plain, planted]).to(device), probes)

    def kept(self, results: Tensor) -> Tensor:
        """Return the share of its peak by which each probe tells the two `results` apart."""
        plain, planted = results.flatten(1, 2)
        return torch.stack([(planted[at] - plain[at]) / peak for at, _, peak in self.probes])
