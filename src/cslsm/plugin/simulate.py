"""The Simulate dock: make shots from any volume, and study the compression ratio."""

from pathlib import Path
from typing import Any

from magicgui import widgets
from napari import Viewer

from cslsm._errors import InputError
from cslsm.acquisition.experiment import Experiment
from cslsm.analysis.candidates import (
    MODELS,
    curve_label,
    estimate_seconds,
    forecast,
    parse_ratios,
    study_curves,
)
from cslsm.plugin.choices import ChoicePanel
from cslsm.plugin.controls import (
    Note,
    ask_to_open,
    ask_to_save,
    button,
    column,
    labelled,
    row,
    scrolling,
    tip,
)
from cslsm.plugin.dock import EXPORTS, Dock
from cslsm.plugin.files import LayerData
from cslsm.plugin.geometry import Geometry, rate_of
from cslsm.plugin.jobs import Job
from cslsm.plugin.layers import data_of
from cslsm.plugin.pickers import LayerPicker
from cslsm.plugin.plots import Plot
from cslsm.solver.settings import Settings


class SimulateWidget(Dock):
    """The controls of an `Experiment`, and the two things to do with it."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.volume = LayerPicker(self.viewer, "volume", ("truth",), "Any 3D image, or a 4D movie.")
        self.ratio = widgets.SpinBox(
            value=5, min=1, max=200, tooltip=tip("Slices coded into each shot.")
        )
        self.open_fraction = widgets.FloatSpinBox(value=0.5, min=0.05, max=1, step=0.05)
        self.cell = widgets.SpinBox(
            value=1, min=1, max=64, tooltip=tip("The side of a mask's cells.")
        )
        self.photons = widgets.SpinBox(
            min=0, max=10**6, step=100, tooltip=tip("From the brightest voxel. 0 gives no noise.")
        )
        self.read_noise = widgets.FloatSpinBox(min=0, max=100, step=0.5, tooltip=tip("In photons."))
        self.seed = widgets.SpinBox(min=0, max=10**6)
        self.ratios = widgets.LineEdit(value="2, 5, 10, 15")
        self.summary, self.forecast, self.choices = Note(), Note(), ChoicePanel(("tv",))
        self.plots = {"psnr": Plot(self.viewer, 120), "ssim": Plot(self.viewer, 120, legend=True)}
        self.rows: list[dict[str, Any]] = []
        self.simulate_button = button(
            "Simulate", self.simulate, "Add the shots, masks and truth as layers."
        )
        self.masks_button = button(
            "Export masks…", self._ask_for_masks, "As 1-bit BMPs, for a DMD."
        )
        self.study_button = button("Study", self.study, "Plot the quality against R, to choose R.")
        self.export_button = button("Export…", self._ask_to_export)

        form = {
            "Volume": self.volume,
            "Ratio R": self.ratio,
            "Open fraction": self.open_fraction,
            "Cell, pixels": self.cell,
            "Photons, read noise": row(self.photons, self.read_noise),
            "Seed": self.seed,
        }
        study = (
            labelled({"Study of R at": self.ratios}),
            self.choices.native,
            self.forecast,
            self.warnings,
        )
        actions = column(
            row(self.study_button, self.stop_button, self.export_button), self.progress, self.status
        )
        self.lay_out(
            (
                scrolling(
                    labelled(form),
                    self.summary,
                    row(self.simulate_button, self.masks_button),
                    *study,
                ),
                5,
            ),
            (actions, 0),
            *((plot, 1) for plot in self.plots.values()),
        )
        self._show_rows([])
        for control in (self.volume, self.ratio, self.photons, self.ratios, self.choices):
            control.changed.connect(self.update_controls)
        self.volume.failed.connect(self.summary.fail)

    @property
    def experiment(self) -> Experiment:
        photons = self.photons.value or None
        noise = self.read_noise.value if photons else 0
        return Experiment(
            self.ratio.value,
            self.open_fraction.value,
            self.cell.value,
            photons,
            noise,
            self.seed.value,
        )

    def simulate(self) -> None:
        if (layer := self.volume.layer) is None:
            return
        data, experiment, geometry, rate = (
            data_of(layer),
            self.experiment,
            Geometry.of_layer(layer),
            rate_of(layer),
        )

        def task(job: Job) -> None:
            from cslsm.plugin.samples import acquisition_layers

            shots, masks, truth, note = experiment.run(data)
            name = f"R{experiment.ratio}"
            job.post(
                self._add_layers,
                acquisition_layers(name, (shots, masks, truth), geometry, rate, {}),
            )
            job.post(self.status.say, f"Added the {name} shots, masks and truth. {note or ''}")

        self.start(task, "Simulating…")

    def export_masks(self, folder: Path) -> None:
        from cslsm.io.exports import write_masks

        if (layer := self.volume.layer) is None:
            return
        try:
            paths = write_masks(
                folder, self.experiment.masks(data_of(layer).shape[-2:]), overwrite=False
            )
            self.status.say(f"Wrote {len(paths)} masks to {folder}")
        except (InputError, OSError) as error:
            self.status.fail(error)

    def study(self) -> None:
        if (layer := self.volume.layer) is None:
            return
        data, experiment = data_of(layer), self.experiment
        ratios, runs = parse_ratios(self.ratios.value), self.choices.candidates(Settings())

        def task(job: Job) -> None:
            from cslsm.analysis.comparison import Failure
            from cslsm.analysis.study import study

            rows, failures = [], []
            for done, found in enumerate(study(data, ratios, runs, experiment, job.checkpoint), 1):
                failures.append(str(found)) if isinstance(found, Failure) else rows.append(found)
                job.post_latest(self._show_rows, list(rows))
                job.post_latest(self.warnings.warn, list(dict.fromkeys(failures)))
                job.post_latest(self.show_progress, done, len(ratios) * len(runs))
            job.post(self.status.say, None)

        self.start(task, "Studying…")

    def export(self, path: Path, overwrite: bool) -> None:
        """Write the study's table if `path` ends in .csv, and otherwise its figure."""
        rows = list(self.rows)

        def figure() -> Any:
            from cslsm.analysis.figures import study_figure

            return study_figure(rows)

        self.export_report(path, overwrite, rows, figure)

    def update_controls(self) -> None:
        super().update_controls()
        usable, planned, layer = False, False, self.volume.layer
        self.read_noise.enabled = self.photons.value > 0
        self.summary.say("Pick or open a volume.")
        try:
            if layer is not None:
                shape = data_of(layer).shape
                if len(shape) not in (3, 4):
                    raise InputError("The layer must be a volume, (Z, Y, X), or a movie of them.")
                note, shots = self.experiment.trimming(shape[-3]), shape[-3] // self.ratio.value
                self.summary.say(f"{shape[-3]} slices → {shots} shots. {note or ''}")
                usable = True
                runs, ratios = self.choices.candidates(Settings()), parse_ratios(self.ratios.value)
                self.forecast.warn(
                    [forecast(len(ratios) * sum(estimate_seconds(run, shape) for run in runs))]
                )
                planned = True
        except InputError as error:
            (self.forecast if usable else self.summary).fail(error)
        self.simulate_button.enabled = self.masks_button.enabled = usable and not self.busy
        self.study_button.enabled = planned and not self.busy
        self.export_button.enabled = bool(self.rows) and not self.busy

    def _add_layers(self, layers: list[LayerData]) -> None:
        source = self.volume.layer
        for data, keywords, _ in layers:
            self.viewer.add_image(data, **keywords)
        if source in self.viewer.layers:  # the new truth is trimmed, so the original stays picked
            self.volume.layer = source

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

    def _ask_for_masks(self) -> None:
        if folder := ask_to_open(self, "Write the masks to", None):
            self.export_masks(folder)

    def _ask_to_export(self) -> None:
        if answer := ask_to_save(self, "Export the study", "study", EXPORTS):
            self.export(*answer)
