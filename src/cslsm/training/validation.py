"""Evaluating a network on the validation set of a user's stacks."""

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
    """The PSNR in dB, up to a constant."""
    peak_recovery: float
    """The mean share of a probe's peak that is recovered."""
    result: Floats
    """The reconstruction of the first patch."""


class Validation:
    """The validation patches, each simulated with and without probes."""

    def __init__(
        self, patches: list[Floats], simulator: Simulator, device: torch.device, rng: Generator
    ) -> None:
        kinds = (
            (sigma, fraction * simulator.typical_peak)
            for sigma, fraction in itertools.cycle(_PROBES)
        )
        self.truth = patches[0]
        self._pairs = [
            PairedSamples.of(simulator.acquire(patch, rng), kinds, device, rng) for patch in patches
        ]

    def marks(self, net: VolumetricNet, threads: int, checkpoint: Checkpoint) -> Metrics:
        """Reconstruct every patch with `net`, and return the mean metrics."""
        by_patch: dict[int, Metrics] = {}

        def evaluate_patch(number: int) -> None:
            checkpoint()
            pair = self._pairs[number]
            with torch.no_grad():
                *_, (_, _, v) = iterate(net, pair.problem)
            psnr = -10 / math.log(10) * log_error(v[:1], pair.problem.truth[:1]).item()
            peak_recovery = pair.peak_recovery(v).clamp(0, 1).mean().item()
            by_patch[number] = Metrics(psnr, peak_recovery, v[0].flatten(0, 1).cpu().numpy())

        run_in_parallel(evaluate_patch, range(len(self._pairs)), threads)
        psnr, peak_recovery = np.mean([each[:2] for each in by_patch.values()], axis=0).tolist()
        return Metrics(psnr, peak_recovery, by_patch[0].result)
