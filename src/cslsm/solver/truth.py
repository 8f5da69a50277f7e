"""A ground truth, checked once so that many volumes can be scored against it."""

from typing import Any

import numpy as np

from cslsm._arrays import as_stack
from cslsm._errors import InputError, by
from cslsm._types import Floats
from cslsm.acquisition.layout import Region
from cslsm.acquisition.measurement import Measurement


class Truth:
    """Scores are averaged over the slices in which the truth is not constant."""

    def __init__(self, volume: Any, shape: tuple[int, ...]) -> None:
        self.volume = as_stack(volume, "truth")
        if self.volume.shape != shape:
            raise InputError(
                f"The truth has the shape {by(self.volume.shape)}, but the volume {by(shape)}. "
                "Give the truth that the shots were made from, trimmed as they were."
            )
        low, high = self.volume.min(axis=(1, 2)), self.volume.max(axis=(1, 2))
        self.slices = np.flatnonzero(high > low)
        self.data_range = float(high.max()) - float(low.min())
        if not len(self.slices):
            raise InputError("Every slice of the truth is constant, so nothing can be scored.")

    @classmethod
    def of(cls, volume: Any, measurement: Measurement) -> "Truth":
        """Also refuse a truth whose intensities are not those of the shots."""
        truth = cls(volume, measurement.shape)
        expected = measurement.model.forward(measurement.disarrange(truth.volume))
        # An uncorrected dark level changes only the mean, and noise only the spread.
        ratios = [
            abs(of(expected, dtype=float)) / (abs(of(measurement.shots, dtype=float)) + 1e-300)
            for of in (np.mean, np.std)
        ]
        if min(ratios) > 1.2 or max(ratios) < 1 / 1.2:
            raise InputError(
                f"The truth is on another intensity scale: it is {ratios[0]:.3g} times as bright "
                "as the shots imply. Give it in the units of the shots, without a dark level."
            )
        return truth

    def psnr_by_slice(self, volume: Floats) -> np.ndarray:
        """Return the PSNR in dB of each slice, and NaN where the truth is constant."""
        scores = np.full(len(volume), np.nan)
        for n in self.slices:
            error = (volume[n] - self.volume[n]) / self.data_range
            mean_square = np.einsum("yx,yx->y", error, error).sum(dtype=float) / error.size
            scores[n] = -10 * np.log10(mean_square) if mean_square else np.inf
        return scores

    def psnr(self, volume: Floats) -> float:
        """Return the mean PSNR of the slices, in dB."""
        return float(self.psnr_by_slice(volume)[self.slices].mean())

    def crop(self, region: Region) -> "Truth":
        """Return a part that keeps the whole's data range, so that scores stay comparable."""
        volume = self.volume[region]
        part = Truth(volume, volume.shape)
        part.data_range = self.data_range
        return part
