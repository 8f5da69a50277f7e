"""Telling a rolling shutter from a global one."""

from typing import get_args

import numpy as np

from cslsm._types import Floats
from cslsm.acquisition.microscope import Microscope, Shutter
from cslsm.acquisition.timing import row_delays

_SEGMENT = 16  # pixels of a row over which the brightness of single slices is estimated
_CLEAR = 5.0  # standard errors
_SHOTS = 12


def likely_shutter(shots: Floats, masks: Floats, microscope: Microscope) -> Shutter | None:
    """Return the given shutter, unless consecutive `shots` fit another clearly better.

    Correlating a piece of a row with each mask gives a rough profile along depth. In that profile,
    one mask is followed by the next in the same shot, except where the row's exposure ends. That
    seam lies at the row's delay.
    """
    ratio, rows, columns = masks.shape
    segments = min(columns // _SEGMENT, 12)
    if len(shots) < 3 or ratio < 2 or segments < 1 or microscope.reverse_masks:
        return microscope.rolling_shutter
    shots = shots[max(0, (len(shots) - _SHOTS) // 2) :][:_SHOTS]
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
    return best if lead(best) >= _CLEAR else microscope.rolling_shutter
