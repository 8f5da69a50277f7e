"""The scale, offset and units of a volume, in napari's world coordinates."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cslsm._types import VoxelSize
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.spacing import Spacing

_PIXELS = ("pixel",) * 3
_MICROMETRES = ("micrometer",) * 3


class TimeAxis(NamedTuple):
    """The time axis, as the keywords of a layer."""

    scale: float = 1
    translate: float = 0
    units: str = "pixel"
    axis_labels: str = "t"


@dataclass(frozen=True)
class Geometry:
    """The scale, offset and units of (z, y, x), and of time in a recording."""

    scale: tuple[float, ...] = (1, 1, 1)
    translate: tuple[float, ...] = (0, 0, 0)
    units: tuple[str, ...] = _PIXELS
    time_axis: TimeAxis = TimeAxis()  # noqa: RUF009 - a tuple
    axis_labels: ClassVar = ("z", "y", "x")

    @classmethod
    def of_keywords(cls, layer: Mapping[str, Any]) -> "Geometry":
        """Read the keywords of a layer. A lone image is taken for a stack of one."""
        scale = tuple(map(float, layer["scale"]))
        translate = tuple(map(float, layer["translate"]))
        units = tuple(map(str, layer["units"]))
        time_axis = TimeAxis(scale[0], translate[0], units[0]) if len(scale) > 3 else TimeAxis()
        return cls(
            (scale[-1], *scale)[-3:], (0, *translate)[-3:], (units[-1], *units)[-3:], time_axis
        )

    @property
    def has_units(self) -> bool:
        return self.units != _PIXELS

    @property
    def voxel_size(self) -> VoxelSize | None:
        """The voxel size in µm. A scale without units is taken to be in µm, as is the custom."""
        if self.scale == (1, 1, 1) and not self.has_units:
            return None
        return self._in_micrometres(np.abs(self.scale))

    @property
    def offset(self) -> VoxelSize:
        """The position of the first voxel: in µm, or in voxels if their size is unknown."""
        return self._in_micrometres(self.translate)

    @property
    def rate(self) -> float | None:
        """Volumes per second, if the time axis is in units of time."""
        seconds = _convert(self.time_axis.units, "second")
        return seconds and 1 / abs(self.time_axis.scale * seconds)

    @property
    def sizes(self) -> dict[str, Any]:
        """The voxel size and volume rate, as fields of `Settings`."""
        return {"voxel_size": self.voxel_size, "volume_rate": self.rate}

    def with_sizes(self, settings: Microscope) -> "Geometry":
        """Return a copy with the voxel size and rate that `settings` give, in its own units."""
        sized = self
        if size := settings.voxel_size:
            units = self.units if self.has_units else _MICROMETRES
            scale = np.divide(size, [_convert(unit, "micrometer") or 1 for unit in units])
            sized = replace(sized, scale=tuple(scale.tolist()), units=units)
        if rate := settings.volume_rate:
            sized = replace(sized, time_axis=TimeAxis(1 / rate, units="second"))
        return sized

    def edited(self, before: "Geometry", spacing: Spacing) -> Spacing:
        """Return a `spacing` with the sizes in which this geometry differs from one `before`."""
        z, y, x = self.voxel_size or (None, None, None)
        if (self.scale[0], self.units[0]) != (before.scale[0], before.units[0]):
            spacing = spacing._replace(z_step=z)
        if (self.scale[1:], self.units[1:]) != (before.scale[1:], before.units[1:]):
            spacing = spacing._replace(pixel_size=(y, x) if y and x else None)
        if spacing.has_time_axis and self.rate != before.rate:
            spacing = spacing._replace(interval=self.rate and 1 / self.rate)
        return spacing

    def resized(self, settings: Microscope) -> "Geometry":
        """Return a copy with only the sizes of `settings`. The offset and directions stay."""
        if not settings.voxel_size:
            return Geometry(translate=self.translate, time_axis=self.time_axis).with_sizes(settings)
        sized = self.with_sizes(settings)
        scale = tuple(np.copysign(sized.scale, self.scale).tolist())
        # A scale without units is in µm by custom, and napari objects to a mixture of the two.
        return replace(sized, scale=scale, units=self.units if self.voxel_size else sized.units)

    def stretched(self, factor: float) -> "Geometry":
        """Return a copy with frames `factor` times as far apart, if it is calibrated."""
        z, y, x = self.scale
        return replace(self, scale=(z * factor, y, x)) if self.voxel_size else self

    def slowed(self, factor: float) -> "Geometry":
        """Return a copy with time points `factor` times as far apart."""
        return replace(self, time_axis=self.time_axis._replace(scale=self.time_axis.scale * factor))

    def binned(self, factor: float) -> "Geometry":
        """Return the geometry of the means of `factor`² pixels. A factor of ½ undoes that of 2."""
        growth = np.array([1, factor, factor])
        translate = self.translate + np.multiply(self.scale, (growth - 1) / 2)
        scale = tuple(np.multiply(self.scale, growth).tolist())
        return replace(self, scale=scale, translate=tuple(translate.tolist()))

    def shifted(self, corner: Sequence[float], time: int = 0) -> "Geometry":
        """Return the geometry of the part that begins at this voxel and time point."""
        translate = np.multiply(corner, self.scale) + self.translate
        time_axis = self.time_axis._replace(
            translate=self.time_axis.translate + time * self.time_axis.scale
        )
        return replace(self, translate=tuple(translate.tolist()), time_axis=time_axis)

    def index(self, point: Sequence[float], shape: Sequence[int]) -> tuple[int, ...]:
        """Return the voxel of a volume of `shape` that is nearest to a point of the world."""
        at = np.rint(np.subtract(point[-3:], self.translate) / self.scale)
        return tuple(np.clip(at, 0, np.subtract(shape[-3:], 1)).astype(int).tolist())

    def bounds(self, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the outer corners of a volume of `shape`."""
        low = np.multiply(-0.5, self.scale) + self.translate
        return low, low + np.multiply(shape, self.scale)

    def keywords(self, axes: Sequence[int] = (0, 1, 2), time: bool = False) -> dict[str, Any]:
        """Return the keywords of a layer that shows `axes`, after an axis of `time` if asked."""
        keywords = {}
        for key, temporal in self.time_axis._asdict().items():
            spatial = tuple(getattr(self, key)[axis] for axis in axes)
            keywords[key] = (temporal, *spatial) if time else spatial
        return keywords

    def _in_micrometres(self, lengths: Any) -> VoxelSize:
        z, y, x = np.multiply(lengths, [_convert(unit, "micrometer") or 1 for unit in self.units])
        return float(z), float(y), float(x)


def pixel_box(points: np.ndarray, shape: Sequence[int]) -> tuple[slice, slice]:
    """Return the pixels whose centres lie in the bounding box of `points`, (count, 2)."""
    low = np.clip(np.ceil(points.min(axis=0)), 0, shape).astype(int).tolist()
    high = np.clip(np.floor(points.max(axis=0)) + 1, 0, shape).astype(int).tolist()
    return slice(low[0], high[0]), slice(low[1], high[1])


@functools.cache
def _convert(unit: str, target: str) -> float | None:
    """How many of `target` make one `unit`, if they measure the same thing."""
    if unit in (target, "pixel"):
        return 1.0 if unit == target else None
    import pint

    quantity = pint.get_application_registry().Quantity(1, unit)
    return float(quantity.to(target).magnitude) if quantity.is_compatible_with(target) else None
