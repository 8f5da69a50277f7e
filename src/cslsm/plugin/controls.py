"""Small controls that the docks share."""

import html
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from magicgui import widgets
from psygnal import Signal
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)
from superqt import QCollapsible

from cslsm._errors import explain

_STEPS_PER_DECADE = 50
_CONTROL_OF_FLAG = {
    "align": "Microscope ▸ Masks",
    "dark": "Microscope ▸ Dark level",
    "rolling-shutter": "Microscope ▸ Rolling shutter",
    "shots-per-volume": "Microscope ▸ Shots a volume",
    "scale": "Advanced ▸ Intensity scale",
}


class LogSlider:
    """A slider over decades, with a text field that takes any value, in range or not."""

    changed = Signal()

    def __init__(self, low: float, high: float, tooltip: str | None) -> None:
        self._value = low
        self.slider = widgets.Slider(min=self._step(low), max=self._step(high), readout=False)
        self.field = widgets.LineEdit()
        self.field.max_width = 72
        self.native = row(self.slider, self.field)
        self.native.setToolTip(tip(tooltip))
        self.slider.changed.connect(self._dragged)
        self.field.native.editingFinished.connect(self._typed)

    @property
    def value(self) -> float:
        return self._value

    @value.setter
    def value(self, value: float) -> None:
        old, self._value = self._value, value
        self.field.value = f"{value:.3g}"
        with self.slider.changed.blocked():
            step = self._step(value) if value > 0 else -math.inf
            self.slider.value = int(min(max(step, self.slider.min), self.slider.max))
        if value != old:
            self.changed.emit()

    def _dragged(self, step: int) -> None:
        self.value = float(f"{10 ** (step / _STEPS_PER_DECADE):.3g}")

    def _typed(self) -> None:
        try:
            typed = float(self.field.value.replace(",", "."))
        except ValueError:
            typed = math.nan
        untouched = self.field.value == f"{self._value:.3g}"
        self.value = typed if math.isfinite(typed) and not untouched else self._value

    @staticmethod
    def _step(value: float) -> int:
        return round(_STEPS_PER_DECADE * math.log10(value))


class Note(QLabel):
    """A line of plain text that takes no room while it is empty."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setMinimumWidth(50)
        self.hide()

    def say(self, text: str | None, colour: str = "") -> None:
        self.setText(text or "")
        self.setStyleSheet(colour and f"color: {colour}")
        self.setVisible(bool(text))

    # Both colours read on the dark theme and on the light one.
    def warn(self, messages: Iterable[str | None]) -> None:
        self.say(_without_flags("\n".join(filter(None, messages))), "#c98200")

    def fail(self, error: BaseException) -> None:
        self.say(_without_flags(explain(error)), "#e5484d")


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


def row(*items: Any) -> QWidget:
    return _pack(QHBoxLayout, items)


def column(*items: Any) -> QWidget:
    return _pack(QVBoxLayout, items)


def labelled(items: dict[str, Any]) -> QWidget:
    """Lay controls out in a column, each beside its label."""
    holder = QWidget()
    layout = QFormLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(3)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for label, item in items.items():
        layout.addRow(label, _native(item))
        layout.labelForField(_native(item)).setToolTip(_native(item).toolTip())
    return holder


def folded(title: str, *items: Any) -> QCollapsible:
    """Return a section that opens on a click."""
    section = QCollapsible(title, expandedIcon="▾", collapsedIcon="▸")
    section.layout().setContentsMargins(0, 0, 0, 0)
    section.content().layout().setContentsMargins(8, 2, 0, 4)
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


def ask_to_open(parent: QWidget, title: str, patterns: str | None) -> Path | None:
    """Ask for a file that matches `patterns`, or with None for a folder."""
    if patterns is None:
        name = QFileDialog.getExistingDirectory(parent, title)
    else:
        name = QFileDialog.getOpenFileName(parent, title, "", f"{patterns};;All files (*)")[0]
    return Path(name) if name else None


def ask_to_save(
    parent: QWidget, title: str, name: str, kinds: dict[str, str]
) -> tuple[Path, bool] | None:
    """Ask for a file name, with one of the endings in `kinds`.

    Returns the path, and whether the user has agreed to replace it: they have not if the ending
    was added after the dialog closed.
    """
    filters = {f"{kind} (*{ending})": ending for ending, kind in kinds.items()}
    chosen, picked = QFileDialog.getSaveFileName(parent, title, name, ";;".join(filters))
    if not chosen:
        return None
    complete = chosen.lower().endswith(tuple(kinds))
    return Path(chosen if complete else chosen + filters.get(picked, next(iter(kinds)))), complete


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
    layout = kind(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(3)
    for item in items:
        layout.addWidget(_native(item))
    return holder
