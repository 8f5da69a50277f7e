"""Shots with their calibration, from which the measurement of any volume is read."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cslsm._arrays import as_array
from cslsm._errors import InputError
from cslsm._types import Checkpoint, Floats, no_checkpoint
from cslsm.acquisition.binning import BinnedModel
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.model import ForwardModel
from cslsm.acquisition.slice_timing import NO_NEIGHBOURS
from cslsm.acquisition.timing import Timeline
from cslsm.calibration.correction import Calibration
from cslsm.calibration.frames import read_frames
from cslsm.calibration.pipeline import calibrate

_MARGIN = 16  # voxels that are solved round a crop; see `python benchmarks/storage.py crop`
_GRID = 8  # voxels. The networks pool neighbours, and must find the same groups in a crop.


@dataclass(frozen=True)
class Acquisition:
    """Shots of one volume or many, with their calibration. Shots are read only when needed."""

    shots: Any
    """An array of any kind: (Y, X), (N, Y, X) or (T, N, Y, X)."""
    timeline: Timeline
    """How the shots divide into volumes, with what `auto` estimated."""
    calibration: Calibration

    @classmethod
    def of(
        cls, shots: Any, masks: Any, microscope: Microscope, checkpoint: Checkpoint = no_checkpoint
    ) -> "Acquisition":
        """Check and calibrate the data, in bounded memory."""
        shots = as_array(shots, "shots")
        masks = as_array(masks, "masks")
        found = cls(shots, *calibrate(shots, masks, microscope, checkpoint))
        if microscope.slice_timing and found.timeline.count == 1:
            findings = *found.calibration.conditions.findings, NO_NEIGHBOURS
            return found.with_conditions(findings=findings)
        return found

    def with_conditions(self, **changes: Any) -> "Acquisition":
        """Return the same data, with some fields of its `Conditions` changed."""
        conditions = replace(self.calibration.conditions, **changes)
        return replace(self, calibration=replace(self.calibration, conditions=conditions))

    def only_volume(self) -> Measurement:
        """Return the measurement of data that holds exactly one volume."""
        if self.timeline.count > 1:
            raise InputError(
                f"The shots are a recording ({self.timeline.describe()}), and this takes one "
                "volume, (N, Y, X). Pick a time point, or use `reconstruct_recording`."
            )
        return self.measurement()

    def raw(self, time: int | range) -> Floats:
        """Read the shots that saw a volume, or some consecutive ones."""
        times = time if isinstance(time, range) else range(time, time + 1)
        return read_frames(self.shots, self.timeline.frames(self.timeline.shots_of(times)))

    def measurement(self, time: int = 0, temporal: int = 0) -> Measurement:
        """Return the measurement of volume `time`, with up to `temporal` others on each side."""
        if not 0 <= time < self.timeline.count:
            raise InputError(
                f"The time point must be from 0 to {self.timeline.count - 1}, not {time}."
            )
        others = (other for other in self.timeline.around(time, temporal) if other != time)
        neighbours = {other - time: self.measurement(other) for other in others}
        alone = measure(self.raw(time), time, self.timeline, self.calibration)
        return replace(alone, neighbours=neighbours)


def measure(raw: Floats, time: int, timeline: Timeline, calibration: Calibration) -> Measurement:
    """Return the measurement of volume `time`, from `raw` shots that begin with its window.

    If they go on beyond the window, the later slices are solved with it.
    """
    window, positions = timeline.window(time)
    ratio = timeline.ratio
    binning = timeline.microscope.binning
    frames = timeline.frames(range(window.start, window.start + len(raw)))
    shots, valid = calibration.correct(raw, frames)
    masks, delay = timeline.rows.exposed(calibration.masks)
    # The latest row of the whole frame counts, so that a crop has the same slices.
    slices = window.start * ratio + np.arange(len(raw) * ratio + math.ceil(delay.max()))
    order = timeline.rows.mask_order(slices, ratio)

    kept_rows, kept_columns = timeline.voxel_box(raw.shape)
    rows, columns = solved_box(timeline, raw.shape)
    y, x = (slice(binning * side.start, binning * side.stop) for side in (rows, columns))
    masks = np.ascontiguousarray(masks[:, y, x])
    valid = np.ascontiguousarray(valid[:, y, x])
    model = BinnedModel if binning > 1 else ForwardModel
    return Measurement(
        shots=np.ascontiguousarray(shots[:, y, x]),
        model=model(masks, order, delay[y], valid),
        positions=positions,
        flybacks=timeline.flybacks(slices),
        conditions=calibration.conditions,
        own=timeline.own_slices(time),
        slice_times=timeline.slice_times(time),
        margins=(
            (kept_rows.start - rows.start, rows.stop - kept_rows.stop),
            (kept_columns.start - columns.start, columns.stop - kept_columns.stop),
        ),
    )


def solved_box(timeline: Timeline, frame: tuple[int, ...]) -> tuple[range, range]:
    """Return the rows and the columns of voxels that are solved: the crop and its margins."""

    def widened(side: range, pixels: int) -> range:
        first = (side.start - _MARGIN) // _GRID * _GRID
        return range(max(first, 0), min(side.stop + _MARGIN, pixels // timeline.microscope.binning))

    rows, columns = timeline.voxel_box(frame)
    return widened(rows, frame[-2]), widened(columns, frame[-1])


def measure_volume(shots: Any, masks: Any, microscope: Microscope) -> Measurement:
    """Return the measurement of data that holds exactly one volume."""
    return Acquisition.of(shots, masks, microscope).only_volume()
