"""Testing a network on the pieces of a user's stacks that were held back."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from cslsm._types import Checkpoint, Floats
from cslsm.analysis.blobs import Blob, painted
from cslsm.denoisers.networks.runner import side_by_side
from cslsm.denoisers.networks.volumetric import VolumetricNet
from cslsm.training.classroom import Classroom
from cslsm.training.problems import Problem
from cslsm.training.unrolled import iterate, log_error

_PITCH = 16  # pixels between probes
_PROBES = list(itertools.product((1.0, 2.0, 3.0), (1, 1 / 3, 1 / 9, 1 / 27)))  # as in `assess`


class Marks(NamedTuple):
    psnr: float
    """Up to a constant."""
    kept: float
    """The mean share of its peak that a probe keeps."""
    result: Floats
    """Of the first piece."""


class Exam:
    """Each piece is coded twice with the same noise: as it is, and with probes planted in it."""

    def __init__(
        self, pieces: list[Floats], room: Classroom, device: torch.device, rng: Generator
    ) -> None:
        self.truth, self._problems, self._probes = pieces[0], [], []
        kinds = itertools.cycle(_PROBES)
        for piece in pieces:
            depth, *frame = piece.shape
            places = itertools.product(*(range(_PITCH // 2, size, _PITCH) for size in frame))
            probes = [
                Blob((int(rng.integers(depth)), y, x), (sigma,) * 3, share * room.typical)
                for (y, x), (sigma, share) in zip(places, kinds, strict=False)
            ]
            plain = room.test(piece, rng)
            light = painted(probes, piece.shape).reshape(plain.truth.shape) * plain.masks
            planted = plain._replace(shots=plain.shots + light.sum(axis=1, keepdims=True))
            self._problems.append(Problem.of([plain, planted]).to(device))
            self._probes.append(probes)

    def marks(self, net: VolumetricNet, threads: int, checkpoint: Checkpoint) -> Marks:
        """Reconstruct every piece with `net`."""
        found: dict[int, Marks] = {}

        def sit(number: int) -> None:
            checkpoint()
            problem = self._problems[number]
            with torch.no_grad():
                *_, (_, _, v) = iterate(net, problem)
            plain, planted = v.flatten(1, 2).cpu().numpy()
            kept = [(planted[at] - plain[at]) / peak for at, _, peak in self._probes[number]]
            psnr = -10 / math.log(10) * log_error(v[:1], problem.truth[:1]).item()
            found[number] = Marks(psnr, float(np.clip(kept, 0, 1).mean()), plain)

        side_by_side(sit, range(len(self._problems)), threads)
        psnr, kept = np.mean([marks[:2] for marks in found.values()], axis=0).tolist()
        return Marks(psnr, kept, found[0].result)
