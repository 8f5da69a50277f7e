"""Opening and closing the scenes of a comparison."""

from typing import Any

from napari.components import ViewerModel
from psygnal import Signal

from cslsm._errors import InputError
from cslsm.plugin.display.grid import SLICE, GridScene
from cslsm.plugin.display.layers import plane_of
from cslsm.plugin.display.pair import PairScene
from cslsm.plugin.display.results import Defer, ResultLayers
from cslsm.plugin.display.scene import Scene
from cslsm.plugin.workspace.state.jobs import Job
from cslsm.plugin.workspace.state.runs import Run
from cslsm.plugin.workspace.tasks.comparison import COMPARE, TRUTH
from cslsm.plugin.workspace.tasks.reconstruction import RECONSTRUCT, TUNE
from cslsm.plugin.workspace.tasks.recording import RECORD
from cslsm.plugin.workspace.tasks.simulation import SIMULATE
from cslsm.plugin.workspace.workspace import Workspace

_NEED_THE_VIEWER = (RECONSTRUCT, TUNE, RECORD, SIMULATE)


class SceneManager:
    """A scene is only a view of runs. Leaving it loses nothing, and it can be shown again."""

    changed = Signal()

    def __init__(
        self, viewer: ViewerModel, workspace: Workspace, defer: Defer, results: ResultLayers
    ) -> None:
        self._viewer = viewer
        self._workspace = workspace
        self._defer = defer
        self._results = results
        self._live: int | None = None
        """Which of a pair is the current run, and so follows every iteration."""
        self.scene: Scene | None = None
        self._view = SLICE
        self._origin: object = None
        workspace.comparison.opened.connect(self.show_grid)
        workspace.comparison.changed.connect(self._add_tiles)
        workspace.inputs.changed.connect(self._inputs_changed)
        workspace.runs.changed.connect(self._follow_run)
        workspace.jobs.started.connect(self._started)
        viewer.layers.events.removed.connect(self._removed)

    @property
    def grid(self) -> GridScene | None:
        return self.scene if isinstance(self.scene, GridScene) else None

    @property
    def pair(self) -> PairScene | None:
        return self.scene if isinstance(self.scene, PairScene) else None

    @property
    def view(self) -> str:
        """What the tiles show."""
        return self._view

    @view.setter
    def view(self, view: str) -> None:
        self._view = view
        if self.grid is not None and self.grid.view != view:
            self.grid.set_view(view)

    def show_grid(self) -> None:
        """Show the workspace's comparison."""
        if (extent := self._workspace.comparison.extent) is not None:
            self.leave()
            has_truth = self._workspace.comparison.truth is not None
            self._enter(grid := GridScene(self._viewer, extent, has_truth))
            grid.set_view(self._view)
            self._add_tiles()

    def show_pair(self, first: Run, second: Run, mode: str) -> None:
        """Show two runs, in the plane and at the depth that the user is looking at."""
        plane = plane_of(self._viewer) or (1, 2)
        point = self._viewer.dims.point[-3:]
        self.leave()
        try:
            pair = PairScene(self._viewer, (first, second), mode, plane, point)
        except InputError as error:
            self._workspace.jobs.fail(error)
            return
        current = self._workspace.runs.current
        is_live = [current is not None and run.volume is current.volume for run in pair.runs]
        self._live = is_live.index(True) if any(is_live) else None
        self._enter(pair)

    def _follow_run(self) -> None:
        pair = self.pair
        if pair is None or self._live is None:
            return
        run = self._workspace.comparison.current()
        if run is None or run.extent != pair.runs[self._live].extent:
            self._leave_later()
        elif run.volume is not pair.runs[self._live].volume:
            pair.replace(self._live, run)
            self.changed.emit()

    def leave(self) -> None:
        """Close the scene, and restore the viewer."""
        if (scene := self.scene) is not None:
            self.scene = None
            self._live = None
            scene.close()
            self._results.cover(False)
            self._workspace.reconstruction.hidden_by.discard(self)
            self.changed.emit()

    def _enter(self, scene: Scene) -> None:
        shots = self._workspace.inputs.picked["shots"]
        self.scene = scene
        self._origin = shots and shots.origin
        self._results.cover(True)
        if self._live is None:
            self._workspace.reconstruction.hidden_by.add(self)
        scene.changed.connect(self._scene_changed)
        self.changed.emit()

    def _scene_changed(self) -> None:
        self.changed.emit()

    def _add_tiles(self) -> None:
        comparison = self._workspace.comparison
        if (grid := self.grid) is not None:
            when = "" if grid.extent.time is None else f", t = {grid.extent.time}"
            tiles = [(entry.run.name, entry.run.volume) for entry in comparison.entries]
            if comparison.truth is not None:
                tiles.insert(0, (TRUTH, comparison.truth))
            for name, volume in tiles[len(grid.images) :]:
                grid.add(name + when, volume)

    def _started(self, job: Job) -> None:
        is_followed = job.kind == RECONSTRUCT and self._live is not None
        if job.kind in _NEED_THE_VIEWER and not is_followed:
            self.leave()

    def _inputs_changed(self) -> None:
        shots = self._workspace.inputs.picked["shots"]
        if shots is not None and shots.origin != self._origin:  # the user wants to see new data
            self._leave_later()

    def _removed(self, event: Any) -> None:
        if self.scene is not None and event.value in self.scene.layers:
            self._leave_later()

    def _leave_later(self) -> None:
        if (scene := self.scene) is not None:
            if self._workspace.jobs.doing(COMPARE):
                self._workspace.jobs.abandon()
            self._defer(lambda: self.leave() if self.scene is scene else None)
