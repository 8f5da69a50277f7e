"""The study of the compression ratio, in the lower half of the Simulate dock."""

from typing import Any

from magicgui import widgets

from cslsm._errors import InputError
from cslsm.analysis.comparison.candidates import MODELS, curve_label, forecast, study_curves
from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import Note, button, column, labelled, show
from cslsm.plugin.controls.choices import ChoicePanel
from cslsm.plugin.controls.plots import Plot
from cslsm.plugin.display.display import Display


class StudyPanel:
    """The ratios and denoisers to try, and plots of their quality."""

    def __init__(self, display: Display) -> None:
        self._jobs, self._simulation = display.workspace.jobs, display.workspace.simulation
        simulation, viewer = self._simulation, display.viewer
        self.ratios, self.notes = widgets.LineEdit(), Note()
        self.choices = ChoicePanel(simulation.choices, simulation.edit)
        self.plots = {"psnr": Plot(viewer, 120), "ssim": Plot(viewer, 120, legend=True)}
        self.run_button = button("Study", simulation.study, "Plot the quality against R.")
        self.export_button = button("Export…", self._ask_to_export)
        self.native = column(labelled({"Study of R at": self.ratios}), self.choices, self.notes)
        self._drawn: object = None
        self.ratios.changed.connect(self._ratios_edited)

    def refresh(self) -> None:
        simulation, volume = self._simulation, self._simulation.volume
        show(self.ratios, value=simulation.ratios)
        self.choices.refresh()
        if simulation.rows is not self._drawn:
            self._draw(simulation.rows)
        self.export_button.enabled = bool(simulation.rows) and not self._jobs.busy
        try:
            ratios, tried = simulation.plan()
        except InputError as error:
            self.notes.fail(error)
            self.run_button.enabled = False
        else:
            slow = forecast(len(ratios) * tried, volume.data.shape) if volume else None
            self.notes.warn([slow, *simulation.failures])
            self.run_button.enabled = volume is not None and not self._jobs.busy

    def _ratios_edited(self, text: str) -> None:
        self._simulation.ratios = text
        self._simulation.changed.emit()

    def _draw(self, rows: list[dict[str, Any]]) -> None:
        self._drawn, curves = rows, study_curves(rows)
        denoisers = list(dict.fromkeys(denoiser for denoiser, _ in curves))
        styles = {
            curve_label(curve[0]): (denoisers.index(denoiser), "--" if model == MODELS[0] else "-")
            for (denoiser, model), curve in curves.items()
        }
        for key, title in (("psnr", "PSNR (dB)"), ("ssim", "SSIM")):
            lines = {
                curve_label(c[0]): ([r["ratio"] for r in c], [r[key] for r in c])
                for c in curves.values()
            }
            self.plots[key].draw(lines, "Compression ratio R", title, styles=styles)

    def _ask_to_export(self) -> None:
        if answer := dialogs.ask_to_save(self.native, "Export the study", "study", dialogs.EXPORTS):
            self._simulation.export_study(*answer)
