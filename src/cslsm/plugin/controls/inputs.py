"""The controls of the data: its layers, time point, microscope and region."""

from collections.abc import Callable
from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QInputDialog, QStyle

from cslsm._errors import InputError
from cslsm._findings import notes_in
from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import MessageLabel, button, combo, show, show_items, tip
from cslsm.plugin.controls.forms import Form
from cslsm.plugin.controls.layout import Folded, Labelled, Scrolling, column, heading, lines, row
from cslsm.plugin.controls.wording import MICROSCOPE, for_the_window
from cslsm.plugin.display.display import Display
from cslsm.plugin.workspace.state.remedies import BY_CALIBRATION, Remedy

_NOTICE_LINES = 7  # with the summary and the buttons


class LayerPicker:
    """Picks the layer of one role of `InputLayers`."""

    def __init__(self, display: Display, role: str, tooltip: str) -> None:
        self._display = display
        self._role = role
        self._combo = combo([], tooltip)
        self.choice = self._combo.native
        self.open = button("Open…", self._browse, "Open a file.")
        self.folder = button("", self._browse_folder, "Open a folder of images, or a Zarr store.")
        icon = self.choice.style().standardIcon(QStyle.StandardPixmap.SP_DirOpenIcon)
        self.folder.native.setIcon(icon)
        self.folder.native.setAccessibleName("Open a folder")
        self.open.max_width = 56
        self.folder.max_width = 28
        self.widget = row(self._combo, self.open, self.folder)
        self.choice.currentIndexChanged.connect(self._picked)

    def refresh(self) -> None:
        input_layers = self._display.input_layers
        layers = input_layers.choices
        picked = input_layers.layers[self._role]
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
                self.choice, "Open", f"Which is the {self._role}?", error.choices, 0, False
            )
            if chosen:
                self.open_path(f"{path}:{choice}")

    def _browse(self) -> None:
        from cslsm.io.stacks import SUFFIXES

        patterns = f"Stacks ({' '.join(f'*{suffix}' for suffix in SUFFIXES)})"
        if path := dialogs.ask_to_open(self.choice, f"Open the {self._role}", patterns):
            self.open_path(str(path))

    def _browse_folder(self) -> None:
        if path := dialogs.ask_to_open(self.choice, f"Open the {self._role}", None):
            self.open_path(str(path))

    def _picked(self, number: int) -> None:
        input_layers = self._display.input_layers
        input_layers.pick(self._role, [None, *input_layers.choices][number])


class DataPanel:
    """The shots and the masks, Calibrate, and what is known of them or wrong with them."""

    def __init__(
        self,
        display: Display,
        title: str,
        show_figure: Callable[[], object],
        show_readout: Callable[[], object],
    ) -> None:
        self._workspace = display.workspace
        self._show_figure = show_figure
        self._show_readout = show_readout
        self.shots = LayerPicker(display, "shots", "The camera's coded images.")
        self.masks = LayerPicker(display, "masks", "The R masks of the DMD.")
        self.calibrate = button(
            "Calibrate",
            self._calibrate,
            "Estimate all that is not typed under Advanced: the dark level, the mask registration "
            "and order, the rolling shutter, and the period and start of the scan.",
        )
        self.calibrate.min_width = 87
        self.watch = button(
            "Watch…",
            self._watch,
            "Show the newest volume in the folder that a camera is writing to, with the focus of "
            "the masks and the signal. It needs only the masks.",
        )
        self.summary = MessageLabel()
        self.notice = MessageLabel()
        self.remedy = button("", self._apply, "Do what the warning advises.")
        self.next = button("", self._turn, "Show the next warning.")
        self.remedy.visible = self.next.visible = False
        self.depth = Form({"depth_range": ("Depth of the sweep, µm", "unknown")})
        self.depth.edited.connect(lambda changes: self._workspace.inputs.edit_microscope(**changes))
        self._remedy: Remedy | None = None
        self._number = 0
        # It keeps its height, so that no button moves when a warning comes or goes.
        self.text = Scrolling(self.summary, self.notice)
        notices = column(self.text, row(self.remedy, self.next), self.depth)
        notices.native.setFixedHeight(lines(_NOTICE_LINES))
        pickers = Labelled({"Shots": self.shots, "Masks": self.masks})
        self.widget = column(row(heading(title), self.watch, self.calibrate), pickers, notices)

    def refresh(self) -> None:
        workspace = self._workspace
        inputs = self._workspace.inputs
        self.shots.refresh()
        self.masks.refresh()
        has_data = all(map(inputs.picked.get, ("shots", "masks")))
        is_idle = not workspace.jobs.busy
        self.calibrate.enabled = has_data and is_idle
        self.watch.enabled = inputs.picked["masks"] is not None and is_idle
        notices = workspace.calibration.notices()
        self._number = self._number if self._number < len(notices) else 0
        finding, self._remedy = notices[self._number] if notices else (None, None)
        text = str(finding or "")
        self.notice.tooltip = tip(for_the_window(text))
        text = finding.text if finding and self._remedy else text  # the button is the advice
        if inputs.problem or workspace.check_problem:
            self.notice.fail(text)
        else:
            self.notice.warn([text])
        findings = "\n".join(notes_in(inputs.findings))
        summary = ". ".join(filter(None, (inputs.describe(), inputs.describe_instrument())))
        self.summary.show_message(None if inputs.problem else summary)
        self.depth.show(inputs.microscope)
        is_unknown = bool(inputs.selection and inputs.selection.size_findings)
        self.depth.widget.visible = is_unknown or "depth_range" in inputs.microscope
        self.summary.tooltip = tip(for_the_window(findings))
        self.remedy.visible = self._remedy is not None
        self.remedy.enabled = is_idle
        self.remedy.text = self._remedy.label if self._remedy else ""
        self.next.visible = len(notices) > 1
        self.next.text = f"Next warning ({self._number + 1} of {len(notices)})"

    def _calibrate(self) -> None:
        self._show_figure()
        self._workspace.calibration.start()

    def _watch(self) -> None:
        if folder := dialogs.ask_to_open(self.watch.native, "Watch the camera's folder", None):
            self._show_readout()
            self._workspace.watch.start(folder)

    def _apply(self) -> None:
        if self._remedy == BY_CALIBRATION:
            self._calibrate()
        elif self._remedy is not None:
            self._workspace.calibration.apply(self._remedy)

    def _turn(self) -> None:
        self._number += 1
        self.refresh()


