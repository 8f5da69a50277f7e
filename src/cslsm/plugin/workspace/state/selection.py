"""The data to work on, frozen so that a job can use it while the layers change."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cslsm._findings import Finding, warnings_in
from cslsm.acquisition.spacing import ASSUMED_VOXELS, SIZES, Spacing, check_spacing
from cslsm.acquisition.timing import Region, Timeline
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.plugin.workspace.state.jobs import Job, Status
from cslsm.plugin.workspace.state.runs import Extent
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.acquisition.measurement import Measurement
    from cslsm.calibration.acquisition import Acquisition
    from cslsm.calibration.correction import Calibration
    from cslsm.solver.truth import Truth
    from cslsm.timelapse.channels import Channel

CHANNELS = "channels"
"""The key in a cache of the calibrated channels."""
LAST_CALIBRATION = "last calibration"
"""The key in a cache of the channels that were last calibrated, after checksums of their pixels."""
ESTIMATION = "estimation"
"""The key in a cache of what Calibrate found, for each channel."""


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
    name: str = field(default="", compare=False)
    """The name of its layer, or of the file that it is a channel of."""
    channel: str = ""
    """Its own name among the `channels`."""
    channels: tuple["InputStack", ...] = ()
    """All the channels of its file, if several are open."""
    spacing: Spacing | None = field(default=None, compare=False)
    """What its file and the user say of its sizes. Unset, they are those of the `geometry`."""

    @property
    def known_spacing(self) -> Spacing:
        """Its sizes, without any that were assumed."""
        unknown = Spacing(has_time_axis=len(self.data.shape) == 4)
        return self.spacing or self.geometry.edited(Geometry(), unknown)

    @property
    def origin(self) -> tuple[object, int]:
        return self.key, self.revision

    @property
    def origins(self) -> tuple[object, ...]:
        """The `origin` of it, and of all its channels."""
        return self.origin, *(each.origin for each in self.channels)

    def by_channel(self) -> dict[str, Any]:
        """Return the data of each channel by its name."""
        return {each.channel: each.data for each in self.channels} or {"": self.data}


class InputDiagnostics(NamedTuple):
    """The calibration of the inputs, and what was found about them."""

    selection: "Selection"
    calibration: "Calibration"
    findings: tuple[Finding, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The findings that are faults, in words."""
        return warnings_in(self.findings)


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
    """The geometry of the whole volume, before binning."""
    cache: dict[str, Any] = field(compare=False, repr=False)
    """Keeps the calibration for the next selection of the same data, so that a restart is quick."""

    @property
    def needs(self) -> tuple[object, ...]:
        return self.shots.key, self.masks.key, *(each.key for each in self.shots.channels)

    @property
    def channel(self) -> int:
        """The number of the picked channel, which is the one that is tuned and assessed."""
        return list(self.shots.by_channel()).index(self.shots.channel)

    @property
    def calibrated(self) -> list["Channel"]:
        """The channels, if a job has calibrated them."""
        return list(self.cache.get(CHANNELS, ()))

    @property
    def crop(self) -> tuple[int, int, int, int] | None:
        """The region's rows and columns, as the setting of that name."""
        microscope = self.timeline.microscope
        if self.region == Region():
            return microscope.crop
        rows, columns = self.timeline.voxel_box(self.shots.data.shape)
        rows = rows[self.region.y]
        columns = columns[self.region.x]
        edges = rows.start, rows.stop, columns.start, columns.stop
        top, bottom, left, right = (microscope.binning * edge for edge in edges)
        return top, bottom, left, right

    @property
    def data_key(self) -> object:
        """A key that is equal for the same pixels under the same settings, whatever their units."""
        microscope = self.timeline.microscope.replace(**dict.fromkeys(SIZES))
        return self.shots.origins, self.masks.origins, microscope

    def has_same_voxels(self, other: "Selection") -> bool:
        """Say whether it differs from an`other` in nothing but its sizes or its time point."""
        own, others = ((x.data_key, x.region, x.truth) for x in (self, other))
        return own == others

    @property
    def size_findings(self) -> list[Finding]:
        """What had to be assumed of the voxel size."""
        return check_spacing(self.timeline.microscope, self.shots.known_spacing)

    @property
    def source(self) -> str:
        """The name of the shots, with that of the picked channel."""
        return ", ".join(filter(None, (self.shots.name, self.shots.channel)))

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
        corner = tuple(span.start for span in spans)
        shape = tuple(map(len, spans))
        rows, columns = self.timeline.voxel_box(self.shots.data.shape)
        geometry = self.whole.binned(self.timeline.microscope.binning)
        geometry = geometry.shifted((0, rows.start, columns.start))
        shots = self.shots
        return Extent(
            shots.origin, time, corner, shape, whole, geometry, self.masks.origin, shots.name
        )

    def settings(self, **method: Any) -> Settings:
        """Return settings with this data's microscope, voxel size and rate."""
        microscope = self.timeline.microscope
        given = {name: getattr(microscope, name) for name in microscope.model_fields_set}
        return Settings(**{**given, **self.whole.sizes, **method})

    def calibrate_all(self, job: Job, settings: Settings | None = None) -> list["Channel"]:
        """In the worker: calibrate every channel, and report what was found."""
        from cslsm.io.settings_files import with_dark_frame
        from cslsm.timelapse.channels import calibrate_channels

        if (channels := self.cache.get(CHANNELS)) is None:
            microscope = with_dark_frame(self.settings())
            shots = self.shots.by_channel()
            masks = self.masks.by_channel() if self.shots.channels else {"": self.masks.data}
            checksums = [_checksum(data) for data in (*shots.values(), *masks.values())]
            earlier, channels = self.cache.get(LAST_CALIBRATION, (None, None))
            if checksums != earlier:
                channels = calibrate_channels(shots, masks, microscope, job.checkpoint)
                channels = self._with_estimation(channels)
            job.checkpoint()  # a job that was given up must not fill the cache of the next
            self.cache[CHANNELS] = channels
            self.cache[LAST_CALIBRATION] = checksums, channels
        channels = list(map(self._with_sizes, channels))
        self._report_diagnostics(job, channels, settings)
        return channels

    def _with_sizes(self, channel: "Channel") -> "Channel":
        """The sizes may have been changed since the calibration, which does not depend on them."""
        found = channel.acquisition.calibration.conditions.findings
        findings = *(each for each in found if each.code != ASSUMED_VOXELS), *self.size_findings
        return channel._replace(
            acquisition=channel.acquisition.with_conditions(findings=findings),
            settings=channel.settings.replace(**self.whole.sizes),
        )

    def cropped_channels(self, job: Job, settings: Settings) -> list["Channel"]:
        """In the worker: return every channel under these `settings`, cropped to the region."""
        from cslsm.io.settings_files import with_dark_frame

        own = with_dark_frame(settings).replace(crop=self.crop)
        channels = []
        for channel in self.calibrate_all(job, settings):
            timeline = channel.acquisition.timeline
            timeline = replace(timeline, microscope=timeline.microscope.replace(crop=self.crop))
            acquisition = replace(channel.acquisition, timeline=timeline)
            channels.append(channel._replace(acquisition=acquisition, settings=own))
        return channels

    def calibrate(self, job: Job, settings: Settings | None = None) -> "Acquisition":
        """In the worker: calibrate every channel, and return the picked one."""
        return self.calibrate_all(job, settings)[self.channel].acquisition

    def measure(
        self, job: Job, settings: Settings | None = None, channel: int | None = None
    ) -> tuple["Measurement", "Truth | None"]:
        """In the worker: calibrate, and return the measurement of the region with its truth.

        The truth is that of the picked channel.
        """
        from cslsm.solver.truth import Truth

        channels = self.calibrate_all(job, settings)
        channel = self.channel if channel is None else channel
        acquisition = channels[channel].acquisition
        key = f"measurement {channel}"
        if self.cache.get(key, [None])[0] != self.time:
            measurement = acquisition.measurement(self.time)
            truth = None
            if self.truth is not None and channel == self.channel:
                data = self.truth.data
                volume = data[self.time] if len(data.shape) == 4 else data
                truth = Truth.fitted(volume, measurement)
                if len(data.shape) < 4 and self.timeline.count > 1:
                    truth.notes.append("The ground truth is one volume, used for all time points.")
                self.cache["notes"] = truth.notes
            self.cache[key] = self.time, measurement, truth
            self._report_diagnostics(job, channels, settings)
        _, measurement, truth = self.cache[key]
        if settings and settings.temporal:
            measurement = acquisition.measurement(self.time, settings.temporal)
        if self.region == Region():
            return measurement, truth
        return measurement.crop(self.region), truth and truth.crop(self.region)

    def _with_estimation(self, channels: list["Channel"]) -> list["Channel"]:
        """Later runs take Calibrate's estimates as given, and would not say what was assumed."""
        if ESTIMATION not in self.cache:
            return channels
        restored = []
        for channel, first in zip(channels, self.cache[ESTIMATION], strict=True):
            codes = {each.code for each in first}
            found = channel.acquisition.calibration.conditions.findings
            new = (each for each in found if each.is_warning and each.code not in codes)
            acquisition = channel.acquisition.with_conditions(findings=(*first, *new))
            restored.append(channel._replace(acquisition=acquisition))
        return restored

    def _report_diagnostics(
        self, job: Job, channels: list["Channel"], settings: Settings | None
    ) -> None:
        findings = [each for channel in channels for each in channel.findings]
        findings += [each for c in channels if settings for each in c.objections(settings)]
        findings += [Finding("truth", text) for text in self.cache.get("notes", [])]
        calibration = channels[self.channel].acquisition.calibration
        job.report_latest(InputDiagnostics(self, calibration, tuple(dict.fromkeys(findings))))


def _checksum(data: Any) -> object:
    """Return what changes when pixels are edited in place. Those of a file cannot be."""
    from cslsm.io.stacks import Stack

    pixels = data.data if isinstance(data, Stack) else data
    if isinstance(pixels, np.ndarray):
        return [zlib.crc32(np.ascontiguousarray(part).data) for part in pixels]
    return data.source if isinstance(data, Stack) else object()


def fetch_weights(job: Job, settings: Settings) -> None:
    """In the worker: download published weights if need be, with progress and a way to stop."""
    if settings.resolved().weights != "published":
        return
    from cslsm.denoisers.weights import find_weights

    def report(done: int, total: int) -> None:
        job.checkpoint()
        job.report_latest(Status("Downloading, in MB…", done >> 20, total >> 20))

    find_weights(str(settings.denoiser), "published", report)
