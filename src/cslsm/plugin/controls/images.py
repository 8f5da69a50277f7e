"""Image widgets: a gallery at one scale and contrast, and a view of a rendered figure."""

from collections.abc import Sequence

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import (
    QColor,
    QImage,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QPen,
    QPixmap,
    QResizeEvent,
    QWheelEvent,
)
from qtpy.QtWidgets import QLabel, QScrollArea, QWidget

from cslsm.analysis.plotting.views import best_layout
from cslsm.plugin.display.orthogonal import Picture

_GAP = 3
_CROSS_GAP = 6

_LEAST_SCALE = 0.55  # of a figure, whose text is then 9 pixels high


class Gallery(QWidget):
    """A widget that shows `Picture`s, or in their absence a message."""

    pressed = Signal(int)
    pointed = Signal(int, int, int)
    """The mouse is held on this picture, row and column."""
    scrolled = Signal(float)
    """The wheel was turned by this many notches."""

    def __init__(self) -> None:
        super().__init__()
        self.pictures: Sequence[Picture] = ()
        self.message = ""
        self._greys: list[np.ndarray | None] = []
        self._held: int | None = None
        self.setMinimumSize(200, 120)

    def show_pictures(
        self, pictures: Sequence[Picture], limits: Sequence[float] = (0, 1), message: str = ""
    ) -> None:
        def grey(pixels: np.ndarray) -> np.ndarray:
            share = (pixels.astype(np.float32) - limits[0]) / (limits[1] - limits[0])
            return np.rint(255 * np.nan_to_num(share).clip(0, 1)).astype(np.uint8, order="C")

        self.pictures = pictures
        self.message = message
        self._greys = [None if each.pixels is None else grey(each.pixels) for each in pictures]
        self.update()

    def frames(self) -> list[tuple[QRectF, QRectF]]:
        """Return where each caption lies, and where its picture does."""
        sizes = [
            np.zeros(2) if each.pixels is None else np.multiply(each.pixels.shape, each.spacing)
            for each in self.pictures
        ]
        if not sizes:
            return []
        largest = np.maximum(np.max(sizes, axis=0), 1e-9)
        lines = 1 + max(each.caption.count("\n") for each in self.pictures)
        text = lines * self.fontMetrics().lineSpacing()
        room = self.height(), self.width()
        layout = best_layout(len(sizes), (room[0] - text, room[1]), largest)
        cell = np.divide(room, layout)
        zoom = max(np.min((cell - (text + 2 * _GAP, 2 * _GAP)) / largest), 1e-9)
        frames = []
        for number, size in enumerate(sizes):
            top, left = np.multiply(divmod(number, layout[1]), cell)
            height, width = zoom * size
            picture = QRectF(left + (cell[1] - width) / 2, top + text + _GAP, width, height)
            frames.append((QRectF(left, top, cell[1], text), picture))
        return frames

    def paintEvent(self, event: QPaintEvent) -> None:
        painter = QPainter(self)
        centred = Qt.AlignmentFlag.AlignCenter
        painter.fillRect(self.rect(), QColor("black"))
        painter.setPen(QColor("white"))
        if not self.pictures:
            painter.drawText(self.rect(), centred | Qt.TextFlag.TextWordWrap, self.message)
        for each, grey, (caption, frame) in zip(
            self.pictures, self._greys, self.frames(), strict=True
        ):
            lines = (
                self.fontMetrics().elidedText(
                    line, Qt.TextElideMode.ElideMiddle, int(caption.width())
                )
                for line in each.caption.splitlines()
            )
            painter.setPen(QColor(each.outline or "white"))
            painter.drawText(caption, centred, "\n".join(lines))
            if grey is not None:
                rows, columns = grey.shape
                image = QImage(grey.data, columns, rows, columns, QImage.Format.Format_Grayscale8)
                painter.drawImage(frame, image)
                painter.setPen(QPen(QColor(each.outline or "#444"), 2 if each.outline else 1))
                painter.drawRect(frame)
                if each.cross is not None:
                    _draw_cross(painter, frame, np.add(each.cross, 0.5) / grey.shape)
        painter.end()

    def mousePressEvent(self, event: QMouseEvent) -> None:
        under = (
            n for n, (_, frame) in enumerate(self.frames()) if frame.contains(event.position())
        )
        self._held = next(under, None)
        if self._held is not None:
            self.pressed.emit(self._held)
            self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        if (number := self._held) is None or number >= len(self.pictures):
            return
        if (pixels := self.pictures[number].pixels) is not None:
            frame = self.frames()[number][1]
            at = event.position() - frame.topLeft()
            share = np.array([at.y() / frame.height(), at.x() / frame.width()])
            pixel = np.clip(share * pixels.shape, 0, np.subtract(pixels.shape, 1))
            self.pointed.emit(number, *pixel.astype(int).tolist())

    def wheelEvent(self, event: QWheelEvent) -> None:
        self.scrolled.emit(event.angleDelta().y() / 120)


def _draw_cross(painter: QPainter, frame: QRectF, share: np.ndarray) -> None:
    """The lines stop short of the middle, which is what the user wants to see."""
    x = frame.left() + share[1] * frame.width()
    y = frame.top() + share[0] * frame.height()
    painter.setPen(QColor(255, 216, 77, 150))
    painter.setClipRect(frame)
    for dx, dy in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        ends = (QPointF(x + dx * far, y + dy * far) for far in (_CROSS_GAP, 10_000))
        painter.drawLine(*ends)
    painter.setClipping(False)


class FigureView(QScrollArea):
    """Shows a PNG, or a message. It scrolls before its text would become too small to read."""

    def __init__(self, message: str) -> None:
        super().__init__()
        self._png = b""
        self.pixmap = QPixmap()
        self._label = QLabel(message, alignment=Qt.AlignmentFlag.AlignCenter)
        self.setWidget(self._label)
        self.setWidgetResizable(True)
        self.setFrameShape(self.Shape.NoFrame)

    def show_png(self, png: bytes) -> None:
        if png != self._png:
            self._png = png
            self.pixmap.loadFromData(png)
            self._scale()

    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        self._scale()

    def _scale(self) -> None:
        if self.pixmap.isNull():
            return
        fitting = self.pixmap.size().scaled(self.size(), Qt.AspectRatioMode.KeepAspectRatio)
        width = max(fitting.width() - 2, round(_LEAST_SCALE * self.pixmap.width()))
        density = self.devicePixelRatioF()
        smooth = Qt.TransformationMode.SmoothTransformation
        scaled = self.pixmap.scaledToWidth(round(density * width), smooth)
        scaled.setDevicePixelRatio(density)
        self._label.setPixmap(scaled)
