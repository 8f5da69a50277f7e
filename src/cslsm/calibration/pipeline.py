"""Calibration, step by step: masks and dark level, bad pixels, mask order and shutter, noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cslsm._arrays import as_stack, sample
from cslsm._errors import InputError
from cslsm._types import Floats
from cslsm.acquisition.conditions import Conditions, Noise
from cslsm.acquisition.masks import in_order, normalise_masks, reject_swapped
from cslsm.acquisition.microscope import Microscope, features_of
from cslsm.acquisition.registration import MaskRegistration
from cslsm.calibration import dark as dark_levels
from cslsm.calibration import diagnostics
from cslsm.calibration import noise as noise_model
from cslsm.calibration.bad_pixels import confirm_dead, saturation_level, stuck_pixels
from cslsm.calibration.correction import Calibration, corrected
from cslsm.calibration.dark import Modulation
from cslsm.calibration.flat_field import Cleaned, clean_masks
from cslsm.calibration.registration.estimate import apply_registration, verify_registration
from cslsm.calibration.timing.mask_order import SequenceCheck, check_sequence
from cslsm.calibration.timing.shutter import likely_shutter
from cslsm.calibration.timing.slices import SliceEstimate

_CHECKED_PIXELS = 250_000  # the sample for the checks of the masks, to bound the time
_NOTABLE_NOISE = 0.005  # of captured masks: less would print as 0 %
_SCALE_QUANTILE = 0.999  # of the light; the default parameters were fitted with it


def calibrate(volumes: list[Floats], masks: Any, microscope: Microscope, first: int) -> Calibration:
    """Estimate the instrument from the raw shots of some volumes, which begin at shot `first`."""
    pipeline = _Pipeline(np.concatenate(volumes), as_stack(masks, "masks"), microscope)
    pipeline.calibrate_masks()
    pipeline.find_bad_pixels()
    pipeline.check_order(len(volumes[0]), first)
    return pipeline.calibration()


class _Pipeline:
    """What is known so far. Each step needs those before it."""

    _registration: MaskRegistration | None = None
    _is_noiseless = False
    _estimate: SliceEstimate

    def __init__(self, raw: Floats, given: Floats, microscope: Microscope) -> None:
        normalise_masks(given)
        reject_swapped(raw, given)
        self._raw, self._microscope = raw, microscope
        self._given = in_order(given, microscope.mask_order)
        self._features = features_of(microscope)
        self._dark = dark_levels.given(microscope, raw.shape[1:])
        self._usable = np.ones(raw.shape[1:], bool)
        # Masks that have yet to be placed say nothing of where the most light falls.
        alike = given[0].size == raw[0].size
        coverage = normalise_masks(given).sum(axis=0) if alike else np.indices(raw.shape[1:])[1]
        found = microscope.saturation or saturation_level(raw, coverage.reshape(raw.shape[1:]))
        self._saturation = found
        self._findings: list[str] = []
        self._warnings: list[str | None] = []

    def calibrate_masks(self) -> None:
        """Clean and place the masks, and find the dark level."""
        microscope = self._microscope
        # The masks and the dark level each need the other, so the first round only gets close.
        for _ in range(2 if microscope.dark == "auto" else 1):
            self._findings = []
            cleaned = self._cleaned()
            self._masks = self._registered(cleaned.masks) if microscope.align else cleaned.masks
            if microscope.dark == "auto":
                usable = self._usable & ~np.logical_or(*self._stuck(self._raw))
                self._dark = dark_levels.estimate(
                    self._raw, self._given, self._masks, usable, self._saturation
                )
                self._findings.append(f"The dark level is about {float(self._dark):.4g}.")
        if microscope.dark == "auto" and not microscope.align:
            self._masks = (cleaned := self._cleaned()).masks
        if cleaned.noise > _NOTABLE_NOISE:
            self._findings.append(f"The masks were captured with {cleaned.noise:.0%} of noise.")
        if cleaned.unevenness:
            text = diagnostics.describe_flat_field(cleaned.unevenness, microscope.align)
            (self._findings if microscope.align else self._warnings).append(text)

    def find_bad_pixels(self) -> None:
        """Find the pixels that do not work, and check the masks against the others."""
        raw, coverage = self._raw, self._masks.sum(axis=0)
        hot, dead = self._stuck(raw - self._dark)
        if dead.any() and self._features.verify_bad_pixels:
            noisy = noise_model.noise_in_dark_pixels(
                raw - self._dark, coverage, self._usable & ~dead
            )
            dead = confirm_dead(dead, raw - self._dark, self._masks, noisy)
        usable = self._usable & ~hot & ~dead
        self._shots, self._valid = corrected(raw, self._dark, usable, self._saturation)
        self._few = few = slice(None, None, max(1, raw.size // _CHECKED_PIXELS))
        shots, valid = self._shots[few], self._valid[few]
        modulation = Modulation.measure(shots, self._masks, valid)
        if self._features.flat_field and (
            offset := dark_levels.mask_offset(self._masks, modulation)
        ):
            said = diagnostics.describe_offset(offset, self._microscope.align)
            (self._findings if self._microscope.align else self._warnings).append(said)
            if self._microscope.align:
                self._masks = normalise_masks(np.maximum(self._masks - offset, 0))
        self._problem = diagnostics.check_masks(
            shots, self._masks, valid, modulation, self._microscope
        )
        if (
            self._problem
        ):  # steep illumination looks like a specimen too, but its masks explain the shots
            self._problem = diagnostics.check_swapped(shots, self._given) or self._problem
        if self._problem:  # under the wrong masks, closed pixels look dead
            dead = np.zeros_like(dead)
        self._usable = self._usable & ~hot & ~dead
        clipped = np.count_nonzero(raw[:, self._usable] >= (self._saturation or np.inf))
        left_out = diagnostics.describe_pixels(
            hot=hot.sum(), dead=dead.sum(), saturated=int(clipped)
        )
        self._warnings = [self._problem, *self._warnings, left_out]

    def check_order(self, count: int, first: int) -> None:
        """Check the order of the masks and the rows on `count` shots, numbered from `first`."""
        microscope, shots, valid = self._microscope, self._shots[:count], self._valid[:count]
        plain = tuple(range(len(self._masks)))
        order = np.array((self._registration and self._registration.order) or plain)
        self._estimate = SliceEstimate.of(shots, self._masks[order], valid, first)
        shutter = likely_shutter(shots, self._masks[order], microscope)
        found, sure = (
            SequenceCheck() if self._problem else check_sequence(self._estimate, microscope)
        )
        if found and found.shutter != microscope.rolling_shutter:
            shutter = found.shutter
        elif found:
            better = order[list(found.order)]
            self._estimate = SliceEstimate.of(shots, self._masks[better], valid, first)
            timing = microscope.model_copy(update={"reverse_masks": found.reverse_masks})
            shutter = likely_shutter(shots, self._masks[better], timing)
            # The user's own order, and that of an older result, are questioned but never overruled.
            if self._registration and not microscope.mask_order and self._features.reorder_masks:
                order, found = better, found._replace(order=plain)
                self._warnings += [] if sure else [diagnostics.ORDER_UNCERTAIN]
            self._warnings += diagnostics.describe_sequence(found, microscope)
        elif not (sure or self._problem or len(plain) == 1):
            self._findings.append(diagnostics.ORDER_UNCONFIRMED)
        if shutter != microscope.rolling_shutter:
            self._warnings.append(diagnostics.describe_shutter(shutter))
        if self._registration:
            changed = () if tuple(order) == plain else tuple(order.tolist())
            self._masks = self._masks[order]
            self._registration = self._registration.model_copy(update={"order": changed})
            self._findings += [diagnostics.describe_order(changed)] if changed else []

    def calibration(self) -> Calibration:
        """Measure the light and its noise, and return the calibration."""
        shots, valid = self._shots[self._few], self._valid[self._few]
        coverage = self._masks.sum(axis=0)
        scale = _intensity_scale(shots, coverage, valid)
        is_guess = self._microscope.dark == "auto" and self._features.infer_noise
        shown = noise_model.noise_in_dark_pixels(shots, coverage, valid, exact_zero=not is_guess)
        if shown is None and self._is_noiseless and self._features.infer_noise:
            shown = False
        noise, noisy = noise_model.estimate_noise(self._shots, self._masks, self._valid, shown)
        noisy = noisy if self._features.infer_noise else shown
        noise_profile = noise_model.noise_profile_of(
            self._estimate, noise, float(coverage.mean()), scale
        )
        return Calibration(
            masks=self._masks,
            dark=self._dark,
            usable=self._usable,
            saturation=self._saturation,
            conditions=Conditions(scale, noisy, noise, noise_profile, self._registration),
            findings=(*self._findings, *_describe_noise(noise, noisy, scale)),
            warnings=tuple(filter(None, self._warnings)),
        )

    def _stuck(self, shots: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        if not self._features.verify_bad_pixels and len(shots) < 3:
            return np.zeros_like(self._usable), np.zeros_like(self._usable)
        return stuck_pixels(shots, self._masks.sum(axis=0) * self._usable)

    def _cleaned(self) -> Cleaned:
        masks = dark_levels.subtract_from_masks(self._given, self._dark)
        return clean_masks(masks) if self._features.flat_field else Cleaned(normalise_masks(masks))

    def _registered(self, masks: Floats) -> Floats:
        shots, saved = self._raw - self._dark, self._microscope.calibration
        unclipped = np.asarray((self._raw < (self._saturation or np.inf)).all(axis=0))
        if (
            self._registration is None or self._registration.warp is None
        ):  # a warp owes nothing to the dark level
            self._registration = verify_registration(
                saved, shots, masks, unclipped, self._microscope
            )
        if self._registration is None:
            raise InputError(f"The masks could not be registered: {diagnostics.NOT_FOUND}")
        if saved and self._registration is not saved:
            self._findings.append("The saved calibration does not fit, so it was made again.")
        self._findings.append(f"The masks were {self._registration.describe()}.")
        seen, self._usable = apply_registration(shots, masks, self._registration)
        self._is_noiseless = noise_model.is_noiseless_outside(shots, ~self._usable)
        return seen


def _intensity_scale(shots: Floats, coverage: Floats, valid: NDArray[np.bool_]) -> float:
    """A high quantile of the light per open mask, among pixels that have any."""
    light = sample(shots * valid / np.maximum(coverage, 1), 100_000)
    light = light[light > 0]
    return min(max(float(np.quantile(light, _SCALE_QUANTILE)), 1e-30), 1e30) if light.size else 1.0


def _describe_noise(noise: Noise, noisy: bool | None, scale: float) -> list[str]:
    if noisy is False or not noise.gain:
        return []
    text = f"Signal: about {float(f'{scale / noise.gain:.2g}'):g} photons at the brightest voxels"
    return [f"{text}." if noisy else f"{text}, if the specimen's own texture counts as noise."]
