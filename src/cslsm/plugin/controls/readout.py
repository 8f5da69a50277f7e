"""What a person at the microscope adjusts by: verdicts in words, and a map of the masks' blur."""

import math
from typing import TYPE_CHECKING

import numpy as np
from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent
from qtpy.QtWidgets import QWidget

from cslsm.plugin.controls.basic import MessageLabel
from cslsm.plugin.controls.layout import Scrolling, row

if TYPE_CHECKING:
    from cslsm.timelapse.live.view import View

_VERDICTS = 4
_MAP_WIDTH = 190
_WORST_BLUR = 0.8  # pixels, at which the map is darkest
_SHARP = np.array([222, 240, 217])
_BLURRED = np.array([240, 120, 40])


class ReadoutPanel:
    """The readout of a live view. Each verdict keeps its line, so that the eye can stay on it."""

    def __init__(self) -> None:
        self.verdicts = [MessageLabel() for _ in range(_VERDICTS)]
        self.warnings = MessageLabel()
        self.map = BlurMap()
        self.widget = row(Scrolling(*self.verdicts, self.warnings), self.map)
        self.show_view(None)

    def show_view(self, view: "View | None") -> None:
        """Show the readout of a view, or how to get one."""
        self.map.show_blurs(None if view is None else view.blur_map)
        if view is None:
            for label in self.verdicts:
                label.show_message(None)
            self.warnings.show_message("Open the masks, and press Watch…")
            return
        for label, verdict in zip(self.verdicts, view.verdicts, strict=True):
            if verdict.is_warning:
                label.warn([str(verdict)])
            else:
                label.show_message(str(verdict))
        self.warnings.warn(str(each) for each in view.findings if each.is_warning)


class BlurMap(QWidget):
    """The blur of the masks in tiles of the frame."""

    def __init__(self) -> None:
        super().__init__()
        self.blurs: np.ndarray | None = None
        self.setFixedWidth(_MAP_WIDTH)
        self.setToolTip("A tile without a number has too little light to tell.")

    def show_blurs(self, blurs: np.ndarray | None) -> None:
        """Show blurs in pixels, (rows, columns), with NaN where they are unknown."""
        self.blurs = blurs
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        if self.blurs is None:
            return
        painter = QPainter(self)
        centred = Qt.AlignmentFlag.AlignCenter
        top = self.fontMetrics().lineSpacing() + 2
        painter.drawText(QRectF(0, 0, self.width(), top), centred, "Blur of the masks, pixels")
        rows, columns = self.blurs.shape
        side = min(self.width() / columns, (self.height() - top) / rows)
        left = (self.width() - side * columns) / 2
        painter.setPen(QColor("black"))
        for (y, x), blur in np.ndenumerate(self.blurs):
            tile = QRectF(left + x * side, top + y * side, side - 1, side - 1)
            if math.isnan(blur):
                painter.fillRect(tile, QColor("grey"))
                continue
            colour = _SHARP + min(blur / _WORST_BLUR, 1) * (_BLURRED - _SHARP)
            painter.fillRect(tile, QColor(*colour.astype(int).tolist()))
            painter.drawText(tile, centred, f"{blur:.1f}")
        painter.end()
