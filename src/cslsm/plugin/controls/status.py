"""The progress bar and the status line."""

from qtpy.QtWidgets import QProgressBar

from cslsm.plugin.controls.basic import Note, column, scrolling
from cslsm.plugin.workspace.jobs import Jobs

_LINES = 3


class StatusPanel:
    """The progress bar and status line, at a fixed height so that no button moves."""

    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs
        self.progress, self.line = QProgressBar(), Note()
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
        (self.line.fail if status.failed else self.line.say)(status.text)
        # Left to itself, the bar would have the whole window redrawn here and now.
        self.progress.setUpdatesEnabled(False)
        self.progress.setRange(0, status.total or 1)  # one with no end is redrawn all the time
        self.progress.setValue(status.done)
        self.progress.setUpdatesEnabled(True)
        self.progress.setVisible(self._jobs.busy)
