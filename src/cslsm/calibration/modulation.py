"""How strongly the masks show in the shots, and the dark level that follows from it.

Over a small tile the specimen is nearly even, so shot ≈ dark + slope × Σmasks. Light makes the
slope, and the dark level does not: it is the brightness at which the slope vanishes.
"""

from dataclasses import dataclass

import numpy as np

from cslsm._errors import InputError
from cslsm._types import Floats

_TILE = 8


@dataclass(frozen=True)
class Modulation:
    """One straight-line fit for each tile of each shot."""

    brightness: np.ndarray
    """The tile's mean."""
    light: np.ndarray
    """The part of the mean that follows the masks: the slope times the mean of Σmasks."""
    variance: np.ndarray
    """Of `light`."""

    @classmethod
    def measure(cls, shots: Floats, masks: Floats, valid: np.ndarray) -> "Modulation":
        """Fit every tile that has a varying mask sum and at least half of its pixels valid."""
        weight, b, m = (_tiles(a) for a in (valid, shots, masks.sum(axis=0, keepdims=True)))
        weight = weight.astype(np.float32)
        count = np.maximum(weight.sum(-1), 1)
        b_mean, m_mean = np.vecdot(weight, b) / count, np.vecdot(weight, m) / count
        unit = max(float(np.abs(b_mean).max(initial=0)), 1e-30)  # keeps the squares in range
        b, m = weight * (b - b_mean[..., None]) / unit, weight * (m - m_mean[..., None])
        bb, bm, mm = (np.vecdot(x, y).astype(float) for x, y in ((b, b), (b, m), (m, m)))
        keep = (count >= _TILE**2 / 2) & (mm > 1e-3 * count)
        bb, bm, mm, count, gain = bb[keep], bm[keep], mm[keep], count[keep], unit * m_mean[keep]
        scatter = np.maximum(bb - bm**2 / mm, 0) / (count - 2)
        return cls(
            b_mean[keep].astype(float), gain * bm / mm, gain.astype(float) ** 2 * scatter / mm
        )

    def explained(self) -> tuple[float, float]:
        """Return the share of the brightness that follows the masks, and its standard error."""
        power = self.brightness @ self.brightness
        if len(self.brightness) < 30 or self.brightness.sum() <= 4 * np.sqrt(power):  # no light
            return 1.0, np.inf
        share = self.light @ self.brightness / power
        error = np.linalg.norm(self.brightness * (self.light - share * self.brightness)) / power
        return float(share), float(error)

    def dark_level(self, masks_reach_zero: bool) -> float:
        """Estimate the dark level.

        Masks that never reach zero may hold a dark level of their own, which scales `light` by an
        unknown factor. That is then fitted too, which needs tiles of different brightness.
        """
        if len(self.brightness) < 4:
            raise InputError(
                "The dark level cannot be estimated: the frames are too small, or the masks sum to "
                "the same value everywhere. Give it as a number or a dark frame."
            )
        # Dim tiles are the precise ones. The floor keeps an exactly flat tile from being the only.
        weight = 1 / (self.variance + 0.01 * self.variance.mean() + 1e-60)
        weight /= weight.sum()
        brightness, light = weight @ self.brightness, weight @ self.light
        spread = weight * (self.brightness - brightness)
        covariance = spread @ self.light
        gain = 1 if masks_reach_zero or covariance <= 0 else spread @ self.brightness / covariance
        return float(brightness - gain * light)


def _tiles(frames: np.ndarray) -> np.ndarray:
    """Cut (N, Y, X) into (N, tiles, pixels)."""
    count, rows, columns = len(frames), frames.shape[1] // _TILE, frames.shape[2] // _TILE
    whole = frames[:, : rows * _TILE, : columns * _TILE]
    tiles = whole.reshape(count, rows, _TILE, columns, _TILE).swapaxes(2, 3)
    return tiles.reshape(count, rows * columns, _TILE**2)
