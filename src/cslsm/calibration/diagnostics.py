"""The checks before a run, and what they say: do the masks explain the shots, and if not, why?"""

import numpy as np

from cslsm._errors import by
from cslsm._types import Floats
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.timing import Timeline
from cslsm.calibration.dark import Modulation
from cslsm.calibration.registration.estimate import estimate_registration
from cslsm.calibration.registration.refine import has_moved
from cslsm.calibration.screening import Screening
from cslsm.calibration.timing.reconcile import listed
from cslsm.calibration.timing.shutter import Exposure

NOT_FOUND = (
    "no shift, flip, rotation up to 3° or magnification up to 5 % of them shows in the shots. "
    "Check that they belong to this recording, and that the shots show a specimen. For masks at "
    "the DMD's own resolution, give the pixels per mirror (--mirror-size)."
)
# The share of the light that follows the masks (empirical): a fault below the first, and worth a
# look at the registration below the second.
_UNEXPLAINED, _SUSPECT = 0.93, 0.98
_MIN_TILES = 4  # for an estimate of the dark level
_NEGATIVE = 0.05  # of the bright tiles: the least negative offset that is reported
_SHARE_ERRORS = 3  # standard errors
_DIM_QUANTILE, _NEGLIGIBLE = 0.2, 0.01  # of the tiles; and an offset, as a share of the bright ones
_SPECIMEN_CONTRAST, _SWAPPED_FACTOR = 0.3, 3  # coarse contrast of "masks", and against the shots'
_GRID, _MIN_CELL = 6, 8  # cells along a side for that contrast, and their least side in pixels

_PROBLEM = "The masks do not explain the shots"
ORDER_UNCONFIRMED = (
    "These shots cannot confirm the order of the masks. That takes several shots of a specimen "
    "that fills the depth."
)
ORDER_UNCERTAIN = (
    "The order of the masks was corrected, but another order fits nearly as well, so slices may "
    "lie at the wrong depth. Calibrate on more shots, or give the order (--mask-order)."
)
_DARK_FLAG = "(--dark auto)"
_ALIGN = "Turn on mask registration (--align)"


def check_swapped(shots: Floats, masks: Floats) -> str | None:
    """Return a warning if the masks, as they were given, look more like shots than the shots do."""
    if _unevenness(masks) > max(_SPECIMEN_CONTRAST, _SWAPPED_FACTOR * _unevenness(shots)):
        return f"{_PROBLEM}: the two look swapped, since the masks show a specimen."
    return None


def check_masks(
    shots: Floats, masks: Floats, valid: np.ndarray, modulation: Modulation, microscope: Microscope
) -> str | None:
    """Return a warning if the dark-corrected shots do not carry the pattern of the masks."""
    if len(modulation.brightness) >= _MIN_TILES:
        dimmest, noise = (
            np.quantile(modulation.brightness, _DIM_QUANTILE),
            np.median(np.abs(np.diff(shots))),
        )
        if dimmest < -max(noise, _NEGLIGIBLE * np.ptp(modulation.brightness)):
            if microscope.dark is None:
                return _describe_dark(modulation.dark_level(masks_reach_zero=True), microscope)
            return f"The dark level is too high: it leaves dim parts of the shots at {dimmest:.3g}."
    share, error = modulation.explained()
    if share > 2 - _UNEXPLAINED + _SHARE_ERRORS * error and masks.min() == 0:
        dark = modulation.dark_level(masks_reach_zero=True)
        if -dark > _NEGATIVE * np.quantile(modulation.brightness, 0.99):
            return _describe_dark(dark, microscope)
    unexplained, usable = (
        share < _UNEXPLAINED - _SHARE_ERRORS * error,
        np.asarray(valid.all(axis=0)),
    )
    if not (unexplained or (share < _SUSPECT - error and not microscope.align)):
        return None
    if unexplained or has_moved(shots, masks, usable):
        registration = estimate_registration(
            shots, masks, usable, microscope.model_copy(update={"mirror_size": None})
        )
        if registration is None:
            return f"{_PROBLEM}: {NOT_FOUND}" if unexplained else None
        if not registration.negligible and not microscope.align:
            return f"{_PROBLEM}: they are {registration.describe()}. {_ALIGN}."
    dark = modulation.dark_level(masks_reach_zero=True) if unexplained else 0
    if dark > max(_NEGLIGIBLE * np.quantile(modulation.brightness, 0.99), 0):
        return _describe_dark(dark, microscope)
    return None


def _describe_dark(dark: float, microscope: Microscope) -> str:
    offset = "Camera offset" if microscope.dark is None else "A further camera offset"
    return (
        f"{offset} (dark level) of about {dark:.3g} counts found. Set it, or have it estimated "
        f"{_DARK_FLAG}."
    )


def is_only_dark_level(problem: str | None) -> bool:
    """Say whether what `check_masks` found is an offset, which the later checks can allow for."""
    return _DARK_FLAG in (problem or "")


