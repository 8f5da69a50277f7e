"""Scoring a result without a ground truth, on pixels that were withheld from the solver."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cslsm._errors import check_seed
from cslsm._types import Checkpoint, Floats
from cslsm.acquisition.measurement import Measurement
from cslsm.solver.iterative import IterativeSolver
from cslsm.solver.settings import Settings
from cslsm.timelapse.coupling import with_neighbours

HELD_OUT_FRACTION = 0.08
"""The fraction of the pixels that is withheld from the solver."""
_HELD_OUT_WEIGHT = 0.3  # of 0.1, 0.3, 1 and 3, the best on generated specimens
_MIN_ERROR = 1e-9  # 90 dB: keeps the score of an exact prediction finite


class HeldOutPixels:
    """Splits a measurement's pixels at random into a set to fit and a set to predict."""

    def __init__(self, measurement: Measurement, seed: int) -> None:
        check_seed(seed)
        model = measurement.model
        held_out = model.valid & (
            np.random.default_rng(seed).random(model.valid.shape) < HELD_OUT_FRACTION
        )
        self.remaining: Measurement = replace(
            measurement,
            shots=measurement.shots * ~held_out,
            model=replace(model, valid=model.valid & ~held_out),
            # In a static specimen, the same pixel of a neighbour would leak the held-out value.
            neighbours={
                n: HeldOutPixels(m, seed).remaining for n, m in measurement.neighbours.items()
            },
        )
        """The measurement without the held-out pixels."""
        self._whole = measurement
        coverage = model.masks.sum(axis=0)
        # Dividing by the open masks gives a voxel's error, and favours pixels that mix few slices.
        counted = held_out & (coverage > min(0.5, coverage.mean() / 2))
        count = np.maximum(counted.sum(axis=(1, 2), keepdims=True), 1)
        self._weights = counted / np.maximum(coverage, 1) ** 2 * coverage.mean() / count

    def errors(self, slices: Floats) -> np.ndarray:
        """Return each shot's mean squared error at the held-out pixels, over the scale squared."""
        residual = (
            self._whole.shots - self._whole.model.forward(slices)
        ) / self._whole.conditions.scale
        return np.asarray((self._weights * residual**2).sum(axis=(1, 2)))

    def scores(self, slices: Floats) -> np.ndarray:
        """Return the score in dB of each shot that has held-out pixels. Higher is better."""
        return -10 * np.log10(self.errors(slices) + _MIN_ERROR)[self._weights.any(axis=(1, 2))]


class ErrorEstimator:
    """Estimates each slice's squared error without a ground truth, as the sum of two terms.

    One is the error in predicting the held-out pixels. It assumes nothing about the specimen, but
    it mostly measures the error common to a shot's slices, which a measured pixel corrects, and it
    misses noise that is fitted at the other pixels. Alone, it favours too low a γ and λ.

    The other is the squared distance to a `pilot` reconstruction, made by the volumetric network
    from all pixels. If the pilot is the posterior mean, this distance is the expected error plus a
    constant, and has neither bias.
    """

    def __init__(self, measurement: Measurement, pilot: Floats, seed: int) -> None:
        self.held_out = HeldOutPixels(measurement, seed)
        self._pilot = pilot
        self._scale = measurement.conditions.scale
        shots = np.rint(measurement.positions).astype(int) // len(measurement.model.masks)
        self._shot_of_slice = np.clip(shots, 0, len(measurement.shots) - 1)

    def errors(self, slices: Floats, volume: Floats) -> np.ndarray:
        """Return the estimate for each slice of `volume`, which was arranged from `slices`."""
        distance = (((volume - self._pilot) / self._scale) ** 2).mean(axis=(1, 2))
        return np.asarray(
            distance + _HELD_OUT_WEIGHT * self.held_out.errors(slices)[self._shot_of_slice]
        )


def pilot_settings(settings: Settings) -> Settings:
    """Return the settings of the pilot reconstruction: the defaults, on the same hardware.

    It is a reference that does not depend on the method that is being assessed or tuned.
    """
    return Settings(noisy=settings.noisy, device=settings.device, threads=settings.threads)


def held_out_score(
    parts: Sequence[Measurement], settings: Settings, seed: int, checkpoint: Checkpoint
) -> tuple[float, float | None]:
    """Return the held-out score over some crops, and with `temporal`, the uncoupled score."""
    scores = []
    for part in parts:
        held_out = HeldOutPixels(part, seed)
        solver = IterativeSolver(held_out.remaining, settings, checkpoint=checkpoint)
        uncoupled = solver.run().volume
        slices = [solver.v]
        if settings.temporal and part.neighbours:
            coupled = with_neighbours(
                held_out.remaining, solver, settings.temporal, checkpoint
            ).volume
            slices.insert(0, solver.v + part.disarrange(coupled - uncoupled))
        scores.append([held_out.scores(each) for each in slices])
    by_shot = np.concatenate(scores, axis=1)
    means = by_shot.mean(axis=1) if by_shot.size else np.full(len(by_shot), np.nan)
    return float(means[0]), float(means[1]) if len(means) > 1 else None
