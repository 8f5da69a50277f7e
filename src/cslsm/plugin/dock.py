"""What the three docks have in common."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari import Viewer
from qtpy.QtCore import QEvent, QSize, QTimer
from qtpy.QtWidgets import QProgressBar, QVBoxLayout, QWidget

from cslsm.plugin.controls import Note, button
from cslsm.plugin.jobs import Job, Runner
from cslsm.plugin.layers import unwrap
from cslsm.solver.settings import Settings

EXPORTS = {
    ".png": "Figure, PNG",
    ".pdf": "Figure, PDF",
    ".svg": "Figure, SVG",
    ".csv": "Table, CSV",
}


class Dock(QWidget):
    """A dock with one background job, a Stop button, a progress bar and a status line."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self.viewer, self.runner = unwrap(viewer), Runner(self)
        self.stop_button = button("Stop", self.stop)
        self.progress, self.status, self.warnings = QProgressBar(), Note(), Note()
        self.progress.setFormat("%v / %m")
        self.progress.setMaximumHeight(14)
        self._window_size = self.viewer.window.geometry()[2:]
        self._docked = QTimer(self, singleShot=True, timeout=self._join_tabs)
        self.runner.busy_changed.connect(self.update_controls)
        self.runner.ended.connect(self.job_ended)

    def lay_out(self, stretches: dict[QWidget, int]) -> None:
        """Stack widgets from top to bottom, each with its share of the spare height."""
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 2, 6, 4)
        layout.setSpacing(3)
        for item, stretch in stretches.items():
            layout.addWidget(item, stretch)
        self.setMinimumWidth(330)
        self.update_controls()

    def sizeHint(self) -> QSize:
        return QSize(370, 700)

    @property
    def busy(self) -> bool:
        return self.runner.job is not None

    def start(self, task: Callable[[Job], object], message: str) -> None:
        """Run a task in the background, unless one is running."""
        if not self.busy:
            self.status.say(message)
            self.progress.setRange(0, 1)  # a bar without an end would be redrawn all the time
            self.progress.reset()
            self.runner.start(task)

    def stop(self) -> None:
        self.runner.stop()

    def show_progress(self, done: int, total: int, message: str | None = None) -> None:
        # Left to itself, the bar would have the whole window redrawn here and now.
        self.progress.setUpdatesEnabled(False)
        self.progress.setRange(0, total)
        self.progress.setValue(done)
        self.progress.setUpdatesEnabled(True)
        if message:
            self.status.say(message)

    def fetch_weights(self, job: Job, settings: Settings) -> None:
        """In the worker: download published weights if need be, with progress and a way to stop."""
        if settings.resolved().weights != "published":
            return
        from cslsm.denoisers.weights import find_weights

        def report(done: int, total: int) -> None:
            job.checkpoint()
            job.post_latest(self.show_progress, done >> 20, total >> 20, "Downloading, in MB…")

        find_weights(str(settings.denoiser), "published", report)

    def export_report(
        self, path: Path, overwrite: bool, rows: list[dict[str, Any]], figure: Callable[[], Any]
    ) -> None:
        """Write `rows` if `path` ends in .csv, and otherwise what `figure` draws."""

        def write(job: Job) -> None:
            from cslsm.io.exports import write_figure, write_table

            if path.suffix.lower() == ".csv":
                write_table(path, rows, overwrite=overwrite)
            else:
                write_figure(path, figure(), overwrite=overwrite)
            job.post(self.status.say, f"Saved {path}")

        self.start(write, "Exporting…")

    def update_controls(self) -> None:
        """Enable the controls that make sense now."""
        self.stop_button.enabled = self.busy
        self.progress.setVisible(self.busy)

    def job_ended(self, job: Job) -> None:
        if job.error is not None:
            self.status.fail(job.error)
        elif job.cancelled:
            self.status.say("Stopped.")

    def dismiss(self) -> None:
        """Undo what must not outlast the dock."""
        self.stop()

    def event(self, event: QEvent) -> bool:
        # A dock's × sends its content no close event. napari only takes it out, and keeps it alive.
        if event.type() == QEvent.Type.ParentChange:
            if self.parent() is None:
                self.dismiss()
            else:
                self._docked.start(0)
        return super().event(event)

    def _join_tabs(self) -> None:
        """Become a tab beside our other docks. Stacked, two are too tall for a laptop."""
        for other in self.viewer.window.dock_widgets.values():
            if isinstance(other, Dock) and other is not self and other.window() is self.window():
                self.window().tabifyDockWidget(other.parent(), self.parent())
                self.parent().raise_()
                self.window().layout().activate()
                self.viewer.window.resize(*self._window_size)  # it grew while they were stacked
                return
