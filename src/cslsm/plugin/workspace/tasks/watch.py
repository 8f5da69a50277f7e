"""Watch: a live view of the files that a camera is writing."""

import contextlib
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from psygnal import Signal

from cslsm._errors import InputError
from cslsm.acquisition.spacing import Spacing, with_spacing
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.plugin.workspace.state.jobs import Job, Status
from cslsm.plugin.workspace.state.shared import WorkspaceState
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.timelapse.live.view import View

WATCH = "watch"
_FRAME_SECONDS = 0.06  # between views, which leaves the window time to draw them


class WatchTask:
    """Follows a path with the picked masks and the microscope's settings, until it is stopped."""

    changed = Signal()
    """There is another `view`. This comes many times a second, so few things listen to it."""

    def __init__(self, state: WorkspaceState) -> None:
        self._state = state
        self.view: View | None = None
        self.source = ""
        """The name of what is watched."""
        self.geometry = Geometry()
        """The geometry of the `view`'s volume."""

    def start(self, path: Path, timeout: float | None = None) -> None:
        """Watch a folder, a TIFF or a Zarr store."""
        jobs = self._state.jobs
        masks = self._state.inputs.picked["masks"]
        if masks is None or jobs.busy:
            return
        try:
            settings = Settings(**self._state.inputs.microscope)
        except InputError as error:
            jobs.fail(error)
            return
        self.source = path.name
        self.view = None
        work = partial(_watch, path, masks.data, settings, timeout)
        receive = partial(self._receive, settings, masks.geometry)
        jobs.start(WATCH, work, receive, [masks.key], f"Waiting for frames in {path.name}…")

    def _receive(self, settings: Settings, of_masks: Geometry, view: "View") -> None:
        from cslsm.acquisition.linear import CELL

        size = of_masks.voxel_size
        spacing = Spacing(size[1:], size[0]) if size else Spacing()
        sized = with_spacing(settings, spacing, depth=len(view.volume))
        top, _, left, _ = settings.crop or (0, 0, 0, 0)
        self.geometry = of_masks.resized(sized).shifted((0, top, left)).binned(CELL)
        self.view = view
        self.changed.emit()


def _watch(path: Path, masks: Any, settings: Settings, timeout: float | None, job: Job) -> str:
    from cslsm.timelapse.live.watch import follow

    watching = Status(f"Watching {path.name}. Press Stop to end…")
    due = 0.0
    with contextlib.closing(follow(path, masks, settings, timeout, job.checkpoint)) as views:
        for view in views:
            if isinstance(view, InputError):
                job.report_latest(Status(f"Waiting for frames that can be calibrated. {view}"))
                continue
            job.report_latest(view)
            job.report_latest(watching)
            time.sleep(max(due - time.monotonic(), 0))
            due = time.monotonic() + _FRAME_SECONDS
    return f"No frame has come to {path.name} for {timeout:g} s."
