"""Opening the shots and masks that a command was given."""

from typing import NamedTuple

import numpy as np

from cslsm._arrays import stack_shape
from cslsm._errors import by
from cslsm.acquisition.measurement import Measurement
from cslsm.calibration.acquisition import Acquisition
from cslsm.cli.terminal import warn
from cslsm.io.stacks import Stack, read_stack
from cslsm.solver.api import acquire
from cslsm.solver.resolve import NO_NEIGHBOURS, weights_warnings
from cslsm.solver.settings import Settings, with_spacing, with_time_axis
from cslsm.solver.truth import Truth


class OpenedData(NamedTuple):
    acquisition: Acquisition
    masks: Stack
    settings: Settings
    """With the voxel size and rate of the shots' file."""


def open_inputs(
    shots: str, masks: str, settings: Settings, as_recording: bool = False
) -> OpenedData:
    """Read and calibrate the data, and say what was understood."""
    shot_stack, mask_stack = read_stack(shots), read_stack(masks)
    if as_recording:
        settings = with_time_axis(settings, shot_stack.shape)
    acquisition = acquire(shot_stack, mask_stack, settings)
    settings = settings.with_estimates(**acquisition.calibration.conditions.estimates)
    print(acquisition.timeline.describe(), *acquisition.calibration.findings, sep="\n")
    if shot_stack.pixel_size and not (shot_stack.z_step or settings.voxel_size):
        warn(["The shots' file has no z step, so voxels are saved as cubes (--voxel-size)."])
    warn(acquisition.calibration.warnings)
    ratio = stack_shape(mask_stack.shape, "masks")[0]
    own = with_spacing(Settings(), shot_stack, ratio).voxel_size
    if own and settings.voxel_size and not np.allclose(own, settings.voxel_size, rtol=0.01):
        given, found = (by(f"{size:.3g}" for size in v) for v in (settings.voxel_size, own))
        print(f"The voxels are {given} µm as set, not {found} µm as in the shots' file.")
    warn([acquisition.calibration.scale_warning(settings.scale)])
    settings = with_spacing(settings, shot_stack, ratio)
    if settings.temporal and acquisition.timeline.count == 1:
        warn([NO_NEIGHBOURS])
        settings = settings.replace(temporal=0)
    warn(weights_warnings(settings, ratio))
    return OpenedData(acquisition, mask_stack, settings)


def one_volume(
    acquisition: Acquisition, time: int, truth: str | None, temporal: int = 0
) -> tuple[Measurement, Truth | None]:
    """Return the measurement of one time point, and its truth if a file is given."""
    measurement = acquisition.measurement(time, temporal)
    if truth is None:
        return measurement, None
    stack = read_stack(truth)
    return measurement, Truth.of(
        stack[time] if stack.ndim == 4 and time < len(stack) else stack, measurement
    )
