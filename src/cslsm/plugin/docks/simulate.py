"""The Simulate dock: make shots from any volume, and study the compression ratio."""

from typing import Any

from magicgui import widgets
from napari import Viewer

from cslsm._errors import InputError
from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import Note, button, even_row, labelled, row, scrolling, show, tip
from cslsm.plugin.controls.pickers import LayerPicker
from cslsm.plugin.docks.dock import Dock
from cslsm.plugin.docks.study import StudyPanel


class SimulateWidget(Dock):
    """The controls of the workspace's `Simulation`."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        simulation = self.workspace.simulation
        self.volume = self.add(LayerPicker(self.display, "volume", "Any 3D image, or a 4D movie."))
        self.study, self.summary = self.add(StudyPanel(self.display)), Note()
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
        self.simulate_button = button(
            "Simulate", simulation.simulate, "Add the shots, masks and truth as layers."
        )
        self.masks_button = button(
            "Export masks…", self._ask_for_masks, "As 1-bit BMPs, for a DMD."
        )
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
        buttons = even_row(self.simulate_button, self.masks_button)
        controls = scrolling(labelled(form), buttons, self.summary, self.study)
        actions = even_row(self.study.run_button, self.stop_button, self.study.export_button)
        plots = dict.fromkeys(self.study.plots.values(), 1)
        self.lay_out({controls: 4, actions: 0, self.status.native: 0, **plots})

    def refresh(self) -> None:
        super().refresh()
        simulation = self.workspace.simulation
        for name, control in self.fields.items():
            show(control, value=getattr(simulation.experiment, name) or 0)
        self.fields["read_noise"].enabled = bool(simulation.experiment.photons)
        can_start = simulation.volume is not None and not self.busy
        try:
            self.summary.say(simulation.describe())
        except InputError as error:
            self.summary.fail(error)
            can_start = self.study.run_button.enabled = False
        self.simulate_button.enabled = self.masks_button.enabled = can_start

    def _edited(self) -> None:
        values = {name: control.value for name, control in self.fields.items()}
        self.workspace.simulation.edit(**values | {"photons": values["photons"] or None})

    def _ask_for_masks(self) -> None:
        if folder := dialogs.ask_to_open(self, "Write the masks to", None):
            self.workspace.simulation.export_masks(folder)
