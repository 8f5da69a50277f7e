"""A ground truth, checked once so that many volumes can be scored against it."""

import warnings
from typing import Any

import numpy as np

from cslsm._arrays import as_stack, binned, sample
from cslsm._errors import AcquisitionWarning, InputError, by
from cslsm._types import Floats
from cslsm.acquisition.measurement import NO_MARGINS, Measurement
from cslsm.acquisition.timing import Region

_ALIKE = 0.1  # a gain this near to 1 may be a fault of the rig, and is left in the score
_UNRELATED = 0.2  # a correlation between the truth's shots and the real ones


class Truth:
    """A ground truth. Scores are averaged over the slices in which it is not constant."""

    def __init__(self, volume: Any, shape: tuple[int, ...]) -> None:
        self.volume = as_stack(volume, "truth")
        self.notes: list[str] = []
        if self.volume.shape != shape:
            raise InputError(
                f"The truth has the shape {by(self.volume.shape)}, but the volume {by(shape)}. "
                "Give the truth that the shots were made from, trimmed as they were."
            )
        low = self.volume.min(axis=(1, 2))
        high = self.volume.max(axis=(1, 2))
        self.slices = np.flatnonzero(high > low)
        self.data_range = float(high.max()) - float(low.min())
        if not len(self.slices):
            raise InputError("Every slice of the truth is constant, so nothing can be scored.")

    @classmethod
    def of(cls, volume: Any, measurement: Measurement) -> "Truth":
        """Return `fitted`, and issue its notes as warnings."""
        truth = cls.fitted(volume, measurement)
        for note in truth.notes:
            warnings.warn(note, AcquisitionWarning, stacklevel=4)
        return truth

    @classmethod
    def fitted(cls, volume: Any, measurement: Measurement) -> "Truth":
        """Return the truth in the units of the shots, with `notes` on what a user must know.

        The one gain is fitted to the shots and not to a result, so it favours no denoiser.
        """
        volume = as_stack(volume, "truth")
        if measurement.margins != NO_MARGINS:
            measurement = measurement.crop(Region())
        if measurement.model.binning > 1 and volume.shape != measurement.shape:
            volume = binned(volume)  # a truth at full resolution serves too
        truth = cls(volume, measurement.shape)
        expected = measurement.model.forward(measurement.disarrange(truth.volume))
        gain, correlation = _fit(sample(expected), sample(measurement.shots))
        if not 0 < gain < np.inf:
            raise InputError(
                "The truth does not explain the shots at any gain. Give the truth that they were "
                "made from."
            )
        if gain != 1:
            truth = cls(truth.volume * np.float32(gain), measurement.shape)
            truth.notes.append(
                f"The truth is on another intensity scale than the shots, and is scored after a "
                f"fitted gain of {gain:.4g}."
            )
        if correlation < _UNRELATED:
            truth.notes.append(
                "The truth hardly resembles the shots, so its scores may mean nothing. Check that "
                "they were made from it."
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
        return mean_psnr(self.psnr_by_slice(volume)[self.slices])

    def crop(self, region: Region) -> "Truth":
        """Return a part that keeps the whole's data range, so that scores stay comparable."""
        volume = self.volume[region]
        part = Truth(volume, volume.shape)
        part.data_range = self.data_range
        return part


def mean_psnr(scores: np.ndarray) -> float:
    """Return the mean over slices. An exact one is left out, or it would hide all errors."""
    inexact = scores[scores != np.inf]
    return float(inexact.mean()) if len(inexact) else np.inf


def _fit(expected: Floats, shots: Floats) -> tuple[float, float]:
    """Return the gain from the `expected` shots to the real ones, and their correlation."""
    pair = np.array([expected, shots], float)
    (variance, covariance), (_, spread) = np.cov(pair)
    with np.errstate(divide="ignore", invalid="ignore"):
        # A dark level spoils only the first, noise only the second, and wrong masks the third.
        gains = pair[1].mean() / pair[0].mean(), np.sqrt(spread / variance), covariance / variance
        correlation = float(gains[2] / gains[1])
    low, middle, high = np.sort(gains)
    two_agree = np.isclose([low, high], middle, rtol=_ALIKE, atol=0).any()
    is_one = np.isclose(middle if two_agree else gains, 1, rtol=_ALIKE, atol=0).any()
    return 1 if is_one else float(middle), correlation
