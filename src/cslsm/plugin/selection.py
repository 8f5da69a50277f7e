"""The data that a dock has picked, frozen so that a worker can use it while the layers change."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from cslsm._types import Shape
from cslsm.acquisition.layout import Region
from cslsm.acquisition.scan import Timeline
from cslsm.plugin.geometry import Geometry
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.acquisition.measurement import Measurement
    from cslsm.calibration.acquisition import Acquisition
    from cslsm.solver.truth import Truth


@dataclass(frozen=True, eq=False)
class Selection:
    """Shots, masks and truth, with the time point and region to work on."""

    shots: Any
    masks: Any
    truth: Any
    layer_id: object
    """Of the shots."""
    timeline: Timeline
    time: int
    region: Region
    whole: Geometry
    """Of the whole volume."""
    rate: float | None
    cache: dict[Any, Any] = field(repr=False)
    """Keeps the calibration for the next selection of the same data, so that a restart is quick."""

    @property
    def source(self) -> tuple[object, int]:
        """What tells a result of this data from one of other data."""
        return self.layer_id, self.time

    @property
    def geometry(self) -> Geometry:
        return self.whole.cropped(self.region)

    @property
    def whole_shape(self) -> Shape:
        return self.timeline.depth, self.shots.shape[-2], self.shots.shape[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(
            len(range(size)[part]) for size, part in zip(self.whole_shape, self.region, strict=True)
        )

    def settings(self, **method: Any) -> Settings:
        """Return settings with this data's microscope, voxel size and rate."""
        known = {"voxel_size": self.whole.voxel_size, "volume_rate": self.rate}
        return Settings(**{**dict(self.timeline.microscope), **known, **method})

    def acquisition(self) -> "Acquisition":
        """In a worker: calibrate the data."""
        from cslsm.calibration.acquisition import Acquisition
        from cslsm.io.settings_files import with_dark_frame

        if "acquisition" not in self.cache:
            self.cache["acquisition"] = Acquisition.of(
                self.shots, self.masks, with_dark_frame(self.settings())
            )
        acquisition: Acquisition = self.cache["acquisition"]
        return acquisition

    def measure(self) -> tuple["Measurement", "Truth | None"]:
        """In a worker: return the measurement of the region, and its truth."""
        from cslsm.solver.truth import Truth

        if self.cache.get("time") != self.time:
            measurement, truth = self.acquisition().measurement(self.time), self.truth
            if truth is not None:
                is_movie = len(truth.shape) == 4 and self.time < truth.shape[0]
                truth = Truth.of(truth[self.time] if is_movie else truth, measurement)
            self.cache.update(time=self.time, measured=(measurement, truth))
        measurement, truth = self.cache["measured"]
        if self.region == Region():
            return measurement, truth
        return measurement.crop(self.region), truth and truth.crop(self.region)
