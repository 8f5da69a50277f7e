"""A viewer's display and workspace, driven by Qt's event loop and napari's worker threads."""

import contextlib
import functools
import threading
import time
import weakref
from collections.abc import Callable
from functools import partial

import numpy as np
from napari import Viewer
from napari.layers import Image, Shapes
from napari.qt.threading import thread_worker
from napari.utils import progress
from napari.utils.notifications import Notification, notification_manager
from psygnal import Signal
from qtpy.QtCore import QCoreApplication, QTimer
from qtpy.QtWidgets import QApplication, QLabel, QStatusBar

from cslsm.plugin.controls.wording import for_the_window
from cslsm.plugin.display.display import Display
from cslsm.plugin.display.layers import RUN
from cslsm.plugin.workspace.state.jobs import POLL_SECONDS, Job, JobRunner, stop_all
from cslsm.plugin.workspace.tasks.comparison import COMPARE

_SESSIONS: "weakref.WeakValueDictionary[int, Session]" = weakref.WeakValueDictionary()
_CHECK_DELAY = 150  # ms
_PROGRESS_STEP = 250  # ms
_FRAME = 60  # ms
_LONGEST_DESCRIPTION = 60


class Session:
    """There is one for each viewer. It outlives the docks."""

    def __init__(self, viewer: Viewer) -> None:
        self.display = Display(viewer, partial(QTimer.singleShot, 0))
        self._workspace = workspace = self.display.workspace
        self._runners = workspace.jobs, workspace.checks, workspace.preview.jobs
        self._timer = QTimer(interval=round(1000 * POLL_SECONDS), timeout=self._deliver)
        self._check = QTimer(singleShot=True, interval=_CHECK_DELAY, timeout=workspace.check_inputs)
        self._prepare = QTimer(singleShot=True, interval=0, timeout=workspace.preview.prepare)
        self._activity = _Activity(workspace.jobs)
        self.player = Player(self.display)
        self._has_ended = False
        for runner in self._runners:
            runner.spawn = _in_a_worker
        self.display.rectangle.when_ready = _when_shapes_are_ready
        workspace.jobs.started.connect(_prepare_for_tiles)
        workspace.changed.connect(self._update_timers)
        workspace.recording.completed.connect(self.player.play)
        self.display.preview.appeared.connect(self.player.play)
        workspace.jobs.started.connect(self.player.stop, max_args=0)
        QCoreApplication.instance().aboutToQuit.connect(stop_all)
        _say_mixed_units_once()
        # napari holds bound methods weakly and functions strongly: so the viewer alone owns this.
        viewer.events.title.connect(lambda _: self)
        self._update_timers()

    @classmethod
    def of(cls, viewer: Viewer) -> "Session":
        # napari gives widgets a proxy, which hands out layers that are never identical.
        viewer = getattr(viewer, "__wrapped__", viewer)
        if (session := _SESSIONS.get(id(viewer))) is None:
            session = _SESSIONS[id(viewer)] = cls(viewer)
        return session

    def end(self) -> None:
        """The window is gone, so nothing more can be shown."""
        if self._has_ended:
            return
        self._has_ended = True
        for runner in self._runners:
            with runner.status_changed.blocked():
                runner.abandon()
        # At the interpreter's exit, Qt may have deleted the timers first.
        with self.player.changed.blocked(), contextlib.suppress(RuntimeError):
            self._timer.stop()
            self._check.stop()
            self._prepare.stop()
            self.player.stop()
            self._activity.close()

    def _deliver(self) -> None:
        for runner in self._runners:
            runner.deliver()

    def _update_timers(self) -> None:
        if self._has_ended:
            return
        if self._workspace.preview.is_due:
            self._prepare.start()
        if not any(runner.busy for runner in self._runners):
            self._timer.stop()
            if self._workspace.inputs.diagnostics is None:
                self._check.start()
        elif not self._timer.isActive():
            self._timer.start()


@functools.cache
def _say_mixed_units_once() -> None:
    """napari warns of mixed units at each new frame of a run, and the pop-ups would pile up."""
    said = set()

    def block_repeats(notification: Notification) -> None:
        if notification.message.startswith("Inconsistent units"):
            notification.blocked = notification.message in said
            said.add(notification.message)

    notification_manager.notification_ready.connect(block_repeats, position="first")


def _in_a_worker(work: Callable[[], None]) -> None:
    @thread_worker
    def compressive_sensing_job() -> None:
        work()

    compressive_sensing_job().start()


