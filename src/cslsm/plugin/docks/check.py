"""Checking a result: its convergence, a ground truth, and the assessment."""

import numpy as np
from magicgui import widgets
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QGridLayout, QLabel, QWidget

from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import MessageLabel, button, tip
from cslsm.plugin.controls.inputs import LayerPicker
from cslsm.plugin.controls.layout import Labelled, column, even_row, row, widget_of
from cslsm.plugin.controls.plots import Plot
from cslsm.plugin.display.display import Display
from cslsm.plugin.docks.inspector import VIEWS, inspect
from cslsm.plugin.workspace.tasks.reconstruction import TUNE

_FIGURES = 8
_MEANINGS = {
    "Peak recovery": "The share of a typical object's peak that the reconstruction recovers.",
    "Axial crosstalk": "The share of an object's intensity that appears in the wrong slices.",
    "Blur in XY": "The width that the reconstruction adds to a small object.",
    "Blur in Z": "The depth that the reconstruction adds to a small object.",
    "Detection limit": "The faintest peak that is detected, as a share of a typical object's.",
    "Held-out score": "How well withheld pixels are predicted. It ranks settings, and is no PSNR.",
    "Neighbours": "What the neighbouring volumes add to the held-out score.",
    "Binning": "What binning does to the held-out score.",
}


class FigureTable(QWidget):
    """Named figures, two to a line."""

    def __init__(self) -> None:
        super().__init__()
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(0)
        grid.setHorizontalSpacing(4)
        self.cells = [(QLabel(), QLabel()) for _ in range(_FIGURES)]
        for number, (name, value) in enumerate(self.cells):
            value.setStyleSheet("font-weight: bold")
            grid.addWidget(name, number // 2, number % 2 * 2)
            grid.addWidget(value, number // 2, number % 2 * 2 + 1, Qt.AlignmentFlag.AlignLeft)

    def fill(self, figures: dict[str, str]) -> None:
        for number, cells in enumerate(self.cells):
            texts = [*figures.items(), *[("", "")] * _FIGURES][number]
            for cell, text in zip(cells, texts, strict=True):
                cell.setText(text)
                cell.setToolTip(tip(_MEANINGS.get(texts[0])))
                cell.setVisible(bool(text))


class CheckPanel:
    """An assessment takes the place of the plot, until the data or the settings change."""

    def __init__(self, display: Display, compare: widgets.Widget, simulate: widgets.Widget) -> None:
        self._display = display
        assessment = display.workspace.assessment
        probes = display.probes
        self.truth = LayerPicker(display, "truth", "The ground truth, if there is one.")
        self.assess = button(
            "Assess",
            assessment.assess,
            "Inject test objects into the shots, and measure their recovery.",
        )
        self.here = button(
            "Test here",
            lambda: probes.arm(not probes.armed),
            "Then click in the volume, to test whether a typical object there would be detected.",
        )
        self.report = button("Report…", self._ask_to_save, "The assessment as one HTML page.")
        self.views = button(
            "Views", lambda: inspect(display.viewer, VIEWS), "XY, XZ and YZ, linked by a crosshair."
        )
        self.compare = compare
        self.simulate = simulate
        self.verdict = MessageLabel()
        self.table = FigureTable()
        self.plot = Plot(display.viewer, 84)
        self.plot.setMaximumHeight(200)
        self._table = widget_of(self.table)
        self._plot = widget_of(self.plot)
        self._drawn: object = self
        self.widget = column(
            even_row(self.assess, self.here, self.report, self.views, compare),
            row(Labelled({"Truth": self.truth}), simulate),
            self.verdict,
            self._table,
            self._plot,
        )

    def refresh(self) -> None:
        workspace = self._display.workspace
        found = self._display.workspace.assessment.result
        self.truth.refresh()
        is_ready = workspace.inputs.selection is not None and not workspace.jobs.busy
        self.assess.enabled = self.here.enabled = is_ready
        self.report.enabled = is_ready and workspace.assessment.assessed is not None
        self.here.text = "Click…" if self._display.probes.armed else "Test here"
        tuning = None if workspace.jobs.doing(TUNE) else workspace.reconstruction.tuning
        of_tuning = tuning.summary() if tuning else None
        self.verdict.show_message(found.text if found else of_tuning)
        self.table.fill(found.figures if found else {})
        self._table.visible = bool(found)
        self._plot.visible = not (found or tuning)
        self._draw()

    def _draw(self) -> None:
        """Plot the convergence of the current run, or the scores of the search that is running."""
        workspace = self._display.workspace
        run = workspace.runs.current
        tuning = workspace.reconstruction.tuning
        if tuning is not None and workspace.jobs.doing(TUNE):
            scores = np.array([trial.score for trial in tuning.trials])
            scores[~np.isfinite(scores)] = np.nan
            numbers = np.arange(1, len(scores) + 1)
            # A few very poor trials would flatten the rest.
            near = np.where(scores > np.fmax.reduce(scores) - 6, scores, np.nan)
            curves = {"trials": (numbers, near), "best": (numbers, np.fmax.accumulate(scores))}
            self.plot.draw(curves, "Trial", "Score", styles={"trials": (0, "o")})
            self._drawn = tuning
        elif (history := run.history if run else ()) is not self._drawn:
            scored = bool(history) and history[-1].psnr is not None
            values = np.array([line.psnr if scored else line.change or np.nan for line in history])
            curve = (np.arange(1, len(values) + 1), values)
            title = "PSNR" if scored else "Change"
            self.plot.draw({"history": curve}, "Iteration", title, log=not scored)
            self._drawn = history

    def _ask_to_save(self) -> None:
        assessment = self._display.workspace.assessment
        if (found := assessment.assessed) is None:
            return
        names = {"Shots": found.selection.source, "Masks": found.selection.masks.name}
        name = dialogs.file_name(names["Shots"], "report.html")
        kinds = {".html": "Web page"}
        if answer := dialogs.ask_to_save(self.widget.native, "Save the report", name, kinds):
            assessment.save_report(*answer, names)
