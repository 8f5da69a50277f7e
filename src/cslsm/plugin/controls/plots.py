"""Live plots, in the colours of napari's theme."""

import contextlib
import html
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyqtgraph as pg
from napari import Viewer
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize, Qt, Signal

if TYPE_CHECKING:
    from cslsm.timelapse.heartbeats.rhythm import Beats

COLOURS = ("#3b9ddd", "#f28e2b", "#59a14f", "#e15759", "#b07aa1", "#17becf", "#c9a800", "#9c755f")
Curve = tuple[Sequence[float] | Any, Sequence[float] | Any]


class Plot(pg.PlotWidget):
    """Named curves that are redrawn in place."""

    def __init__(self, viewer: Viewer, height: int = 110, legend: bool = False) -> None:
        super().__init__(enableMenu=False)
        self._viewer = viewer
        self._curves = dict[str, Any]()
        self._titles = "", "", False
        self._legend = (
            self.addLegend(offset=(2, -2), verSpacing=-8, labelTextSize="8pt") if legend else None
        )
        self.setMinimumHeight(height)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.setFrameShape(self.Shape.NoFrame)
        for side in ("left", "bottom"):
            self.getAxis(side).enableAutoSIPrefix(False)
        self._restyle()
        viewer.events.theme.connect(self._theme_changed)

    def sizeHint(self) -> QSize:
        """pyqtgraph's own would make a dock half as wide as the window."""
        return QSize(300, self.minimumHeight())

    def draw(
        self,
        curves: Mapping[str, Curve],
        x: str,
        y: str,
        *,
        log: bool = False,
        styles: Mapping[str, tuple[int | None, str]] | None = None,
    ) -> None:
        """Show `curves` and no others. A style is a colour's number and "-", "--" or "o"."""
        if (x, y, log) != self._titles:
            self._titles = x, y, log
            self.setLogMode(y=log)
            self.getAxis("left").setTicks(None)
            self.enableAutoRange()
            self._restyle()
        if list(curves) != list(self._curves):
            self.clear()
            self._curves = {
                name: self.plot(
                    name=html.escape(name), **self._style(*(styles or {}).get(name, (n, "-")))
                )
                for n, name in enumerate(curves)
            }
        for name, (xs, ys) in curves.items():
            self._curves[name].setData(xs, ys, connect="finite")
        if log:
            self._mark_decades(np.concatenate([[], *(ys for _, ys in curves.values())]))

    def _mark_decades(self, values: np.ndarray) -> None:
        """Label a few powers of ten. Over a short range, pyqtgraph's labels overprint."""
        powers = np.log10(values[values > 0]) if (values > 0).any() else np.array([-3, 0])
        low = math.floor(powers.min())
        high = math.floor(powers.max()) + 1
        labelled = range(high, low - 1, -math.ceil((high - low) / 3))
        self.getAxis("left").setTicks([[(power, f"{10.0**power:g}") for power in labelled]])
        self.setYRange(low, high, padding=0.1)

    def _style(self, number: int | None, line: str) -> dict[str, Any]:
        colour = self._ink if number is None else COLOURS[number % len(COLOURS)]
        if line == "o":
            return {
                "pen": None,
                "symbol": "o",
                "symbolSize": 4,
                "symbolPen": None,
                "symbolBrush": colour,
            }
        dashes = Qt.PenStyle.DashLine if line == "--" else Qt.PenStyle.SolidLine
        return {"pen": pg.mkPen(colour, width=2, style=dashes)}

    def _theme_changed(self) -> None:
        with contextlib.suppress(RuntimeError):  # its dock was deleted, and the viewer lives on
            self._restyle()

    def _restyle(self) -> None:
        theme = get_theme(self._viewer.theme)
        self._ink = theme.text.as_hex()
        self.setBackground(theme.background.as_hex())
        for side, title in zip(("bottom", "left"), self._titles, strict=False):
            axis = self.getAxis(side)
            axis.setLabel(title, color=self._ink)
            axis.setPen(self._ink)
            axis.setTextPen(self._ink)
        if self._legend is not None:
            self._legend.setLabelTextColor(self._ink)


class BeatsPlot(Plot):
    """A bar as high as each beat is long, and a line at the present time point."""

    pressed = Signal(int)
    """The first time point of the beat that was clicked."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__(viewer)
        self._beats: Beats | None = None
        self.bars = pg.BarGraphItem(x0=[0], width=[0], height=[0], pen=pg.mkPen(None))
        self.now = pg.InfiniteLine(pen=pg.mkPen(COLOURS[1], width=2))
        self.draw({}, "Time point (click a beat; irregular ones are red)", "Volumes per beat")
        for item in (self.bars, self.now):
            self.addItem(item)
        self.scene().sigMouseClicked.connect(self._clicked)

    def show_beats(self, beats: "Beats | None", time: int) -> None:
        if beats is not None and beats is not self._beats:
            brushes = [pg.mkBrush(COLOURS[3 if odd else 0]) for odd in beats.irregular]
            periods = beats.periods
            self.bars.setOpts(
                x0=beats.starts, width=0.96 * periods, height=periods, brushes=brushes
            )
            self.setRange(xRange=(beats.times[0], beats.times[-1]), yRange=(0, periods.max()))
        self._beats = beats
        for item in (self.bars, self.now):
            item.setVisible(beats is not None)
        self.now.setValue(time)

    def _clicked(self, event: Any) -> None:
        if self._beats is not None:
            time = self.plotItem.vb.mapSceneToView(event.scenePos()).x()
            starts = self._beats.starts
            self.pressed.emit(math.ceil(starts[max(int(np.searchsorted(starts, time)) - 1, 0)]))
