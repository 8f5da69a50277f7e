"""The layers that are the workspace's inputs."""

import math
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from cslsm._errors import InputError
from cslsm.plugin.display.layers import (
    CHANNEL,
    MICROSCOPE,
    ROLE,
    RUN,
    SET,
    SOURCE,
    VIEW,
    data_of,
    geometry_of,
    is_opaque,
    set_transform,
)
from cslsm.plugin.display.spacing import adopt_file, sizing, spacing_of, was_sized
from cslsm.plugin.display.stacks import channel_layers, value_range
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.plugin.workspace.state.inputs import ROLES
from cslsm.plugin.workspace.state.selection import InputStack
from cslsm.plugin.workspace.tasks.simulation import SIMULATE
from cslsm.plugin.workspace.workspace import Workspace

_HINTS = {"truth": ("truth", "orig"), "masks": ("mask",), "shots": ("shot", "meas")}
_READ_AT_ONCE = 64e6  # bytes; a larger stack stays on disk


class InputLayers:
    """Picks layers for the shots, masks and truth, and for the "volume" to simulate from.

    A new layer is picked if it was opened for a role, or if its name gives one that is unfilled.
    """

    def __init__(self, viewer: ViewerModel, workspace: Workspace) -> None:
        self._viewer = viewer
        self._workspace = workspace
        self.layers: dict[str, Image | None] = dict.fromkeys([*ROLES, "volume"])
        self._revisions: Counter[object] = Counter()
        self._truths: dict[object, Image | None] = {}
        """The ground truth that was picked with each layer of shots, by its id."""
        self._sizing = False
        workspace.inputs.updated.connect(self._inputs_updated)
        viewer.layers.events.inserted.connect(self._inserted)
        viewer.layers.events.removed.connect(self._removed)
        viewer.layers.events.renamed.connect(self._update_inputs)
        viewer.dims.events.point.connect(self._follow_slider)
        for layer in self.choices:
            self._offer(layer)

    @property
    def choices(self) -> list[Image]:
        return [x for x in self._viewer.layers if isinstance(x, Image) and VIEW not in x.metadata]

    def pick(self, role: str, layer: Image | None) -> None:
        if layer is self.layers[role]:
            return
        if layer is not None and role != "volume" and self._reopen_channels(role, layer):
            return
        if layer is not None and RUN not in layer.metadata:
            adopt_file(layer)
        before = self.layers[role]
        self.layers[role] = layer
        if role == "shots":
            self._pick_companions(before, layer)
        elif role == "masks" and layer is not None and layer.dtype == np.uint8 and not layer.rgb:
            layer.contrast_limits = value_range(data_of(layer))
        self._update_inputs()
        self._follow_slider()

    def open(self, role: str, path: str) -> None:
        """Read a stack into a new layer, or one for each of its channels, and pick it."""
        from cslsm.io.stacks import read_channels

        stacks = read_channels(path)
        added = []
        for stack, (data, keywords, _) in zip(stacks.values(), channel_layers(stacks), strict=True):
            keywords["metadata"][ROLE] = role
            if data.nbytes < _READ_AT_ONCE:
                data = np.asarray(stack)
                keywords["metadata"][SOURCE] = stack.holding(data)
            layer = Image(data, **keywords)
            # napari warns of mixed units as soon as a layer is added, so they are matched before.
            shots = self.layers["shots"]
            if role == "shots" and shots is None:
                for other in (self.layers["masks"], self.layers["truth"]):
                    _copy_sizes(_of_slices(layer, self.layers["masks"]), other)
            elif role in ("masks", "truth") and shots is not None:
                masks = layer if role == "masks" else self.layers["masks"]
                _copy_sizes(_of_slices(shots, masks), layer)
            added.append(layer)
        for layer in filter(is_opaque, self._viewer.layers if len(added) > 1 else ()):
            layer.visible = False  # or it would be blended with the channels
        for layer in reversed(added):  # the first is picked, once the others are there
            self._viewer.layers.append(layer)

    def size_masks(self, geometry: Geometry) -> None:
        """Give masks without units a voxel size, since napari objects to a mixture."""
        _copy_sizes(geometry, self.layers["masks"])

    def set_time(self, time: int) -> None:
        """Work on a time point, and move the slider there."""
        self._workspace.inputs.set_time(time)
        if timed := self._timed():
            layer, first = timed
            self._viewer.dims.set_point(-4, layer.data_to_world((time - first, 0, 0, 0))[0])

    def _timed(self) -> tuple[Image, int] | None:
        """Return a layer whose first axis counts these shots' volumes, and its first time point."""
        shots = self.layers["shots"]
        selection = self._workspace.inputs.selection
        if shots is None or selection is None or self._viewer.dims.ndim < 4:
            return None
        for layer in reversed(self._viewer.layers):
            run = layer.metadata.get(RUN)
            if run and run.is_recording and run.extent.origin == selection.shots.origin:
                if not run.average:
                    return layer, run.extent.time or 0
                if layer.visible:  # the slider now shows phases
                    return None
        is_movie = shots.ndim == 4 and shots.data.shape[0] == selection.timeline.count
        return (shots, 0) if is_movie else None

    def _follow_slider(self) -> None:
        if timed := self._timed():
            layer, first = timed
            time = first + round(layer.world_to_data(self._viewer.dims.point[-4:])[0])
            if 0 <= time < self._workspace.recording.count:
                self._workspace.inputs.set_time(time)

    def _reopen_channels(self, role: str, layer: Image) -> bool:
        """Another reader leaves a file's channels in one layer, where they would pass for time."""
        from cslsm.io.stacks import read_channels

        path = layer.source.path
        if not path or layer.ndim < 4 or layer.metadata.keys() & {SOURCE, RUN}:
            return False
        try:
            with warnings.catch_warnings(action="ignore"):
                first, *others = read_channels(path).values()
        except InputError:
            return False
        if not others or layer.ndim <= first.ndim:
            return False
        opened = (
            x for x in self.choices if getattr(x.metadata.get(SOURCE), "source", "") == first.source
        )
        if (channel := next(opened, None)) is None:
            self.open(role, path)
        else:
            self.pick(role, channel)
        self._workspace.jobs.show_message(
            f"{layer.name} has channels, which are now separate layers."
        )
        return True

    def _pick_companions(self, before: Image | None, shots: Image | None) -> None:
        """A ground truth suits only its own shots. Simulated shots bring their masks too."""
        truth = self.layers["truth"]
        if before is not None:
            self._truths[before.unique_id] = truth
            truth = None
        if shots is not None:
            truth = self._truths.get(shots.unique_id, truth)
        self.layers["truth"] = truth if truth in self.choices else None
        if shots is not None and (together := shots.metadata.get(SET)):
            for layer in self.choices:
                if layer.metadata.get(SET) == together and layer.metadata[ROLE] != "shots":
                    self.layers[layer.metadata[ROLE]] = layer

    def _inserted(self, event: Any) -> None:
        if event.value in self.choices:
            self._offer(event.value)

    def _offer(self, layer: Image) -> None:
        layer.events.data.connect(self._data_changed)
        for event in (layer.events.scale, layer.events.translate, layer.events.units):
            event.connect(self._moved)
        if RUN in layer.metadata:
            return
        channel = layer.metadata.get(CHANNEL)
        given = layer.metadata.get(ROLE)
        if channel and channel.number:
            self._update_inputs()
            return
        role = given or _role_by_name(channel.file if channel else layer.name)
        # A simulation's truth is trimmed, so the volume that it came from stays picked.
        is_simulated = self._workspace.jobs.doing(SIMULATE)
        if role == "truth" and not is_simulated and (given or self.layers["volume"] is None):
            self.pick("volume", layer)
        is_wanted = role is not None and (given or self.layers[role] is None)
        if role and is_wanted and (SET not in layer.metadata or role == "shots"):
            self.pick(role, layer)

    def _removed(self, event: Any) -> None:
        if event.value in self.layers.values() or CHANNEL in event.value.metadata:
            if (shots := self.layers["shots"]) is event.value:
                self._pick_companions(shots, None)
            self._workspace.jobs.forget(event.value.unique_id)
            self.layers = {k: None if v is event.value else v for k, v in self.layers.items()}
            self._update_inputs()

    def _data_changed(self, event: Any) -> None:
        self._revisions[event.source.unique_id] += 1
        self._moved(event)

    def _moved(self, event: Any) -> None:
        is_input = event.source in self.layers.values() or CHANNEL in event.source.metadata
        if is_input and not self._sizing:
            self._update_inputs()

    def _update_inputs(self) -> None:
        inputs = {role: self._input(layer) for role, layer in self.layers.items()}
        inputs["masks"] = self._input(self.layers["masks"], self.layers["shots"])
        self._workspace.simulation.pick(inputs.pop("volume"))
        self._workspace.inputs.pick(**inputs)

    def _input(self, layer: Image | None, shots: Image | None = None) -> InputStack | None:
        """Return a layer as an input. Of masks, only the channels of the `shots` are taken."""
        if layer is None:
            return None
        channels = self._channels(layer)
        if shots is not None and CHANNEL in shots.metadata and CHANNEL in layer.metadata:
            channels = _belonging(channels, self._channels(shots)) or channels
            layer = layer if layer in channels else channels[0]
        if len(channels) == 1:
            return self._stack(layer, layer.name)
        group, file, *_ = layer.metadata[CHANNEL]
        named = (x.metadata[CHANNEL] for x in self.choices if CHANNEL in x.metadata)
        if any(each.file == file and each.group != group for each in named):
            file = f"{Path(layer.metadata[SOURCE].source).parent.name}/{file}"
        stacks = [replace(self._stack(x, file), channel=x.metadata[CHANNEL].name) for x in channels]
        return replace(stacks[channels.index(layer)], channels=tuple(stacks))

    def _stack(self, layer: Image, name: str) -> InputStack:
        key = layer.unique_id
        microscope = layer.metadata.get(MICROSCOPE)
        stack = InputStack(
            key, data_of(layer), geometry_of(layer), self._revisions[key], microscope
        )
        return replace(stack, name=name, spacing=spacing_of(layer))

    def _channels(self, layer: Image) -> list[Image]:
        """Return the layers of the file that `layer` is a channel of, in order, or it alone."""
        if (own := layer.metadata.get(CHANNEL)) is None:
            return [layer]
        others = (x for x in self.choices if x.metadata.get(CHANNEL, [None])[0] == own.group)
        # A copy of a layer has its metadata too, and the older one counts.
        by_number = {x.metadata[CHANNEL].number: x for x in [*reversed(list(others)), layer]}
        return [by_number[number] for number in sorted(by_number)]

    def _inputs_updated(self) -> None:
        """The layers must agree on sizes and units, or a rectangle drawn on them would mislead."""
        selection = self._workspace.inputs.selection
        if selection is None or self._sizing:
            return
        whole = selection.whole
        microscope = selection.timeline.microscope
        is_typed = bool(microscope.voxel_size or microscope.depth_range)
        self._sizing = True
        try:
            for role in ROLES:
                sized = whole.stretched(selection.timeline.ratio if role == "shots" else 1)
                layer = self.layers[role]
                for channel in () if layer is None else self._channels(layer):
                    _copy_sizes(sized, channel, force=is_typed or role == "shots")
            shots = self.layers["shots"]
            if shots is not None and geometry_of(shots) != selection.shots.geometry:
                self._update_inputs()
        finally:
            self._sizing = False


