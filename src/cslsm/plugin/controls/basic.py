"""Small controls that the docks share."""

import html
import math
import re
from collections.abc import Callable, Iterable
from typing import Any, Protocol

from magicgui import widgets
from psygnal import Signal
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QScrollArea,
    QSizePolicy,
    QSlider,
    QVBoxLayout,
    QWidget,
)
from superqt import QCollapsible
from superqt.utils import signals_blocked

from cslsm._errors import explain

_STEPS_PER_DECADE = 50
_CONTROL_OF_FLAG = {
    "align": "Microscope ▸ Register masks",
    "mask-order": "Microscope ▸ Mask order",
    "mirror-size": "Microscope ▸ Pixels per mirror",
    "reverse-masks": "Microscope ▸ reversed in odd shots",
    "dark": "Microscope ▸ Dark level",
    "rolling-shutter": "Microscope ▸ Rolling shutter",
    "shots-per-volume": "Microscope ▸ Shots per volume",
    "scale": "Advanced ▸ Intensity scale",
}


class LogSlider:
    """A slider over decades, with a text field that takes any value, in range or not."""

    edited = Signal(float)

    def __init__(self, low: float, high: float) -> None:
        self._value = math.nan
        self.slider = widgets.Slider(min=self._step(low), max=self._step(high), readout=False)
        self.field = widgets.LineEdit()
        self.field.max_width = 72
        self.native = row(self.slider, self.field)
        self.slider.changed.connect(self._dragged)
        self.field.native.editingFinished.connect(self._typed)

    def show(self, value: float) -> None:
        if value == self._value:  # the user may be typing
            return
        self._value, self.field.value = value, f"{value:.3g}"
        with self.slider.changed.blocked():
            step = self._step(value) if value > 0 else -math.inf
            self.slider.value = int(min(max(step, self.slider.min), self.slider.max))

    def _dragged(self, step: int) -> None:
        self.edited.emit(float(f"{10 ** (step / _STEPS_PER_DECADE):.3g}"))

    def _typed(self) -> None:
        try:
            typed = float(self.field.value.replace(",", "."))
        except ValueError:
            typed = math.nan
        unchanged = self.field.value == f"{self._value:.3g}"
        self.field.value = f"{self._value:.3g}"
        if math.isfinite(typed) and not unchanged:
            self.edited.emit(typed)

    @staticmethod
    def _step(value: float) -> int:
        return round(_STEPS_PER_DECADE * math.log10(value))


class Section(Protocol):
    """A part of a dock."""

    native: QWidget

    def refresh(self) -> None:
        """Show what the workspace holds now."""


class WheelGuard(QObject):
    """Lets the mouse wheel scroll a dock, and never edit a control that passes under it."""

    def protect(self, parent: QWidget) -> None:
        for kind in (QComboBox, QAbstractSpinBox, QSlider):
            for control in parent.findChildren(kind):
                control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
                control.installEventFilter(self)

    def eventFilter(self, control: QObject, event: QEvent) -> bool:
        if is_wheel := event.type() == QEvent.Type.Wheel:
            event.ignore()
        return bool(is_wheel)


class MessageLabel(QLabel):
    """A line of plain text that takes no space while it is empty."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setMinimumWidth(50)
        self.hide()

    def show_message(self, text: str | None, colour: str = "") -> None:
        self.setText(text or "")
        if (style := f"color: {colour}" if colour else "") != self.styleSheet():
            self.setStyleSheet(style)
        self.setVisible(bool(text))

    # Both colours read on the dark theme and on the light one.
    def warn(self, messages: Iterable[str | None]) -> None:
        self.show_message(_without_flags("\n".join(filter(None, messages))), "#c98200")

    def fail(self, problem: object) -> None:
        text = explain(problem) if isinstance(problem, BaseException) else str(problem)
        self.show_message(_without_flags(text), "#e5484d")


def tip(text: str | None) -> str:
    """Return a tooltip that wraps, and in which `text` stays text."""
    return f"<qt>{html.escape(text)}</qt>" if text else ""


def button(text: str, action: Callable[[], object], tooltip: str = "") -> widgets.PushButton:
    made = widgets.PushButton(text=text, tooltip=tip(tooltip))
    made.native.clicked.connect(lambda: action())
    return made


def combo(choices: Any, tooltip: str | None = None) -> widgets.ComboBox:
    """Return a combo box that long names do not widen."""
    made = widgets.ComboBox(choices=choices, tooltip=tip(tooltip))
    made.native.setSizeAdjustPolicy(
        QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
    )
    made.native.setMinimumContentsLength(6)
    made.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
    return made


def show(control: Any, **properties: Any) -> None:
    """Set a magicgui control's properties, in order, without it taking that for an edit."""
    for name, value in properties.items():
        if getattr(control, name) != value:
            with signals_blocked(control.native), control.changed.blocked():
                setattr(control, name, value)


def show_items(box: QComboBox, items: list[str], current: int) -> None:
    """Fill a list, and choose an item, without it taking that for an edit."""
    with signals_blocked(box):
        if items != [box.itemText(number) for number in range(box.count())]:
            box.clear()
            box.addItems(items)
        box.setCurrentIndex(current)


def tight_layout(kind: Any, holder: QWidget, spacing: int = 3) -> Any:
    """Give `holder` a Qt layout of this kind, with no margins."""
    layout = kind(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(spacing)
    return layout


def even_row(*items: Any) -> QWidget:
    """Lay controls out at equal widths, which a change of their text does not move."""
    for item in items:
        _native(item).setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    return row(*items)


def row(*items: Any) -> QWidget:
    return _pack(QHBoxLayout, items)


def column(*items: Any) -> QWidget:
    return _pack(QVBoxLayout, items)


def labelled(items: dict[str, Any]) -> QWidget:
    """Lay controls out in a column, each beside its label."""
    holder = QWidget()
    layout = tight_layout(QFormLayout, holder)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for label, item in items.items():
        layout.addRow(label, _native(item))
        if label:
            layout.labelForField(_native(item)).setToolTip(_native(item).toolTip())
    return holder


def folded(title: str, *items: Any) -> QCollapsible:
    """Return a section that opens on a click."""
    section = QCollapsible(title, expandedIcon="▾", collapsedIcon="▸")
    section.layout().setContentsMargins(0, 0, 0, 0)
    section.content().layout().setContentsMargins(8, 2, 0, 4)
    section.layout().setSpacing(0)
    section.setDuration(0)
    section.addWidget(column(*items))
    section.collapse(animate=False)
    return section


def scrolling(*items: Any) -> QScrollArea:
    """Return a column that scrolls when the screen is too short for it."""
    content, area = column(*items), QScrollArea()
    content.layout().addStretch()
    area.setWidget(content)
    area.setWidgetResizable(True)
    area.setFrameShape(QScrollArea.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    return area


def _without_flags(message: str) -> str:
    """Name the control where a message names the command's flag, as in "(--dark auto)"."""
    message = re.sub(r", or [\w ]+ \(--overwrite\)", "", message)
    for flag, control in _CONTROL_OF_FLAG.items():
        message = message.replace(f"(--{flag})", f"({control})")
        message = message.replace(f"(--{flag} ", f"({control}: ")
    return message


def _native(item: Any) -> QWidget:
    return getattr(item, "native", item)


def _pack(kind: Any, items: Iterable[Any]) -> QWidget:
    holder = QWidget()
    layout = tight_layout(kind, holder)
    for item in items:
        layout.addWidget(_native(item))
    return holder
