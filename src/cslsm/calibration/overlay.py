"""A picture of the masks over the shots, before and after calibration."""

from typing import NamedTuple

import numpy as np

from cslsm._arrays import as_stack
from cslsm._types import Floats
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.grain import amplitude, grain_of, smooth

LEGEND = (
    "The grain of the shots is magenta, and that of the masks green. Where they match, it is grey."
)


class Overlay(NamedTuple):
    image: Floats
    """(Y, X, 3), from 0 to 1."""
    match: float
    """The correlation of the two grains, over the lit part of the frame."""


def overlays(acquisition: Acquisition, given: object) -> tuple[Overlay, Overlay]:
    """Return the overlays of the `given` masks, with the middles matched, and of the calibrated."""
    calibration = acquisition.calibration
    shot = calibration.correct(acquisition.raw(0))[0].mean(axis=0)
    total = as_stack(given, "masks").sum(axis=0)
    short = np.maximum(np.subtract(shot.shape, total.shape), 0)
    total = np.pad(total, [(n // 2, n - n // 2) for n in short], "mean")
    top, left = np.subtract(total.shape, shot.shape) // 2
    total = total[top : top + shot.shape[0], left : left + shot.shape[1]]
    return _overlay(shot, total), _overlay(shot, calibration.masks.sum(axis=0))


def _overlay(shot: Floats, total: Floats) -> Overlay:
    seen, sent = (grain / amplitude(grain) for grain in map(grain_of, (shot, total)))
    light = np.sqrt(np.clip(smooth(shot, 3) / (np.quantile(shot, 0.9) + 1e-30), 0, 1))
    both, first, second = (np.sum(light * x) for x in (seen * sent, seen**2, sent**2))
    image = np.clip(0.5 + 0.25 * np.stack([seen, sent, seen], -1), 0, 1) * (
        0.3 + 0.7 * light[..., None]
    )
    return Overlay(image.astype(np.float32), float(both / (np.sqrt(first * second) + 1e-30)))
