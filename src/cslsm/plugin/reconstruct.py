"""The main dock: run a reconstruction, and steer it while it runs."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui import widgets
from napari import Viewer

from cslsm._errors import InputError
from cslsm.analysis.candidates import forecast
from cslsm.plugin import tasks
from cslsm.plugin.compare import CompareWidget
from cslsm.plugin.controls import Note, button, column, labelled, row, scrolling, tip
from cslsm.plugin.dock import Dock
from cslsm.plugin.inputs import InputsPanel
from cslsm.plugin.jobs import Job
from cslsm.plugin.layers import Frame, ResultLayers
from cslsm.plugin.parameters import ParameterPanel
from cslsm.plugin.plots import Plot
from cslsm.plugin.recording import RecordingPanel
from cslsm.plugin.saving import SavingPanel
from cslsm.plugin.selection import Selection
from cslsm.solver.settings import Settings, title_of

if TYPE_CHECKING:
    from cslsm.analysis.tuning import Tuning
    from cslsm.calibration.record import Calibration


class ReconstructWidget(Dock):
    """Lays out the panels and connects them. The work itself is in `tasks`."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.inputs, self.parameters = InputsPanel(self.viewer), ParameterPanel()
        self.results, self.plot = ResultLayers(self.viewer), Plot(self.viewer)
        self.recording = RecordingPanel(self.viewer, self.reconstruct_all)
        self.saving = SavingPanel(self)
        self.run_button = button("Run", self.run)
        self.pause_button = button("Pause", self.toggle_pause)
        self.tune_button = button(
            "Auto-tune",
            self.tune,
            "Search for ρ, λ and γ. It needs no truth, and uses one if there is one.",
        )
        self.keep_button = button("Keep", self.keep, "Set this result aside, for the Compare dock.")
        self.live = widgets.CheckBox(
            text="Live",
            value=True,
            tooltip=tip("After a run, start again whenever a control changes."),
        )
        self.verdict = Note()
        self.trials = widgets.SpinBox(value=50, min=1, max=1000)
        self.parameters.advanced.addWidget(labelled({"Auto-tune trials": self.trials}))

        self._task: Callable[..., None] | None = None
        """What ran last."""
        self._settings = Settings()
        self._steerable: Job | None = None
        self._restart = self._first_frame = False
        self._tuning: Tuning | None = None
        sections = (
            *self.inputs.sections,
            self.parameters.advanced,
            self.recording.native,
            self.saving.section,
        )
        actions = column(
            row(self.run_button, self.pause_button, self.stop_button, self.live),
            row(self.tune_button, self.keep_button, self.saving.save, self.recording.run),
        )
        controls = scrolling(
            self.inputs.native, self.warnings, self.parameters.native, self.verdict, *sections
        )
        self.lay_out({controls: 5, actions: 0, self.progress: 0, self.status: 0, self.plot: 1})
        self.plot.setMaximumHeight(220)
        self.plot.draw({}, "Iteration", "Change", log=True)
        self.inputs.changed.connect(self._inputs_changed)
        self.parameters.changed.connect(self._parameters_changed)
        self.viewer.layers.events.removing.connect(self._layer_removing)

    def settings(self) -> Settings:
        """Return what the controls say."""
        if self.inputs.selection is None:
            return Settings(**self.inputs.microscope.values, **self.parameters.values)
        return self.inputs.selection.settings(**self.parameters.values)

    def run(self) -> None:
        self._begin(tasks.reconstruct, recalibrate=True)

    def tune(self) -> None:
        self._begin(tasks.tune, self.trials.value, recalibrate=True)

    def reconstruct_all(self, output: Path) -> None:
        self._begin(
            tasks.reconstruct_all, output, self.recording.times, self.recording.workers.value
        )

    def toggle_pause(self) -> None:
        if job := self.runner.job:
            job.pause(not job.paused)
            self.update_controls()

    def stop(self) -> None:
        self._restart = False
        super().stop()

    def keep(self) -> None:
        if kept := self.results.keep():
            self.status.say(f"Kept as “{kept.name}”.")
        self.update_controls()

    def show_calibration(self, calibration: "Calibration") -> None:
        scale = self._settings.scale
        self.warnings.warn([*calibration.warnings, calibration.scale_warning(scale)])
        if self.inputs.selection and calibration.findings:
            self.inputs.summary.say(
                " ".join([f"{self.inputs.selection.timeline.describe()}.", *calibration.findings])
            )

    def show_frame(self, frame: Frame, selection: Selection) -> None:
        if self._task is None:  # its layers were deleted
            return
        if self.results.volume is None:
            for layer in self.inputs.layers:
                layer.visible = False
        part = " preview" if frame.volume.shape != selection.whole_shape else ""
        self.results.show(frame, title_of(frame.origin.settings) + part, selection.whole_shape[2])
        if self._first_frame:
            self._first_frame = False
            self.results.uncover()
        if self._task is tasks.reconstruct:
            history = frame.origin.history
            scored = history[-1].psnr is not None
            values = np.array([line.psnr if scored else line.change or np.nan for line in history])
            curve = np.arange(1, len(values) + 1), values
            self.plot.draw(
                {"history": curve}, "Iteration", "PSNR (dB)" if scored else "Change", log=not scored
            )

    def show_tuning(self, tuning: "Tuning") -> None:
        self._tuning = tuning
        scores = np.array(
            [trial.score if np.isfinite(trial.score) else np.nan for trial in tuning.trials]
        )
        numbers = np.arange(1, len(scores) + 1)
        # A few very poor trials would flatten the rest.
        near = np.where(scores > np.fmax.reduce(scores) - 6, scores, np.nan)
        curves = {"trials": (numbers, near), "best": (numbers, np.fmax.accumulate(scores))}
        self.plot.draw(curves, "Trial", "Score (dB)", styles={"trials": (0, "o")})

    def update_controls(self) -> None:
        super().update_controls()
        job, selection = self.runner.job, self.inputs.selection
        for control in (self.run_button, self.tune_button, self.recording.run):
            control.enabled = not self.busy and selection is not None
        for panel in (self.parameters.native, self.parameters.advanced, self.saving.section):
            panel.setEnabled(not (self.busy and self._task is tasks.tune))
        self.pause_button.enabled = self.busy
        self.pause_button.text = "Resume" if job and job.paused else "Pause"
        self.keep_button.enabled = not self.busy and self.results.volume is not None
        self.saving.save.enabled = not self.busy and self.results.latest is not None
        self.recording.set_count(selection.timeline.count if selection else 1)

    def job_ended(self, job: Job) -> None:
        restart = self._restart or (job.exchange() is not None and not job.cancelled)
        tuning, self._tuning, self._restart = self._tuning, None, False
        if not restart:
            super().job_ended(job)
        if tuning is not None and job.error is None:
            with self.parameters.changed.blocked():
                self.parameters.show_parameters(tuning.settings)
            self.status.say(None)
            self.verdict.say(tuning.summary())
            restart = not job.cancelled
        if restart:
            self._begin(tasks.reconstruct)

    def dismiss(self) -> None:
        self._task = None
        self.stop()

    def _begin(self, task: Callable[..., None], *more: Any, recalibrate: bool = False) -> None:
        if self.busy:
            return
        for dock in self.viewer.window.dock_widgets.values():
            if isinstance(dock, CompareWidget):  # its grid would hide the result
                dock.leave()
        self.inputs.reread(recalibrate)
        if (selection := self.inputs.selection) is None or (settings := self._checked()) is None:
            return
        self._task, self._settings, self._first_frame = task, settings, True
        self.warnings.say(None)
        slow = task is tasks.reconstruct and forecast([settings], selection.shape)
        message = f"{slow} A preview region is quicker." if slow else "Starting…"
        self.start(lambda job: task(job, self, selection, settings, *more), message)
        self._steerable = self.runner.job if task is tasks.reconstruct else None

    def _checked(self) -> Settings | None:
        try:
            settings = self.settings()
            settings.resolved()
        except InputError as error:
            self.status.fail(error)
            return None
        return settings

    def _parameters_changed(self) -> None:
        self.verdict.say(None)
        if (settings := self._checked()) is None:
            return
        job = self.runner.job
        if job is None:
            self.status.say(None)
            self._rerun_if_live()
        elif job is self._steerable:
            job.exchange(settings)

    def _inputs_changed(self) -> None:
        self.update_controls()
        if not self.busy:
            self.warnings.say(None)
            self._rerun_if_live()
        elif self.runner.job is self._steerable:  # other data has no state to carry on from
            self.runner.stop()
            self._restart = True

    def _rerun_if_live(self) -> None:
        explored = self._task in (tasks.reconstruct, tasks.tune) and self.results.volume
        if self.live.value and explored:
            self._begin(tasks.reconstruct)

    def _layer_removing(self, event: Any) -> None:
        layer = self.viewer.layers[event.index]
        is_result = layer in (self.results.volume, self.results.mip)
        if layer in self.inputs.layers or (is_result and self._task is not tasks.reconstruct_all):
            self.dismiss()
