"""The Simulate dock: make shots from any volume, and study the compression ratio."""

from pathlib import Path

from magicgui import widgets
from napari import Viewer

from cslsm._errors import InputError
from cslsm.acquisition.experiment import Experiment
from cslsm.plugin.controls import Note, ask_to_open, button, column, labelled, row, scrolling, tip
from cslsm.plugin.dock import Dock
from cslsm.plugin.files import LayerData
from cslsm.plugin.geometry import Geometry, rate_of
from cslsm.plugin.jobs import Job
from cslsm.plugin.layers import data_of
from cslsm.plugin.pickers import LayerPicker
from cslsm.plugin.study import StudyPanel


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
        self.summary, self.study = Note(), StudyPanel(self)
        self.simulate_button = button(
            "Simulate", self.simulate, "Add the shots, masks and truth as layers."
        )
        self.masks_button = button(
            "Export masks…", self._ask_for_masks, "As 1-bit BMPs, for a DMD."
        )

        form = {
            "Volume": self.volume,
            "Ratio R": self.ratio,
            "Open fraction": self.open_fraction,
            "Cell, pixels": self.cell,
            "Photons, read noise": row(self.photons, self.read_noise),
            "Seed": self.seed,
        }
        buttons = row(self.simulate_button, self.masks_button)
        controls = scrolling(
            labelled(form), self.summary, buttons, self.study.native, self.warnings
        )
        actions = row(self.study.run_button, self.stop_button, self.study.export_button)
        plots = dict.fromkeys(self.study.plots.values(), 1)
        self.lay_out({controls: 5, column(actions, self.progress, self.status): 0, **plots})
        for control in (self.volume, self.ratio, self.photons):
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
        data, experiment = data_of(layer), self.experiment
        geometry, rate = Geometry.of_layer(layer), rate_of(layer)

        def task(job: Job) -> None:
            from cslsm.plugin.samples import acquisition_layers

            shots, masks, truth, note = experiment.run(data)
            name = f"R{experiment.ratio}"
            layers = acquisition_layers(name, (shots, masks, truth), geometry, rate, {})
            job.post(self._add_layers, layers)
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

    def update_controls(self) -> None:
        super().update_controls()
        shape = self._checked_shape()
        self.read_noise.enabled = self.photons.value > 0
        self.simulate_button.enabled = self.masks_button.enabled = bool(shape) and not self.busy
        self.study.update_controls(shape)

    def _checked_shape(self) -> tuple[int, ...] | None:
        """Say what will be made of the volume, and return its shape if it can be used."""
        if (layer := self.volume.layer) is None:
            self.summary.say("Pick or open a volume.")
            return None
        shape: tuple[int, ...] = data_of(layer).shape
        try:
            if len(shape) not in (3, 4):
                raise InputError("The layer must be a volume, (Z, Y, X), or a movie of them.")
            note = self.experiment.trimming(shape[-3]) or ""
        except InputError as error:
            self.summary.fail(error)
            return None
        self.summary.say(f"{shape[-3]} slices → {shape[-3] // self.ratio.value} shots. {note}")
        return shape

    def _add_layers(self, layers: list[LayerData]) -> None:
        source = self.volume.layer
        for data, keywords, _ in layers:
            self.viewer.add_image(data, **keywords)
        if source in self.viewer.layers:  # the new truth is trimmed, so the original stays picked
            self.volume.layer = source

    def _ask_for_masks(self) -> None:
        if folder := ask_to_open(self, "Write the masks to", None):
            self.export_masks(folder)
