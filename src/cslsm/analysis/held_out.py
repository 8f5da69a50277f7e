"""Scoring a result without a truth, on pixels of the shots that it did not see."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cslsm._errors import InputError
from cslsm._types import Checkpoint, Floats
from cslsm.acquisition.measurement import Measurement
from cslsm.solver.iterative import IterativeSolver
from cslsm.solver.settings import Settings
from cslsm.timelapse.coupling import with_neighbours

HELD_OUT = 0.08
"""The share of the pixels that is hidden."""
_HELD_OUT_WEIGHT = 0.3  # of 0.1, 0.3, 1 and 3, the best on generated specimens
_EXACT = 1e-9  # 90 dB: an error below this is none


class HeldOutPixels:
    """Some pixels of a calibrated measurement, kept back to test what a result predicts."""

    def __init__(self, measurement: Measurement, seed: int) -> None:
        if not 0 <= seed < 2**32:
            raise InputError(f"The seed must be from 0 to 2³² − 1, not {seed}.")
        model = measurement.model
        hidden = model.valid & (np.random.default_rng(seed).random(model.valid.shape) < HELD_OUT)
        self.seen: Measurement = replace(
            measurement,
            shots=measurement.shots * ~hidden,
            model=replace(model, valid=model.valid & ~hidden),
            # Where nothing moves, a neighbour's pixel would give the hidden one away.
            neighbours={n: HeldOutPixels(m, seed).seen for n, m in measurement.neighbours.items()},
        )
        """The measurement to reconstruct."""
        self._whole, coverage = measurement, model.masks.sum(axis=0)
        # Dividing by the open masks gives a voxel's error, and favours pixels that mix few slices.
        counted = hidden & (coverage > min(0.5, coverage.mean() / 2))
        count = np.maximum(counted.sum(axis=(1, 2), keepdims=True), 1)
        self._weights = counted / np.maximum(coverage, 1) ** 2 * coverage.mean() / count

    def errors(self, slices: Floats) -> np.ndarray:
        """Return each shot's mean squared error at the hidden pixels, with white at 1."""
        residual = (
            self._whole.shots - self._whole.model.forward(slices)
        ) / self._whole.conditions.scale
        return np.asarray((self._weights * residual**2).sum(axis=(1, 2)))

    def scores(self, slices: Floats) -> np.ndarray:
        """Return the score, in dB, of each shot that has hidden pixels. Higher is better."""
        return -10 * np.log10(self.errors(slices) + _EXACT)[self._weights.any(axis=(1, 2))]


class BlindScore:
    """Estimates each slice's squared error, for a result that did not see some of the pixels.

    The first term is the error in predicting those pixels. It assumes nothing about the specimen,
    but it mostly sees the error that a shot's slices share, which a measured pixel corrects, and it
    is blind to noise that is fitted where pixels were seen. So it favours too little γ and λ.

    The second term is the distance to a `pilot` reconstruction by the volumetric prior, from all
    pixels. If the pilot is the mean of the volumes that fit the shots, this distance is the
    expected error plus a constant, and it has neither bias.
    """

    def __init__(self, measurement: Measurement, pilot: Floats, seed: int) -> None:
        self.hidden, self._pilot = HeldOutPixels(measurement, seed), pilot
        self._unit = measurement.conditions.scale
        shots = np.rint(measurement.positions).astype(int) // len(measurement.model.masks)
        self._shot_of_slice = np.clip(shots, 0, len(measurement.shots) - 1)

    def errors(self, slices: Floats, volume: Floats) -> np.ndarray:
        """Return the estimate for each slice of `volume`, which was arranged from `slices`."""
        distance = (((volume - self._pilot) / self._unit) ** 2).mean(axis=(1, 2))
        return np.asarray(
            distance + _HELD_OUT_WEIGHT * self.hidden.errors(slices)[self._shot_of_slice]
        )


def held_out_score(
    parts: Sequence[Measurement], settings: Settings, seed: int, checkpoint: Checkpoint
) -> tuple[float, float | None]:
    """Return the score of `settings` on some crops, and with `temporal`, the score without it."""
    scores = []
    for part in parts:
        hidden = HeldOutPixels(part, seed)
        solver = IterativeSolver(hidden.seen, settings, checkpoint=checkpoint)
        alone = solver.run().volume
        slices = [solver.v]
        if settings.temporal and part.neighbours:
            joint = with_neighbours(hidden.seen, solver, settings.temporal, checkpoint).volume
            slices.insert(0, solver.v + part.disarrange(joint - alone))
        scores.append([hidden.scores(each) for each in slices])
    by_shot = np.concatenate(scores, axis=1)
    means = by_shot.mean(axis=1) if by_shot.size else np.full(len(by_shot), np.nan)
    return float(means[0]), float(means[1]) if len(means) > 1 else None
