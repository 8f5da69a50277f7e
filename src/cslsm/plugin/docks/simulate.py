"""The Simulate dock: make shots from any volume, and study the compression ratio."""

from typing import Any

from magicgui import widgets
from napari import Viewer

from cslsm._errors import InputError
from cslsm.acquisition.dmd import LONGEST_SIDE
from cslsm.analysis.comparison.candidates import MODELS, curve_label, forecast, study_curves
from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import MessageLabel, button, main_button, show, tip
from cslsm.plugin.controls.comparison import ChoicePanel
from cslsm.plugin.controls.inputs import LayerPicker
from cslsm.plugin.controls.layout import Folded, Labelled, Scrolling, column, even_row, row
from cslsm.plugin.controls.plots import Plot
from cslsm.plugin.display.display import Display
from cslsm.plugin.docks.dock import Dock


class SimulateWidget(Dock):
    """The controls of the workspace's `SimulationTask`."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        simulation = self.workspace.simulation
        self.volume = self.add(LayerPicker(self.display, "volume", "Any 3D image, or a 4D movie."))
        self.study = self.add(StudyPanel(self.display))
        self.summary = MessageLabel()
        fields: dict[str, Any] = {
            "ratio": widgets.SpinBox(min=1, max=200, tooltip=tip("Slices coded into each shot.")),
            "open_fraction": widgets.FloatSpinBox(min=0.05, max=1, step=0.05),
            "cell": widgets.SpinBox(min=1, max=64, tooltip=tip("The side of a mask's cells.")),
            "photons": widgets.SpinBox(
                max=10**6, step=100, tooltip=tip("At the brightest voxel. 0 gives no noise.")
            ),
            "read_noise": widgets.FloatSpinBox(max=100, step=0.5, tooltip=tip("In photons.")),
            "seed": widgets.SpinBox(max=10**6),
        }
        self.fields = fields
        self.simulate_button = main_button(
            "Simulate", simulation.simulate, "Add the shots, masks and truth as layers."
        )
        self.dmd = self.add(DmdPanel(self.display))
        for control in fields.values():
            control.changed.connect(self._edited)

        form = {
            "Volume": self.volume,
            "Ratio R": fields["ratio"],
            "Open fraction": fields["open_fraction"],
            "Cell, pixels": fields["cell"],
            "Photons, read noise": row(fields["photons"], fields["read_noise"]),
            "Seed": fields["seed"],
        }
        buttons = even_row(self.simulate_button, self.dmd.export)
        controls = Scrolling(Labelled(form), buttons, self.dmd, self.summary, self.study)
        actions = even_row(self.study.run_button, self.stop_button, self.study.export_button)
        below = self.status, self.study.caption, *self.study.plots.values()
        controls.min_height = 345
        self.lay_out(controls, actions, *below, stretches={0: 2, 4: 1, 5: 1})

    def refresh(self) -> None:
        super().refresh()
        simulation = self.workspace.simulation
        for name, control in self.fields.items():
            show(control, value=getattr(simulation.experiment, name) or 0)
        self.fields["read_noise"].enabled = bool(simulation.experiment.photons)
        can_start = simulation.volume is not None and not self.busy
        try:
            self.summary.show_message(simulation.describe())
        except InputError as error:
            self.summary.fail(error)
            can_start = self.study.run_button.enabled = False
        self.simulate_button.enabled = can_start

    def _edited(self) -> None:
        values = {name: control.value for name, control in self.fields.items()}
        self.workspace.simulation.edit(**values | {"photons": values["photons"] or None})


class DmdPanel:
    """The DMD for which masks are exported."""

    def __init__(self, display: Display) -> None:
        self._workspace = display.workspace
        self.size = [_mirrors(f"The DMD's {side} of mirrors.") for side in ("rows", "columns")]
        self.window = [
            _mirrors(f"The {edge} edge of the part that is used. All 0 is the whole DMD.")
            for edge in ("top", "bottom", "left", "right")
        ]
        self.export = button(
            "Export masks…",
            self._ask,
            "As 1-bit BMPs, with the ratio, open fraction, cell and seed above. A cell is counted "
            "in mirrors. Without a DMD's size, they have that of the volume.",
        )
        form = {"Rows, columns": even_row(*self.size), "Window": even_row(*self.window)}
        self.widget = Folded("DMD for the exported masks", Labelled(form))
        for control in (*self.size, *self.window):
            control.changed.connect(self._edited)

    def refresh(self) -> None:
        simulation = self._workspace.simulation
        for controls, values in (
            (self.size, simulation.dmd_size),
            (self.window, simulation.dmd_window),
        ):
            for control, value in zip(controls, values or [0] * len(controls), strict=True):
                show(control, value=value)
        has_size = bool(simulation.dmd_size or simulation.volume)
        self.export.enabled = has_size and not self._workspace.jobs.busy

    def _edited(self) -> None:
        simulation = self._workspace.simulation
        rows, columns = (control.value for control in self.size)
        top, bottom, left, right = window = [control.value for control in self.window]
        simulation.dmd_size = (rows, columns) if rows or columns else None
        simulation.dmd_window = (top, bottom, left, right) if any(window) else None
        simulation.changed.emit()

    def _ask(self) -> None:
        if folder := dialogs.ask_to_open(self.widget.native, "Write the masks to", None):
            self._workspace.simulation.export_masks(folder)


def _mirrors(tooltip: str) -> widgets.SpinBox:
    return widgets.SpinBox(max=LONGEST_SIDE, tooltip=tip(tooltip))


class StudyPanel:
    """The ratios and denoisers to try, and plots of their quality."""

    def __init__(self, display: Display) -> None:
        self._jobs = display.workspace.jobs
        self._simulation = display.workspace.simulation
        simulation = self._simulation
        viewer = display.viewer
        self.ratios = widgets.LineEdit()
        self.notes = MessageLabel()
        self.choices = ChoicePanel(simulation.choices, simulation.edit)
        self.plots = {"psnr": Plot(viewer, 90), "ssim": Plot(viewer, 90, legend=True)}
        self.run_button = button("Study", simulation.study, "Plot the quality against R.")
        self.export_button = button("Export…", self._ask_to_export)
        self.caption = MessageLabel()
        self.widget = column(Labelled({"Study of R at": self.ratios}), self.choices, self.notes)
        self._drawn: object = None
        self.ratios.changed.connect(self._ratios_edited)

    def refresh(self) -> None:
        simulation = self._simulation
        volume = self._simulation.volume
        show(self.ratios, value=simulation.ratios)
        self.choices.refresh()
        if simulation.rows is not self._drawn:
            self._draw(simulation.rows)
        if simulation.is_stale:
            self.caption.warn([f"Out of date, since the inputs changed: {simulation.source}."])
        else:
            self.caption.show_message(simulation.source if simulation.rows else None)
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
        self._drawn = rows
        curves = study_curves(rows)
        denoisers = list(dict.fromkeys(denoiser for denoiser, _ in curves))
        styles = {}
        for (denoiser, model), curve in curves.items():
            dashes = "--" if model == MODELS[0] else "-"
            styles[curve_label(curve[0])] = denoisers.index(denoiser), dashes
        for key, title in (("psnr", "PSNR (dB)"), ("ssim", "SSIM")):
            lines = {}
            for curve in curves.values():
                ratios = [point["ratio"] for point in curve]
                lines[curve_label(curve[0])] = ratios, [point[key] for point in curve]
            self.plots[key].draw(lines, "Compression ratio R", title, styles=styles)

    def _ask_to_export(self) -> None:
        if answer := dialogs.ask_to_save(
            self.widget.native, "Export the study", "study", dialogs.EXPORTS
        ):
            self._simulation.export_study(*answer)
