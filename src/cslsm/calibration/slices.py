"""A matched-filter estimate of every slice, which assumes nothing about their order."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from cslsm._types import Floats
from cslsm.calibration.regression import densest_window

_BLUR = 2.0  # pixels
_SLICES = 60  # the sample, to bound the time
_VOXELS = 1_000_000  # the sample, to bound the time
_SHRINKAGE = 0.8  # of the noisy part of the estimate (empirical)


@dataclass(frozen=True)
class SliceEstimate:
    """The brightest part of some consecutive shots, at half the resolution."""

    slices: Floats
    """(N, R, y, x): what each shot saw under each mask."""
    error: Floats
    """(N, y, x): the variance of those."""
    first_row: int
    """The row of the whole frame at which the estimate begins."""
    frame_rows: int

    @classmethod
    def of(cls, shots: Floats, masks: Floats, valid: np.ndarray) -> Self:
        """Correlate each mask, place by place, with what the mean slice leaves of each shot."""
        ratio, frame_rows, _ = masks.shape
        count = min(len(shots), max(3, _SLICES // ratio))
        light = np.convolve(shots[:, ::4, ::4].std(axis=(1, 2)), np.ones(count), "valid")
        run = slice(first := int(light.argmax()), first + count)
        side = int(np.sqrt(_VOXELS / count / ratio)) // 4
        energy = np.sqrt(np.abs(shots[run, ::4, ::4])).sum(axis=0)
        y, x = (slice(4 * s.start, 4 * s.stop) for s in densest_window(energy, (side, side)))
        shots = shots[run, y, x]
        masks = masks[:, y, x]
        valid = valid[run, y, x]

        coverage = masks.sum(axis=0) * valid
        pattern = masks - masks.mean(axis=0)
        mean = _blurred(shots, 1) / (_blurred(coverage, 1) + 1e-3)
        residual = shots - mean * coverage
        contrast = _coarse(np.mean(pattern**2, axis=0)) + 1e-3
        slices = (
            _coarse(mean)[:, None] + _SHRINKAGE * _coarse(residual[:, None] * pattern) / contrast
        )
        error = _coarse(residual**2) / (4 * np.pi * _BLUR**2 * contrast)
        return cls(slices, error.astype(np.float32), y.start, frame_rows)


def _blurred(frames: np.ndarray, sigma: float) -> Floats:
    return np.asarray(ndimage.gaussian_filter(frames, sigma, axes=(-2, -1), truncate=2.5))


def _coarse(frames: np.ndarray) -> Floats:
    rows = frames[..., :-1:2, :] + frames[..., 1::2, :]
    return _blurred((rows[..., :-1:2] + rows[..., 1::2]) / 4, _BLUR / 2)
