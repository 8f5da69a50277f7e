"""Shots with their calibration, from which the measurement of any volume is read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cslsm._arrays import as_array, as_stack, load
from cslsm._errors import InputError
from cslsm._types import Floats
from cslsm.acquisition.layout import lay_out
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.model import ForwardModel
from cslsm.acquisition.scan import Timeline, mask_order, row_delays
from cslsm.calibration.diagnosis import check_shutter
from cslsm.calibration.learning import calibrate
from cslsm.calibration.record import Calibration

_CALIBRATION_VOLUMES = 4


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

    def only_volume(self) -> Measurement:
        """Return the measurement of data that holds exactly one volume."""
        if self.timeline.count > 1:
            raise InputError(
                f"The shots are a recording ({self.timeline.describe()}), and this takes one "
                "volume, (N, Y, X). Pick a time point, or use `reconstruct_recording`."
            )
        return self.measurement()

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
    flybacks = timeline.flybacks(slices)
    return Measurement(shots, model, positions, flybacks, calibration.scale, calibration.noisy)


def measure_volume(shots: Any, masks: Any, microscope: Microscope) -> Measurement:
    """Return the measurement of data that holds exactly one volume."""
    return Acquisition.of(shots, masks, microscope).only_volume()


def _read(shots: Any, window: range) -> Floats:
    """Read some shots, counted through the whole stack, whatever its leading axes."""
    *leading, rows, columns = shots.shape
    if len(leading) == 1:
        return as_stack(shots[window.start : window.stop], "shots")
    frames = [load(shots[np.unravel_index(shot, leading)] if leading else shots) for shot in window]
    return as_stack(np.reshape(frames, (-1, rows, columns)), "shots")
