"""What a microscopist adjusts by: the focus and the fit of the masks, the signal, and saturation.

The masks' pattern is blurred by each of a series of Gaussians, and the mean shot is regressed on
it. The specimen's own detail has nothing to do with the masks, so it adds noise but no bias.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from cslsm._findings import Finding
from cslsm._types import Floats
from cslsm.acquisition.masks import in_order
from cslsm.acquisition.registration import MaskRegistration
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.bad_pixels import saturation_level
from cslsm.calibration.frames import corrected, read_frames
from cslsm.calibration.instrument import cleaned_masks
from cslsm.calibration.registration.apply import registered
from cslsm.calibration.signal import brightest_photons, describe_photons

# In pixels. A Gaussian narrower than the second hardly reaches the next pixel.
_BLURS = np.array([0, *np.arange(0.35, 1.21, 0.05), 1.35, 1.5, 1.75, 2, 2.5, 3]).round(2)
_TILES = 5  # of the map, along each side
_LEAST_TILE = 32  # pixels
_NEIGHBOURHOOD = 7  # pixels: over which the specimen's brightness is taken to be even
_SHOTS = 16
_PIXELS = 500_000  # in which the signal and the saturation are measured
_SHOWS = 8  # standard errors by which the pattern must show
_BLURRED = 2.7  # the gain in explained variance, in units of the detail's, at which there is a blur

# The verdicts.
_VERY_SOFT = 0.6  # pixels
_DIM = 20  # photons
_SATURATED = 1e-3
_FITS = 0.85, 1.2


@dataclass(frozen=True)
class Readout:
    """The state of the microscope, from a few shots. What cannot be measured is NaN."""

    mask_blur: float
    """The σ of a Gaussian blur of the masks on the camera, in pixels. Sharp masks have 0."""
    blur_map: Floats = field(repr=False)
    """The blur of the masks in tiles of the frame."""
    mask_fit: float
    """The share of the light that carries the masks' pattern. It is 1 if all does."""
    photons: float
    """A lower bound on the photons at the brightest voxels."""
    saturated: float
    """The share of the pixels at which the camera clips."""

    @property
    def fits(self) -> bool:
        """Whether the masks explain the shots."""
        return _FITS[0] < self.mask_fit < _FITS[1]

    @property
    def is_very_soft(self) -> bool:
        """Whether the masks have lost half of their contrast."""
        return self.mask_blur >= _VERY_SOFT

    @property
    def verdicts(self) -> tuple[Finding, ...]:
        """A sentence on each figure. Those that call for an adjustment are warnings."""
        return self._of_blur(), self._of_photons(), self._of_saturation(), self._of_fit()

    def _of_blur(self) -> Finding:
        if math.isnan(self.mask_blur):
            return Finding("mask-blur", "Focus of the masks: unknown, since they do not show.")
        if self.mask_blur == 0:
            return Finding.note("mask-blur", "Focus of the masks: sharp.")
        word = "very soft" if self.is_very_soft else "soft"
        text = f"Focus of the masks: {word}, with a blur of {self.mask_blur:.2f} pixels."
        return Finding("mask-blur", text, "Focus the DMD on the camera")

    def _of_photons(self) -> Finding:
        if math.isnan(self.photons):
            return Finding.note("signal", "Signal: no camera noise shows.")
        text = f"{describe_photons(self.photons)}."
        if self.photons < _DIM and self.saturated <= _SATURATED:
            return Finding("signal", f"Signal: dim, {text}", "Raise the laser's power")
        return Finding.note("signal", f"Signal: enough, {text}")

    def _of_saturation(self) -> Finding:
        if self.saturated > _SATURATED:
            text = f"Saturation: too much, {self.saturated:.1%} of the pixels."
            return Finding("saturation", text, "Lower the laser's power")
        amount = f"slight, {self.saturated:.3%} of the pixels" if self.saturated else "none"
        return Finding.note("saturation", f"Saturation: {amount}.")

    def _of_fit(self) -> Finding:
        share = f"their pattern has {self.mask_fit:.0%} of the expected contrast."
        if self.fits:
            return Finding.note("mask-fit", f"Fit of the masks: good, {share}")
        if self.saturated > _SATURATED:
            return Finding.note("mask-fit", "Fit of the masks: unknown while the camera saturates.")
        advice = "Check the dark level and stray light, and whether the masks have moved"
        return Finding("mask-fit", f"Fit of the masks: poor, {share}", advice)


