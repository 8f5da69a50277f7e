"""The layers that are the workspace's inputs."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from cslsm.plugin.display.layers import (
    MICROSCOPE,
    ROLE,
    RUN,
    SET,
    VIEW,
    data_of,
    geometry_of,
    set_transform,
)
from cslsm.plugin.display.stacks import stack_layer, value_range
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.plugin.workspace.state.inputs import ROLES
from cslsm.plugin.workspace.state.selection import InputStack
from cslsm.plugin.workspace.tasks.simulation import SIMULATE
from cslsm.plugin.workspace.workspace import Workspace

_HINTS = {"truth": ("truth", "orig"), "masks": ("mask",), "shots": ("shot", "meas")}
_READ_AT_ONCE = 64e6  # bytes; a larger stack stays on disk


class InputLayers:
    """Picks layers for the shots, masks and truth, and for the "volume" to simulate from.

    A new layer is picked automatically if its name gives its role.
    """

    def __init__(self, viewer: ViewerModel, workspace: Workspace) -> None:
        self._viewer, self._workspace = viewer, workspace
        self.layers: dict[str, Image | None] = dict.fromkeys([*ROLES, "volume"])
        self._revisions: Counter[object] = Counter()
        self._sizing = False
        workspace.inputs.updated.connect(self._inputs_updated)
        viewer.layers.events.inserted.connect(self._inserted)
        viewer.layers.events.removed.connect(self._removed)
        viewer.dims.events.point.connect(self._follow_slider)
        for layer in self.choices:
            self._offer(layer)

    @property
    def choices(self) -> list[Image]:
        return [x for x in self._viewer.layers if isinstance(x, Image) and VIEW not in x.metadata]

    def pick(self, role: str, layer: Image | None) -> None:
        if layer is self.layers[role]:
            return
        self.layers[role] = layer
        if role == "shots" and layer is not None:
            self._pick_companions(layer.metadata.get(SET))
        elif role == "masks" and layer is not None and layer.dtype == np.uint8 and not layer.rgb:
            layer.contrast_limits = value_range(data_of(layer))
        self._update_inputs()
        self._follow_slider()

    def open(self, role: str, path: str) -> None:
        """Read a stack into a new layer, and pick it."""
        from cslsm.io.stacks import read_stack

        stack = read_stack(path)
        data, keywords, _ = stack_layer(stack)
        keywords["metadata"][ROLE] = role
        layer = Image(np.asarray(stack) if data.nbytes < _READ_AT_ONCE else data, **keywords)
        # napari warns of mixed units as soon as a layer is added, so they are made alike before.
        shots = self.layers["shots"]
        if role == "shots" and shots is None:
            for other in (self.layers["masks"], self.layers["truth"]):
                _copy_sizes(_of_slices(layer, self.layers["masks"]), other)
        elif role in ("masks", "truth") and shots is not None:
            masks = layer if role == "masks" else self.layers["masks"]
            _copy_sizes(_of_slices(shots, masks), layer)
        self._viewer.layers.append(layer)

    def set_time(self, time: int) -> None:
        """Work on a time point, and move the slider there."""
        self._workspace.inputs.set_time(time)
        if (movie := self._movie) is not None:
            self._viewer.dims.set_point(-4, movie.data_to_world((time, 0, 0, 0))[0])

    @property
    def _movie(self) -> Image | None:
        """The shots, if the first axis of their layer counts the volumes."""
        shots, count = self.layers["shots"], self._workspace.recording.count
        is_movie = shots is not None and shots.ndim == 4 and shots.data.shape[0] == count
        return shots if is_movie and self._viewer.dims.ndim >= 4 else None

    def _follow_slider(self) -> None:
        if (movie := self._movie) is not None:
            time = round(movie.world_to_data(self._viewer.dims.point[-4:])[0])
            if 0 <= time < movie.data.shape[0]:
                self._workspace.inputs.set_time(time)

    def _pick_companions(self, together: object) -> None:
        """Simulated shots bring their masks and truth, and that truth suits no other shots."""
        if (truth := self.layers["truth"]) is not None and (together or SET in truth.metadata):
            self.layers["truth"] = None
        for layer in self.choices:
            if together and layer.metadata.get(SET) == together and layer.metadata[ROLE] != "shots":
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
        role = layer.metadata.get(ROLE) or _role_by_name(layer.name)
        # A simulation's truth is trimmed, so the volume that it came from stays picked.
        is_simulated = self._workspace.jobs.doing(SIMULATE)
        if role == "truth" and not is_simulated:
            self.pick("volume", layer)
        if role is not None and (SET not in layer.metadata or role == "shots"):
            self.pick(role, layer)

    def _removed(self, event: Any) -> None:
        if event.value in self.layers.values():
            self._workspace.jobs.forget(event.value.unique_id)
            self.layers = {k: None if v is event.value else v for k, v in self.layers.items()}
            self._update_inputs()

    def _data_changed(self, event: Any) -> None:
        self._revisions[event.source.unique_id] += 1
        self._moved(event)

    def _moved(self, event: Any) -> None:
        if event.source in self.layers.values() and not self._sizing:
            self._update_inputs()

    def _update_inputs(self) -> None:
        inputs = {role: self._input(layer) for role, layer in self.layers.items()}
        self._workspace.simulation.pick(inputs.pop("volume"))
        self._workspace.inputs.pick(**inputs)

    def _input(self, layer: Image | None) -> InputStack | None:
        if layer is None:
            return None
        key, microscope = layer.unique_id, layer.metadata.get(MICROSCOPE)
        return InputStack(key, data_of(layer), geometry_of(layer), self._revisions[key], microscope)

    def _inputs_updated(self) -> None:
        """The layers must agree on sizes and units, or a rectangle drawn on them would mislead."""
        selection = self._workspace.inputs.selection
        if selection is None or self._sizing:
            return
        whole, typed = selection.whole, selection.timeline.microscope.voxel_size
        self._sizing = True
        try:
            for role in ROLES:
                sized = whole.stretched(selection.timeline.ratio if role == "shots" else 1)
                _copy_sizes(sized, self.layers[role], force=bool(typed))
            shots = self.layers["shots"]
            if shots is not None and geometry_of(shots) != selection.shots.geometry:
                self._update_inputs()
        finally:
            self._sizing = False


def _role_by_name(name: str) -> str | None:
    """Of "file.mat:meas", only the stack's name counts. One like "masked shots" says nothing."""
    name = name.lower().rpartition(":")[2]
    roles = [role for role, hints in _HINTS.items() if any(hint in name for hint in hints)]
    return roles[0] if len(roles) == 1 else None


def _copy_sizes(geometry: Geometry, layer: Image | None, force: bool = False) -> None:
    """Give a layer a voxel size and a rate, if it has no units of its own or if `force` is set."""
    if layer is None:
        return
    own = geometry_of(layer)
    if not geometry.voxel_size or (own.has_units and not force):
        geometry = replace(own, time_axis=geometry.time_axis)
    set_transform(
        layer, geometry.keywords(time=layer.ndim == 4 and bool(geometry.rate)), "scale", "units"
    )


def _of_slices(shots: Image, masks: Image | None) -> Geometry:
    """Return the geometry of the volume. Without masks, it is not known yet."""
    if masks is None:
        return Geometry()
    return geometry_of(shots).stretched(1 / math.prod(data_of(masks).shape[:-2]))
