"""Shots with several channels. Each is calibrated and solved alone, on one shared timing."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cslsm._arrays import as_array
from cslsm._errors import AcquisitionWarning, InputError, by
from cslsm._findings import Finding, warnings_in
from cslsm._types import Checkpoint, no_checkpoint
from cslsm.acquisition.microscope import GAPS, SCAN
from cslsm.calibration.acquisition import Acquisition
from cslsm.io.stacks import MOST_CHANNELS, default_channel_names, read_channels
from cslsm.solver.api import with_sizes
from cslsm.solver.resolve import check_weights
from cslsm.solver.settings import Settings
from cslsm.timelapse.layout import with_time_axis


class Channel(NamedTuple):
    """One channel of the shots, calibrated."""

    name: str
    """Empty if the shots have no channels."""
    acquisition: Acquisition
    masks: Any
    settings: Settings
    """The settings, with what `auto` found, and the voxel size and rate of the shots' file."""

    def named(self, text: str) -> str:
        """Return a message with the name of this channel in front."""
        return f"{self.name}: {text}" if self.name else text

    @property
    def findings(self) -> list[Finding]:
        """What calibration found in it, with its name."""
        found = self.acquisition.calibration.conditions.findings
        return [each.of_channel(self.name) for each in found]

    def objections(self, settings: Settings) -> list[Finding]:
        """Return what speaks against running these `settings` on it."""
        of_scale = self.acquisition.calibration.check_scale(settings.scale)
        of_weights = check_weights(settings, self.acquisition.timeline.ratio)
        return [*(each.of_channel(self.name) for each in of_scale), *of_weights]


def as_channels(data: Any, role: str) -> dict[str, Any]:
    """Return the channels of a path, of a mapping, or of an array that may be (T, C, N, Y, X)."""
    if isinstance(data, str | os.PathLike):
        return read_channels(data)
    if isinstance(data, Mapping):
        names = [str(name).strip() for name in data]
        if not names or len(set(filter(None, names))) < len(names):
            raise InputError(f"The channels of the {role} need names, and each a different one.")
        return {name: as_array(v, role) for name, v in zip(names, data.values(), strict=True)}
    data = as_array(data, role)
    if len(data.shape) != 5 or not 1 < data.shape[1] <= MOST_CHANNELS or max(data.shape[:3:2]) == 1:
        return {"": data}
    return {name: data[:, n] for n, name in enumerate(default_channel_names(data.shape[1]))}


def paired(channels: Mapping[str, Any], others: Mapping[str, Any], role: str) -> list[Any]:
    """Return one of the `others` for each of the `channels`: by name, in order, or the only one."""
    if len(others) == 1:
        return [*others.values()] * len(channels)
    if len(others) != len(channels):
        raise InputError(
            f"The {role} have {len(others)} channels, and the shots {len(channels)}. Name one, as "
            "in FILE:channel=0, or use :channel=all if they are really frames."
        )
    is_alike = others.keys() == channels.keys()
    return [others[name] for name in channels] if is_alike else [*others.values()]


def calibrate_channels(
    shots: Mapping[str, Any],
    masks: Mapping[str, Any],
    settings: Settings,
    checkpoint: Checkpoint = no_checkpoint,
) -> list[Channel]:
    """Calibrate each channel. The first that shows the scan gives its timing to all."""
    if len(shapes := {tuple(data.shape) for data in shots.values()}) > 1:
        raise InputError(f"The channels differ in shape: {' and '.join(map(by, sorted(shapes)))}.")
    data = dict(
        zip(shots, zip(shots.values(), paired(shots, masks, "masks"), strict=True), strict=True)
    )
    tried: dict[str, Acquisition] = {}
    for name in data:
        tried[name] = Acquisition.of(*data[name], settings, checkpoint)
        if _timing_error(tried[name]) < float("inf") or not settings.auto:
            break
    leader = min(tried, key=lambda name: (_timing_error(tried[name]), -tried[name].timeline.count))
    channels = []
    for name, (own, own_masks) in data.items():
        found = tried[leader]
        if name != leader:
            found = _following(found, own, own_masks, settings, checkpoint)
        found, filled = with_sizes(found, settings)
        channels.append(Channel(name, found, own_masks, filled))
    return channels


def calibrated_recording(shots: Any, masks: Any, settings: Settings) -> list[Channel]:
    """Calibrate the arguments of a public function, and warn its caller of any faults."""
    shots = as_channels(shots, "shots")
    settings = with_time_axis(settings, next(iter(shots.values())).shape)
    channels = calibrate_channels(shots, as_channels(masks, "masks"), settings)
    for message in warnings_in(all_findings(channels)):
        warnings.warn(message, AcquisitionWarning, stacklevel=3)
    return channels


def all_findings(channels: Sequence[Channel], settings: Settings | None = None) -> list[Finding]:
    """Return the findings of all channels, with the objections to `settings`, or to their own."""
    return [
        finding
        for channel in channels
        for finding in (*channel.findings, *channel.objections(settings or channel.settings))
    ]


def shared_settings(channels: Sequence[Settings]) -> Settings:
    """Return what the channels' settings have in common. A rerun finds the rest for each."""
    first = channels[0]
    same = {
        name: getattr(first, name)
        for name in first.model_fields_set
        if all(getattr(each, name) == getattr(first, name) for each in channels)
    }
    same["estimated"] = tuple(sorted({name for each in channels for name in each.estimated}))
    return first if len(channels) == 1 else Settings(**same)


def _timing_error(acquisition: Acquisition) -> float:
    scan = acquisition.calibration.scan
    return scan.error if scan else float("inf")


def _following(
    leader: Acquisition, shots: Any, masks: Any, settings: Settings, checkpoint: Checkpoint
) -> Acquisition:
    """Calibrate a channel under the scan and the lost frames of the `leader`."""
    timing = {name: getattr(leader.timeline.microscope, name) for name in SCAN}
    # Gaps stay open, so that a channel that shows others is refused.
    fixed = {name: value for name, value in timing.items() if value or name not in GAPS}
    found = Acquisition.of(shots, masks, settings.replace(**fixed), checkpoint)
    own = found.timeline.microscope
    if differing := [name for name in SCAN if getattr(own, name) != timing[name]]:
        raise InputError(
            f"The channels do not share one timing: they differ in {', '.join(differing)}. Give "
            "that, or reconstruct them one at a time, as in FILE:channel=0."
        )
    estimates = leader.calibration.conditions.estimates
    shared = {name: value for name, value in estimates.items() if name in SCAN}
    return found.with_conditions(estimates=found.calibration.conditions.estimates | shared)
