"""Calibrate: estimate all that was not given about the microscope, show it, and keep it."""

from functools import partial
from typing import Any

from psygnal import Signal

from cslsm.plugin.workspace.state.jobs import Job
from cslsm.plugin.workspace.state.selection import Selection
from cslsm.plugin.workspace.state.shared import RenderedFigure, WorkspaceState

CALIBRATE = "calibrate"


class CalibrationTask:
    """Runs `auto` once, and writes what it finds into the microscope's fields."""

    changed = Signal()

    def __init__(self, state: WorkspaceState) -> None:
        self._state = state
        state.calibration_needed.connect(self.start)

    def start(self) -> None:
        state = self._state
        if state.jobs.busy:
            return
        with state.inputs.changed.blocked():  # or Live would start a run first
            state.inputs.edit_microscope(auto=True, calibration=None)
        if (selection := state.inputs.fresh_selection()) is not None:
            work = partial(_calibrate, selection)
            receive = partial(self._receive, selection)
            state.start(CALIBRATE, selection, work, receive, "Calibrating…")
        state.inputs.changed.emit()

    def _receive(self, selection: Selection, value: RenderedFigure | dict[str, Any]) -> None:
        inputs = self._state.inputs
        if isinstance(value, RenderedFigure):
            self._state.figure = value
            self.changed.emit()
        elif inputs.selection is not None and inputs.selection.cache is selection.cache:
            inputs.adopt_estimates(value)


def _calibrate(selection: Selection, job: Job) -> str:
    from cslsm.analysis.plotting.diagnostics import as_png, calibration_figure

    acquisition = selection.calibrate(job)
    conditions = acquisition.calibration.conditions
    figure = calibration_figure(acquisition, selection.masks.data)
    job.report(RenderedFigure("Calibration", as_png(figure)))
    found = {"calibration": conditions.registration, "estimated": tuple(conditions.estimates)}
    job.report({**conditions.estimates, **found})
    return f"Calibrated: {acquisition.timeline.describe()}."
