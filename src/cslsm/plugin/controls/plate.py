"""A figure that a job has drawn."""

from qtpy.QtCore import QRect, Qt
from qtpy.QtGui import QPainter, QPaintEvent, QPixmap
from qtpy.QtWidgets import QWidget


class PlateView(QWidget):
    """Shows a PNG as large as fits, or a message."""

    def __init__(self, message: str) -> None:
        super().__init__()
        self._message, self._png, self.pixmap = message, b"", QPixmap()

    def show_png(self, png: bytes) -> None:
        if png != self._png:
            self._png = png
            self.pixmap.loadFromData(png)
            self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            if self.pixmap.isNull():
                painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, self._message)
                return
            box = QRect()
            box.setSize(self.pixmap.size().scaled(self.size(), Qt.AspectRatioMode.KeepAspectRatio))
            box.moveCenter(self.rect().center())
            painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
            painter.drawPixmap(box, self.pixmap)
