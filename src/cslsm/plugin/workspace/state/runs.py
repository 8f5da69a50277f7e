"""Results as immutable records. Layers, Save, Keep and Compare all read these."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from psygnal import Signal

from cslsm._errors import by
from cslsm._findings import Finding
from cslsm._types import Floats
from cslsm.acquisition.spacing import ASSUMED_VOXELS
from cslsm.analysis.plotting.views import contrast_limits
from cslsm.io.provenance import average_label, findings_of, recorded_findings, volumes_per_step
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.solver.settings import Settings, title_of

if TYPE_CHECKING:
    from cslsm.solver.result import Iteration, Result


@dataclass(frozen=True)
class Extent:
    """Which voxels of which data a volume holds."""

    origin: object
    """Identifies the shots. A result from a file has none."""
    time: int | None
    """The time point, or the first of several, if the shots are a recording."""
    corner: tuple[int, ...]
    shape: tuple[int, ...]
    whole_shape: tuple[int, ...]
    whole: Geometry
    masks: object = None
    """Identifies the masks."""
    source: str = field(default="", compare=False)
    """The name of the shots when the volume was made."""

    def same_data(self, other: "Extent") -> bool:
        """Return whether both come from the same shots and masks."""
        return (self.origin, self.masks) == (other.origin, other.masks)

    @property
    def geometry(self) -> Geometry:
        return self.whole.shifted(self.corner, self.time or 0)

    @property
    def is_crop(self) -> bool:
        return self.shape != self.whole_shape

    def same_volume(self, other: "Extent") -> bool:
        """Return whether both are parts of one volume."""
        return all(
            getattr(self, key) == getattr(other, key) for key in ("origin", "time", "whole_shape")
        )

    def overlap(self, other: "Extent") -> "Extent | None":
        """Return the voxels that both hold, if there are any."""
        low = np.maximum(self.corner, other.corner)
        size = np.minimum(np.add(self.corner, self.shape), np.add(other.corner, other.shape)) - low
        if not self.same_volume(other) or size.min() < 1:
            return None
        return replace(self, corner=tuple(low.tolist()), shape=tuple(size.tolist()))


class RunChannel(NamedTuple):
    """One channel of a run."""

    name: str
    volume: Any
    settings: Settings
    origin: object


@dataclass(frozen=True, eq=False)
class Run:
    """A reconstructed volume, with its settings, extent and history."""

    name: str
    volume: Any = field(repr=False)
    """The read-only voxels, (Z, Y, X) or of a recording (T, Z, Y, X). They may be lazy."""
    settings: Settings
    extent: Extent
    history: tuple["Iteration", ...] = field(default=(), repr=False)
    truth: Floats | None = field(default=None, repr=False)
    """The ground truth of the same voxels, in the same units."""
    caveat: str = ""
    """Why its settings would not reproduce this volume, if they would not."""
    path: Path | None = None
    """The file that holds it."""
    requested: Settings | None = field(default=None, repr=False)
    """The controls' settings, before the run filled in the rest."""
    uncoupled: "Run | None" = field(default=None, repr=False)
    """With temporal coupling, the same run without it."""
    notes: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """What its file will record beyond the settings."""
    channels: tuple[RunChannel, ...] = field(default=(), repr=False)
    """All channels, if the shots have several. The fields above are those of number `channel`."""
    channel: int = 0

    @classmethod
    def of(cls, result: "Result", extent: Extent, truth: Floats | None, caveat: str = "") -> "Run":
        from cslsm.io.results import notes_of

        result.volume.flags.writeable = False
        settings = result.settings
        return cls(
            title_of(settings),
            result.volume,
            settings,
            extent,
            result.history,
            truth,
            caveat,
            notes=notes_of({"": result}),
        )

    @cached_property
    def projection(self) -> tuple[Floats, tuple[float, float]]:
        """The MIP along z, and contrast limits that suit both it and the volume."""
        mip = self.volume.max(axis=0)
        return mip, contrast_limits(self.volume, mip)

    def prepared(self) -> "Run":
        """Compute the projection now, in the worker, to spare the main thread."""
        _ = [each.projection for each in self.composite]
        return self

    @cached_property
    def _others(self) -> dict[int, "Run"]:
        return {
            number: replace(
                self,
                volume=volume,
                settings=settings,
                extent=replace(self.extent, origin=origin),
                history=(),
                truth=None,
                uncoupled=None,
                channel=number,
            )
            for number, (_, volume, settings, origin) in enumerate(self.channels)
            if number != self.channel
        }

    @property
    def composite(self) -> list["Run"]:
        """A run for each of its channels, itself among them."""
        return [self._others.get(number, self) for number in range(len(self.channels))] or [self]

    @property
    def average(self) -> str:
        """The label of an averaged beat, as in "average of 12 beats". Other runs have none."""
        return average_label(self.notes)

    @property
    def is_preview(self) -> bool:
        """Whether it is the quick estimate at a lower resolution, and no reconstruction."""
        return "preview" in self.notes

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What calibration found, assumed and warned of."""
        return findings_of(self.notes)

    @property
    def is_recording(self) -> bool:
        return bool(self.volume.ndim == 4)

    @property
    def label(self) -> str:
        """The run's name, marked if it is a region or a single time point."""
        label = f"{self.name} region" if self.extent.is_crop else self.name
        if self.extent.time is not None and not self.is_recording:
            label += f", t = {self.extent.time}"
        kind = "preview" if self.is_preview and self.path else self.average
        return f"{label}, {kind}" if kind else label

    @property
    def source(self) -> str:
        """The name of its shots, with that of its channel."""
        channel = self.channels[self.channel].name if self.channels else ""
        return ", ".join(filter(None, (self.extent.source, channel)))

    @property
    def title(self) -> str:
        """The run's label after its source, as the name of a layer."""
        return self.titled(self.label)

    def titled(self, label: str) -> str:
        """Return a label after the source. The channel is last, as napari cuts out the middle."""
        title = f"{self.extent.source}: {label}" if self.extent.source else label
        return f"{title}, {self.channels[self.channel].name}" if self.channels else title

    @property
    def parameters(self) -> str:
        if self.is_preview:
            return "a linear estimate at ¼ of the resolution"
        return "ρ={:.3g} λ={:.3g} γ={:.3g}".format(*self.settings.parameters)

    def describe(self) -> str:
        """Return its name, source, parameters, extent and any caveat."""
        extent = self.extent
        parts = [f"{self.name} of {extent.source}" if extent.source else self.name, self.parameters]
        if self.channels:
            parts[1] += f" in {self.channels[self.channel].name}, of {len(self.channels)} channels"
        if self.is_recording:
            parts.append(self.average or f"{len(self.volume)} time points")
        elif extent.time is not None:
            parts.append(f"time point {extent.time}")
        if extent.is_crop:
            parts.append(f"a crop of {by(extent.shape)} from {by(extent.whole_shape)}")
        return ", ".join(filter(None, [*parts, self.caveat]))

    def located_in(self, other: Extent) -> "Run":
        """Return a run from a file as a part of an`other` volume, if it could be one."""
        extent = self.extent
        if extent.origin is not None or self.is_recording or extent.time not in (None, other.time):
            return self
        corner = np.zeros(3, int)
        if extent.shape != other.whole_shape:
            own = extent.geometry
            whole = other.whole
            sizes = [np.array(each.voxel_size or (1, 1, 1)) for each in (own, whole)]
            corner = np.rint(np.subtract(own.offset, whole.offset) / sizes[1]).astype(int)
            inside = corner.min() >= 0 and (corner + extent.shape <= other.whole_shape).all()
            if not (inside and np.allclose(sizes[0], sizes[1])):
                return self
        placed = replace(other, corner=tuple(corner.tolist()), shape=extent.shape)
        return replace(self, extent=replace(placed, source=extent.source))

    def cropped(self, part: Extent) -> "Run":
        """Return the run cropped to a part of its extent."""
        starts = np.subtract(part.corner, self.extent.corner).tolist()
        block = tuple(slice(at, at + size) for at, size in zip(starts, part.shape, strict=True))
        truth = None if self.truth is None else self.truth[block]
        channels = tuple(each._replace(volume=each.volume[block]) for each in self.channels)
        part = replace(part, source=self.extent.source)
        return replace(self, volume=self.volume[block], truth=truth, extent=part, channels=channels)


