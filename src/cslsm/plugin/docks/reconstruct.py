"""The main dock: run a reconstruction, adjust it while it runs, and assess it."""

from functools import partial

import numpy as np
from magicgui import widgets
from napari import Viewer

from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import Note, button, column, even_row, scrolling, show, tip
from cslsm.plugin.controls.inputs import InputsPanel, MicroscopePanel, PreviewPanel
from cslsm.plugin.controls.parameters import AdvancedPanel, ParameterPanel
from cslsm.plugin.controls.plots import Plot
from cslsm.plugin.display.display import Display
from cslsm.plugin.docks.dock import Dock
from cslsm.plugin.docks.fine_tuning import AdaptPanel
from cslsm.plugin.docks.inspector import PICTURE, STRIP, VIEWS, inspect
from cslsm.plugin.docks.recording import RecordingPanel
from cslsm.plugin.docks.saving import SavePanel, SettingsFilePanel
from cslsm.plugin.workspace.tasks.reconstruction import TUNE
from cslsm.plugin.workspace.workspace import Workspace


class ReconstructWidget(Dock):
    """The controls of the workspace's `Explorer` and `Recorder`."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        display, workspace, explorer = self.display, self.workspace, self.workspace.explorer
        self.inputs = self.add(InputsPanel(display))
        self.parameters = self.add(ParameterPanel(workspace, self._start_strip))
        self.preview = self.add(PreviewPanel(display))
        self.microscope = self.add(MicroscopePanel(display, partial(inspect, self.viewer, PICTURE)))
        self.trust, self.adapt = self.add(TrustPanel(display)), self.add(AdaptPanel(display))
        self.advanced = self.add(AdvancedPanel(workspace))
        self.settings_file = self.add(SettingsFilePanel(display))
        self.recording = self.add(RecordingPanel(display))
        self.saving = self.add(SavePanel(display))
        self.history = self.add(HistoryPanel(self.viewer, workspace))

        self.run_button = button("Run", explorer.run)
        self.pause_button = button("Pause", workspace.jobs.toggle_pause)
        self.tune_button = button(
            "Auto-tune",
            explorer.tune,
            "Search for ρ, λ and γ. A ground truth is optional, and used if given.",
        )
        self.keep_button = button(
            "Keep", explorer.keep, "Keep this result as a layer, for comparison."
        )
        self.views_button = button(
            "Views", lambda: inspect(self.viewer, VIEWS), "XY, XZ and YZ, linked by a crosshair."
        )
        self.live = widgets.CheckBox(
            text="Live", tooltip=tip("After a run, start again whenever a control changes.")
        )
        self.live.changed.connect(lambda live: setattr(explorer, "live", live))

        controls = scrolling(
            self.inputs,
            self.parameters,
            self.trust,
            self.recording,
            self.preview,
            self.microscope,
            self.adapt,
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
        show(self.live, value=workspace.explorer.live)

    def open(self) -> None:
        super().open()
        self._set_watched(True)

    def docked(self) -> None:
        super().docked()
        # It is also hidden when another tab is in front.
        if hasattr(frame := self.parent(), "visibilityChanged"):
            frame.visibilityChanged.connect(self._frame_shown)

    def dismiss(self) -> None:
        super().dismiss()
        self._set_watched(False)

    def _frame_shown(self, visible: bool) -> None:
        if self.parent() is not None:  # a closed dock must not affect the next one
            self._set_watched(visible)

    def _set_watched(self, watched: bool) -> None:
        """Live follows the inputs only while this dock is in sight."""
        unwatched = self.workspace.explorer.unwatched
        (unwatched.discard if watched else unwatched.add)(ReconstructWidget)

    def _start_strip(self, knob: str) -> None:
        inspect(self.viewer, STRIP)
        self.workspace.strip.start(knob)


class HistoryPanel:
    """The convergence plot of the current run, or the scores of the search that is running."""

    def __init__(self, viewer: Viewer, workspace: Workspace) -> None:
        self._workspace, self.native = workspace, Plot(viewer)
        self.native.setFixedHeight(110)
        self._drawn: object = self

    def refresh(self) -> None:
        run, tuning = self._workspace.runs.current, self._workspace.explorer.tuning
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
            curve, title = (
                (np.arange(1, len(values) + 1), values),
                "PSNR (dB)" if scored else "Change",
            )
            self.native.draw({"history": curve}, "Iteration", title, log=not scored)
            self._drawn = history


class TrustPanel:
    """Assess, Test here, and their summary, which is cleared when the data or settings change."""

    def __init__(self, display: Display) -> None:
        self._display, trust, probes = display, display.workspace.trust, display.probes
        self.assess = button(
            "Assess",
            trust.assess,
            "Inject test objects into the shots, and measure their recovery.",
        )
        self.here = button(
            "Test here",
            lambda: probes.arm(not probes.armed),
            "Then click in the volume, to test whether a typical object there would be detected.",
        )
        self.report = button("Report…", self._ask_to_save, "The assessment as one HTML page.")
        self.verdict = Note()
        self.native = column(even_row(self.assess, self.here, self.report), self.verdict)

    def refresh(self) -> None:
        workspace, trust = self._display.workspace, self._display.workspace.trust
        is_ready = workspace.inputs.selection is not None and not workspace.jobs.busy
        self.assess.enabled = self.here.enabled = is_ready
        self.report.enabled = is_ready and trust.assessed is not None
        self.here.text = "Click a point…" if self._display.probes.armed else "Test here"
        self.verdict.say(trust.finding.text if trust.finding else None)

    def _ask_to_save(self) -> None:
        kinds, layers = {".html": "Web page"}, self._display.sources.layers
        if answer := dialogs.ask_to_save(self.native, "Save the report", "report.html", kinds):
            names = {role.title(): getattr(layers[role], "name", "") for role in ("shots", "masks")}
            self._display.workspace.trust.save_report(*answer, names)
