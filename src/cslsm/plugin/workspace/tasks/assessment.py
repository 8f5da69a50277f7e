"""Assess and Test here: signal injection and recovery with the current settings."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from psygnal import Signal

from cslsm._errors import InputError
from cslsm._types import Floats
from cslsm.acquisition.timing import Region
from cslsm.plugin.workspace.state.jobs import Job, Status
from cslsm.plugin.workspace.state.runs import Extent
from cslsm.plugin.workspace.state.selection import Selection, fetch_weights
from cslsm.plugin.workspace.state.shared import WorkspaceState
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.analysis.assessment.blobs import Blob
    from cslsm.analysis.assessment.result import Assessment

ASSESS = "assess"
_SIDE = 64  # pixels round a single probe


class ProbeResult(NamedTuple):
    """A verdict with its figures, the injected and recovered probes, and their inputs."""

    text: str
    figures: dict[str, str]
    injected: Floats
    recovered: Floats
    extent: Extent
    selection: Selection
    settings: Settings
    assessment: "Assessment | None" = None


class AssessmentTask:
    """Runs assessments, and holds the last result until the data or the settings change."""

    changed = Signal()

    def __init__(self, state: WorkspaceState) -> None:
        self._state = state
        self.result: ProbeResult | None = None
        self.assessed: ProbeResult | None = None
        """The last whole assessment, which a single probe does not displace."""
        state.inputs.changed.connect(self._clear)
        state.method.changed.connect(self._clear)

    def assess(self) -> None:
        if ready := self._state.ready(self.assess, recalibrate=True):
            self._state.start(ASSESS, ready[0], partial(_assess, *ready), self._receive)

    def test_at(self, point: tuple[float, ...]) -> None:
        """Inject one probe at a point in world coordinates."""
        if not (ready := self._state.ready(partial(self.test_at, point))):
            return
        whole = replace(ready[0], region=Region())
        low, high = np.sort(whole.extent.geometry.bounds(whole.extent.shape), axis=0)
        if len(point) < 3 or not np.all((low[1:] <= point[-2:]) & (point[-2:] <= high[1:])):
            self._state.jobs.fail(InputError("Click inside the volume to test a point."))
            return
        voxel = whole.extent.geometry.index(point, whole.extent.shape)
        found = self.assessed and self.assessed.assessment
        work = partial(_test, whole, ready[1], voxel, found.typical if found else None)
        self._state.start(ASSESS, whole, work, self._receive, "Injecting a probe…")

    def save_report(self, path: Path, overwrite: bool, names: dict[str, str]) -> None:
        if self.assessed is not None:
            work = partial(_report, self.assessed, names, path, overwrite)
            self._state.start("report", self.assessed.selection, work, self._receive, "Drawing…")

    def _receive(self, result: ProbeResult) -> None:
        self.assessed = result if result.assessment else self.assessed
        self.result = result
        self.changed.emit()

    def _clear(self) -> None:
        if self._state.jobs.doing(ASSESS):
            self._state.jobs.abandon()
        if self.result is not None:
            self.result = self.assessed = None
            self.changed.emit()


def _assess(selection: Selection, settings: Settings, job: Job) -> str:
    from cslsm.analysis.assessment.measure import assess_measurement

    def progress(done: int, total: int) -> None:
        job.report_latest(Status("Assessing…", done, total))

    measurement, _ = selection.measure(job, settings)
    fetch_weights(job, settings)
    found = assess_measurement(measurement, settings, 0, job.checkpoint, progress)
    injected, recovered = np.zeros((2, *measurement.shape), np.float32)
    for crop in found.crops:
        injected[crop.region] = crop.injections[None].injected
        recovered[crop.region] = crop.injections[None].response
    said = found.verdict(), found.figures()
    extent = selection.extent
    job.report(ProbeResult(*said, injected, recovered, extent, selection, settings, found))
    return (
        f"Assessed {selection.source}. The probes are outlined: injected in magenta, recovered in "
        "green, and white where both agree."
    )


def _test(
    whole: Selection, settings: Settings, voxel: tuple[int, ...], like: "Blob | None", job: Job
) -> str:
    from cslsm.analysis.assessment.injection import SignalInjector, typical_of
    from cslsm.analysis.regions import region_around

    measurement, _ = whole.measure(job, settings.replace(temporal=0))
    fetch_weights(job, settings)
    like = like or typical_of(measurement, settings, job.checkpoint)
    region = region_around(measurement, voxel, _SIDE)
    z, y, x = (at - part.start for at, part in zip(voxel, region, strict=True))
    injector = SignalInjector(measurement.crop(region), settings, job.checkpoint)
    injection = injector.inject([like._replace(centre=(z, y, x))])
    (recovery,) = injection.recoveries
    text = (
        f"A typical object (peak {like.peak:.3g}) at z, y, x = {voxel} would "
        f"{'be detected' if recovery.found else 'NOT be detected reliably'}."
    )
    figures = {
        "Peak recovery": f"{recovery.peak_recovery:.0%}",
        "Axial crosstalk": f"{recovery.axial_crosstalk:.0%}",
    }
    volumes = injection.injected, injection.response
    extent = whole.extent_of(region)
    job.report(ProbeResult(text, figures, *volumes, extent, whole, settings))
    return text


def _report(
    result: ProbeResult, names: dict[str, str], path: Path, overwrite: bool, job: Job
) -> str:
    from cslsm.analysis.assessment.report import report_page
    from cslsm.io.exports import write_text

    selection = result.selection
    found = result.assessment
    assert found is not None
    if (extent := selection.extent).is_crop:
        names = names | {"Region": f"{extent.shape} voxels from {extent.corner}"}
    acquisition = selection.calibrate(job, result.settings)
    page = report_page(found, acquisition, selection.masks.data, names, selection.time)
    write_text(path, page, overwrite=overwrite)
    return f"Saved {path.name}."
