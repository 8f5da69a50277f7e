"""The checks before a run, and what they say: do the masks explain the shots, and if not, why?"""

import math

import numpy as np

from cslsm._errors import by, listed
from cslsm._findings import Finding
from cslsm._types import Floats
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.timing import Timeline
from cslsm.calibration.dark import Modulation
from cslsm.calibration.registration.estimate import estimate_registration
from cslsm.calibration.registration.refine import has_moved
from cslsm.calibration.screening import Screening

NOT_FOUND = (
    "no shift, flip, rotation up to 3° or magnification up to 5 % of them shows in the shots. "
    "Check that they belong to this recording, and that the shots show a specimen. For masks at "
    "the DMD's own resolution, give the pixels per mirror (--mirror-size)."
)
# The share of the light that follows the masks (empirical): a fault below the first, and worth a
# look at the registration below the second.
UNEXPLAINED = 0.93
_SUSPECT = 0.98
_LEAST_CONTRAST = 0.58  # of the masks: a blur of 0.5 pixels leaves 0.64, and one of 0.6 leaves 0.5
_MIN_TILES = 4  # for an estimate of the dark level
_NEGATIVE = 0.05  # of the bright tiles: the least negative offset that is reported
_SHARE_ERRORS = 3  # standard errors
_DIM_QUANTILE = 0.2  # of the tiles
_NEGLIGIBLE = 0.01  # an offset, as a share of the bright tiles
_SPECIMEN_CONTRAST = 0.3  # the coarse contrast at which "masks" look like a specimen
_SWAPPED_FACTOR = 3  # times the coarse contrast of the shots
_GRID = 6  # cells along a side, for the coarse contrast
_MIN_CELL = 8  # pixels

_PROBLEM = "The masks do not explain the shots"
_ALIGN = {"align": True}


def check_swapped(shots: Floats, masks: Floats) -> Finding | None:
    """Return a warning if the masks, as they were given, look more like shots than the shots do."""
    if _unevenness(masks) > max(_SPECIMEN_CONTRAST, _SWAPPED_FACTOR * _unevenness(shots)):
        text = f"{_PROBLEM}: the two look swapped, since the masks show a specimen."
        return Finding("swapped", text)
    return None


def check_masks(
    shots: Floats, masks: Floats, valid: np.ndarray, modulation: Modulation, microscope: Microscope
) -> Finding | None:
    """Return a warning if the dark-corrected shots do not carry the pattern of the masks."""
    brightness = modulation.brightness
    if len(brightness) >= _MIN_TILES:
        dimmest = np.quantile(brightness, _DIM_QUANTILE)
        noise = np.median(np.abs(np.diff(shots)))
        if dimmest < -max(noise, _NEGLIGIBLE * np.ptp(brightness)):
            if microscope.dark is None:
                return _describe_dark(modulation.dark_level(masks_reach_zero=True), microscope)
            text = f"The dark level is too high: it leaves dim parts of the shots at {dimmest:.3g}."
            return Finding("dark-level-too-high", text)
    share, error = modulation.explained()
    if share > 2 - UNEXPLAINED + _SHARE_ERRORS * error and masks.min() == 0:
        dark = modulation.dark_level(masks_reach_zero=True)
        if -dark > _NEGATIVE * np.quantile(brightness, 0.99):
            return _describe_dark(dark, microscope)
    is_unexplained = share < UNEXPLAINED - _SHARE_ERRORS * error
    if not (is_unexplained or (share < _SUSPECT - error and not microscope.align)):
        return None
    usable = np.asarray(valid.all(axis=0))
    if is_unexplained or has_moved(shots, masks, usable):
        as_on_camera = microscope.model_copy(update={"mirror_size": None})
        registration = estimate_registration(shots, masks, usable, as_on_camera)
        if registration is None:
            return (
                Finding("masks-not-found", f"{_PROBLEM}: {NOT_FOUND}") if is_unexplained else None
            )
        if not registration.negligible and not microscope.align:
            text = f"{_PROBLEM}: they are {registration.describe()}."
            return Finding("masks-moved", text, "Turn on mask registration", _ALIGN)
    dark = modulation.dark_level(masks_reach_zero=True) if is_unexplained else 0
    if dark > max(_NEGLIGIBLE * np.quantile(brightness, 0.99), 0):
        return _describe_dark(dark, microscope)
    return None


def _describe_dark(dark: float, microscope: Microscope) -> Finding:
    offset = "Camera offset" if microscope.dark is None else "A further camera offset"
    text = f"{offset} (dark level) of about {dark:.3g} counts found."
    return Finding("dark-level", text, "Set it, or have it estimated", {"dark": "auto"})


def describe_flat_field(unevenness: float, aligning: bool) -> Finding:
    """Say that captured masks were flat-fielded."""
    text = (
        f"The masks were captured under uneven illumination, which falls by {unevenness:.0%} "
        "across them. They were flat-fielded, so any profile that the shots share stays in the "
        "volume."
    )
    if aligning:
        return Finding.note("flat-field", text)
    advice = "Capture them again, or accept that by turning on mask registration"
    return Finding("flat-field", text, advice, _ALIGN)


def describe_offset(level: float, aligning: bool) -> Finding:
    """Say that closed masks read above zero, though no light passes them."""
    text = (
        f"Closed parts of the captured masks read {level:.0%} of open ones, but pass no light in "
        "the shots: that is a dark level of their own."
    )
    if aligning:
        return Finding.note("mask-offset", f"{text} It was taken off.")
    return Finding("mask-offset", text, "To take it off, turn on mask registration", _ALIGN)


