"""Kept runs as hidden layers, and opened results as kept runs."""

from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Layer

from cslsm.plugin.display.layers import RUN, place
from cslsm.plugin.workspace.runs import Run, Runs


class Kept:
    """A run is kept for as long as its layer is there."""

    def __init__(self, viewer: ViewerModel, runs: Runs) -> None:
        self._viewer, self._runs = viewer, runs
        self._layers: dict[int, Image] = {}
        """By the `id` of the run's volume, which stays when the run's extent changes."""
        runs.changed.connect(self._update)
        viewer.layers.events.inserted.connect(self._inserted)
        viewer.layers.events.removed.connect(self._removed)
        for layer in list(viewer.layers):
            self._adopt(layer)

    def _update(self) -> None:
        for run in self._runs.kept:
            placed = run.place.geometry.keywords()
            if (layer := self._layers.get(id(run.volume))) is None:
                self._add(run, placed)
            elif layer.metadata[RUN] is not run:
                layer.metadata[RUN] = run
                place(layer, placed, "scale", "translate", "units")

    def _add(self, run: Run, placed: dict[str, Any]) -> None:
        name, layers = f"{run.label}, {run.parameters}", self._viewer.layers
        layer = self._layers[id(run.volume)] = Image(
            run.volume,
            name=name,
            rgb=False,
            visible=False,
            contrast_limits=run.projection[1],
            metadata={RUN: run},
            **placed,
        )
        layer.name_overlay.visible = run.place.time is not None
        active = layers.selection.active
        layers.append(layer)
        layers.selection.active = active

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