def describe_exposure(found: Exposure, used: Exposure, microscope: Microscope) -> list[str]:
    """Return a warning for each way in which what was `found` differs from what will be `used`."""
    messages = []
    if found.order != used.order:
        given = np.array(microscope.mask_order or used.order)
        flag = f"--mask-order {','.join(map(str, given[list(found.order)]))}"
        remedy = "Give" if microscope.align or microscope.mask_order else f"{_ALIGN}, or give"
        messages.append(
            f"The masks seem to be in the wrong order: {found.describe_order()}, so slices land at "
            f"the wrong depth. {remedy} the order ({flag})."
        )
    if found.reverse_masks != used.reverse_masks:
        messages.append(
            "Every second shot seems to run through the masks in reverse order (--reverse-masks)."
            if found.reverse_masks
            else "Every shot seems to have the masks in the same order. Turn --reverse-masks off."
        )
    shutter, readout = found.rolling_shutter, found.readout
    if shutter is None and used.rolling_shutter:
        messages.append(
            f"{_PROBLEM} with a rolling shutter: a global one fits. Turn the option off."
        )
    elif (shutter, readout) != (used.rolling_shutter, used.readout):
        messages.append(
            f"{_PROBLEM} row by row: the camera seems to have a rolling shutter that reads "
            f"{shutter} in {readout:.1%} of a frame. Give that (--rolling-shutter {shutter} "
            f"--readout {readout:g}), or have it estimated (--auto)."
        )
    return messages


def describe_shutter(exposure: Exposure) -> list[str]:
    """Say which shutter, and which reversal of the masks, was estimated."""
    found = ["No rolling shutter shows."]
    if exposure.rolling_shutter:
        found = [
            f"Rolling shutter: {exposure.rolling_shutter}, in {exposure.readout:.1%} of a frame."
        ]
    if exposure.reverse_masks:
        found.append("Every second shot runs through the masks in reverse order.")
    return found


def describe_order(order: tuple[int, ...]) -> str:
    """Say which order was corrected."""
    return f"The masks were shown in the order {','.join(map(str, order))}."


def describe_flat_field(unevenness: float, aligning: bool) -> str:
    """Say that captured masks were flat-fielded."""
    text = (
        f"The masks were captured under uneven illumination, which falls by {unevenness:.0%} "
        "across them. They were flat-fielded, so any profile that the shots share stays in the "
        "volume."
    )
    return text if aligning else f"{text} {_ALIGN} to accept that, or capture them again."


def describe_offset(level: float, aligning: bool) -> str:
    """Say that closed masks read above zero, though no light passes them."""
    return (
        f"Closed parts of the captured masks read {level:.0%} of open ones, but pass no light in "
        "the shots: that is a dark level of their own. "
    ) + ("It was taken off." if aligning else f"{_ALIGN} to take it off.")


def describe_screening(screening: Screening, timeline: Timeline) -> list[str]:
    """Name the bad frames with the volumes that they affect, and the stamped pixels."""
    found, stream = [], timeline.frames(range(timeline.shots))
    for cause, frames in screening.causes.items():
        shots = np.flatnonzero(np.isin(stream, frames))
        affected = listed("volume", times) if (times := timeline.volumes_of(shots)) else "no volume"
        if timeline.count == 1 and len(shots):
            first, end = (int(n) * timeline.ratio for n in (shots[0], shots[-1] + 1))
            affected = f"the volume, between slices {first} and {end - 1}"
        found.append(
            f"Bad data in {listed('frame', frames)} of the file: {cause}. It was left out, so data "
            f"is missing from {affected}."
        )
    if screening.stamp is not None:
        found.append(
            f"The camera stamped a counter or a clock into {screening.stamp.sum()} pixels at the "
            "edge of each frame. They were left out."
        )
    return found


def check_time_axis(shape: tuple[int, ...], timeline: Timeline) -> str | None:
    """Return a warning if time points of one shot each are taken for one deep volume."""
    if len(shape) != 4 or shape[1] > 1 or shape[0] == 1 or timeline.count > 1:
        return None
    return (
        f"The shots are {by(shape)}, and are taken as one volume of {timeline.depth} slices. If "
        "the first axis is time, give the shots per volume (--shots-per-volume 1)."
    )


def describe_pixels(**counts: int) -> str | None:
    """Say how many pixels of each kind are left out, if any are."""
    counted = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    return f"Pixels left out of the reconstruction: {counted}." if counted else None


def _unevenness(frames: Floats) -> float:
    """The contrast of the mean frame at a scale too coarse for the cells of a mask."""
    rows, columns = (size // _GRID for size in frames.shape[1:])
    if min(rows, columns) < _MIN_CELL:
        return 0
    mean = frames.mean(axis=0)[: _GRID * rows, : _GRID * columns]
    coarse = mean.reshape(_GRID, rows, _GRID, columns).mean(axis=(1, 3))
    return float(coarse.std() / (abs(coarse.mean()) + 1e-30))
