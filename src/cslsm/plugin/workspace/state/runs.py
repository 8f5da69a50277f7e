"""Results as immutable records. Layers, Save, Keep and Compare all read these."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from psygnal import Signal

from cslsm._errors import by
from cslsm._types import Floats
from cslsm.analysis.plotting.views import contrast_limits
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.solver.settings import Settings, title_of

if TYPE_CHECKING:
    from cslsm.solver.result import Iteration, Result


@dataclass(frozen=True)
class Place:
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
    """As `origin`, for the masks."""

    @property
    def geometry(self) -> Geometry:
        return self.whole.shifted(self.corner, self.time or 0)

    @property
    def is_crop(self) -> bool:
        return self.shape != self.whole_shape

    def same_volume(self, other: "Place") -> bool:
        """Return whether both are parts of one volume."""
        return all(
            getattr(self, key) == getattr(other, key) for key in ("origin", "time", "whole_shape")
        )

    def overlap(self, other: "Place") -> "Place | None":
        """Return the voxels that both hold, if there are any."""
        low = np.maximum(self.corner, other.corner)
        size = np.minimum(np.add(self.corner, self.shape), np.add(other.corner, other.shape)) - low
        if not self.same_volume(other) or size.min() < 1:
            return None
        return replace(self, corner=tuple(low.tolist()), shape=tuple(size.tolist()))


@dataclass(frozen=True, eq=False)
class Run:
    """A reconstructed volume, with its settings, extent and history."""

    name: str
    volume: Any = field(repr=False)
    """(Z, Y, X) and read-only. From a file it is lazy, and of a recording (T, Z, Y, X)."""
    settings: Settings
    place: Place
    history: tuple["Iteration", ...] = field(default=(), repr=False)
    truth: Floats | None = field(default=None, repr=False)
    """Of the same voxels, in the same units."""
    caveat: str = ""
    """Why its settings would not reproduce this volume, if they would not."""
    path: Path | None = None
    """The file that holds it."""
    asked: Settings | None = field(default=None, repr=False)
    """The controls' settings, before the run filled in the rest."""
    alone: "Run | None" = field(default=None, repr=False)
    """With temporal coupling, the same run without it."""

    @classmethod
    def of(cls, result: "Result", place: Place, truth: Floats | None, caveat: str = "") -> "Run":
        result.volume.flags.writeable = False
        settings = result.settings
        return cls(
            title_of(settings), result.volume, settings, place, result.history, truth, caveat
        )

    @cached_property
    def projection(self) -> tuple[Floats, tuple[float, float]]:
        """The MIP along z, and contrast limits that suit both it and the volume."""
        mip = self.volume.max(axis=0)
        return mip, contrast_limits(self.volume, mip)

    def prepared(self) -> "Run":
        """Compute the projection now, in the worker, to spare the main thread."""
        _ = self.projection
        return self

    @property
    def is_recording(self) -> bool:
        return bool(self.volume.ndim == 4)

    @property
    def label(self) -> str:
        """Its name, marked if it is a preview or a single time point."""
        label = f"{self.name} preview" if self.place.is_crop else self.name
        if self.place.time is not None and not self.is_recording:
            label += f", t = {self.place.time}"
        return label

    @property
    def parameters(self) -> str:
        return "ρ={:.3g} λ={:.3g} γ={:.3g}".format(*self.settings.parameters)

    def describe(self) -> str:
        """Return its name, parameters, extent and any caveat."""
        place, parts = self.place, [self.name, self.parameters]
        if self.is_recording:
            parts.append(f"{len(self.volume)} time points")
        elif place.time is not None:
            parts.append(f"time point {place.time}")
        if place.is_crop:
            parts.append(f"a crop of {by(place.shape)} from {by(place.whole_shape)}")
        return ", ".join(filter(None, [*parts, self.caveat]))

    def beside(self, other: Place) -> "Run":
        """Return it as a part of `other`'s volume, if it came from a file and could be one."""
        place = self.place
        if place.origin is not None or self.is_recording or place.time not in (None, other.time):
            return self
        corner = np.zeros(3, int)
        if place.shape != other.whole_shape:
            own, whole = place.geometry, other.whole
            sizes = [np.array(each.voxel_size or (1, 1, 1)) for each in (own, whole)]
            corner = np.rint(np.subtract(own.offset, whole.offset) / sizes[1]).astype(int)
            inside = corner.min() >= 0 and (corner + place.shape <= other.whole_shape).all()
            if not (inside and np.allclose(sizes[0], sizes[1])):
                return self
        return replace(self, place=replace(other, corner=tuple(corner.tolist()), shape=place.shape))

    def cut(self, part: Place) -> "Run":
        """Return the run cropped to a part of its extent."""
        starts = np.subtract(part.corner, self.place.corner).tolist()
        block = tuple(slice(at, at + size) for at, size in zip(starts, part.shape, strict=True))
        truth = None if self.truth is None else self.truth[block]
        return replace(self, volume=self.volume[block], truth=truth, place=part)


class Runs:
    """The current run, and those that were kept."""

    changed = Signal()

    def __init__(self) -> None:
        self.current: Run | None = None
        self.surroundings: Run | None = None
        """The last whole volume, to show around a preview."""
        self.kept: list[Run] = []
        self._kept_so_far = 0

    def show(self, run: Run | None) -> None:
        """Make a run the current one."""
        self.current = run
        if run is None or run.is_recording:
            self.surroundings = None
        elif not run.place.is_crop:
            self.surroundings = replace(run, name=f"earlier {run.name}")
        elif not self.surrounds(run.place):
            self.surroundings = None
        self.changed.emit()

    def surrounds(self, place: Place) -> bool:
        return self.surroundings is not None and self.surroundings.place.same_volume(place)

    def surround(self, run: Run) -> None:
        self.surroundings = run
        self.changed.emit()

    def can_keep(self, run: Run | None) -> bool:
        is_new = run is not None and all(run.volume is not kept.volume for kept in self.kept)
        return is_new and run is not None and run.path is None

    def keep(self, run: Run) -> Run:
        """Keep a run under a unique name, for later comparisons."""
        self._kept_so_far += 1
        self.add(kept := replace(run, name=f"Kept {self._kept_so_far}: {title_of(run.settings)}"))
        return kept

    def add(self, run: Run) -> None:
        self.kept.append(run)
        self.changed.emit()

    def discard(self, run: Run) -> None:
        if run in self.kept:
            self.kept.remove(run)
            self.changed.emit()

    def relocate(self, place: Place) -> None:
        """Update the runs of these shots after a change of voxel size or offset."""

        def moved(run: Run) -> Run:
            old = run.place
            if old.origin != place.origin or old.whole == place.whole or run.path:
                return run
            if old.whole_shape != place.whole_shape:
                return run
            settings = run.settings.replace(**place.whole.sizes)
            asked = run.asked and run.asked.replace(**place.whole.sizes)
            return replace(
                run, settings=settings, asked=asked, place=replace(old, whole=place.whole)
            )

        before = self.current, self.surroundings, self.kept
        self.current, self.surroundings = (run and moved(run) for run in before[:2])
        self.kept = list(map(moved, self.kept))
        if before != (self.current, self.surroundings, self.kept):
            self.changed.emit()
