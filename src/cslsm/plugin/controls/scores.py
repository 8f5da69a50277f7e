"""The table and the plots of a comparison."""

from collections.abc import Sequence

import numpy as np
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem, QTabWidget

from cslsm.plugin.controls.basic import tip
from cslsm.plugin.controls.plots import COLOURS, Curve, Plot
from cslsm.plugin.display.display import Display
from cslsm.plugin.workspace.comparison import Entry

_COLUMNS = {
    "PSNR": ("psnr", 2),
    "SSIM": ("ssim", 3),
    "Held-out score": ("score", 2),
    "Secs": ("seconds", 1),
    "Iter": ("iterations", 0),
}
"""By heading, a key of `Outcome.row` and its digits. A column with no values is left out."""


class _Number(QTableWidgetItem):
    """A cell that shows fixed digits, and sorts by value."""

    def __init__(self, value: float | None, digits: int) -> None:
        super().__init__("" if value is None else f"{value:.{digits}f}")
        self.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)

    def __lt__(self, other: QTableWidgetItem) -> bool:
        return float(self.text() or 0) < float(other.text() or 0)


class ScoreTable(QTableWidget):
    """A row for each result, in the colour of its curves. Click a heading to sort."""

    def __init__(self) -> None:
        super().__init__()
        self._entries: Sequence[Entry] = ()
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

    def fill(self, entries: Sequence[Entry]) -> None:
        if entries is self._entries:
            return
        self._entries, rows = entries, [entry.outcome.row() for entry in entries]
        columns = {
            heading: (key, digits)
            for heading, (key, digits) in _COLUMNS.items()
            if any(row[key] is not None for row in rows)
        }
        self.setSortingEnabled(False)
        self.setRowCount(len(rows))
        self.setColumnCount(1 + len(columns))
        self.setHorizontalHeaderLabels(["Result", *columns])
        for line, (entry, row) in enumerate(zip(entries, rows, strict=True)):
            name = QTableWidgetItem(entry.run.name)
            name.setData(Qt.ItemDataRole.UserRole, line)
            name.setData(Qt.ItemDataRole.DecorationRole, QColor(COLOURS[line % len(COLOURS)]))
            name.setToolTip(tip(entry.run.describe()))
            self.setItem(line, 0, name)
            for place, (key, digits) in enumerate(columns.values(), 1):
                self.setItem(line, place, _Number(row[key], digits))
        self.horizontalHeader().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self.setSortingEnabled(True)
        if "Held-out score" in columns:
            self.sortItems(1 + list(columns).index("Held-out score"), Qt.SortOrder.DescendingOrder)
        self.horizontalHeader().setSortIndicatorShown(False)  # it would widen every column

    def selected(self) -> list[int]:
        """Return the numbers of the selected results, whatever the sorting."""
        rows = self.selectionModel().selectedRows()
        return [index.data(Qt.ItemDataRole.UserRole) for index in rows]


class Details:
    """PSNR along depth, and the profiles along the drawn line."""

    def __init__(self, display: Display) -> None:
        self._display = display
        self.by_depth, self.profile = Plot(display.viewer, 100), Plot(display.viewer, 100)
        self.native = QTabWidget()
        self.native.addTab(self.by_depth, "PSNR by depth")
        self.native.addTab(self.profile, "Profile")

    def refresh(self) -> None:
        comparison, grid = self._display.workspace.comparison, self._display.stage.grid
        place = comparison.place
        size = place and place.whole.voxel_size
        step, first = size[0] if size else 1, place.corner[0] if place else 0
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