def describe_screening(screening: Screening, timeline: Timeline) -> list[Finding]:
    """Name the bad frames with the volumes that they affect, and the stamped pixels."""
    findings = []
    for cause, frames in screening.causes.items():
        text = (
            f"Bad data in {listed('frame', frames)} of the file: {cause}. It was left out, so data "
            f"is missing from {_affected(frames, timeline)}."
        )
        findings.append(Finding("bad-frames", text, frames=tuple(frames)))
    if screening.stamp is not None:
        text = (
            f"The camera stamped a counter or a clock into {screening.stamp.sum()} pixels at the "
            "edge of each frame. They were left out."
        )
        findings.append(Finding("stamp", text))
    return findings


def describe_dark_frames(frames: list[int], timeline: Timeline) -> list[Finding]:
    """Name the frames that hold only the camera's noise, with the volumes that they affect."""
    if not frames:
        return []
    text = (
        f"The file is dark in {listed('frame', frames)}, with only the camera's noise: the laser "
        "was off, or the specimen was out of view. Light is missing from "
        f"{_affected(frames, timeline)}."
    )
    return [Finding("dark-frames", text, frames=tuple(frames))]


def _affected(frames: list[int], timeline: Timeline) -> str:
    """Name the volumes that some frames of the file saw."""
    shots = np.flatnonzero(np.isin(timeline.frames(range(timeline.shots)), frames))
    if timeline.count == 1 and len(shots):
        first = shots[0] * timeline.ratio
        last = (shots[-1] + 1) * timeline.ratio - 1
        return f"the volume, between slices {first} and {last}"
    times = timeline.volumes_of(shots)
    return listed("volume", times) if times else "no volume"


def check_contrast(masks: Floats) -> list[Finding]:
    """Warn of masks, (R, pixels), that are too soft to show the order of a shot's slices."""
    if len(masks) < 2 or not masks.any():
        return []
    mean = float(masks.mean())
    of_sharp_masks = mean * (float(masks.max()) - mean)
    contrast = math.sqrt(masks.var(axis=0, ddof=1).mean() / (of_sharp_masks + 1e-12))
    if contrast > _LEAST_CONTRAST:
        return []
    text = (
        f"The masks are so soft, with {contrast:.0%} of the contrast of sharp ones, that the shots "
        "hardly show the shutter or the direction of the scan. An estimated period may be twice "
        "the true one, and an estimated start half a sweep off."
    )
    advice = "Focus the DMD on the camera, or give the timing (--period, --skip-slices)"
    return [Finding("masks-soft", text, advice)]


def describe_gaps(timeline: Timeline) -> list[Finding]:
    """Name the frames that were dropped or repeated, and the volumes that lack data."""
    findings = []
    if dropped := timeline.microscope.dropped_frames:
        times = timeline.volumes_of(np.flatnonzero(timeline.frames(range(timeline.shots)) < 0))
        count = "A frame was" if len(dropped) == 1 else f"{len(dropped)} frames were"
        lacking = f" Data is missing from {listed('volume', times)}." if times else ""
        text = (
            f"{count} dropped, before {listed('frame', sorted(set(dropped)))} of the file. The "
            f"later volumes were kept in step.{lacking}"
        )
        findings.append(Finding("dropped-frames", text, frames=dropped))
    if repeated := timeline.microscope.repeated_frames:
        text = (
            f"Left out as a repeat of the one before: {listed('frame', repeated)} of the file. The "
            "later volumes were kept in step."
        )
        findings.append(Finding("repeated-frames", text, frames=repeated))
    return findings


def check_layout(shape: tuple[int, ...], timeline: Timeline) -> list[Finding]:
    """Warn of shots that are taken for one volume but may be many, and of an incomplete volume."""
    microscope = timeline.microscope
    findings = []
    left_over = round(timeline.recorded - timeline.count * timeline.period)
    # A camera's file ends anywhere, so with an estimated period that is not worth a warning.
    is_estimated = microscope.auto or "period" in microscope.estimated
    if microscope.bidirectional and timeline.period == timeline.recorded:
        text = "The scan is bidirectional, but the shots are taken as one volume."
        advice = "If they are a recording, give the shots per volume (--shots-per-volume)"
        findings.append(Finding("undivided", text, advice, is_estimable=True))
    elif left_over >= 1 and not is_estimated:
        text = (
            f"The last volume is incomplete ({left_over} of {timeline.depth} slices), and is left "
            "out."
        )
        findings.append(Finding("incomplete-volume", text))
    if len(shape) == 4 and shape[1] == 1 < shape[0] and timeline.count == 1:
        text = f"The shots are {by(shape)}, and are taken as one volume of {timeline.depth} slices."
        advice = "If the first axis is time, give the shots per volume"
        findings.append(Finding("time-axis", text, advice, {"shots_per_volume": 1}))
    return findings


def describe_pixels(**counts: int) -> list[Finding]:
    """Say how many pixels of each kind are left out, if any are."""
    counted = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    text = f"Pixels left out of the reconstruction: {counted}."
    return [Finding("bad-pixels", text)] if counted else []


def _unevenness(frames: Floats) -> float:
    """The contrast of the mean frame at a scale too coarse for the cells of a mask."""
    rows, columns = (size // _GRID for size in frames.shape[1:])
    if min(rows, columns) < _MIN_CELL:
        return 0
    mean = frames.mean(axis=0)[: _GRID * rows, : _GRID * columns]
    coarse = mean.reshape(_GRID, rows, _GRID, columns).mean(axis=(1, 3))
    return float(coarse.std() / (abs(coarse.mean()) + 1e-30))