@functools.cache
def _shapes_warm_up() -> threading.Thread:
    """napari compiles its code for shapes at their first use, which can take 15 s."""

    def compile_all() -> None:
        Shapes(ndim=2).add_rectangles(np.array([[0, 0], [0, 9], [9, 9], [9, 0]], float))

    (thread := threading.Thread(target=compile_all, daemon=True)).start()
    return thread


def _when_shapes_are_ready(call: Callable[[], None]) -> None:
    if _shapes_warm_up().is_alive():
        QTimer.singleShot(_CHECK_DELAY, partial(_when_shapes_are_ready, call))
    else:
        call()


def _prepare_for_tiles(job: Job) -> None:
    if job.kind == COMPARE:
        _shapes_warm_up()


class _Activity:
    """A job's progress in napari's activity panel.

    Each change of a bar runs the event loop, so bars follow a timer of their own, and never
    interrupt the delivery of a result.
    """

    def __init__(self, jobs: JobRunner) -> None:
        self._jobs = jobs
        self._bar: progress | None = None
        self._timer = QTimer(interval=_PROGRESS_STEP, timeout=self._update)
        jobs.started.connect(self._started)

    def close(self) -> None:
        self._timer.stop()
        bar = self._bar
        self._bar = None
        if bar is not None:
            bar.close()

    def _started(self) -> None:
        self._timer.start()

    def _update(self) -> None:
        if not self._jobs.busy:
            self.close()
            return
        status = self._jobs.status
        text = for_the_window(status.text)[:_LONGEST_DESCRIPTION]
        total = status.total or 1
        if (bar := self._bar) is None:
            bar = self._bar = progress(total=total, desc=text)
            _pause_spinners()
        if (bar.total, bar.n) != (total, status.done):
            bar.total = total
            bar.set_description(text)
            bar.update(status.done - bar.n)


def _pause_spinners() -> None:
    """Hold napari's activity icon still.

    Each of its frames has the whole window composed again, 22 times a second. Where OpenGL runs in
    software, that takes the solver's cores.
    """
    for window in QApplication.topLevelWidgets():
        for bar in window.findChildren(QStatusBar):
            for label in bar.findChildren(QLabel):
                if movie := label.movie():
                    movie.setPaused(True)


class Player:
    """Loops over the time points of the recording, or the averaged beat, that is shown."""

    changed = Signal()

    def __init__(self, display: Display) -> None:
        self._display = display
        self._layer: Image | None = None
        self._point = 0.0
        self._timer = QTimer(singleShot=True, timeout=self._advance)

    @property
    def is_playing(self) -> bool:
        return self._layer is not None

    @property
    def playable(self) -> Image | None:
        """The layer whose time points Play would go through."""
        shown = self._display.shown
        preview = self._display.preview.volume
        if shown is None:
            return None
        run = shown.metadata[RUN]
        if run.is_recording:
            return shown
        return preview if preview and run.extent.same_data(preview.metadata[RUN].extent) else None

    def play(self) -> None:
        if (layer := self.playable) is not None:
            self._set_layer(layer)
            self._point = self._display.viewer.dims.point[-4]
            self._timer.start(_FRAME)
            self.changed.emit()

    def stop(self) -> None:
        if self._layer is not None:
            self._set_layer(None)
            self._timer.stop()
            self.changed.emit()

    def _set_layer(self, layer: Image | None) -> None:
        """While a layer plays, Live does not solve the time points that pass."""
        self._layer = layer
        self._display.preview.is_playing = layer is not None
        hidden_by = self._display.workspace.reconstruction.hidden_by
        if layer is None:
            hidden_by.discard(Player)
        else:
            hidden_by.add(Player)
            self._display.preview.choose()

    def _is_still_shown(self, layer: Image) -> bool:
        """Say whether a layer is shown, or a recording of the same shots that stands in for it."""
        shown = self._display.shown
        if shown is None or layer not in self._display.viewer.layers:
            return False
        run = shown.metadata[RUN]
        played = layer.metadata[RUN]
        has_preview = run.is_preview or played.is_preview
        return shown is layer or (has_preview and run.extent.same_data(played.extent))

    def _advance(self) -> None:
        layer = self._layer
        dims = self._display.viewer.dims
        began = time.monotonic()
        if layer is None or not self._is_still_shown(layer) or dims.point[-4] != self._point:
            self.stop()  # the user has taken over
            return
        index = max(round(layer.world_to_data(dims.point[-4:])[0]) + 1, 0)
        dims.set_point(
            -4, layer.data_to_world((index if index < len(layer.data) else 0, 0, 0, 0))[0]
        )
        self._point = dims.point[-4]
        spent = round(1000 * (time.monotonic() - began))
        self._timer.start(max(_FRAME - spent, spent // 2))  # the window must stay responsive
