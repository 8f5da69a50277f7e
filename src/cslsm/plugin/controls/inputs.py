"""The controls of the data: its layers, time point and microscope."""

from collections.abc import Callable
from typing import Any

from magicgui import widgets

from cslsm.plugin.controls.basic import Note, button, column, folded, labelled, show, tip
from cslsm.plugin.controls.forms import Form
from cslsm.plugin.controls.pickers import LayerPicker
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
    "voxel_size": ("Voxel, µm", "z y x, from the layer"),
    "volume_rate": ("Volumes per second", "from the layer"),
}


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
        self.summary, self.warnings = Note(), Note()
        self._time_row = labelled({"Time point": self.time})
        self._pickers = {"Shots": self.shots, "Masks": self.masks, "Truth": self.truth}
        self.native = column(labelled(self._pickers), self.summary, self.warnings, self._time_row)
        self.time.changed.connect(display.sources.set_time)

    def refresh(self) -> None:
        inputs = self._inputs
        for picker in self._pickers.values():
            picker.refresh()
        if inputs.problem is None:
            self.summary.say(inputs.describe())
        else:
            self.summary.fail(inputs.problem)
        self.warnings.warn(inputs.remarks.warnings if inputs.remarks else ())
        count = inputs.selection.timeline.count if inputs.selection else 1
        show(self.time, max=count - 1, value=min(inputs.time, count - 1))
        self._time_row.setVisible(count > 1)


class MicroscopePanel:
    """Its title counts the settings in force, so that none acts unseen while it is folded."""

    def __init__(self, display: Display, show_figure: Callable[[], object]) -> None:
        self._workspace, self._inputs = display.workspace, display.workspace.inputs
        self.form, self.others, self._show_figure = Form(_MICROSCOPE), Note(), show_figure
        self.calibrate = button(
            "Calibrate",
            self._calibrate,
            "Register the masks to the shots, show an overlay, and keep the registration.",
        )
        self.native = folded("Microscope", self.calibrate, self.form, self.others)
        self.form.edited.connect(self._edited)

    def refresh(self) -> None:
        fields = self._inputs.microscope
        self.form.show(fields)
        has_data = self._inputs.picked["shots"] and self._inputs.picked["masks"]
        self.calibrate.enabled = bool(has_data) and not self._workspace.jobs.busy
        self.others.say(self.form.describe_others(fields))
        self.native.setText(f"Microscope: {len(fields)} set" if fields else "Microscope")

    def _calibrate(self) -> None:
        self._show_figure()
        self._workspace.rigging.start()

    def _edited(self, changes: dict[str, Any]) -> None:
        dropped = {"calibration": None} if changes.get("align") is False else {}
        self._inputs.edit_microscope(**changes, **dropped)
