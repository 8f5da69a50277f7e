"""What is learned about the instrument once, and then holds for every volume of a recording."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cslsm._arrays import as_stack, sample
from cslsm._errors import InputError, by
from cslsm._types import Floats
from cslsm.acquisition.masks import check_order, normalise_masks, open_level
from cslsm.acquisition.microscope import DarkFrame, Microscope
from cslsm.calibration.alignment import find_alignment, follows_masks
from cslsm.calibration.diagnosis import check_masks
from cslsm.calibration.modulation import Modulation
from cslsm.calibration.pixels import saturation_level, stuck_pixels
from cslsm.calibration.record import Calibration, corrected


def calibrate(raw: Floats, masks: Any, microscope: Microscope) -> Calibration:
    """Learn the instrument from some of its `raw` shots, (N, Y, X)."""
    given = as_stack(masks, "masks")
    masks = normalise_masks(given)
    check_order(raw, given)
    dark = _given_dark(microscope, raw.shape[1:])
    usable, findings = np.ones(raw.shape[1:], bool), list[str]()
    coverage = masks.sum(axis=0)
    saturation = microscope.saturation or saturation_level(raw, coverage.reshape(usable.shape))

    # Alignment and the dark level each need the other, so the first round only gets close.
    for _ in range(2 if microscope.align or microscope.dark == "auto" else 1):
        masks, findings = normalise_masks(_without_dark(given, dark)), []
        if microscope.align:
            masks, usable, found = _align(raw - dark, masks)
            findings.append(f"The masks were {found}.")
        if microscope.dark == "auto":
            dark = _estimate_dark(
                raw, masks, usable, saturation, _closed_level(given) / open_level(given)
            )
            findings.append(f"The dark level is about {float(dark):.4g}.")
    if microscope.dark == "auto" and not microscope.align:
        masks = normalise_masks(_without_dark(given, dark))

    coverage = masks.sum(axis=0)
    hot, dead = stuck_pixels(raw - dark, coverage * usable)
    shots, valid = corrected(raw, dark, usable & ~hot & ~dead, saturation)
    few = slice(None, None, max(1, raw.size // 250_000))
    problem = check_masks(shots[few], masks, valid[few], microscope)
    faults = {"hot": hot.sum(), "dead": dead.sum()}
    if problem:  # under the wrong masks, closed pixels look dead
        faults["dead"], dead = 0, np.zeros_like(dead)
    usable = usable & ~hot & ~dead
    if saturation is not None:
        faults["saturated"] = np.count_nonzero(raw[:, usable] >= saturation)
    counted = ", ".join(f"{count} {kind}" for kind, count in faults.items() if count)
    messages = [problem, counted and f"Pixels left out of the reconstruction: {counted}."]
    return Calibration(
        masks=masks,
        dark=dark,
        usable=usable,
        saturation=saturation,
        scale=_intensity_scale(shots[few], coverage, valid[few]),
        noisy=_has_sensor_noise(shots[few], coverage, valid[few]),
        findings=tuple(findings),
        warnings=tuple(filter(None, messages)),
    )


def _given_dark(microscope: Microscope, frame: tuple[int, ...]) -> Floats:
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


def _closed_level(masks: Floats) -> float:
    return float(np.quantile(sample(masks, 20_000), 0.05))


def _without_dark(masks: Floats, dark: Floats) -> Floats:
    """Take the dark level off masks that were captured by the camera: they never fall below it."""
    level = float(np.median(dark))
    if level <= 0 or masks.max() <= 1 or not 0.7 * level <= _closed_level(masks) < masks.max():
        return masks
    return masks - (dark if dark.shape == masks.shape[1:] else np.float32(level))


def _align(shots: Floats, masks: Floats) -> tuple[Floats, NDArray[np.bool_], str]:
    mean = shots.mean(axis=0)
    mean = np.clip(mean, *np.quantile(mean, [0.002, 0.998]))  # stuck pixels would mislead the fit
    alignment = find_alignment(mean, masks)
    if alignment is None:
        raise InputError(
            "The masks could not be aligned: no shift or flip of them shows in the shots. Check "
            "that they belong to this recording and have the camera's magnification."
        )
    aligned, border = alignment.apply(masks)
    # What lies beyond the given masks is unknown, unless the pattern turns out to repeat.
    if border.any() and follows_masks(mean, aligned, border):
        border[:] = False
    return np.maximum(aligned, 0), ~border, alignment.describe()


def _estimate_dark(
    raw: Floats, masks: Floats, usable: NDArray[np.bool_], saturation: float | None, closed: float
) -> Floats:
    hot, dead = stuck_pixels(raw, masks.sum(axis=0) * usable)
    shots, valid = corrected(raw, np.zeros((), np.float32), usable & ~hot & ~dead, saturation)
    level = Modulation.measure(shots, masks, valid).dark_level(masks_reach_zero=closed < 0.005)
    return np.asarray(level, np.float32)


def _intensity_scale(shots: Floats, coverage: Floats, valid: NDArray[np.bool_]) -> float:
    """A high quantile of the light per open mask, among pixels that have any."""
    light = sample(shots * valid / np.maximum(coverage, 1), 100_000)
    light = light[light > 0]
    return min(max(float(np.quantile(light, 0.999)), 1e-30), 1e30) if light.size else 1.0


def _has_sensor_noise(shots: Floats, coverage: Floats, valid: NDArray[np.bool_]) -> bool | None:
    """Look where no specimen can hide the noise: at pixels closed in every mask, and below zero."""
    tiny = 2e-4 * np.abs(shots).max()
    closed = shots[valid & (coverage < 1e-4)]
    if closed.size >= 10:
        return bool(np.ptp(np.quantile(closed, [0.1, 0.9])) > tiny)
    return True if np.mean(shots < -tiny) > 1e-3 else None
