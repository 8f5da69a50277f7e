"""The preview as layers. It stands in at the time points that have no full result yet."""

import contextlib
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image
from psygnal import Signal

from cslsm.analysis.plotting.views import contrast_limits
from cslsm.plugin.display.layers import (
    PITCH,
    RUN,
    arrange_projections,
    is_opaque,
    look_at,
    projection_keywords,
    remove,
    run_keywords,
    set_transform,
    show_only,
)
from cslsm.plugin.display.results import Defer, ResultLayers
from cslsm.plugin.workspace.state.runs import Run
from cslsm.plugin.workspace.workspace import Workspace


class PreviewLayers:
    """Follows `PreviewTask.run`. Layers that the user deletes do not come back."""

    appeared = Signal()
    """The preview has filled the canvas for the first time."""

    def __init__(
        self, viewer: ViewerModel, workspace: Workspace, defer: Defer, results: ResultLayers
    ) -> None:
        self._viewer = viewer
        self._workspace = workspace
        self._defer = defer
        self._results = results
        self._run: Run | None = None
        self._mips: list[Image] = []
        self._volumes: list[Image] = []
        self._finished: np.ndarray | None = None
        """Which volumes the current run's store holds, once that has been read."""
        self._time = workspace.inputs.time
        self.is_playing = False
        """While the time points are played, the result of a single one does not interrupt them."""
        workspace.preview.changed.connect(self._update)
        workspace.inputs.changed.connect(self._time_changed)
        workspace.runs.changed.connect(self._results_changed)
        workspace.recording.filled.connect(self._results_changed)

    @property
    def volume(self) -> Image | None:
        """The layer of the picked channel."""
        layer = self._volumes[self._run.channel] if self._run else None
        return layer if layer in self._viewer.layers else None

    def choose(self) -> None:
        """Show the preview or the current result, whichever is the best of this time point.

        Nothing changes while the user looks at anything else.
        """
        ours = [layer for layer in (*self._mips, *self._volumes) if layer in self._viewer.layers]
        results = self._results.layers
        images = [layer for layer in self._viewer.layers if layer.visible and is_opaque(layer)]
        is_ours = all(layer in ours or layer in results for layer in images)
        if not (self.volume and images and is_ours and self._current):
            return
        wanted = results if self._is_solved() else ours
        unwanted = ours if wanted is results else results
        if wanted and any(layer in unwanted for layer in images):
            show_only(self._viewer, wanted)
            arrange_projections(self._viewer)

    @property
    def _current(self) -> Run | None:
        """The current run, if it is of these shots and has their time axis."""
        current = self._workspace.runs.current
        is_related = current and self._run and current.extent.same_data(self._run.extent)
        return current if current and is_related and not current.average else None

    def _is_solved(self) -> bool:
        from cslsm.io.store import Store

        current = self._current
        assert current is not None
        index = self._workspace.inputs.time - (current.extent.time or 0)
        if not current.is_recording:
            return index == 0 and not self.is_playing
        if self._finished is None and current.path:
            with contextlib.suppress(OSError, KeyError, ValueError):  # it may have been deleted
                by_channel = Store(current.path).finished().reshape(len(current.composite), -1)
                self._finished = np.asarray(by_channel.all(axis=0))
        finished = self._finished
        return finished is not None and 0 <= index < len(finished) and bool(finished[index])

    def _time_changed(self) -> None:
        if self._workspace.inputs.time != self._time:
            self._time = self._workspace.inputs.time
            self.choose()

    def _results_changed(self) -> None:
        self._finished = None
        self.choose()

    def _update(self) -> None:
        before = self._run
        run = self._run = self._workspace.preview.run
        if run and before and run.volume is before.volume:
            self._resize(run)
            return
        old = [*self._mips, *self._volumes]
        self._mips = []
        self._volumes = []
        for layer in old:
            layer.visible = False
        if old:
            self._defer(lambda: remove(self._viewer, old))
            self._defer(self._fill_empty_canvas)
        if run:
            self._add(run)

    def _fill_empty_canvas(self) -> None:
        """Once the preview has gone, show the result or the shots in its place."""
        layers = self._viewer.layers
        if any(layer.visible and is_opaque(layer) for layer in layers):
            return
        shots = self._workspace.inputs.picked["shots"]
        keys = [each.key for each in (shots, *shots.channels)] if shots else []
        raw = [layer for layer in layers if layer.unique_id in keys]
        show_only(self._viewer, self._results.layers or raw)
        arrange_projections(self._viewer)

    def _resize(self, run: Run) -> None:
        transform = run.extent.geometry.keywords(time=True)
        for each, mip, volume in zip(run.composite, self._mips, self._volumes, strict=True):
            volume.metadata[RUN] = each
            mip.metadata.update(projection_keywords(each, 4)["metadata"])
            for layer in (mip, volume):
                set_transform(layer, transform, "scale", "translate", "units")
        arrange_projections(self._viewer)
        if self.volume is not None and self.volume.visible:
            self._frame(run)

    def _add(self, run: Run) -> None:
        viewer = self._viewer
        for each in run.composite:
            sample = each.volume[self._workspace.inputs.time]
            limits = contrast_limits(sample, sample.max(axis=0))
            common = {"rgb": False, "cache": False, "visible": False, "contrast_limits": limits}
            common |= each.extent.geometry.keywords(time=True)
            name = each.titled(f"{each.label} MIP")
            beside = projection_keywords(each, 4)
            self._mips.append(Image(_Projections(each.volume), name=name, **common, **beside))
            own = run_keywords(each, **{RUN: each})
            self._volumes.append(Image(each.volume, name=each.title, **common, **own))
        active = viewer.layers.selection.active
        time = self._workspace.inputs.time
        viewer.layers.extend([*self._mips, *self._volumes])
        viewer.dims.set_point(-4, run.extent.geometry.shifted((0, 0, 0), time).time_axis.translate)
        current = self._workspace.runs.current
        has_result = current is not None and current.extent.same_data(run.extent)
        is_looked_at = any(RUN in x.metadata and x.visible for x in viewer.layers) and has_result
        if is_looked_at or self._workspace.jobs.busy or self._results.is_covered:
            viewer.layers.selection.active = active
            self.choose()
            return
        show_only(viewer, [*self._mips, *self._volumes])
        arrange_projections(viewer)
        self._frame(run)
        self.appeared.emit()

    def _frame(self, run: Run) -> None:
        geometry = run.extent.geometry
        low, high = geometry.bounds(run.extent.shape)
        look_at(self._viewer, low, high + PITCH * np.multiply((0, 0, 1), high - low))
        middle = geometry.shifted(np.array(run.extent.shape) // 2).translate
        self._viewer.dims.set_point((-3, -2, -1), middle)


class _Projections:
    """The MIP of each volume, at every depth, since napari aligns the axes from the last."""

    def __init__(self, volumes: Any) -> None:
        self._volumes = volumes
        self.shape = volumes.shape
        self.dtype = volumes.dtype
        self.ndim = volumes.ndim
        self.size = volumes.size

    def __len__(self) -> int:
        return len(self._volumes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        time, *others = index if isinstance(index, tuple) else (index,)
        volumes = self._volumes[time]
        mips = np.broadcast_to(volumes.max(axis=-3, keepdims=True), volumes.shape)
        return np.array(mips[(slice(None),) * (mips.ndim - 3) + tuple(others)])