class MicroscopePanel:
    """The microscope's settings. The title counts those in force, so that none acts unseen."""

    def __init__(self, display: Display) -> None:
        self._inputs = display.workspace.inputs
        self.form = Form(MICROSCOPE)
        self.others = MessageLabel()
        self.count = 0
        self.widget = Folded("Microscope", self.form, self.others)
        self.form.edited.connect(self._edited)

    def refresh(self) -> None:
        shown_elsewhere = "estimated", "given", "binning", "auto"
        fields = {k: v for k, v in self._inputs.microscope.items() if k not in shown_elsewhere}
        self.form.show(fields)
        self.others.show_message(self.form.describe_others(fields))
        self.widget.section.setText(f"Microscope: {len(fields)} set" if fields else "Microscope")
        self.count = len(fields)

    def _edited(self, changes: dict[str, Any]) -> None:
        dropped = {"calibration": None} if changes.get("align") is False else {}
        self._inputs.edit_microscope(**changes, **dropped)


class ScopePanel:
    """How much is solved: a region, binned pixels, and which time point."""

    def __init__(self, display: Display) -> None:
        self._inputs = inputs = display.workspace.inputs
        self.region = widgets.CheckBox(
            text="Only this region",
            tooltip=tip(
                "Work on a rectangle: a few shots for Run, every depth for a whole recording."
            ),
        )
        self.binning = widgets.CheckBox(
            text="Bin 2×2", tooltip=tip("Half the resolution in XY, and about three times as fast.")
        )
        self.time = widgets.SpinBox(
            min=0, tooltip=tip("The time point to reconstruct. It follows the time slider.")
        )
        self.widget = row(self.region, self.binning, widgets.Label(value="Time"), self.time)
        self.region.changed.connect(display.rectangle.enable)
        self.binning.changed.connect(lambda on: inputs.edit_microscope(binning=2 if on else 1))
        self.time.changed.connect(display.input_layers.set_time)

    def refresh(self) -> None:
        inputs = self._inputs
        count = inputs.selection.timeline.count if inputs.selection else 1
        show(self.region, value=inputs.region.enabled)
        show(self.binning, value=inputs.microscope.get("binning", 1) != 1)
        show(self.time, max=count - 1, value=min(inputs.time, count - 1))
        self.time.enabled = count > 1


class RegionPanel:
    """The rectangle of the region, and its range of shots."""

    def __init__(self, display: Display) -> None:
        self._inputs = display.workspace.inputs
        self.draw = button(
            "Rectangle", display.rectangle.draw, "Add a rectangle to move and resize."
        )
        self.first = widgets.SpinBox(min=0)
        self.last = widgets.SpinBox(min=0)
        self.widget = Folded("Region", Labelled({"Shots": row(self.first, self.last, self.draw)}))
        for control in (self.first, self.last):
            control.changed.connect(self._edited)

    def refresh(self) -> None:
        region = self._inputs.region
        selection = self._inputs.selection
        if selection is not None:
            count = -(-selection.timeline.depth // selection.timeline.ratio)
            for control, value in zip((self.first, self.last), region.span(count), strict=True):
                show(control, max=count - 1, value=value)

    def _edited(self) -> None:
        self._inputs.edit_region(shots=(self.first.value, self.last.value))
