"""From raw shots to the measurement of one volume, ready for the solver."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cslsm._arrays import as_array, as_stack, load
from cslsm._errors import InputError, by
from cslsm._types import Floats, Shape
from cslsm.acquisition.calibration import Calibration, calibrate
from cslsm.acquisition.diagnosis import check_shutter
from cslsm.acquisition.layout import Region, lay_out
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.model import ForwardModel
from cslsm.acquisition.scan import Positions, Timeline, mask_order, resample, row_delays

_CALIBRATION_VOLUMES = 4


@dataclass(frozen=True)
class Measurement:
    """Corrected shots, the model that explains them, and where the volume lies in its slices."""

    shots: Floats
    model: ForwardModel
    positions: Positions
    flybacks: NDArray[np.int64]
    """Slices that do not lie next to the one before, and are not coupled to it."""
    calibration: Calibration

    @property
    def shape(self) -> Shape:
        """The shape of the finished volume."""
        return len(self.positions), *self.model.shape[1:]

    def arrange(self, slices: Floats) -> Floats:
        """Turn the solver's slices, which are in the order of time, into a new, finished volume."""
        return resample(slices, self.positions, average=True)

    def disarrange(self, volume: Floats) -> Floats:
        """Return new slices in the order of time: as nearly as can be, the inverse of `arrange`."""
        order = np.argsort(self.positions)
        return resample(
            volume, np.interp(np.arange(self.model.shape[0]), self.positions[order], order)
        )

    def crop(self, region: Region) -> "Measurement":
        """Return the measurement of `volume[region]`, with only the shots that saw it."""
        model, ratio = self.model, len(self.model.masks)
        positions, delay = self.positions[region.z], model.delay[region.y]
        if 0 in model.masks[:, region.y, region.x].shape or not len(positions):
            raise InputError(f"The preview region lies outside the volume, {by(self.shape)}.")
        last = len(self.shots) - 1
        first, final = (
            min(max(math.floor(at / ratio + 1e-6), 0), last)
            for at in (positions.min() - delay.max(), np.ceil(positions.max() - 1e-6))
        )
        block = slice(first, final + 1), region.y, region.x
        cropped = ForwardModel(
            masks=model.masks[:, region.y, region.x].copy(),
            order=model.order[first * ratio : (final + 1) * ratio + delay.max()],
            delay=delay,
            valid=model.valid[block].copy(),
        )
        flybacks = self.flybacks - first * ratio
        flybacks = flybacks[(flybacks > 0) & (flybacks < len(cropped.order))]
        shots = self.shots[block].copy()
        return Measurement(shots, cropped, positions - first * ratio, flybacks, self.calibration)


@dataclass(frozen=True)
class Acquisition:
    """Shots of one volume or many, with their calibration. Shots are read only when needed."""

    shots: Any
    """An array of any kind: (Y, X), (N, Y, X) or (T, N, Y, X)."""
    timeline: Timeline
    calibration: Calibration

    @classmethod
    def of(cls, shots: Any, masks: Any, microscope: Microscope) -> "Acquisition":
        """Check and calibrate the data, on a few volumes spread over the recording."""
        shots, masks = as_array(shots, "shots"), as_array(masks, "masks")
        timeline = lay_out(shots.shape, masks.shape, microscope)
        times = np.unique(np.linspace(0, timeline.count - 1, _CALIBRATION_VOLUMES).astype(int))
        raws = [_read(shots, timeline.window(time)[0]) for time in times]
        calibration = calibrate(np.concatenate(raws), masks, microscope)
        middle = max(0, len(raws[0]) // 2 - 6)
        run = calibration.correct(raws[0][middle : middle + 12])[0]
        more = check_shutter(run, calibration.masks, microscope), timeline.warning()
        warnings = (*calibration.warnings, *filter(None, more))
        return cls(shots, timeline, replace(calibration, warnings=warnings))

    def raw(self, time: int) -> Floats:
        """Read the shots that saw volume `time`."""
        return _read(self.shots, self.timeline.window(time)[0])

    def measurement(self, time: int = 0) -> Measurement:
        """Return the measurement of volume `time`."""
        return measure(self.raw(time), time, self.timeline, self.calibration)


def measure(raw: Floats, time: int, timeline: Timeline, calibration: Calibration) -> Measurement:
    """Return the measurement of volume `time`, from the `raw` shots of its window."""
    (window, positions), ratio = timeline.window(time), timeline.ratio
    shots, valid = calibration.correct(raw)
    delay = row_delays(shots.shape[1], ratio, timeline.microscope)
    slices = np.arange(window.start * ratio, window.stop * ratio + delay.max())
    order = mask_order(slices, ratio, timeline.microscope)
    model = ForwardModel(calibration.masks, order, delay, valid)
    return Measurement(shots, model, positions, timeline.flybacks(slices), calibration)


def measure_volume(shots: Any, masks: Any, microscope: Microscope) -> Measurement:
    """Return the measurement of data that holds exactly one volume."""
    acquisition = Acquisition.of(shots, masks, microscope)
    if acquisition.timeline.count > 1:
        raise InputError(
            f"The shots are a recording ({acquisition.timeline.describe()}), and this takes one "
            "volume, (N, Y, X). Pick a time point, or use `reconstruct_recording`."
        )
    return acquisition.measurement()


def _read(shots: Any, window: range) -> Floats:
    """Read some shots, counted through the whole stack, whatever its leading axes."""
    *leading, rows, columns = shots.shape
    if len(leading) == 1:
        return as_stack(shots[window.start : window.stop], "shots")
    frames = [load(shots[np.unravel_index(shot, leading)] if leading else shots) for shot in window]
    return as_stack(np.reshape(frames, (-1, rows, columns)), "shots")
