"""The dark level (camera offset), in the shots and in masks that the camera captured.

Over a small tile the specimen is nearly even, so shot ≈ dark + slope × Σmasks. Light makes the
slope, and the dark level does not: it is the brightness at which the slope vanishes.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cslsm._arrays import sample
from cslsm._errors import InputError, by
from cslsm._types import Floats
from cslsm.acquisition.masks import open_level
from cslsm.acquisition.microscope import DarkFrame, Microscope
from cslsm.calibration.frames import corrected

_TILE = 8  # pixels
_MIN_TILES = 4  # for a fit of two unknowns
_MIN_TILES_TO_JUDGE = 30  # for a standard error
_LIGHT_ERRORS = 4  # standard errors by which any light must show
_EXCESS_ERRORS = 3  # standard errors by which too much modulation must show
_SOME_NOISE = 0.02  # of Σ brightness²: noise that is worth subtracting
_MOSTLY_NOISE = 0.5  # of Σ brightness²: too much noise to judge
_VARIANCE_FLOOR = 0.01  # of the mean, so that an exactly flat tile does not take all the weight
_ESTIMATE_ERROR = 0.002  # of the bright pixels: typical of the estimate on real volumes

# The closed level of captured masks (empirical).
_CLOSED_QUANTILE = 0.05
_ZERO = 0.005  # of the open level: a closed level below this is 0
_MIN_OFFSET = 0.02  # of the open level: the least offset of the masks
_NEAR_DARK = 0.7  # of the dark level: masks that stay above it were captured with it
_OFFSET_SHARE = 0.6  # of the closed level, which the excess modulation must account for


@dataclass(frozen=True)
class Modulation:
    """One straight-line fit for each tile of each shot."""

    brightness: np.ndarray
    """The tile's mean."""
    light: np.ndarray
    """The part of the mean that follows the masks: the slope times the mean of Σmasks."""
    variance: np.ndarray
    """The variance of the estimate of each tile's `light`."""
    noise: float
    """The part of Σ brightness² that is the camera's noise."""

    @classmethod
    def measure(cls, shots: Floats, masks: Floats, valid: np.ndarray) -> "Modulation":
        """Fit every tile that has a varying mask sum and at least half of its pixels valid."""
        weight, b, m = (_tiles(a) for a in (valid, shots, masks.sum(axis=0, keepdims=True)))
        weight = weight.astype(np.float32)
        count = np.maximum(weight.sum(-1), 1)
        b_mean = np.vecdot(weight, b) / count
        m_mean = np.vecdot(weight, m) / count
        unit = max(float(np.abs(b_mean).max(initial=0)), 1e-30)  # keeps the squares in range
        b = weight * (b - b_mean[..., None]) / unit
        m = weight * (m - m_mean[..., None])
        bb, bm, mm = (np.vecdot(x, y).astype(float) for x, y in ((b, b), (b, m), (m, m)))
        keep = (count >= _TILE**2 / 2) & (mm > 1e-3 * count)
        bb = bb[keep]
        bm = bm[keep]
        mm = mm[keep]
        count = count[keep]
        gain = unit * m_mean[keep]
        scatter = np.maximum(bb - bm**2 / mm, 0) / (count - 2)
        return cls(
            b_mean[keep].astype(float),
            gain * bm / mm,
            gain.astype(float) ** 2 * scatter / mm,
            float(unit**2 * np.sum(scatter / count)),
        )

    def explained(self) -> tuple[float, float]:
        """Return the share of the brightness that follows the masks, and its standard error."""
        power = self.brightness @ self.brightness
        is_lit = self.brightness.sum() > _LIGHT_ERRORS * np.sqrt(power)
        if len(self.brightness) < _MIN_TILES_TO_JUDGE or not is_lit:
            return 1.0, np.inf
        # In very dim shots the noise of the tiles would pass for light that ignores the masks.
        if self.noise > _MOSTLY_NOISE * power:
            return 1.0, np.inf
        power -= self.noise if self.noise > _SOME_NOISE * power else 0
        share = self.light @ self.brightness / power
        error = np.linalg.norm(self.brightness * (self.light - share * self.brightness)) / power
        return float(share), float(error)

    def dark_level(self, masks_reach_zero: bool) -> float:
        """Estimate the dark level.

        Masks that never reach zero may hold a dark level of their own, which scales `light` by an
        unknown factor. That is then fitted too, which needs tiles of different brightness.
        """
        if len(self.brightness) < _MIN_TILES:
            raise InputError(
                "The dark level cannot be estimated: the frames are too small, or the masks sum to "
                "the same value everywhere. Give it as a number or a dark frame."
            )
        # Dim tiles are the precise ones.
        weight = 1 / (self.variance + _VARIANCE_FLOOR * self.variance.mean() + 1e-60)
        weight /= weight.sum()
        brightness = weight @ self.brightness
        light = weight @ self.light
        spread = weight * (self.brightness - brightness)
        covariance = spread @ self.light
        gain = 1 if masks_reach_zero or covariance <= 0 else spread @ self.brightness / covariance
        return float(brightness - gain * light)


