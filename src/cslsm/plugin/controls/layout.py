"""Laying out controls, in magicgui containers."""

from collections.abc import Iterable, Mapping
from typing import Any

from magicgui import widgets
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFormLayout, QLabel, QScrollArea, QSizePolicy, QTabWidget, QWidget
from superqt import QCollapsible

_LINE = 17  # pixels


class Box(widgets.Container[widgets.Widget]):
    """A container without margins. It takes magicgui's widgets, Qt's, and panels."""

    def __init__(self, items: Iterable[Any] = (), layout: str = "vertical") -> None:
        super().__init__(widgets=list(map(widget_of, items)), layout=layout, labels=False)
        self.margins = 0, 0, 0, 0
        self.native.layout().setSpacing(3)

    def reset_choices(self, *_: Any) -> None:
        """napari asks for this at every change of its layers. Our lists follow the workspace."""


def widget_of(item: Any) -> widgets.Widget:
    """Return the magicgui widget of a panel, or one that holds a Qt widget."""
    if not isinstance(item, QWidget):
        return item if isinstance(item, widgets.Widget) else item.widget
    holder = Box()
    holder.native.layout().addWidget(item)
    holder.native.setSizePolicy(item.sizePolicy())
    return holder


def row(*items: Any) -> Box:
    return Box(items, "horizontal")


def column(*items: Any) -> Box:
    return Box(items)


def even_row(*items: widgets.Widget) -> Box:
    """Lay controls out at equal widths, which a change of their text does not move."""
    for item in items:
        item.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    return row(*items)


class Labelled(Box):
    """Controls in a column, each beside its label. magicgui's own labels do not line up."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        super().__init__(items.values())
        self.titles = [QLabel(title) for title in items]
        form = QFormLayout()
        form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        for title, widget in zip(self.titles, self, strict=True):
            self.native.layout().removeWidget(widget.native)
            title.setToolTip(widget.native.toolTip())
            form.addRow(title, widget.native)
        self.native.layout().addLayout(form)


def lines(count: int) -> int:
    """Return the height of so many lines of text, even before napari has set its font."""
    return count * max(QLabel().fontMetrics().lineSpacing(), _LINE) + 2


def heading(text: str) -> widgets.Label:
    """Return the title of a step of the work."""
    label = widgets.Label(value=text)
    label.native.setStyleSheet("font-weight: bold")
    label.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
    return label


class Folded(Box):
    """A section that opens on a click."""

    def __init__(self, title: str, *items: Any) -> None:
        super().__init__()
        self.content = column(*items)
        self.section = section = QCollapsible(title, expandedIcon="▾", collapsedIcon="▸")
        section.layout().setContentsMargins(0, 0, 0, 0)
        section.content().layout().setContentsMargins(8, 2, 0, 4)
        section.layout().setSpacing(0)
        section.setDuration(0)
        section.addWidget(self.content.native)
        section.collapse(animate=False)
        self.native.layout().addWidget(section)


class Scrolling(Box):
    """A column that scrolls if there is too little room for it."""

    def __init__(self, *items: Any) -> None:
        super().__init__()
        self.content = column(*items)
        self.area = QScrollArea()
        self.content.native.layout().addStretch()
        self.area.setWidget(self.content.native)
        self.area.setWidgetResizable(True)
        self.area.setFrameShape(QScrollArea.Shape.NoFrame)
        self.area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.native.layout().addWidget(self.area)


class Tabs(Box):
    """Pages by their titles, of which one is in front."""

    def __init__(self, pages: Mapping[str, Any]) -> None:
        super().__init__()
        self.pages = {title: widget_of(page) for title, page in pages.items()}
        self.bar = QTabWidget()
        for title, page in self.pages.items():
            self.bar.addTab(page.native, title)
        self.native.layout().addWidget(self.bar)

    @property
    def front(self) -> str:
        return list(self.pages)[self.bar.currentIndex()]

    @front.setter
    def front(self, title: str) -> None:
        self.bar.setCurrentWidget(self.pages[title].native)
