"""A viewer, bound to its workspace."""

from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Layer
from psygnal import Signal

from cslsm.acquisition.experiment import Simulated
from cslsm.plugin.display.captions import Captions
from cslsm.plugin.display.input_layers import InputLayers
from cslsm.plugin.display.layers import (
    FILE,
    RUN,
    geometry_of,
    is_opaque,
    look_at,
    set_transform,
    watch_projections,
)
from cslsm.plugin.display.live import LiveLayers
from cslsm.plugin.display.orthogonal import OrthogonalViews
from cslsm.plugin.display.overlays import ProbeLayers, RegionRectangle
from cslsm.plugin.display.preview import PreviewLayers
from cslsm.plugin.display.results import Defer, KeptLayers, ResultLayers
from cslsm.plugin.display.scene_manager import SceneManager
from cslsm.plugin.display.sliders import Sliders
from cslsm.plugin.display.stacks import acquisition_layers
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.plugin.workspace.tasks.watch import WATCH
from cslsm.plugin.workspace.workspace import Workspace


class Display:
    """Everything of the plugin that lives in the viewer, with or without a dock."""

    changed = Signal()
    """A layer has come, gone, or been renamed, shown or hidden; or the scene has changed."""
    redrawn = Signal()
    """The canvas may have changed."""

    def __init__(self, viewer: ViewerModel, defer: Defer) -> None:
        self.viewer = viewer
        self.workspace = Workspace()
        workspace = self.workspace
        self.input_layers = InputLayers(viewer, workspace)
        self.rectangle = RegionRectangle(
            viewer, workspace.inputs, workspace.reconstruction.hidden_by
        )
        self.results = ResultLayers(viewer, workspace, defer)
        self.preview = PreviewLayers(viewer, workspace, defer, self.results)
        self.live = LiveLayers(viewer, workspace.watch, self.input_layers)
        self._kept = KeptLayers(viewer, workspace.runs)
        self.scenes = SceneManager(viewer, workspace, defer, self.results)
        self.planes = OrthogonalViews(viewer)
        self.sliders = Sliders(viewer)
        self.probes = ProbeLayers(viewer, workspace.assessment)
        self.captions = Captions(viewer, self.scenes, workspace.comparison, self.results.reference)
        watch_projections(viewer)

        workspace.simulation.simulated.connect(self._add_simulated)
        workspace.recording.filled.connect(self._filled)
        workspace.changed.connect(self._caption)
        workspace.watch.changed.connect(self._caption)
        workspace.jobs.started.connect(self.live.restart, max_args=0)
        self.redrawn.connect(self._caption)
        self.scenes.changed.connect(self._changed)
        self.probes.changed.connect(self._changed)
        events = viewer.layers.events
        events.inserted.connect(self._inserted)
        events.removed.connect(self._removed)
        selected = viewer.layers.selection.events.changed
        for event in (events.removed, events.renamed, events.reordered, selected):
            event.connect(self._changed, position="last")
        dims = viewer.dims.events
        for event in (dims.point, dims.order, dims.ndisplay, viewer.layers.selection.events.active):
            event.connect(self._redrawn, position="last")
        for layer in viewer.layers:
            self._watch(layer)

    @property
    def shown(self) -> Image | None:
        """The topmost visible result. It is what Save and Movie write."""
        layers = reversed(self.viewer.layers)
        return next((layer for layer in layers if RUN in layer.metadata and layer.visible), None)

    def go_to(self, time: int) -> None:
        """Show a time point of the shots: in their recording if that is open, or else by a run."""
        selection = self.workspace.inputs.selection
        layers = self.viewer.layers
        runs = (layer.metadata[RUN] for layer in reversed(layers) if RUN in layer.metadata)
        recordings = (run for run in runs if run.is_recording and run.path and not run.average)
        holding = (
            run for run in recordings if 0 <= time - (run.extent.time or 0) < len(run.volume)
        )
        own = next(
            (run for run in holding if selection and run.extent.same_data(selection.extent)), None
        )
        for layer in filter(is_opaque, layers if own else ()):
            layer.visible = own is not None and layer.metadata.get(FILE) == own.path
        self.input_layers.set_time(time)
        self.preview.choose()
        if own is None:
            self.workspace.reconstruction.run(recalibrate=False)

    def _add_simulated(self, simulated: Simulated, geometry: Geometry) -> None:
        for layer in filter(is_opaque, self.viewer.layers):
            layer.visible = False
        name = f"R{len(simulated.masks)}"
        for data, keywords, _ in acquisition_layers(name, simulated[:3], geometry, {}):
            shots = self.viewer.add_image(data, **keywords)
        transform = geometry_of(shots)
        shape = shots.data.shape[-3:]
        self.viewer.dims.set_point(-3, transform.shifted((shape[0] // 2, 0, 0)).translate[0])
        look_at(self.viewer, *transform.bounds(shape))

    def _inserted(self, event: Any) -> None:
        self._watch(event.value)
        self._changed()

    def _removed(self, event: Any) -> None:
        if RUN in event.value.metadata and not self.workspace.jobs.busy:
            self.workspace.jobs.show_message("")  # it may have been about that result

    def _watch(self, layer: Layer) -> None:
        if isinstance(layer, Image):
            layer.events.visible.connect(self._changed)
            for event in (layer.events.data, layer.events.contrast_limits, layer.events.scale):
                event.connect(self._redrawn)
            for event in (layer.events.scale, layer.events.translate):
                event.connect(self._move_channels)

    def _move_channels(self, event: Any) -> None:
        """The channels of a result are saved together, so they have one scale and offset."""
        if (run := event.source.metadata.get(RUN)) and run.channels:
            transform = {event.type: getattr(event.source, event.type)}
            for layer in self.viewer.layers:
                if getattr(layer.metadata.get(RUN), "channels", None) is run.channels:
                    set_transform(layer, transform, event.type)

    def _caption(self) -> None:
        view = self.workspace.watch.view
        layer = self.live.volume
        if view is not None and layer is not None and layer.visible and self.shown is None:
            self.captions.show_live(layer, view, bool(self.workspace.jobs.doing(WATCH)))
        else:
            self.captions.update(self.shown)

    def _filled(self) -> None:
        self.planes.forget()
        self.redrawn.emit()

    def _changed(self) -> None:
        self.sliders.update()
        self.changed.emit()
        self.redrawn.emit()

    def _redrawn(self) -> None:
        self.redrawn.emit()
