"""The check before a run: do the masks explain the shots, and if not, why?"""

from typing import get_args

import numpy as np

from cslsm._types import Floats
from cslsm.acquisition.microscope import Microscope, Shutter
from cslsm.acquisition.scan import row_delays
from cslsm.calibration.alignment import find_alignment
from cslsm.calibration.modulation import Modulation

_SEGMENT = 16  # pixels of a row over which the brightness of single slices is estimated
_CLEAR = 5.0  # standard errors
_PROBLEM = "The masks do not explain the shots"


def check_masks(
    shots: Floats, masks: Floats, valid: np.ndarray, microscope: Microscope
) -> str | None:
    """Return a warning if the dark-corrected shots do not carry the pattern of the masks."""
    if _unevenness(masks) > max(0.3, 3 * _unevenness(shots)):
        return f"{_PROBLEM}: the two look swapped, since the masks show a specimen."
    modulation = Modulation.measure(shots, masks, valid)
    if microscope.dark is not None and len(modulation.brightness):
        dimmest, noise = np.quantile(modulation.brightness, 0.2), np.median(np.abs(np.diff(shots)))
        if dimmest < -max(noise, 0.01 * np.ptp(modulation.brightness)):
            return f"The dark level is too high: it leaves dim parts of the shots at {dimmest:.3g}."
    share, error = modulation.explained()
    if share > 0.93 - 3 * error:
        return None
    alignment = find_alignment(shots.mean(axis=0), masks)
    if alignment is None:
        return (
            f"{_PROBLEM}, under any shift or flip. Check that they belong to this recording, that "
            "they have the camera's magnification, and that the shots show a specimen."
        )
    if not alignment.negligible and not microscope.align:
        return f"{_PROBLEM}: they are {alignment.describe()}. Turn on mask alignment (--align)."
    dark = modulation.dark_level(masks_reach_zero=True)
    if dark > 0.01 * np.quantile(modulation.brightness, 0.99):
        more = "" if microscope.dark is None else "further "
        return (
            f"{_PROBLEM}: a {more}level of about {dark:.3g} does not follow them, which is usually "
            "the camera's dark level. Set it, or have it estimated (--dark auto)."
        )
    return None


def check_shutter(shots: Floats, masks: Floats, microscope: Microscope) -> str | None:
    """Return a warning if consecutive `shots` fit another shutter clearly better.

    Correlating a piece of a row with each mask gives a rough profile along depth. In that profile,
    one mask is followed by the next in the same shot, except where the row's exposure ends. That
    seam lies at the row's delay.
    """
    ratio, rows, columns = masks.shape
    segments = min(columns // _SEGMENT, 12)
    if len(shots) < 3 or ratio < 2 or segments < 1 or microscope.reverse_masks:
        return None
    first = (columns - segments * _SEGMENT) // 2
    b, m = (
        frames[..., first : first + segments * _SEGMENT].reshape(-1, rows, segments, _SEGMENT)
        for frames in (shots / (np.abs(shots).max() + 1e-30), masks)
    )
    b, m = np.moveaxis(b, 0, 2), np.moveaxis(m, 0, 2)  # (row, segment, frame, pixel)
    total = m.sum(axis=2, keepdims=True)
    level = b.sum(axis=-1, keepdims=True) / np.maximum(total.sum(axis=-1, keepdims=True), 1)
    pattern = (m - m.mean(axis=-1, keepdims=True)) / (_SEGMENT * max(float(masks.var()), 0.01))
    profile = level + (b - level * total) @ pattern.swapaxes(2, 3)  # (row, segment, shot, mask)
    before = np.roll(profile, 1, axis=-1)[:, :, :-1]
    within, across = (profile[:, :, :-1] - before) ** 2, (profile[:, :, 1:] - before) ** 2
    within, across = within.sum(axis=2), across.sum(axis=2)
    seam = (within - across) / ((within + across).mean(axis=-1, keepdims=True) + 1e-12)

    def evidence(shutter: Shutter | None, readout: float) -> np.ndarray:
        delay = row_delays(rows, ratio, Microscope(rolling_shutter=shutter, readout=readout))
        return np.asarray(seam[np.arange(rows), :, delay].sum(axis=1))

    def lead(shutter: Shutter | None) -> float:
        gain = evidence(shutter, 1) - evidence(microscope.rolling_shutter, microscope.readout)
        return float(gain.sum() / (np.linalg.norm(gain) + 1e-12))

    best = max((None, *get_args(Shutter)), key=lead)
    if lead(best) < _CLEAR:
        return None
    if best is None:
        return f"{_PROBLEM} with a rolling shutter: a global one fits. Turn the option off."
    return (
        f"{_PROBLEM} row by row: the camera seems to have a rolling shutter that reads {best}. "
        f"Set it (--rolling-shutter {best}), with its readout time."
    )


def _unevenness(frames: Floats) -> float:
    """The contrast of the mean frame at a scale too coarse for the cells of a mask."""
    rows, columns = (size // 6 for size in frames.shape[1:])
    if min(rows, columns) < 8:
        return 0
    mean = frames.mean(axis=0)[: 6 * rows, : 6 * columns]
    coarse = mean.reshape(6, rows, 6, columns).mean(axis=(1, 3))
    return float(coarse.std() / (abs(coarse.mean()) + 1e-30))
