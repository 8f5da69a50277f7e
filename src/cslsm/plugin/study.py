"""The study of the compression ratio, in the lower half of the Simulate dock."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui import widgets

from cslsm._errors import InputError
from cslsm.analysis.candidates import MODELS, forecast
from cslsm.analysis.ratios import curve_label, parse_ratios, study_curves
from cslsm.plugin.choices import ChoicePanel
from cslsm.plugin.controls import Note, ask_to_save, button, column, labelled
from cslsm.plugin.dock import EXPORTS
from cslsm.plugin.jobs import Job
from cslsm.plugin.layers import data_of
from cslsm.plugin.plots import Plot
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.plugin.simulate import SimulateWidget


class StudyPanel:
    """Runs the dock's experiment at several ratios, and plots the quality of each denoiser."""

    def __init__(self, dock: "SimulateWidget") -> None:
        self._dock = dock
        self.ratios = widgets.LineEdit(value="2, 5, 10, 15")
        self.choices, self.forecast = ChoicePanel(("tv",)), Note()
        self.plots = {"psnr": Plot(dock.viewer, 120), "ssim": Plot(dock.viewer, 120, legend=True)}
        self.rows: list[dict[str, Any]] = []
        self.run_button = button("Study", self.run, "Plot the quality against R, to choose R.")
        self.export_button = button("Export…", self._ask_to_export)
        self.native = column(
            labelled({"Study of R at": self.ratios}), self.choices.native, self.forecast
        )
        self._show_rows([])
        for control in (self.ratios, self.choices):
            control.changed.connect(dock.update_controls)

    def run(self) -> None:
        dock = self._dock
        if (layer := dock.volume.layer) is None:
            return
        data, experiment = data_of(layer), dock.experiment
        ratios, runs = parse_ratios(self.ratios.value), self.choices.candidates(Settings())

        def task(job: Job) -> None:
            from cslsm.analysis.comparison import Failure
            from cslsm.analysis.study import study

            rows, failures, fetch = [], [], partial(dock.fetch_weights, job)
            findings = study(data, ratios, runs, experiment, job.checkpoint, fetch)
            for done, found in enumerate(findings, 1):
                if isinstance(found, Failure):
                    failures.append(str(found))
                else:
                    rows.append(found)
                job.post_latest(self._show_rows, list(rows))
                job.post_latest(dock.warnings.warn, list(dict.fromkeys(failures)))
                job.post_latest(dock.show_progress, done, len(ratios) * len(runs), "Studying…")
            job.post(dock.status.say, None)

        dock.start(task, "Studying…")

    def export(self, path: Path, overwrite: bool) -> None:
        """Write the study's table if `path` ends in .csv, and otherwise its figure."""
        rows = list(self.rows)

        def figure() -> Any:
            from cslsm.analysis.figures import study_figure

            return study_figure(rows)

        self._dock.export_report(path, overwrite, rows, figure)

    def update_controls(self, shape: tuple[int, ...] | None) -> None:
        """Plan the study for a volume of `shape`, or for none."""
        self.export_button.enabled = bool(self.rows) and not self._dock.busy
        self.run_button.enabled = False
        if shape is None:
            return
        try:
            runs, ratios = self.choices.candidates(Settings()), parse_ratios(self.ratios.value)
        except InputError as error:
            self.forecast.fail(error)
        else:
            self.forecast.warn([forecast(len(ratios) * runs, shape)])
            self.run_button.enabled = not self._dock.busy

    def _show_rows(self, rows: list[dict[str, Any]]) -> None:
        self.rows, curves = rows, study_curves(rows)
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
        if answer := ask_to_save(self._dock, "Export the study", "study", EXPORTS):
            self.export(*answer)
