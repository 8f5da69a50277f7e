"""The controls of the data: its layers, time point, microscope and preview region."""

from collections.abc import Callable
from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QInputDialog

from cslsm._errors import InputError
from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import (
    MessageLabel,
    button,
    column,
    combo,
    folded,
    labelled,
    row,
    show,
    show_items,
    tip,
)
from cslsm.plugin.controls.forms import Form
from cslsm.plugin.display.display import Display

_MICROSCOPE = {
    "dark": ("Dark level", "counts, auto, or a file"),
    "align": ("Registration", "Register masks"),
    "mirror_size": ("Pixels per mirror", "masks as on the camera"),
    "mask_order": ("Mask order", "as given, or 2 3 4 0 1"),
    "reverse_masks": ("", "reversed in odd shots"),
    "saturation": ("Saturation", "detected"),
    "rolling_shutter": ("Rolling shutter", "none"),
    "readout": ("Readout time", "1 frame"),
    "scan": ("Scan", ""),
    "bidirectional": ("Direction", "back and forth"),
    "shots_per_volume": ("Shots per volume", "all"),
    "skip_slices": ("Skip slices", "0"),
    "period": ("Period, slices", "no drift"),
    "binning": ("Binning", ""),
    "voxel_size": ("Voxel, µm", "z y x, from the layer"),
    "volume_rate": ("Volumes per second", "from the layer"),
}


class LayerPicker:
    """Picks the layer of one role of `InputLayers`."""

    def __init__(self, display: Display, role: str, tooltip: str) -> None:
        self._display, self._role = display, role
        self._combo = combo([], tooltip)
        self.choice = self._combo.native
        self.open = button("Open", self._browse, "Open a file.")
        self.folder = button("▤", self._browse_folder, "Open a folder of images, or a Zarr store.")
        self.open.max_width, self.folder.max_width = 52, 26
        self.native = row(self.choice, self.open, self.folder)
        self.choice.currentIndexChanged.connect(self._picked)

    def refresh(self) -> None:
        input_layers = self._display.input_layers
        layers, picked = input_layers.choices, input_layers.layers[self._role]
        current = layers.index(picked) + 1 if picked in layers else 0
        show_items(self.choice, ["none", *(layer.name for layer in layers)], current)

    def open_path(self, path: str) -> None:
        """Open a stack, and pick it. If the file holds several, ask which."""
        from cslsm.io.formats.source import AmbiguousError

        try:
            self._display.input_layers.open(self._role, path)
        except InputError as error:
            if not (isinstance(error, AmbiguousError) and error.choices):
                self._display.workspace.jobs.fail(error)
                return
            choice, chosen = QInputDialog.getItem(
                self.native, "Open", f"Which is the {self._role}?", error.choices, 0, False
            )
            if chosen:
                self.open_path(f"{path}:{choice}")

    def _browse(self) -> None:
        from cslsm.io.stacks import SUFFIXES

        patterns = f"Stacks ({' '.join(f'*{suffix}' for suffix in SUFFIXES)})"
        if path := dialogs.ask_to_open(self.native, f"Open the {self._role}", patterns):
            self.open_path(str(path))

    def _browse_folder(self) -> None:
        if path := dialogs.ask_to_open(self.native, f"Open the {self._role}", None):
            self.open_path(str(path))

    def _picked(self, number: int) -> None:
        input_layers = self._display.input_layers
        input_layers.pick(self._role, [None, *input_layers.choices][number])


class InputsPanel:
    """The input layers, with their summary, warnings and errors."""

    def __init__(self, display: Display) -> None:
        self._inputs = display.workspace.inputs
        self.shots = LayerPicker(display, "shots", "The camera's coded images.")
        self.masks = LayerPicker(display, "masks", "The R masks of the DMD.")
        self.truth = LayerPicker(display, "truth", "The ground truth, if there is one.")
        self.time = widgets.SpinBox(
            min=0, tooltip=tip("The time point to reconstruct. It follows the time slider.")
        )
        self.summary, self.warnings = MessageLabel(), MessageLabel()
        self._time_row = labelled({"Time point": self.time})
        self._pickers = {"Shots": self.shots, "Masks": self.masks, "Truth": self.truth}
        self.native = column(labelled(self._pickers), self.summary, self.warnings, self._time_row)
        self.time.changed.connect(display.input_layers.set_time)

    def refresh(self) -> None:
        inputs = self._inputs
        for picker in self._pickers.values():
            picker.refresh()
        if inputs.problem is None:
            self.summary.show_message(inputs.describe())
        else:
            self.summary.fail(inputs.problem)
        self.warnings.warn(inputs.diagnostics.warnings if inputs.diagnostics else ())
        count = inputs.selection.timeline.count if inputs.selection else 1
        show(self.time, max=count - 1, value=min(inputs.time, count - 1))
        self._time_row.setVisible(count > 1)


class MicroscopePanel:
    """Its title counts the settings in force, so that none acts unseen while it is folded."""

    def __init__(self, display: Display, show_figure: Callable[[], object]) -> None:
        self._workspace, self._inputs = display.workspace, display.workspace.inputs
        self.form, self.others, self._show_figure = Form(_MICROSCOPE), MessageLabel(), show_figure
        self.calibrate = button(
            "Calibrate",
            self._calibrate,
            "Estimate all that is not typed here: the dark level, the mask registration and order, "
            "the rolling shutter, and the period and start of the scan.",
        )
        self.native = folded("Microscope", self.calibrate, self.form, self.others)
        self.form.edited.connect(self._edited)

    def refresh(self) -> None:
        fields = {k: v for k, v in self._inputs.microscope.items() if k != "estimated"}
        self.form.show(fields)
        has_data = self._inputs.picked["shots"] and self._inputs.picked["masks"]
        self.calibrate.enabled = bool(has_data) and not self._workspace.jobs.busy
        self.others.show_message(self.form.describe_others(fields))
        self.native.setText(f"Microscope: {len(fields)} set" if fields else "Microscope")

    def _calibrate(self) -> None:
        self._show_figure()
        self._workspace.calibration.start()

    def _edited(self, changes: dict[str, Any]) -> None:
        dropped = {"calibration": None} if changes.get("align") is False else {}
        self._inputs.edit_microscope(**changes, **dropped)


class PreviewPanel:
    """A switch, the rectangle, and a range of shots."""

    def __init__(self, display: Display) -> None:
        self._inputs = display.workspace.inputs
        self.enabled = widgets.CheckBox(
            text="Only this region",
            tooltip=tip("Work on a rectangle and a few shots, for a fast preview."),
        )
        self.draw = button(
            "Rectangle", display.rectangle.draw, "Add a rectangle to move and resize."
        )
        self.first, self.last = widgets.SpinBox(min=0), widgets.SpinBox(min=0)
        self.native = folded(
            "Preview", row(self.enabled, self.draw), labelled({"Shots": row(self.first, self.last)})
        )
        self.enabled.changed.connect(display.rectangle.enable)
        for control in (self.first, self.last):
            control.changed.connect(self._edited)

    def refresh(self) -> None:
        preview, selection = self._inputs.preview, self._inputs.selection
        show(self.enabled, value=preview.enabled)
        self.native.setText("Preview: on" if preview.enabled else "Preview")
        if selection is not None:
            count = -(-selection.timeline.depth // selection.timeline.ratio)
            for control, value in zip((self.first, self.last), preview.span(count), strict=True):
                show(control, max=count - 1, value=value)

    def _edited(self) -> None:
        self._inputs.edit_preview(shots=(self.first.value, self.last.value))
