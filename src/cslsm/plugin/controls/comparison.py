"""The controls of a comparison: the choice of denoisers, the table and the plots."""

from collections.abc import Callable, Sequence

import numpy as np
from magicgui import widgets
from qtpy.QtCore import QSize, Qt, Signal
from qtpy.QtGui import QColor
from qtpy.QtWidgets import (
    QHeaderView,
    QPushButton,
    QTableWidget,
    QTableWidgetItem,
)

from cslsm.analysis.comparison.candidates import MODELS
from cslsm.denoisers.registry import denoiser_names, info_of, why_unavailable
from cslsm.plugin.controls.basic import combo, show, tip
from cslsm.plugin.controls.layout import Tabs, column, row
from cslsm.plugin.controls.plots import COLOURS, Curve, Plot
from cslsm.plugin.display.display import Display
from cslsm.plugin.workspace.tasks.comparison import PARAMETERS, CandidateChoices, ComparedRun

_COLUMNS = {
    "PSNR": ("psnr", 2),
    "SSIM": ("ssim", 3),
    "Held-out": ("score", 2),
    "Secs": ("seconds", 1),
    "Iter": ("iterations", 0),
}
"""For each heading, a key of `Outcome.row` and its digits. An empty column is left out."""


class ChoicePanel:
    """A check box for each denoiser and each model."""

    def __init__(
        self, choices: CandidateChoices, edited: Callable[[], None], *more: widgets.CheckBox
    ) -> None:
        """`more` check boxes stand after those of the denoisers."""
        self._choices = choices
        self._then = edited
        self.denoisers = {
            name: widgets.CheckBox(
                text=info_of(name).label.replace("&", "&&"),
                enabled=not why_unavailable(name),
                tooltip=tip(why_unavailable(name)),
            )
            for name in denoiser_names()
        }
        self.models = {model: widgets.CheckBox(text=model) for model in MODELS}
        self.parameters = combo(
            list(PARAMETERS), "The parameters and weights that each denoiser runs with."
        )
        boxes = [*self.denoisers.values(), *more]
        lines = (row(*boxes[first : first + 4]) for first in range(0, len(boxes), 4))
        self.widget = column(*lines, row(*self.models.values(), self.parameters))
        for control in (*self.denoisers.values(), *self.models.values(), self.parameters):
            control.changed.connect(self._edited)

    def refresh(self) -> None:
        choices = self._choices
        for boxes, ticked in ((self.denoisers, choices.denoisers), (self.models, choices.models)):
            for key, box in boxes.items():
                show(box, value=key in ticked)
        show(self.parameters, value=choices.parameters)

    def _edited(self) -> None:
        self._choices.denoisers = [key for key, box in self.denoisers.items() if box.value]
        self._choices.models = [key for key, box in self.models.items() if box.value]
        self._choices.parameters = self.parameters.value
        self._then()


class _Number(QTableWidgetItem):
    """A cell that shows fixed digits, and sorts by value."""

    def __init__(self, value: float | None, digits: int) -> None:
        super().__init__("" if value is None else f"{value:.{digits}f}")
        self.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)

    def __lt__(self, other: QTableWidgetItem) -> bool:
        return float(self.text() or 0) < float(other.text() or 0)


class ScoreTable(QTableWidget):
    """A row for each result, in the colour of its curves. Click a heading to sort."""

    adopted = Signal(int)
    """The Use button of the result with this number was pressed."""

    def __init__(self) -> None:
        super().__init__()
        self._entries: Sequence[ComparedRun] = ()
        self.verticalHeader().hide()
        self.verticalHeader().setMinimumSectionSize(18)
        # A long name takes a second line, and the numbers all the width that they need.
        for header in (self.verticalHeader(), self.horizontalHeader()):
            header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.horizontalHeader().setMinimumSectionSize(30)
        self.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.horizontalHeader().sectionResized.connect(self.resizeRowsToContents)
        self.setIconSize(QSize(6, 14))
        self.setEditTriggers(self.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(self.SelectionBehavior.SelectRows)
        self.setStyleSheet("QHeaderView::section { padding: 2px 0 }")
        self.setMinimumHeight(90)

    def fill(self, entries: Sequence[ComparedRun]) -> None:
        if entries is self._entries:
            return
        self._entries = entries
        rows = [entry.outcome.row() for entry in entries]
        columns = {
            heading: (key, digits)
            for heading, (key, digits) in _COLUMNS.items()
            if any(values[key] is not None for values in rows)
        }
        self.setSortingEnabled(False)
        self.setRowCount(len(rows))
        self.setColumnCount(2 + len(columns))
        self.setHorizontalHeaderLabels(["Result", *columns, ""])
        for line, (entry, values) in enumerate(zip(entries, rows, strict=True)):
            name = QTableWidgetItem(entry.run.name)
            name.setData(Qt.ItemDataRole.UserRole, line)
            name.setData(Qt.ItemDataRole.DecorationRole, QColor(COLOURS[line % len(COLOURS)]))
            name.setToolTip(tip(entry.run.describe()))
            self.setItem(line, 0, name)
            for index, (key, digits) in enumerate(columns.values(), 1):
                self.setItem(line, index, _Number(values[key], digits))
            use = QPushButton("Use", toolTip="Give the Reconstruct dock these settings.")
            use.clicked.connect(lambda _=False, line=line: self.adopted.emit(line))
            self.setItem(line, 1 + len(columns), QTableWidgetItem("Use "))  # it sets the width
            self.setCellWidget(line, 1 + len(columns), use)
        self.horizontalHeader().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self.setSortingEnabled(True)
        if "Held-out" in columns:
            self.sortItems(1 + list(columns).index("Held-out"), Qt.SortOrder.DescendingOrder)
        self.horizontalHeader().setSortIndicatorShown(False)  # it would widen every column

    def selected(self) -> list[int]:
        """Return the numbers of the selected results, whatever the sorting."""
        rows = self.selectionModel().selectedRows()
        return [index.data(Qt.ItemDataRole.UserRole) for index in rows]


class ComparisonPlots:
    """PSNR along depth, and the profiles along the drawn line."""

    def __init__(self, display: Display) -> None:
        self._display = display
        self.by_depth = Plot(display.viewer, 100)
        self.profile = Plot(display.viewer, 100)
        self.widget = Tabs({"PSNR by depth": self.by_depth, "Profile": self.profile})

    def refresh(self) -> None:
        comparison = self._display.workspace.comparison
        grid = self._display.scenes.grid
        extent = comparison.extent
        size = extent and extent.whole.voxel_size
        step = size[0] if size else 1
        first = extent.corner[0] if extent else 0
        depths: dict[str, Curve] = {
            str(number): (step * (first + np.arange(len(scores))), scores)
            for number, entry in enumerate(comparison.entries)
            if (scores := entry.outcome.psnr_by_slice) is not None
        }
        self.by_depth.draw(depths, f"Depth ({'µm' if size else 'slices'})", "PSNR (dB)")

        distance, values = (grid and grid.profiles()) or ((), ())
        numbers: list[int | None] = list(range(len(values)))
        if comparison.truth is not None:
            numbers.insert(0, None)
        self.profile.draw(
            {
                str(number): (distance, curve)
                for number, curve in zip(numbers, values, strict=False)
            },
            f"Distance ({'µm' if size else 'pixels'})",
            "Intensity",
            styles={str(number): (number, "-") for number in numbers},
        )
