"""The one display and workspace of a viewer, driven by Qt's event loop."""

import weakref
from functools import partial

from napari import Viewer
from qtpy.QtCore import QCoreApplication, QTimer

from cslsm.plugin.display.display import Display
from cslsm.plugin.workspace.jobs import POLL_SECONDS, stop_all

_SESSIONS: "weakref.WeakValueDictionary[int, Session]" = weakref.WeakValueDictionary()


class Session:
    """A viewer's display and workspace, driven by Qt's event loop. It outlives the docks."""

    def __init__(self, viewer: Viewer) -> None:
        self.display = Display(viewer, partial(QTimer.singleShot, 0))
        self._jobs = self.display.workspace.jobs
        self._timer = QTimer(interval=round(1000 * POLL_SECONDS), timeout=self._jobs.deliver)
        self._jobs.changed.connect(self._keep_time)
        QCoreApplication.instance().aboutToQuit.connect(stop_all)
        # napari holds bound methods weakly and functions strongly: so the viewer alone owns this.
        viewer.events.title.connect(lambda _: self)

    @classmethod
    def of(cls, viewer: Viewer) -> "Session":
        # napari gives widgets a proxy, which hands out layers that are never identical.
        viewer = getattr(viewer, "__wrapped__", viewer)
        if (session := _SESSIONS.get(id(viewer))) is None:
            session = _SESSIONS[id(viewer)] = cls(viewer)
        return session

    def end(self) -> None:
        """The window is gone, so nothing more can be shown."""
        with self._jobs.said.blocked():
            self._jobs.abandon()
        self._timer.stop()

    def _keep_time(self) -> None:
        if self._jobs.busy:
            self._timer.start()
        else:
            self._timer.stop()