class RunState:
    """The current run, and those that were kept."""

    changed = Signal()

    def __init__(self) -> None:
        self.current: Run | None = None
        self.overview: Run | None = None
        """The last whole volume, to show around a region."""
        self.previous: Run | None = None
        """The last result of the denoiser before. Only this one is held, to bound the memory."""
        self.kept: list[Run] = []
        self._kept_so_far = 0

    def show(self, run: Run | None) -> None:
        """Make a run the current one."""
        before = self.current
        self.current = run
        if not (run and before and run.extent.same_data(before.extent)):
            self.previous = None
        elif title_of(run.settings) != title_of(before.settings) and not before.is_recording:
            self.previous = before
        if run is None or run.is_recording:
            self.overview = None
        elif not run.extent.is_crop:
            self.overview = replace(run, name=f"earlier {run.name}")
        elif not self.has_overview(run.extent):
            self.overview = None
        self.changed.emit()

    def has_overview(self, extent: Extent) -> bool:
        return self.overview is not None and self.overview.extent.same_volume(extent)

    def set_overview(self, run: Run) -> None:
        self.overview = run
        self.changed.emit()

    def can_keep(self, run: Run | None) -> bool:
        is_new = run is not None and all(run.volume is not kept.volume for kept in self.kept)
        return is_new and run is not None and run.path is None

    def keep(self, run: Run) -> Run:
        """Keep a run under a unique name, for later comparisons."""
        self._kept_so_far += 1
        kept = replace(run, name=f"Kept {self._kept_so_far}: {title_of(run.settings)}")
        for channel in kept.composite:
            self.add(channel)
        return kept

    def add(self, run: Run) -> None:
        self.kept.append(run)
        self.changed.emit()

    def discard(self, run: Run) -> None:
        if run in self.kept:
            self.kept.remove(run)
            self.changed.emit()

    def relocate(self, extent: Extent, depth_range: float | None, of_sizes: list[Finding]) -> None:
        """Update the runs of these shots after a change of their sizes or offset.

        `of_sizes` is what had to be assumed of the new ones.
        """

        def moved(run: Run) -> Run:
            old = run.extent
            origins = old.origin, *(each.origin for each in run.channels)
            if extent.origin not in origins or old.whole_shape != extent.whole_shape:
                return run
            whole = extent.whole.slowed(volumes_per_step(run.notes))
            others = [each for each in run.findings if each.code != ASSUMED_VOXELS]
            if old.whole == whole and len(others) + len(of_sizes) == len(run.findings):
                return run
            sizes = extent.whole.binned(1 / run.settings.binning).sizes
            sizes["depth_range"] = depth_range
            resized = (
                each._replace(settings=each.settings.replace(**sizes)) for each in run.channels
            )
            return replace(
                run,
                settings=run.settings.replace(**sizes),
                requested=run.requested and run.requested.replace(**sizes),
                extent=replace(old, whole=whole),
                notes={**run.notes, "findings": recorded_findings([*others, *of_sizes])},
                channels=tuple(resized),
            )

        before = self.current, self.overview, self.previous, self.kept
        self.current = self.current and moved(self.current)
        self.overview = self.overview and moved(self.overview)
        self.previous = self.previous and moved(self.previous)
        self.kept = list(map(moved, self.kept))
        if before != (self.current, self.overview, self.previous, self.kept):
            self.changed.emit()
