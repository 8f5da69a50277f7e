"""What the docks share: the viewer's session, the status panel, and their base classes."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from napari import Viewer
from psygnal import SignalInstance
from qtpy.QtCore import QCoreApplication, QEvent, QSize, QTimer
from qtpy.QtWidgets import QProgressBar, QVBoxLayout, QWidget

from cslsm.plugin.controls.basic import MessageLabel, Section, WheelGuard, button, column, scrolling
from cslsm.plugin.display.display import Display
from cslsm.plugin.workspace.state.jobs import POLL_SECONDS, JobRunner, stop_all

_SESSIONS: "weakref.WeakValueDictionary[int, Session]" = weakref.WeakValueDictionary()

_LINES = 3

Link = tuple[SignalInstance, Callable[[], None]]
Part = TypeVar("Part", bound=Section)


class Session:
    """A viewer's display and workspace, driven by Qt's event loop. It outlives the docks."""

    def __init__(self, viewer: Viewer) -> None:
        self.display = Display(viewer, partial(QTimer.singleShot, 0))
        self._jobs = self.display.workspace.jobs
        self._timer = QTimer(interval=round(1000 * POLL_SECONDS), timeout=self._jobs.deliver)
        self._jobs.changed.connect(self._update_timer)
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
        with self._jobs.status_changed.blocked():
            self._jobs.abandon()
        self._timer.stop()

    def _update_timer(self) -> None:
        if self._jobs.busy:
            self._timer.start()
        else:
            self._timer.stop()


class StatusPanel:
    """The progress bar and status line, at a fixed height so that no button moves."""

    def __init__(self, jobs: JobRunner) -> None:
        self._jobs = jobs
        self.progress, self.line = QProgressBar(), MessageLabel()
        self.progress.setTextVisible(False)
        self.progress.setFixedHeight(6)
        policy = self.progress.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        self.progress.setSizePolicy(policy)
        area = scrolling(self.line)
        area.setFixedHeight(_LINES * self.line.fontMetrics().lineSpacing() + 8)
        self.native = column(self.progress, area)

    def refresh(self) -> None:
        status = self._jobs.status
        (self.line.fail if status.failed else self.line.show_message)(status.text)
        # Left to itself, the bar would have the whole window redrawn here and now.
        self.progress.setUpdatesEnabled(False)
        self.progress.setRange(0, status.total or 1)  # one with no end is redrawn all the time
        self.progress.setValue(status.done)
        self.progress.setUpdatesEnabled(True)
        self.progress.setVisible(self._jobs.busy)


class WorkspaceView(QWidget):
    """A widget that follows the workspace while it is open, and holds nothing of its own."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self._session = Session.of(viewer)
        self.display = self._session.display
        self.viewer, self.workspace = self.display.viewer, self.display.workspace
        self._links: list[Link] = []
        self._guard = WheelGuard(self)
        self._docked = QTimer(self, singleShot=True, timeout=self.docked)
        self.destroyed.connect(partial(_disconnect, self._links))

    def links(self) -> list[Link]:
        """Return the signals to follow, each with what to do."""
        return [(self.workspace.changed, self.refresh), (self.display.changed, self.refresh)]

    def refresh(self) -> None:
        """Show what the workspace holds now."""

    def open(self) -> None:
        _disconnect(self._links)
        self._links += self.links()
        for signal, slot in self._links:
            signal.connect(slot)
        self._guard.protect(self)
        self.refresh()

    def docked(self) -> None:
        """Called once napari has put the widget in its window."""
        if (window := self.parent() and self.parent().parent()) is not None:
            window.destroyed.connect(self._session.end)

    def dismiss(self) -> None:
        """Called when the dock is closed."""
        _disconnect(self._links)

    def event(self, event: QEvent) -> bool:
        # A dock's × sends its content no close event. napari only takes it out, and keeps it alive.
        if event.type() == QEvent.Type.ParentChange:
            if self.parent() is None:
                self.dismiss()
            else:
                self.open()
                self._docked.start(0)
        return super().event(event)


class Dock(WorkspaceView):
    """One of the plugin's widgets: sections, with the job's Stop button and status line."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__(viewer)
        self.sections: list[Section] = []
        self.stop_button = button("Stop", self.workspace.reconstruction.stop)
        self.status = self.add(StatusPanel(self.workspace.jobs))
        self._window_size = self.viewer.window.geometry()[2:]

    def add(self, section: Part) -> Part:
        """Have a section refreshed with the dock."""
        self.sections.append(section)
        return section

    def lay_out(self, stretches: dict[QWidget, int]) -> None:
        """Stack widgets from top to bottom, each with its share of the spare height."""
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 2, 6, 4)
        layout.setSpacing(3)
        for item, stretch in stretches.items():
            layout.addWidget(item, stretch)
        self.setMinimumWidth(350)  # fits the longest labels beside a scroll bar
        self.open()

    def sizeHint(self) -> QSize:
        return QSize(370, 700)

    @property
    def busy(self) -> bool:
        return self.workspace.jobs.busy

    def links(self) -> list[Link]:
        return [*super().links(), (self.workspace.jobs.status_changed, self.status.refresh)]

    def refresh(self) -> None:
        for section in self.sections:
            section.refresh()
        self.stop_button.enabled = self.busy

    def docked(self) -> None:
        """Become a tab beside our other docks. Stacked, two are too tall for a laptop."""
        super().docked()
        for other in self.viewer.window.dock_widgets.values():
            if isinstance(other, Dock) and other is not self and other.window() is self.window():
                self.window().tabifyDockWidget(other.parent(), self.parent())
                self.parent().raise_()
                self.window().layout().activate()
                self.viewer.window.resize(*self._window_size)  # it grew while they were stacked
                return


def _disconnect(links: list[Link], *_: Any) -> None:
    while links:
        signal, slot = links.pop()
        signal.disconnect(slot)
