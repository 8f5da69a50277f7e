"""Testing a network on the pieces of a user's stacks that were held back."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from cslsm._types import Checkpoint, Floats
from cslsm.analysis.assessment.measure import BRIGHTNESSES, SIGMAS
from cslsm.denoisers.networks.devices import run_in_parallel
from cslsm.denoisers.networks.volumetric import VolumetricNet
from cslsm.training.losses import PairedSamples, iterate, log_error
from cslsm.training.simulation import Simulator

_PROBES = list(itertools.product(SIGMAS, BRIGHTNESSES))


class Metrics(NamedTuple):
    psnr: float
    """Up to a constant."""
    peak_recovery: float
    """The mean share of its peak that a probe keeps."""
    result: Floats
    """Of the first piece."""


class Validation:
    """The pieces, each with and without probes."""

    def __init__(
        self, pieces: list[Floats], room: Simulator, device: torch.device, rng: Generator
    ) -> None:
        kinds = ((sigma, share * room.typical) for sigma, share in itertools.cycle(_PROBES))
        self.truth = pieces[0]
        self._twins = [
            PairedSamples.of(room.test(piece, rng), kinds, device, rng) for piece in pieces
        ]

    def marks(self, net: VolumetricNet, threads: int, checkpoint: Checkpoint) -> Metrics:
        """Reconstruct every piece with `net`."""
        found: dict[int, Metrics] = {}

        def sit(number: int) -> None:
            checkpoint()
            twins = self._twins[number]
            with torch.no_grad():
                *_, (_, _, v) = iterate(net, twins.problem)
            psnr = -10 / math.log(10) * log_error(v[:1], twins.problem.truth[:1]).item()
            peak_recovery = twins.peak_recovery(v).clamp(0, 1).mean().item()
            found[number] = Metrics(psnr, peak_recovery, v[0].flatten(0, 1).cpu().numpy())

        run_in_parallel(sit, range(len(self._twins)), threads)
        psnr, peak_recovery = np.mean([marks[:2] for marks in found.values()], axis=0).tolist()
        return Metrics(psnr, peak_recovery, found[0].result)