class ReadoutMeter:
    """Measures any frames from the microscope of some calibrated shots."""

    def __init__(self, acquisition: Acquisition, masks: Floats) -> None:
        """`masks` are as they were given, since registration may have blurred the others."""
        self._calibration = acquisition.calibration
        exposed = acquisition.timeline.rows.exposed(_in_focus(acquisition, masks))[0]
        self._coverage = exposed.sum(axis=0)
        frame = self._coverage.shape
        self._grid = tuple(min(max(size // _LEAST_TILE, 1), _TILES) for size in frame)
        blurred = (ndimage.gaussian_filter(self._coverage, blur) for blur in _BLURS)
        self._patterns = np.stack([self._tiled(_high_pass(each)) for each in blurred], axis=1)
        self._squares = self._patterns**2

    def measure(self, raw: np.ndarray) -> Readout:
        """Return the readout of the last few of some frames."""
        calibration = self._calibration
        raw = np.asarray(raw[-_SHOTS:], np.float32)
        few = raw[:: max(raw.size // _PIXELS, 1)]
        usable = calibration.usable
        level = calibration.saturation or saturation_level(few * usable, self._coverage) or np.inf
        shots = corrected(few, calibration.dark, usable, None)[0]
        counts = usable & (raw.max(axis=0) < level)
        products, sizes = self._sums((raw.mean(axis=0) - calibration.dark) * counts, counts)
        blur, fit = _best_blur(products.sum(axis=0), sizes.sum(axis=0))
        by_tile = [_best_blur(*sums)[0] for sums in zip(products, sizes, strict=True)]
        return Readout(
            mask_blur=blur,
            blur_map=np.reshape(by_tile, self._grid).astype(np.float32),
            mask_fit=fit,
            photons=brightest_photons(shots, self._coverage, calibration.conditions),
            saturated=float(np.mean((few >= level) & usable)),
        )

    def _sums(self, mean: Floats, counts: np.ndarray) -> tuple[Floats, Floats]:
        """Return the two sums of a weighted regression on each pattern, (tiles, blurs)."""
        brightness = _local_mean(mean) / (_local_mean(self._coverage * counts) + np.float32(1e-6))
        unit = np.abs(brightness).max() + np.float32(1e-30)
        brightness = np.maximum(brightness, 0) / unit
        detail = _high_pass(mean / unit)
        whole = ndimage.minimum_filter(counts, 3) if not counts.all() else counts
        variance = _local_mean(_local_mean(detail**2 * whole))
        weights = whole / (variance + np.float32(1e-3) * variance.mean() + np.float32(1e-20))
        products = self._patterns @ self._tiled(weights * brightness * detail)[..., None]
        sizes = self._squares @ self._tiled(weights * brightness**2)[..., None]
        return products[..., 0], sizes[..., 0]

    def _tiled(self, image: Floats) -> Floats:
        """Return (tiles, pixels). A few rows and columns may be left over."""
        down, across = self._grid
        rows = image.shape[0] // down
        columns = image.shape[1] // across
        tiles = image[: down * rows, : across * columns].reshape(down, rows, across, columns)
        return np.asarray(tiles.swapaxes(1, 2).reshape(down * across, -1), np.float32)


def readout_of(acquisition: Acquisition, masks: Floats) -> Readout:
    """Return the readout of a calibrated file, from its brightest frames."""
    screening = acquisition.calibration.screening
    frames = screening.sound(np.arange(len(screening.brightness.brightest)))
    frames = frames[frames >= 0] if (frames >= 0).any() else np.arange(len(frames))
    brightest = np.argsort(screening.brightness.brightest[frames], kind="stable")[-4 * _SHOTS :]
    chosen = np.sort(frames[brightest])
    raw = read_frames(acquisition.shots, chosen[:: math.ceil(len(chosen) / _SHOTS)])
    return ReadoutMeter(acquisition, masks).measure(raw)


def _best_blur(products: Floats, sizes: Floats) -> tuple[float, float]:
    """Return the blur whose pattern explains most, and the gain of that pattern."""
    gains = products / (sizes + 1e-20)
    explained = np.maximum(gains, 0) * products  # in units of the detail's variance
    best = int(explained.argmax())
    if explained[best] < _SHOWS**2:
        return math.nan, max(float(gains[0]), 0)
    if explained[best] - explained[0] < _BLURRED:
        best = 0
    return float(_BLURS[best]), float(gains[best])


def _in_focus(acquisition: Acquisition, masks: Floats) -> Floats:
    """Return the masks where they lie on the camera, without any blur that registration found."""
    calibration = acquisition.calibration
    microscope = acquisition.timeline.microscope
    found = calibration.conditions.registration
    if found is None:
        return calibration.masks
    masks = cleaned_masks(
        in_order(masks, microscope.mask_order), calibration.dark, microscope
    ).masks
    sharp = registered(masks, _without_blur(found))[0]
    return sharp[list(found.order)] if found.order else sharp


def _without_blur(registration: MaskRegistration) -> MaskRegistration:
    if registration.warp is not None:
        return registration.model_copy(update={"kernel": (1 / registration.magnification, 0, 0)})
    # A shift of a tenth of a pixel is within the error of one that is fitted with a blur.
    whole = np.rint(registration.shift)
    y, x = np.where(np.abs(registration.shift - whole) < 0.1, whole, registration.shift).tolist()
    taps = tuple(
        (row, column, (1 - abs(y - row)) * (1 - abs(x - column)))
        for row in {math.floor(y), math.ceil(y)}
        for column in {math.floor(x), math.ceil(x)}
    )
    return registration.model_copy(update={"taps": taps})


def _high_pass(image: Floats) -> Floats:
    return np.asarray(image - ndimage.uniform_filter(image, 3))


def _local_mean(image: Floats) -> Floats:
    return np.asarray(ndimage.uniform_filter(image, _NEIGHBOURHOOD))