def _belonging(masks: list[Image], shots: list[Image]) -> list[Image]:
    """Return the masks of each channel of the shots, by name or else by number, if all have any."""
    for key in ("name", "number"):
        found = {getattr(layer.metadata[CHANNEL], key): layer for layer in masks}
        wanted = [getattr(layer.metadata[CHANNEL], key) for layer in shots]
        if set(wanted) <= found.keys():
            return [found[each] for each in wanted]
    return []


def _role_by_name(name: str) -> str | None:
    """Return the one role that a name hints at. Of "file.mat:meas", only "meas" counts."""
    name = name.lower().rpartition(":")[2]
    roles = [role for role, hints in _HINTS.items() if any(hint in name for hint in hints)]
    return roles[0] if len(roles) == 1 else None


def _copy_sizes(geometry: Geometry, layer: Image | None, force: bool = False) -> None:
    """Give a layer a voxel size and a rate, if it has no units of its own or if `force` is set."""
    if layer is None:
        return
    own = geometry_of(layer)
    follows = force or was_sized(layer) or (geometry.voxel_size and not own.has_units)
    if not follows:
        geometry = replace(own, time_axis=geometry.time_axis)
    keywords = geometry.keywords(time=layer.ndim == 4 and bool(geometry.rate))
    with sizing(layer):
        set_transform(layer, keywords, "scale", "units")


def _of_slices(shots: Image, masks: Image | None) -> Geometry:
    """Return the geometry of the volume. Without masks, it is not known yet."""
    if masks is None:
        return Geometry()
    return geometry_of(shots).stretched(1 / math.prod(data_of(masks).shape[:-2]))
