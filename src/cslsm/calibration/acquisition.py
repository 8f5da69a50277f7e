"""Shots with their calibration, from which the measurement of any volume is read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cslsm._arrays import as_array, as_stack, load
from cslsm._errors import InputError
from cslsm._types import Floats
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.model import ForwardModel
from cslsm.acquisition.timing import Timeline, mask_order, row_delays, timeline_for
from cslsm.calibration.correction import Calibration
from cslsm.calibration.pipeline import calibrate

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
        timeline = timeline_for(shots.shape, masks.shape, microscope)
        times = np.unique(np.linspace(0, timeline.count - 1, _CALIBRATION_VOLUMES).astype(int))
        raws = [_read(shots, timeline.window(time)[0]) for time in times]
        calibration = calibrate(raws, masks, microscope, timeline.window(0)[0].start)
        warnings = tuple(filter(None, (*calibration.warnings, timeline.warning())))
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

    def measurement(self, time: int = 0, temporal: int = 0) -> Measurement:
        """Return the measurement of volume `time`, with up to `temporal` others on each side."""
        if not 0 <= time < self.timeline.count:
            raise InputError(
                f"The time point must be from 0 to {self.timeline.count - 1}, not {time}."
            )
        near = {
            n - time: self.measurement(n) for n in self.timeline.around(time, temporal) if n != time
        }
        return replace(
            measure(self.raw(time), time, self.timeline, self.calibration), neighbours=near
        )


def measure(raw: Floats, time: int, timeline: Timeline, calibration: Calibration) -> Measurement:
    """Return the measurement of volume `time`, from the `raw` shots of its window."""
    (window, positions), ratio = timeline.window(time), timeline.ratio
    shots, valid = calibration.correct(raw)
    delay = row_delays(shots.shape[1], ratio, timeline.microscope)
    slices = np.arange(window.start * ratio, window.stop * ratio + delay.max())
    order = mask_order(slices, ratio, timeline.microscope)
    model = ForwardModel(calibration.masks, order, delay, valid)
    flybacks = timeline.flybacks(slices)
    return Measurement(shots, model, positions, flybacks, calibration.conditions)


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
