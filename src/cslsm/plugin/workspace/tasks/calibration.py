"""Calibrate: register the masks once, show an overlay, and keep the registration."""

from functools import partial

from psygnal import Signal

from cslsm.acquisition.registration import MaskRegistration
from cslsm.plugin.workspace.state.jobs import Job
from cslsm.plugin.workspace.state.selection import Selection
from cslsm.plugin.workspace.state.shared import RenderedFigure, WorkspaceState


class CalibrationTask:
    """Estimates the mask registration, and stores it as the microscope's `calibration`."""

    changed = Signal()

    def __init__(self, state: WorkspaceState) -> None:
        self._state = state

    def start(self) -> None:
        state = self._state
        if state.jobs.busy:
            return
        with state.inputs.changed.blocked():  # or Live would start a run first
            state.inputs.edit_microscope(align=True, calibration=None)
        if (selection := state.inputs.fresh_selection()) is not None:
            work = partial(_calibrate, selection)
            state.start(
                "calibrate", selection, work, partial(self._receive, selection), "Registering…"
            )
        state.inputs.changed.emit()

    def _receive(self, selection: Selection, value: RenderedFigure | MaskRegistration) -> None:
        inputs = self._state.inputs
        if isinstance(value, RenderedFigure):
            self._state.figure = value
            self.changed.emit()
        elif inputs.selection is not None and inputs.selection.cache is selection.cache:
            inputs.edit_microscope(calibration=value)


def _calibrate(selection: Selection, job: Job) -> str:
    from cslsm.analysis.plotting.diagnostics import as_png, calibration_figure, overlays

    acquisition = selection.calibrate(job)
    figure = calibration_figure(overlays(acquisition, selection.masks.data))
    job.report(RenderedFigure("Mask registration", as_png(figure)))
    job.report(acquisition.calibration.conditions.registration)
    return " ".join([*acquisition.calibration.findings, *acquisition.calibration.warnings])
