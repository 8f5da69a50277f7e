"""Small controls that the docks share."""

import html
import math
from collections.abc import Callable, Iterable
from typing import Any, Protocol

from magicgui import widgets
from psygnal import Signal
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QAbstractSpinBox, QComboBox, QSizePolicy, QSlider, QWidget
from superqt.utils import signals_blocked

from cslsm._errors import explain
from cslsm.plugin.controls.layout import row
from cslsm.plugin.controls.wording import for_the_window

_STEPS_PER_DECADE = 50
_MAIN_STYLE = (
    "QPushButton { font-weight: bold }"
    "QPushButton:enabled { background: #1f6fd0; color: white }"
    "QPushButton:hover:enabled { background: #3583e0 }"
)


class LogSlider:
    """A slider over decades, with a text field that takes any value, in range or not."""

    edited = Signal(float)

    def __init__(self, low: float, high: float) -> None:
        self._value = math.nan
        self._text = ""
        self.slider = widgets.Slider(min=self._step(low), max=self._step(high), readout=False)
        self.field = widgets.LineEdit()
        self.field.max_width = 72
        self.field.native.setPlaceholderText("auto")
        self.widget = row(self.slider, self.field)
        self.slider.changed.connect(self._dragged)
        self.field.native.editingFinished.connect(self._typed)

    def show(self, value: float, is_known: bool) -> None:
        """Show a value. One that is not known yet cannot be dragged, but one can be typed."""
        self.slider.enabled = is_known
        text = f"{value:.3g}" if is_known else ""
        if (value, text) == (self._value, self._text):  # the user may be typing
            return
        self._value = value
        self._text = text
        self.field.value = text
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
        unchanged = self.field.value == self._text
        self.field.value = self._text
        if math.isfinite(typed) and not unchanged:
            self.edited.emit(typed)

    @staticmethod
    def _step(value: float) -> int:
        return round(_STEPS_PER_DECADE * math.log10(value))


class Section(Protocol):
    """A part of a dock."""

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


class MessageLabel(widgets.Label):
    """Plain text that wraps, names controls and not flags, and takes no space while it is empty."""

    def __init__(self) -> None:
        super().__init__(visible=False)
        label = self.native
        label.setTextFormat(Qt.TextFormat.PlainText)
        label.setWordWrap(True)
        label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        label.setMinimumWidth(50)
        policy = QSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        label.setSizePolicy(policy)

    def show_message(self, text: str | None, colour: str = "") -> None:
        self.native.setText(for_the_window(text or ""))
        if (style := f"color: {colour}" if colour else "") != self.native.styleSheet():
            self.native.setStyleSheet(style)
        self.visible = bool(text)

    # Both colours read on the dark theme and on the light one.
    def warn(self, messages: Iterable[str | None]) -> None:
        self.show_message("\n".join(filter(None, messages)), "#c98200")

    def fail(self, problem: object) -> None:
        text = explain(problem) if isinstance(problem, BaseException) else str(problem)
        self.show_message(text, "#e5484d")


def tip(text: str | None) -> str:
    """Return a tooltip that wraps, and in which `text` stays text."""
    return f"<qt>{html.escape(text)}</qt>" if text else ""


def button(text: str, action: Callable[[], object], tooltip: str = "") -> widgets.PushButton:
    made = widgets.PushButton(text=text, tooltip=tip(tooltip))
    made.native.clicked.connect(lambda: action())
    return made


def main_button(text: str, action: Callable[[], object], tooltip: str = "") -> widgets.PushButton:
    """Return the button that a dock is for, in a colour that stands out in either theme."""
    made = button(text, action, tooltip)
    emphasise(made, True)
    return made


def emphasise(made: widgets.PushButton, is_main: bool) -> None:
    """Give a button the colour of the next step, or take that away."""
    style = _MAIN_STYLE if is_main else ""
    if made.native.styleSheet() != style:
        made.native.setStyleSheet(style)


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
