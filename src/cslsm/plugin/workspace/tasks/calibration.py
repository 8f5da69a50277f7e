"""Calibrate: estimate all that was not given about the microscope, show it, and keep it."""

from functools import partial
from typing import Any

from psygnal import Signal

from cslsm._findings import Finding
from cslsm.acquisition.microscope import Microscope
from cslsm.plugin.workspace.state.jobs import Job
from cslsm.plugin.workspace.state.remedies import BY_CALIBRATION, Remedy, finding_of, remedy_for
from cslsm.plugin.workspace.state.selection import Selection
from cslsm.plugin.workspace.state.shared import RenderedFigure, WorkspaceState

CALIBRATE = "calibrate"


class CalibrationTask:
    """Runs `auto` once, and writes what it finds into the microscope's fields."""

    changed = Signal()

    def __init__(self, state: WorkspaceState) -> None:
        self._state = state
        state.calibration_needed.connect(self.start)
        state.jobs.ended.connect(self._ended)

    def notices(self) -> list[tuple[Finding, Remedy | None]]:
        """Return what is wrong with the inputs. What Calibrate mends comes first."""
        inputs = self._state.inputs
        problem = inputs.problem or self._state.check_problem
        findings = [finding_of(problem)] if problem else inputs.findings
        typed = inputs.microscope.keys() - inputs.microscope.get("estimated", ())
        found = [(each, remedy_for(each, typed)) for each in findings if each.is_warning]
        return sorted(found, key=lambda notice: (notice[1] != BY_CALIBRATION, not notice[1]))

    @property
    def is_advised(self) -> bool:
        """Whether the next step is Calibrate, and not Run."""
        remedies = (remedy for _, remedy in self.notices())
        return self._state.inputs.needs_calibration or BY_CALIBRATION in remedies

    def apply(self, remedy: Remedy) -> None:
        if remedy == BY_CALIBRATION:
            self.start()
        elif remedy.changes.keys() <= Microscope.model_fields.keys():
            self._state.inputs.edit_microscope(**remedy.changes)
        else:
            self._state.method.edit(**remedy.changes)
            self._state.inputs.drop_diagnostics()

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

    def _ended(self, job: Job) -> None:
        """Start the job that was waiting. After a failure it would only ask again."""
        state = self._state
        if job.kind == CALIBRATE:
            waiting = state.after_calibration
            state.after_calibration = None
            if waiting and not (job.cancelled or state.inputs.needs_calibration):
                waiting()

    def _receive(self, selection: Selection, value: RenderedFigure | dict[str, Any]) -> None:
        inputs = self._state.inputs
        if isinstance(value, RenderedFigure):
            self._state.figure = value
            self.changed.emit()
        elif inputs.selection is not None and inputs.selection.cache is selection.cache:
            inputs.adopt_estimates(value)


def _calibrate(selection: Selection, job: Job) -> str:
    from cslsm.analysis.plotting.diagnostics import as_png, calibration_figure

    channels = selection.calibrate_all(job)
    acquisition = channels[selection.channel].acquisition
    conditions = acquisition.calibration.conditions
    figure = calibration_figure(acquisition, selection.masks.data)
    job.report(RenderedFigure(f"Calibration of {selection.source}", as_png(figure)))
    found = {"calibration": conditions.registration, "estimated": tuple(conditions.estimates)}
    fields: dict[str, Any] = {**conditions.estimates, **found}
    if len(channels) > 1:  # each has its own dark level, and may have its own place on the camera
        own = [each.acquisition.calibration.conditions.estimates for each in channels]
        if any(each.get("dark") for each in own):
            fields["dark"] = "auto"
        if any(each.get("align") for each in own):
            fields["align"] = True
    job.report(fields)
    return f"Calibrated {selection.source}: {acquisition.timeline.describe()}."
