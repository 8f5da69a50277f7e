"""Calibrate: register the masks once, show an overlay, and keep the registration."""

from functools import partial

from psygnal import Signal

from cslsm.acquisition.registration import MaskRegistration
from cslsm.plugin.workspace.state.jobs import Job
from cslsm.plugin.workspace.state.selection import Selection
from cslsm.plugin.workspace.state.shared import Desk, Plate


class Rigging:
    """Estimates the mask registration, and stores it as the microscope's `calibration`."""

    changed = Signal()

    def __init__(self, desk: Desk) -> None:
        self._desk = desk

    def start(self) -> None:
        desk = self._desk
        if desk.jobs.busy:
            return
        with desk.inputs.changed.blocked():  # or Live would start a run first
            desk.inputs.edit_microscope(align=True, calibration=None)
        if (selection := desk.inputs.afresh()) is not None:
            task = partial(_calibrate, selection)
            desk.start(
                "calibrate", selection, task, partial(self._receive, selection), "Registering…"
            )
        desk.inputs.changed.emit()

    def _receive(self, selection: Selection, value: Plate | MaskRegistration) -> None:
        inputs = self._desk.inputs
        if isinstance(value, Plate):
            self._desk.picture = value
            self.changed.emit()
        elif inputs.selection is not None and inputs.selection.memo is selection.memo:
            inputs.edit_microscope(calibration=value)


def _calibrate(selection: Selection, job: Job) -> str:
    from cslsm.analysis.plotting.diagnostics import as_png, calibration_figure, overlays

    acquisition = selection.calibrate(job)
    figure = calibration_figure(overlays(acquisition, selection.masks.data))
    job.report(Plate("Mask registration", as_png(figure)))
    job.report(acquisition.calibration.conditions.registration)
    return " ".join([*acquisition.calibration.findings, *acquisition.calibration.warnings])
