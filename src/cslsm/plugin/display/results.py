"""Runs as layers: the current volume with its MIP and overview, and the kept runs."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Shapes

from cslsm.plugin.display.layers import (
    PITCH,
    RUN,
    VIEW,
    ReusableLayer,
    arrange_projections,
    hide,
    is_opaque,
    look_at,
    projection_keywords,
    remove,
    run_keywords,
    set_transform,
)
from cslsm.plugin.display.reference import ReferenceLayers
from cslsm.plugin.display.stacks import stored_layers, stored_limits
from cslsm.plugin.workspace.state.jobs import Job
from cslsm.plugin.workspace.state.runs import Run, RunState
from cslsm.plugin.workspace.tasks.reconstruction import RECONSTRUCT, TUNE
from cslsm.plugin.workspace.tasks.reference import NONE
from cslsm.plugin.workspace.workspace import Workspace

Defer = Callable[[Callable[[], None]], object]
"""Defers a call until napari has handled the current event, in which no layer may be removed."""


class ResultLayers:
    """Follows `RunState.current`. Deleting its layer discards the run.

    A run of other data gets new layers, and the old volume is left to the user. So is one that
    the user has renamed.
    """

    def __init__(self, viewer: ViewerModel, workspace: Workspace, defer: Defer) -> None:
        self._viewer = viewer
        self._workspace = workspace
        self._defer = defer
        self._volumes: defaultdict[int, ReusableLayer] = defaultdict(partial(ReusableLayer, viewer))
        self._mips: defaultdict[int, ReusableLayer] = defaultdict(partial(ReusableLayer, viewer))
        self._overview = ReusableLayer(viewer)
        self.reference = ReferenceLayers(viewer)
        self.is_covered = False
        self.recording: list[Image] = []
        self._shown: tuple[Run | None, Run | None] = None, None
        self._held: Run | None = None
        """The run that the reusable layers hold."""
        self._whole: Run | None = None
        """The last run that was of the whole volume, and not of a region."""
        self._unscaled: dict[int, list[float]] = {}
        """The provisional contrast of each channel of the recording that has no volume yet."""
        self._first_frame = False
        self._shots: object = None
        workspace.runs.changed.connect(self._update)
        workspace.reference.changed.connect(self._update)
        workspace.inputs.changed.connect(self._hide_other_data)
        workspace.jobs.started.connect(self._started)
        workspace.recording.filled.connect(self._filled)
        viewer.layers.events.removed.connect(self._removed)

    @property
    def volume(self) -> Image | None:
        """The layer of the picked channel's volume."""
        return self._volumes[self._held.channel].layer if self._held else None

    @property
    def mip(self) -> Image | None:
        return self._mips[self._held.channel].layer if self._held else None

    @property
    def overview(self) -> Image | None:
        return self._overview.layer

    @property
    def layers(self) -> list[Image]:
        """All the layers that show the current run."""
        current = self._workspace.runs.current
        if current is not None and current.is_recording:
            return [layer for layer in self.recording if layer in self._viewer.layers]
        slots = *self._volumes.values(), *self._mips.values(), self._overview
        return [*(slot.layer for slot in slots if slot.layer is not None), *self.reference.layers]

    def cover(self, is_covered: bool) -> None:
        """While a scene covers the layers they stay as they are, and afterwards they catch up."""
        self.is_covered = is_covered
        self._update()

    def _hide_other_data(self) -> None:
        """With Live off, new shots must not appear among the pictures of another specimen."""
        shots = self._workspace.inputs.picked["shots"]
        before = self._shots
        self._shots = shots and shots.key
        held = self._held or (self.recording and self.recording[-1].metadata[RUN])
        if not (shots and held) or shots.key == before or self._workspace.jobs.busy:
            return
        if shots.origin not in [each.extent.origin for each in held.composite]:
            slots = *self._volumes.values(), *self._mips.values(), self._overview
            for layer in (*(slot.layer for slot in slots), *self.reference.layers, *self.recording):
                if layer is not None:
                    hide(layer)
            for layer in self._viewer.layers:
                if layer.unique_id in (shots.key, *(each.key for each in shots.channels)):
                    layer.visible = True

    def _started(self, job: Job) -> None:
        self._first_frame = job.kind in (RECONSTRUCT, TUNE)

    def _update(self) -> None:
        if self.is_covered:
            return
        runs = self._workspace.runs
        before, overview = self._shown
        self._shown = runs.current, runs.overview
        if (run := runs.current) is None:
            self._defer(self._tidy)
            return
        if self._held and not _is_same_data(self._held, run):
            if self._held.extent.is_crop and self._whole is not None:
                for each in self._whole.composite:  # the last whole volume has no layer of its own
                    _add_hidden(self._viewer, each, each.title)
            self._leave()
        elif run is not before and any(slot.is_renamed for slot in self._volumes.values()):
            self._leave()
        if run.is_recording and run is not before:
            self._clear()
            self._show_recording(run)
        elif run.is_recording:
            return
        elif run is not before or self._has_other_surroundings(run, overview):
            self._show_volume(run, before)

    def _has_other_surroundings(self, run: Run, overview: Run | None) -> bool:
        """Say whether the overview round a region, or the reference, has changed."""
        if run.extent.is_crop and self._workspace.runs.overview is not overview:
            return True
        shown, chosen = (each and id(each.volume) for each in (self.reference.run, self._chosen))
        return self.volume is not None and shown != chosen

    @property
    def _chosen(self) -> Run | None:
        return self._workspace.reference.run

    def _tidy(self) -> None:
        if self._workspace.runs.current is None:
            self._leave()

    def _leave(self) -> None:
        """Leave the volumes to the user, and remove the layers that only served them."""
        for slot in self._volumes.values():
            slot.release()
        self._clear()

    def _clear(self) -> None:
        self._held = self._whole = None
        self.reference.clear()
        for slot in (*self._volumes.values(), *self._mips.values(), self._overview):
            slot.clear()

    def _show_volume(self, run: Run, before: Run | None) -> None:
        viewer = self._viewer
        geometry = run.extent.geometry
        layers = viewer.layers
        is_new = self.volume is None
        active = layers.selection.active
        count = len(layers)
        self._held = run
        if not run.extent.is_crop:
            self._whole = run
        mode = active.mode if isinstance(active, Shapes) else None
        reference = self._chosen
        has_new_layout = (reference is None) != (self.reference.run is None)
        self.reference.unlink()
        ours = []
        for each in run.composite:
            mip, limits = each.projection
            name = each.titled(f"{each.label} MIP")
            keywords = projection_keywords(each, 2, is_below=reference is not None)
            transform = geometry.keywords((1, 2))
            ours.append(self._mips[each.channel].show(mip, name, limits, transform, **keywords))
        for each in run.composite:
            keywords = run_keywords(each, **{RUN: each})
            limits = each.projection[1]
            slot = self._volumes[each.channel]
            ours.append(slot.show(each.volume, each.title, limits, geometry.keywords(), **keywords))
        volume = ours[len(ours) // 2 + run.channel]
        self._show_overview(run, volume)
        if reference is None:
            self.reference.clear()
        else:
            self.reference.show(run, reference, [volume, ours[run.channel]])
        ours += self.reference.layers
        if len(layers) > count:
            layers.selection.active = volume
            if isinstance(active, Shapes):  # the user is drawing on it, so it stays active
                layers.move(layers.index(active), len(layers))
                layers.selection.active = active
                active.mode = mode
        if self._first_frame or is_new:
            self._first_frame = False
            self._uncover([*ours, self.overview], everything=is_new or bool(run.channels))
        arrange_projections(viewer)
        whole = run.extent.whole, run.extent.whole_shape
        if (
            is_new
            or has_new_layout
            or before is None
            or whole != (before.extent.whole, before.extent.whole_shape)
        ):
            self._frame(run)
        elif run.extent != before.extent:
            self._slide_to(run, only_if_outside=True)

    def _show_overview(self, run: Run, volume: Image) -> None:
        """Put the rest of the specimen under a region, dimmed to tell the two apart."""
        runs = self._workspace.runs
        layers = self._viewer.layers
        if not (run.extent.is_crop and runs.overview and runs.has_overview(run.extent)):
            self._overview.clear()
            return
        overview = runs.overview
        low, high = volume.contrast_limits
        name = f"Around the region: {overview.name}"
        limits = low, 2 * high - low
        transform = overview.extent.geometry.keywords()
        layer = self._overview.show(overview.volume, name, limits, transform, metadata={VIEW: True})
        if layers.index(layer) > layers.index(volume):
            layers.move(layers.index(layer), layers.index(volume))

    def _show_recording(self, run: Run) -> None:
        """Show a store that is being filled, in place of an earlier view of the same."""
        old = self.recording
        self.recording = []
        if old and old[-1].metadata[RUN].path == run.path:
            remove(self._viewer, old)
        for data, keywords, _ in stored_layers(run):
            self.recording.append(Image(data, **keywords))
            self._viewer.layers.append(self.recording[-1])
        self._unscaled = {
            each.channel: list(self.recording[each.channel].contrast_limits)
            for each in run.composite
        }
        self._uncover(self.recording, everything=True)
        arrange_projections(self._viewer)
        self._frame(run)
        time_axis = run.extent.geometry.time_axis
        dims = self._viewer.dims
        if (
            not -0.5
            < (dims.point[-4] - time_axis.translate) / time_axis.scale
            < len(run.volume) - 0.5
        ):
            dims.set_point(-4, time_axis.translate)

    def _uncover(self, ours: list[Any], everything: bool) -> None:
        """Show `ours`, and hide the opaque images above them, or all."""
        layers = self._viewer.layers
        lowest = 0 if everything else min(layers.index(x) for x in ours if x is not None)
        for layer in layers[lowest:]:
            if (layer in ours or is_opaque(layer)) and layer.visible != (layer in ours):
                layer.visible = layer in ours

    def _frame(self, run: Run) -> None:
        low, high = run.extent.whole.bounds(run.extent.whole_shape)
        if self._viewer.dims.order[-3] == self._viewer.dims.ndim - 3:  # XY, with the MIP beside it
            further = (0, 0, 1) if self.reference.run is None else (0, 1, 2)
            high = high + PITCH * np.multiply(further, high - low)
        look_at(self._viewer, low, high)
        self._slide_to(run, only_if_outside=False)

    def _slide_to(self, run: Run, only_if_outside: bool) -> None:
        geometry = run.extent.geometry
        dims = self._viewer.dims
        middle = geometry.shifted(np.array(run.extent.shape) // 2).translate
        ends = np.sort(geometry.bounds(run.extent.shape), axis=0)
        for axis in range(-3, 0):
            if not (only_if_outside and ends[0, axis] < dims.point[axis] < ends[1, axis]):
                dims.set_point(axis, middle[axis])

    def _filled(self) -> None:
        count = len(self.recording) // 2  # a MIP for each channel, and then its volumes
        for channel, first in list(self._unscaled.items()):
            if limits := stored_limits(self.recording[count + channel].metadata[RUN]):
                del self._unscaled[channel]
                for layer in self.recording[channel::count]:
                    if list(layer.contrast_limits) == first:  # the user has not set it
                        layer.contrast_limits_range = 0, 2 * limits[1]
                        layer.contrast_limits = limits
        for layer in self.recording:
            if layer in self._viewer.layers:
                layer.refresh()

    def _removed(self, event: Any) -> None:
        if self.reference.holds(event.value):
            self._defer(partial(self._workspace.reference.choose, NONE))
        current = self._workspace.runs.current
        if current is not None and event.value.metadata.get(RUN) is current:
            slot = self._volumes[current.channel]
            if event.value in self.recording or slot.held(event.value):
                self._workspace.reconstruction.discard()


def _add_hidden(viewer: ViewerModel, run: Run, name: str) -> Image:
    keywords = run_keywords(run, **{RUN: run}) | run.extent.geometry.keywords()
    limits = run.projection[1]
    layers = viewer.layers
    layer = Image(
        run.volume, name=name, rgb=False, visible=False, contrast_limits=limits, **keywords
    )
    active = layers.selection.active
    layers.append(layer)
    layers.selection.active = active
    return layer


def _is_same_data(first: Run, second: Run) -> bool:
    old, new = ([each.origin for each in run.channels] for run in (first, second))
    return first.extent.same_data(second.extent) and old == new


class KeptLayers:
    """A run is kept for as long as its layer is there."""

    def __init__(self, viewer: ViewerModel, runs: RunState) -> None:
        self._viewer = viewer
        self._runs = runs
        self._layers: dict[int, Image] = {}
        """The layer of each run, by the `id` of its volume, which outlasts a change of sizes."""
        runs.changed.connect(self._update)
        viewer.layers.events.inserted.connect(self._inserted)
        viewer.layers.events.removed.connect(self._removed)
        for layer in list(viewer.layers):
            self._adopt(layer)

    def _update(self) -> None:
        for run in self._runs.kept:
            transform = run.extent.geometry.keywords()
            if (layer := self._layers.get(id(run.volume))) is None:
                name = f"{run.title}, {run.parameters}"
                self._layers[id(run.volume)] = _add_hidden(self._viewer, run, name)
            elif layer.metadata[RUN] is not run:
                layer.metadata[RUN] = run
                set_transform(layer, transform, "scale", "translate", "units")

    def _inserted(self, event: Any) -> None:
        self._adopt(event.value)

    def _adopt(self, layer: Layer) -> None:
        run: Run | None = layer.metadata.get(RUN)
        if run and run.path and not run.is_recording and id(run.volume) not in self._layers:
            self._layers[id(run.volume)] = layer
            self._runs.add(run)

    def _removed(self, event: Any) -> None:
        run: Run | None = event.value.metadata.get(RUN)
        if run is not None and self._layers.get(id(run.volume)) is event.value:
            del self._layers[id(run.volume)]
            self._runs.discard(run)
