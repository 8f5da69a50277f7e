"""The main dock, in the order of the work: the data, a volume, its check, the whole recording."""

from collections.abc import Sequence
from functools import partial

from magicgui import widgets
from napari import Viewer

from cslsm.plugin.controls.basic import button, emphasise, main_button, show, tip
from cslsm.plugin.controls.inputs import DataPanel, MicroscopePanel, RegionPanel, ScopePanel
from cslsm.plugin.controls.layout import Scrolling, Tabs, even_row, heading, row
from cslsm.plugin.controls.parameters import MethodPanel, ParameterPanel
from cslsm.plugin.controls.reference import ReferencePanel
from cslsm.plugin.docks.check import CheckPanel
from cslsm.plugin.docks.dock import Dock, Link
from cslsm.plugin.docks.fine_tuning import FineTuningPanel
from cslsm.plugin.docks.inspector import FIGURE, LIVE, STRIP, inspect
from cslsm.plugin.docks.recording import RecordingPanel
from cslsm.plugin.docks.saving import SavePanel, SettingsFilePanel

CHECK = "3  Check"
RECORDING = "4  Whole recording"
ADVANCED = "Advanced"


class ReconstructWidget(Dock):
    """The first two steps are always in view. The later ones are tabs below them."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        display = self.display
        workspace = self.workspace
        reconstruction = workspace.reconstruction
        show_figure = partial(inspect, self.viewer, FIGURE)
        show_readout = partial(inspect, self.viewer, LIVE)
        self.inputs = self.add(
            DataPanel(display, "1  Data and calibration", show_figure, show_readout)
        )
        self.parameters = self.add(ParameterPanel(workspace, self._start_strip))
        self.scope = self.add(ScopePanel(display))
        self.saving = self.add(SavePanel(display))
        self.reference = self.add(ReferencePanel(display))
        self.check = self.add(CheckPanel(display, self.opener("Compare"), self.opener("Simulate")))
        self.recording = self.add(RecordingPanel(display, self.session.player))
        self.microscope = self.add(MicroscopePanel(display))
        self.method = self.add(MethodPanel(workspace))
        self.region = self.add(RegionPanel(display))
        self.fine_tuning = self.add(FineTuningPanel(display))
        self.settings_file = self.add(SettingsFilePanel(display))

        self.run_button = main_button("Run", reconstruction.run, "Reconstruct one volume.")
        self.pause_button = button("Pause", workspace.jobs.toggle_pause)
        self.tune_button = button(
            "Auto-tune",
            reconstruction.tune,
            "Search for ρ, λ and γ. A ground truth is optional, and used if given.",
        )
        self.keep_button = button(
            "Keep", reconstruction.keep, "Keep this result as a layer, for comparison."
        )
        self.live = widgets.CheckBox(
            text="Live", tooltip=tip("After a run, start again whenever a control changes.")
        )
        self.live.changed.connect(lambda live: setattr(reconstruction, "live", live))

        advanced = self.microscope, self.method, self.region, self.fine_tuning, self.settings_file
        pages: dict[str, Sequence[object]] = {
            CHECK: [self.check],
            RECORDING: [self.recording],
            ADVANCED: advanced,
        }
        self.steps = Tabs({title: Scrolling(*panels) for title, panels in pages.items()})
        self._is_recording = False
        self.lay_out(
            self.inputs,
            row(heading("2  Reconstruct"), self.live, self.parameters.defaults, self.tune_button),
            self.parameters,
            self.scope,
            self.reference,
            even_row(
                self.run_button,
                self.pause_button,
                self.stop_button,
                self.keep_button,
                self.saving.save,
            ),
            self.steps,
            self.saving,
            self.status,
            stretches={6: 1},
        )

    def links(self) -> list[Link]:
        return [*super().links(), (self.session.player.changed, self.recording.refresh)]

    def refresh(self) -> None:
        super().refresh()
        workspace = self.workspace
        job = self.workspace.jobs.job
        can_start = job is None and workspace.inputs.selection is not None
        self.run_button.enabled = self.tune_button.enabled = can_start
        emphasise(self.run_button, not workspace.calibration.is_advised)
        emphasise(self.inputs.calibrate, workspace.calibration.is_advised)
        self.pause_button.enabled = job is not None
        self.pause_button.text = "Resume" if job and job.paused else "Pause"
        self.keep_button.enabled = job is None and workspace.runs.can_keep(workspace.runs.current)
        show(self.live, value=workspace.reconstruction.live)
        count = self.microscope.count + self.method.count
        self.steps.bar.setTabText(2, f"{ADVANCED}: {count} set" if count else ADVANCED)
        was_recording = self._is_recording
        self._is_recording = workspace.recording.is_likely
        if self._is_recording != was_recording and self.steps.front != ADVANCED:
            self.steps.front = RECORDING if self._is_recording else CHECK

    def open(self) -> None:
        super().open()
        self._set_run_visible(True)

    def docked(self) -> None:
        super().docked()
        # It is also hidden when another tab is in front.
        if hasattr(self.frame, "visibilityChanged"):
            self.frame.visibilityChanged.connect(self._frame_shown)

    def dismiss(self) -> None:
        super().dismiss()
        self._set_run_visible(False)

    def _frame_shown(self, visible: bool) -> None:
        if self.frame is not None:  # a closed dock must not affect the next one
            self._set_run_visible(visible)

    def _set_run_visible(self, visible: bool) -> None:
        """Live follows the inputs only while this dock is in sight."""
        hidden_by = self.workspace.reconstruction.hidden_by
        (hidden_by.discard if visible else hidden_by.add)(ReconstructWidget)

    def _start_strip(self, parameter: str) -> None:
        inspect(self.viewer, STRIP)
        self.workspace.strip.start(parameter)
