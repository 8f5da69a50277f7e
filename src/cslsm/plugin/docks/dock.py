"""What the docks share: the status panel, and their base classes."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from magicgui import widgets
from napari import Viewer
from psygnal import SignalInstance
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QProgressBar, QSizePolicy

from cslsm.plugin.controls.basic import MessageLabel, Section, WheelGuard, button
from cslsm.plugin.controls.layout import Box, Scrolling, column, lines, widget_of
from cslsm.plugin.docks.session import Session
from cslsm.plugin.workspace.state.jobs import JobRunner

PLUGIN = "napari-cslsm"
_LINES = 3
_WIDTH = 390

Link = tuple[SignalInstance, Callable[[], None]]
Part = TypeVar("Part", bound=Section)


class StatusPanel:
    """The progress bar and status line, at a fixed height so that no button moves."""

    def __init__(self, jobs: JobRunner) -> None:
        self._jobs = jobs
        self.progress = QProgressBar()
        self.line = MessageLabel()
        self.progress.setTextVisible(False)
        self.progress.setFixedHeight(6)
        policy = self.progress.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        self.progress.setSizePolicy(policy)
        area = Scrolling(self.line)
        area.native.setFixedHeight(lines(_LINES))
        self.widget = column(self.progress, area)

    def refresh(self) -> None:
        status = self._jobs.status
        (self.line.fail if status.failed else self.line.show_message)(status.text)
        # Left to itself, the bar would have the whole window redrawn here and now.
        self.progress.setUpdatesEnabled(False)
        self.progress.setRange(0, status.total or 1)  # one with no end is redrawn all the time
        self.progress.setValue(status.done)
        self.progress.setUpdatesEnabled(True)
        self.progress.setVisible(self._jobs.busy)


class WorkspaceView(Box):
    """A widget that follows the workspace while it is open, and holds nothing of its own."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self.session = Session.of(viewer)
        self.display = self.session.display
        self.viewer = self.display.viewer
        self.workspace = self.display.workspace
        self._links: list[Link] = []
        self._guard = WheelGuard(self.native)
        self._docked = QTimer(self.native, singleShot=True, timeout=self.docked)
        self.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.native.destroyed.connect(partial(_disconnect, self._links))
        self.native_parent_changed.connect(self._parent_changed)

    @property
    def frame(self) -> Any:
        """napari's dock around this widget, while it is open."""
        return self.native.parent()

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
        self._guard.protect(self.native)
        self.refresh()

    def docked(self) -> None:
        """Called once napari has put the widget in its window."""
        if (window := self.frame and self.frame.parent()) is not None:
            window.destroyed.connect(self.session.end)

    def dismiss(self) -> None:
        """Called when the dock is closed."""
        _disconnect(self._links)

    def _parent_changed(self) -> None:
        # A dock's × sends its content no close event. napari only takes it out, and keeps it alive.
        if self.frame is None:
            self.dismiss()
        else:
            self.open()
            self._docked.start(0)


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

    def lay_out(self, *items: Any, stretches: dict[int, int]) -> None:
        """Stack `items` from top to bottom. Those at these places share the spare height."""
        self.extend(map(widget_of, items))
        for place, stretch in stretches.items():
            self.native.layout().setStretch(place, stretch)
        self.native.layout().setSpacing(2)
        self.margins = 6, 2, 6, 2
        self.min_width = _WIDTH
        self.open()

    def opener(self, name: str) -> widgets.PushButton:
        """Return a button that brings another of our docks to the front."""

        def bring() -> None:
            frame = self.viewer.window.add_plugin_dock_widget(PLUGIN, name)[0]
            frame.show()
            frame.raise_()

        return button(name, bring, f"Open the {name} dock.")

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
        window = self.native.window()
        for other in self.viewer.window.dock_widgets.values():
            if isinstance(other, Dock) and other is not self and other.native.window() is window:
                window.tabifyDockWidget(other.frame, self.frame)
                self.frame.raise_()
                window.layout().activate()
                self.viewer.window.resize(*self._window_size)  # it grew while they were stacked
                return


def _disconnect(links: list[Link], *_: Any) -> None:
    while links:
        signal, slot = links.pop()
        signal.disconnect(slot)
