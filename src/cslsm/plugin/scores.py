"""The table, plots and zoomed crops of a comparison."""

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyqtgraph as pg
from napari import Viewer
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem, QTabWidget

from cslsm.analysis.candidates import MODELS
from cslsm.analysis.views import profiles
from cslsm.plugin.controls import tip
from cslsm.plugin.grid import Grid
from cslsm.plugin.plots import COLOURS, Plot
from cslsm.plugin.preview import pixel_box

if TYPE_CHECKING:
    from cslsm.analysis.comparison import Outcome

TRUTH = "Ground truth"
_WITH_TRUTH = {
    "PSNR": ("psnr", 2),
    "SSIM": ("ssim", 3),
    "Secs": ("seconds", 2),
    "Iter": ("iterations", 0),
}
_WITHOUT = {"Resid.": ("data_residual", 5), "Secs": ("seconds", 2), "Iter": ("iterations", 0)}


class _Number(QTableWidgetItem):
    """A cell that shows fixed digits, and sorts by value."""

    def __init__(self, value: float | None, digits: int) -> None:
        super().__init__("" if value is None else f"{value:.{digits}f}")

    def __lt__(self, other: QTableWidgetItem) -> bool:
        return float(self.text() or 0) < float(other.text() or 0)


class ScoreTable(QTableWidget):
    """A row for each result, in the colour of its curves. Click a heading to sort."""

    def __init__(self) -> None:
        super().__init__()
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(20)
        self.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.horizontalHeader().setDefaultSectionSize(48)
        self.setIconSize(QSize(6, 14))
        self.setEditTriggers(self.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(self.SelectionBehavior.SelectRows)
        self.setWordWrap(False)
        self.setStyleSheet("QHeaderView::section { padding: 2px }")
        self.setMinimumHeight(110)

    def fill(self, outcomes: Sequence["Outcome"], scored: bool) -> None:
        columns = _WITH_TRUTH if scored else _WITHOUT
        self.setSortingEnabled(False)
        self.setRowCount(len(outcomes))
        self.setColumnCount(1 + len(columns))
        self.setHorizontalHeaderLabels(["Result", *columns])
        for line, outcome in enumerate(outcomes):
            name = QTableWidgetItem(short_label(outcome))
            name.setData(Qt.ItemDataRole.UserRole, line)
            name.setData(Qt.ItemDataRole.DecorationRole, QColor(COLOURS[line % len(COLOURS)]))
            name.setToolTip(tip(outcome.label))
            self.setItem(line, 0, name)
            for place, (key, digits) in enumerate(columns.values(), 1):
                self.setItem(line, place, _Number(outcome.row()[key], digits))
        self.horizontalHeader().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self.setSortingEnabled(True)

    def selected(self) -> list[int]:
        """Return the numbers of the selected results, whatever the sorting."""
        rows = self.selectionModel().selectedRows()
        return [index.data(Qt.ItemDataRole.UserRole) for index in rows]


class Details(QTabWidget):
    """PSNR along depth, the profiles along the drawn line, and the crops of the drawn box."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self.by_depth, self.profile = Plot(viewer), Plot(viewer)
        self.crops = pg.GraphicsLayoutWidget()
        self.crops.setBackground("black")
        self.crops.ci.setSpacing(2)
        self.crops.ci.setContentsMargins(0, 0, 0, 0)
        for page, title in (
            (self.by_depth, "PSNR by depth"),
            (self.profile, "Profile"),
            (self.crops, "Zoom"),
        ):
            self.addTab(page, title)

    def show_depth(self, outcomes: Sequence["Outcome"], grid: Grid) -> None:
        voxel_size = grid.geometry.voxel_size
        step, unit = (voxel_size[0], "µm") if voxel_size else (1, "slices")
        scored = [(o.label, o.psnr_by_slice) for o in outcomes if o.psnr_by_slice is not None]
        self.by_depth.draw(
            {label: (step * np.arange(len(y)), y) for label, y in scored},
            f"Depth ({unit})",
            "PSNR (dB)",
        )

    def show_drawings(self, grid: Grid) -> None:
        names, curves = [image.name for image in grid.images], {}
        if (line := grid.drawn("line")) is not None:
            distance, values = profiles(grid.pictures(), (line[0], line[-1]), grid.spacing)
            curves = {name: (distance, curve) for name, curve in zip(names, values, strict=True)}
        offset = bool(names) and names[0].startswith(TRUTH)
        styles = {name: (None if n < offset else n - offset, "-") for n, name in enumerate(names)}
        unit = "µm" if grid.geometry.voxel_size else "pixels"
        self.profile.draw(curves, f"Distance ({unit})", "Intensity", styles=styles)

        self.crops.clear()
        if (corners := grid.drawn("rectangle")) is None:
            return
        across = int(np.ceil(np.sqrt(2 * len(names))))
        for number, (name, picture) in enumerate(zip(names, grid.pictures(), strict=True)):
            if (crop := picture[pixel_box(corners, picture.shape)]).size:
                view = self.crops.addViewBox(
                    *divmod(number, across), enableMouse=False, invertY=True
                )
                view.setAspectLocked(ratio=grid.spacing[1] / grid.spacing[0])
                view.addItem(
                    pg.ImageItem(crop, axisOrder="row-major", levels=grid.images[0].contrast_limits)
                )
                colour = "white" if number < offset else COLOURS[(number - offset) % len(COLOURS)]
                view.addItem(
                    pg.TextItem(html=f'<small style="color: {colour}">{html.escape(name)}</small>'),
                    ignoreBounds=True,
                )


def short_label(outcome: "Outcome") -> str:
    """Return a name that fits a tile."""
    if outcome.result.settings.denoiser == "volumetric":  # it has only one model
        return f"{outcome.name}, 3D"
    return f"{outcome.name}, {'slice' if outcome.model == MODELS[0] else 'axial'}"
