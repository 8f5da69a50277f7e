"""Opening the shots and masks that a command was given."""

from collections.abc import Container

import numpy as np

from cslsm._errors import by
from cslsm._findings import notes_in, warnings_in
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.spacing import Spacing, with_spacing
from cslsm.calibration.acquisition import Acquisition
from cslsm.cli.terminal import warn
from cslsm.io.stacks import Stack, read_channels, read_stack
from cslsm.solver.resolve import NO_NEIGHBOURS
from cslsm.solver.settings import Settings
from cslsm.solver.truth import Truth
from cslsm.timelapse.channels import Channel, all_findings, calibrate_channels
from cslsm.timelapse.layout import with_time_axis


def open_channels(
    stacks: dict[str, Stack],
    masks: str,
    settings: Settings,
    as_recording: bool = False,
    unsaid: Container[str] = (),
) -> list[Channel]:
    """Calibrate every channel of the shots, and say what was understood.

    The notes with the codes in `unsaid` are left to the caller.
    """
    first = next(iter(stacks.values()))
    if as_recording:
        settings = with_time_axis(settings, first.shape)
    mask_stacks = {"": read_stack(masks)} if "" in stacks else read_channels(masks)
    channels = calibrate_channels(stacks, mask_stacks, settings)
    timeline = channels[0].acquisition.timeline
    of_channels = "" if "" in stacks else f", in {', '.join(stacks)}"
    print(timeline.describe() + of_channels)
    own = with_spacing(Settings(), Spacing.of(first), timeline.ratio).voxel_size
    if own and settings.voxel_size and not np.allclose(own, settings.voxel_size, rtol=0.01):
        given = by(f"{size:.3g}" for size in settings.voxel_size)
        found = by(f"{size:.3g}" for size in own)
        print(f"The voxels are {given} µm as set, not {found} µm as in the shots' file.")
    findings = all_findings(channels)
    for note in notes_in(each for each in findings if each.code not in unsaid):
        print(note)
    warn(warnings_in(findings))
    if settings.temporal and timeline.count == 1:
        warn([NO_NEIGHBOURS])
        return [each._replace(settings=each.settings.replace(temporal=0)) for each in channels]
    return channels


def open_inputs(shots: str, masks: str, settings: Settings) -> Channel:
    """Calibrate the shots of a command that works on one channel. If they have more, ask which."""
    return open_channels({"": read_stack(shots)}, masks, settings)[0]


def one_volume(
    acquisition: Acquisition, time: int, truth: str | None, temporal: int = 0
) -> tuple[Measurement, Truth | None]:
    """Return the measurement of one time point, and its truth if a file is given."""
    measurement = acquisition.measurement(time, temporal)
    if truth is None:
        return measurement, None
    stack = read_stack(truth)
    has_time_point = stack.ndim == 4 and time < len(stack)
    return measurement, Truth.of(stack[time] if has_time_point else stack, measurement)
