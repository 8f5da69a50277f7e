"""Testing a network on the pieces of a user's stacks that were held back."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from cslsm._types import Checkpoint, Floats
from cslsm.analysis.assessment import BRIGHTNESSES, SIGMAS
from cslsm.denoisers.networks.runner import side_by_side
from cslsm.denoisers.networks.volumetric import VolumetricNet
from cslsm.training.classroom import Classroom
from cslsm.training.twins import Twins
from cslsm.training.unrolled import iterate, log_error

_PROBES = list(itertools.product(SIGMAS, BRIGHTNESSES))


class Marks(NamedTuple):
    psnr: float
    """Up to a constant."""
    kept: float
    """The mean share of its peak that a probe keeps."""
    result: Floats
    """Of the first piece."""


class Exam:
    """The pieces, each with and without probes."""

    def __init__(
        self, pieces: list[Floats], room: Classroom, device: torch.device, rng: Generator
    ) -> None:
        kinds = ((sigma, share * room.typical) for sigma, share in itertools.cycle(_PROBES))
        self.truth = pieces[0]
        self._twins = [Twins.of(room.test(piece, rng), kinds, device, rng) for piece in pieces]

    def marks(self, net: VolumetricNet, threads: int, checkpoint: Checkpoint) -> Marks:
        """Reconstruct every piece with `net`."""
        found: dict[int, Marks] = {}

        def sit(number: int) -> None:
            checkpoint()
            twins = self._twins[number]
            with torch.no_grad():
                *_, (_, _, v) = iterate(net, twins.problem)
            psnr = -10 / math.log(10) * log_error(v[:1], twins.problem.truth[:1]).item()
            kept = twins.kept(v).clamp(0, 1).mean().item()
            found[number] = Marks(psnr, kept, v[0].flatten(0, 1).cpu().numpy())

        side_by_side(sit, range(len(self._twins)), threads)
        psnr, kept = np.mean([marks[:2] for marks in found.values()], axis=0).tolist()
        return Marks(psnr, kept, found[0].result)
