"""Coding pieces of a user's stacks with the user's own masks and noise."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from cslsm._types import Floats
from cslsm.acquisition.noise import Noise
from cslsm.analysis.blobs import Blob, painted
from cslsm.specimens.structures import log_uniform
from cslsm.training.problems import Example, photographed

_STRANGERS = 1.0  # in a piece, on average
_FAINTEST = 1 / 40  # of a typical object
_OVERESTIMATE = 1.4  # a specimen's grain adds about this to the estimate of the noise's variance


@dataclass(frozen=True)
class Classroom:
    """A rig, for stacks whose brightest voxel is 1."""

    masks: Floats
    noise: Noise
    typical: float
    """The peak of a typical object."""

    def strangers(self, rng: Generator) -> Iterator[tuple[float, float]]:
        """Yield σ and the peak of blobs that the stacks do not have, without end."""
        while True:
            yield rng.uniform(0.8, 3.2), self.typical * log_uniform(rng, _FAINTEST, 1)

    def lesson(self, piece: Floats, rng: Generator) -> Example:
        """Code a piece to learn from, at a brightness that varies as a specimen's does.

        It gets a few strangers. A prior that has only met its own specimen would learn to erase
        whatever else turns up.
        """
        strangers = [
            Blob(tuple(rng.integers(piece.shape).tolist()), (sigma,) * 3, peak)
            for sigma, peak in itertools.islice(self.strangers(rng), rng.poisson(_STRANGERS))
        ]
        piece = piece * np.float32(rng.lognormal(0.25, 0.4)) + painted(strangers, piece.shape)
        example = self.test(piece, rng)
        gain, floor = np.multiply(example.noise, rng.lognormal(0, 0.25, 2))
        return example._replace(noise=Noise(gain, floor))

    def test(self, piece: Floats, rng: Generator) -> Example:
        """Code a piece under a random part of the masks, which repeat if they are too small."""
        ratio, *frame = self.masks.shape
        y, x = (
            (rng.integers(max(size - side, 0) + 1) + np.arange(side)) % size
            for size, side in zip(frame, piece.shape[1:], strict=True)
        )
        masks, truth = self.masks[None, :, y[:, None], x], piece.reshape(-1, ratio, len(y), len(x))
        shots = photographed((truth * masks).sum(axis=1, keepdims=True), self.noise, rng)
        told = self.noise._replace(gain=_OVERESTIMATE * self.noise.gain)
        return Example(truth, masks, np.ones(truth.shape, bool), shots, told)
