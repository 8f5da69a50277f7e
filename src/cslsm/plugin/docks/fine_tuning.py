"""The controls of fine-tuning."""

from functools import partial

from magicgui import widgets
from napari.layers import Image

from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import MessageLabel, button, show, tip
from cslsm.plugin.controls.layout import Folded, Labelled, even_row
from cslsm.plugin.display.display import Display
from cslsm.plugin.display.layers import RUN, data_of, geometry_of
from cslsm.plugin.docks.inspector import FIGURE, inspect
from cslsm.plugin.workspace.state.selection import InputStack

_KINDS = {".safetensors": "Weights"}


class FineTuningPanel:
    """Fine-tunes on the layers that are selected in napari's list."""

    def __init__(self, display: Display) -> None:
        self._display = display
        self._task = display.workspace.fine_tuning
        self.numbers = {
            "minutes": widgets.FloatSpinBox(min=0.01, max=1440, step=1),
            "photons": widgets.FloatSpinBox(
                max=1e6, step=100, tooltip=tip("Photons per shot at the brightest voxel.")
            ),
            "read_noise": widgets.FloatSpinBox(max=1e3, step=1, tooltip=tip("In photons.")),
        }
        self.numbers["photons"].native.setSpecialValueText("as in the shots")
        self.stacks = MessageLabel()
        self.start = button("Fine-tune…", self._ask_to_start, "Stop keeps the best weights so far.")
        self.open = button("Use a file…", self._ask_to_open, "Load fine-tuned weights.")
        form = Labelled({n.replace("_", " ").capitalize(): c for n, c in self.numbers.items()})
        self.widget = Folded("Fine-tune", self.stacks, form, even_row(self.start, self.open))
        for name, control in self.numbers.items():
            control.changed.connect(partial(self._edited, name), max_args=1)

    def refresh(self) -> None:
        for name, control in self.numbers.items():
            show(control, value=getattr(self._task, name))
        self.numbers["read_noise"].enabled = self._task.photons > 0
        names = ", ".join(layer.name for layer in self._layers)
        self.stacks.show_message(
            f"From: {names}" if names else "Select the layers of conventional z-stacks."
        )
        self.start.enabled = bool(names) and not self._display.workspace.jobs.busy

    @property
    def _layers(self) -> list[Image]:
        input_layers = self._display.input_layers
        coded = input_layers.layers["shots"], input_layers.layers["masks"]
        selected = (x for x in input_layers.choices if x in self._display.viewer.layers.selection)
        return [x for x in selected if x not in coded and RUN not in x.metadata]

    def _edited(self, name: str, value: float) -> None:
        setattr(self._task, name, value)
        self._task.changed.emit()

    def _ask_to_start(self) -> None:
        stacks = [
            InputStack(layer.name, data_of(layer), geometry_of(layer)) for layer in self._layers
        ]
        if answer := dialogs.ask_to_save(self.widget.native, "Save the weights", "mine", _KINDS):
            inspect(self._display.viewer, FIGURE)
            self._task.start(stacks, *answer)

    def _ask_to_open(self) -> None:
        if path := dialogs.ask_to_open(
            self.widget.native, "Use weights", "Weights (*.safetensors)"
        ):
            self._display.workspace.method.choose("volumetric", str(path))
