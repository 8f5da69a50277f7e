"""The data to work on, frozen so that a job can use it while the layers change."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from cslsm.acquisition.timing import Region, Timeline
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.plugin.workspace.state.jobs import Job, Status
from cslsm.plugin.workspace.state.runs import Extent
from cslsm.solver.resolve import weights_warnings
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.acquisition.measurement import Measurement
    from cslsm.calibration.acquisition import Acquisition
    from cslsm.calibration.correction import Calibration
    from cslsm.solver.truth import Truth


@dataclass(frozen=True)
class InputStack:
    """A stack that the user has picked."""

    key: object
    """Identifies its layer."""
    data: Any = field(compare=False, repr=False)
    geometry: Geometry = field(default_factory=Geometry, compare=False)
    revision: int = 0
    """Rises whenever the layer is given other data."""
    microscope: Mapping[str, Any] | None = field(default=None, compare=False)
    """The instrument that a sample or a simulation was made with."""

    @property
    def origin(self) -> tuple[object, int]:
        return self.key, self.revision


class InputDiagnostics(NamedTuple):
    """The calibration of the inputs, and the warnings about them."""

    selection: "Selection"
    calibration: "Calibration"
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Selection:
    """Shots, masks and truth, with the time point and region to work on."""

    shots: InputStack
    masks: InputStack
    truth: InputStack | None
    timeline: Timeline
    time: int
    region: Region
    whole: Geometry
    """Of the whole volume, before binning."""
    cache: dict[str, Any] = field(compare=False, repr=False)
    """Keeps the calibration for the next selection of the same data, so that a restart is quick."""

    @property
    def needs(self) -> tuple[object, object]:
        return self.shots.key, self.masks.key

    @property
    def extent(self) -> Extent:
        return self.extent_of(self.region)

    def extent_of(self, *regions: Region) -> Extent:
        """Return the extent of a region of the whole volume, or of a region within that."""
        whole = self.timeline.volume_shape(self.shots.data.shape)
        spans = [range(size) for size in whole]
        for region in regions:
            spans = [span[part] for span, part in zip(spans, region, strict=True)]
        time = self.time if self.timeline.count > 1 else None
        corner, shape = tuple(span.start for span in spans), tuple(map(len, spans))
        geometry = self.whole.binned(self.timeline.microscope.binning)
        return Extent(self.shots.origin, time, corner, shape, whole, geometry, self.masks.origin)

    def settings(self, **method: Any) -> Settings:
        """Return settings with this data's microscope, voxel size and rate."""
        microscope = self.timeline.microscope
        given = {name: getattr(microscope, name) for name in microscope.model_fields_set}
        return Settings(**{**given, **self.whole.sizes, **method})

    def calibrate(self, job: Job, settings: Settings | None = None) -> "Acquisition":
        """In the worker: calibrate the data, and report what was found."""
        from cslsm.io.settings_files import with_dark_frame
        from cslsm.solver.api import acquire

        if "acquisition" not in self.cache:
            microscope = with_dark_frame(self.settings())
            self.cache["acquisition"] = acquire(
                self.shots.data, self.masks.data, microscope, job.checkpoint
            )
        self._report_diagnostics(job, settings)
        acquisition: Acquisition = self.cache["acquisition"]
        return acquisition

    def measure(
        self, job: Job, settings: Settings | None = None
    ) -> tuple["Measurement", "Truth | None"]:
        """In the worker: calibrate, and return the measurement of the region with its truth."""
        from cslsm.solver.truth import Truth

        acquisition = self.calibrate(job, settings)
        if self.cache.get("time") != self.time:
            measurement, truth = acquisition.measurement(self.time), None
            if self.truth is not None:
                data = self.truth.data
                volume = data[self.time] if len(data.shape) == 4 else data
                truth = Truth.fitted(volume, measurement)
                if len(data.shape) < 4 and self.timeline.count > 1:
                    truth.notes.append("The ground truth is one volume, used for all time points.")
            self.cache.update(time=self.time, measured=(measurement, truth))
        measurement, truth = self.cache["measured"]
        self._report_diagnostics(job, settings, *(truth.notes if truth else ()))
        if settings and settings.temporal:
            measurement = acquisition.measurement(self.time, settings.temporal)
        if self.region == Region():
            return measurement, truth
        return measurement.crop(self.region), truth and truth.crop(self.region)

    def _report_diagnostics(self, job: Job, settings: Settings | None, *more: str) -> None:
        found = self.cache["acquisition"].calibration
        warnings = [*found.warnings, *more]
        if settings is not None:
            warnings.append(found.scale_warning(settings.scale))
            warnings += weights_warnings(settings, self.timeline.ratio)
        job.report_latest(InputDiagnostics(self, found, tuple(filter(None, warnings))))


def fetch_weights(job: Job, settings: Settings) -> None:
    """In the worker: download published weights if need be, with progress and a way to stop."""
    if settings.resolved().weights != "published":
        return
    from cslsm.denoisers.weights import find_weights

    def report(done: int, total: int) -> None:
        job.checkpoint()
        job.report_latest(Status("Downloading, in MB…", done >> 20, total >> 20))

    find_weights(str(settings.denoiser), "published", report)
