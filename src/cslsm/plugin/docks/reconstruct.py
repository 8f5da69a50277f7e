"""The main dock: run a reconstruction, adjust it while it runs, and assess it."""

from functools import partial

import numpy as np
from magicgui import widgets
from napari import Viewer

from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import MessageLabel, button, column, even_row, scrolling, show, tip
from cslsm.plugin.controls.inputs import InputsPanel, MicroscopePanel, PreviewPanel
from cslsm.plugin.controls.parameters import AdvancedPanel, ParameterPanel
from cslsm.plugin.controls.plots import Plot
from cslsm.plugin.display.display import Display
from cslsm.plugin.docks.dock import Dock
from cslsm.plugin.docks.fine_tuning import FineTuningPanel
from cslsm.plugin.docks.inspector import FIGURE, STRIP, VIEWS, inspect
from cslsm.plugin.docks.recording import RecordingPanel
from cslsm.plugin.docks.saving import SavePanel, SettingsFilePanel
from cslsm.plugin.workspace.tasks.reconstruction import TUNE
from cslsm.plugin.workspace.workspace import Workspace


class ReconstructWidget(Dock):
    """The controls of the workspace's `ReconstructionTask` and `RecordingTask`."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        display = self.display
        workspace = self.workspace
        reconstruction = self.workspace.reconstruction
        self.inputs = self.add(InputsPanel(display))
        self.parameters = self.add(ParameterPanel(workspace, self._start_strip))
        self.preview = self.add(PreviewPanel(display))
        self.microscope = self.add(MicroscopePanel(display, partial(inspect, self.viewer, FIGURE)))
        self.assessment = self.add(AssessmentPanel(display))
        self.fine_tuning = self.add(FineTuningPanel(display))
        self.advanced = self.add(AdvancedPanel(workspace))
        self.settings_file = self.add(SettingsFilePanel(display))
        self.recording = self.add(RecordingPanel(display))
        self.saving = self.add(SavePanel(display))
        self.history = self.add(HistoryPanel(self.viewer, workspace))

        self.run_button = button("Run", reconstruction.run)
        self.pause_button = button("Pause", workspace.jobs.toggle_pause)
        self.tune_button = button(
            "Auto-tune",
            reconstruction.tune,
            "Search for ρ, λ and γ. A ground truth is optional, and used if given.",
        )
        self.keep_button = button(
            "Keep", reconstruction.keep, "Keep this result as a layer, for comparison."
        )
        self.views_button = button(
            "Views", lambda: inspect(self.viewer, VIEWS), "XY, XZ and YZ, linked by a crosshair."
        )
        self.live = widgets.CheckBox(
            text="Live", tooltip=tip("After a run, start again whenever a control changes.")
        )
        self.live.changed.connect(lambda live: setattr(reconstruction, "live", live))

        controls = scrolling(
            self.inputs,
            self.parameters,
            self.assessment,
            self.recording,
            self.preview,
            self.microscope,
            self.fine_tuning,
            self.advanced,
            self.settings_file,
        )
        actions = column(
            even_row(self.run_button, self.pause_button, self.stop_button, self.live),
            even_row(self.tune_button, self.keep_button, self.views_button, self.saving.save),
        )
        below = self.saving.native, actions, self.status.native, self.history.native
        self.lay_out({controls: 1} | dict.fromkeys(below, 0))

    def refresh(self) -> None:
        super().refresh()
        workspace, job = self.workspace, self.workspace.jobs.job
        can_start = job is None and workspace.inputs.selection is not None
        self.run_button.enabled = self.tune_button.enabled = can_start
        self.pause_button.enabled = job is not None
        self.pause_button.text = "Resume" if job and job.paused else "Pause"
        self.keep_button.enabled = job is None and workspace.runs.can_keep(workspace.runs.current)
        show(self.live, value=workspace.reconstruction.live)

    def open(self) -> None:
        super().open()
        self._set_run_visible(True)

    def docked(self) -> None:
        super().docked()
        # It is also hidden when another tab is in front.
        if hasattr(frame := self.parent(), "visibilityChanged"):
            frame.visibilityChanged.connect(self._frame_shown)

    def dismiss(self) -> None:
        super().dismiss()
        self._set_run_visible(False)

    def _frame_shown(self, visible: bool) -> None:
        if self.parent() is not None:  # a closed dock must not affect the next one
            self._set_run_visible(visible)

    def _set_run_visible(self, visible: bool) -> None:
        """Live follows the inputs only while this dock is in sight."""
        hidden_by = self.workspace.reconstruction.hidden_by
        (hidden_by.discard if visible else hidden_by.add)(ReconstructWidget)

    def _start_strip(self, parameter: str) -> None:
        inspect(self.viewer, STRIP)
        self.workspace.strip.start(parameter)


class HistoryPanel:
    """The convergence plot of the current run, or the scores of the search that is running."""

    def __init__(self, viewer: Viewer, workspace: Workspace) -> None:
        self._workspace, self.native = workspace, Plot(viewer)
        self.native.setFixedHeight(110)
        self._drawn: object = self

    def refresh(self) -> None:
        run, tuning = self._workspace.runs.current, self._workspace.reconstruction.tuning
        if tuning is not None and self._workspace.jobs.doing(TUNE):
            scores = np.array([trial.score for trial in tuning.trials])
            scores[~np.isfinite(scores)] = np.nan
            numbers = np.arange(1, len(scores) + 1)
            # A few very poor trials would flatten the rest.
            near = np.where(scores > np.fmax.reduce(scores) - 6, scores, np.nan)
            curves = {"trials": (numbers, near), "best": (numbers, np.fmax.accumulate(scores))}
            self.native.draw(curves, "Trial", "Score (dB)", styles={"trials": (0, "o")})
            self._drawn = tuning
        elif (history := run.history if run else ()) is not self._drawn:
            scored = bool(history) and history[-1].psnr is not None
            values = np.array([line.psnr if scored else line.change or np.nan for line in history])
            curve = (np.arange(1, len(values) + 1), values)
            title = "PSNR (dB)" if scored else "Change"
            self.native.draw({"history": curve}, "Iteration", title, log=not scored)
            self._drawn = history


class AssessmentPanel:
    """Assess, Test here, and their summary, which is cleared when the data or settings change."""

    def __init__(self, display: Display) -> None:
        self._display, assessment, probes = display, display.workspace.assessment, display.probes
        self.assess = button(
            "Assess",
            assessment.assess,
            "Inject test objects into the shots, and measure their recovery.",
        )
        self.here = button(
            "Test here",
            lambda: probes.arm(not probes.armed),
            "Then click in the volume, to test whether a typical object there would be detected.",
        )
        self.report = button("Report…", self._ask_to_save, "The assessment as one HTML page.")
        self.summary = MessageLabel()
        self.native = column(even_row(self.assess, self.here, self.report), self.summary)

    def refresh(self) -> None:
        workspace, assessment = self._display.workspace, self._display.workspace.assessment
        is_ready = workspace.inputs.selection is not None and not workspace.jobs.busy
        self.assess.enabled = self.here.enabled = is_ready
        self.report.enabled = is_ready and assessment.assessed is not None
        self.here.text = "Click a point…" if self._display.probes.armed else "Test here"
        self.summary.show_message(assessment.result.text if assessment.result else None)

    def _ask_to_save(self) -> None:
        kinds, layers = {".html": "Web page"}, self._display.input_layers.layers
        if answer := dialogs.ask_to_save(self.native, "Save the report", "report.html", kinds):
            names = {role.title(): getattr(layers[role], "name", "") for role in ("shots", "masks")}
            self._display.workspace.assessment.save_report(*answer, names)