def _tiles(frames: np.ndarray) -> np.ndarray:
    """Cut (N, Y, X) into (N, tiles, pixels)."""
    count = len(frames)
    rows = frames.shape[1] // _TILE
    columns = frames.shape[2] // _TILE
    whole = frames[:, : rows * _TILE, : columns * _TILE]
    tiles = whole.reshape(count, rows, _TILE, columns, _TILE).swapaxes(2, 3)
    return tiles.reshape(count, rows * columns, _TILE**2)


def given(microscope: Microscope, frame: tuple[int, ...]) -> Floats:
    """Return the level or the frame that the user gave, and otherwise 0."""
    dark = microscope.dark
    if isinstance(dark, DarkFrame):
        if dark.image.shape != frame:
            raise InputError(
                f"The dark frame is {by(dark.image.shape)} pixels, but the shots are {by(frame)}."
            )
        return dark.image
    if isinstance(dark, str) and dark != "auto":
        raise InputError(
            f"The dark frame {dark!r} has not been read. Give the dark level again: a number, "
            "'auto', or the frame (in Python, as an array)."
        )
    return np.asarray(dark if isinstance(dark, float) else 0, np.float32)


def estimate(
    raw: Floats, given: Floats, masks: Floats, usable: NDArray[np.bool_], saturation: float | None
) -> Floats:
    """Return the level of `raw` shots that does not follow `masks`, which were `given` so."""
    shots, valid = corrected(raw, np.zeros((), np.float32), usable, saturation)
    reach_zero = _closed_level(given) < _ZERO * open_level(given)
    return np.asarray(Modulation.measure(shots, masks, valid).dark_level(reach_zero), np.float32)


def is_negligible(dark: Floats, raw: Floats) -> bool:
    """Say whether an estimate is within its own error of 0, as for shots that have no offset."""
    return bool(abs(dark) < _ESTIMATE_ERROR * np.quantile(sample(raw, 20_000), 0.99))


def subtract_from_masks(masks: Floats, dark: Floats) -> Floats:
    """Take the dark level off masks that were captured by the camera: they never fall below it."""
    level = float(np.median(dark))
    if (
        level <= 0
        or masks.max() <= 1
        or not _NEAR_DARK * level <= _closed_level(masks) < masks.max()
    ):
        return masks
    return masks - (dark if dark.shape == masks.shape[1:] else np.float32(level))


def mask_offset(masks: Floats, modulation: Modulation) -> float:
    """Return the level of closed masks, if the shots show that no light passes there after all."""
    closed = _closed_level(masks)
    share, error = modulation.explained()
    if closed < _MIN_OFFSET or share < 1 + _EXCESS_ERRORS * error:
        return 0
    implied_offset = float(masks.mean()) * (1 - 1 / share)
    return closed if implied_offset > _OFFSET_SHARE * closed else 0


def _closed_level(masks: Floats) -> float:
    return float(np.quantile(sample(masks, 20_000), _CLOSED_QUANTILE))
