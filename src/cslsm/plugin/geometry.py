"""Where a volume lies in napari's world."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from napari.layers import Image

from cslsm._types import VoxelSize
from cslsm.acquisition.layout import Region
from cslsm.solver.settings import Settings

_MICROMETRES = ("micrometer",) * 3


@dataclass(frozen=True)
class Geometry:
    """The scale, offset and units of (z, y, x)."""

    scale: tuple[float, ...] = (1, 1, 1)
    translate: tuple[float, ...] = (0, 0, 0)
    units: tuple[str, ...] = ("pixel",) * 3
    axis_labels: ClassVar = ("z", "y", "x")

    @classmethod
    def of_voxels(cls, voxel_size: VoxelSize | None) -> "Geometry":
        return cls(voxel_size, units=_MICROMETRES) if voxel_size else cls()

    @classmethod
    def of_layer(cls, layer: Image) -> "Geometry":
        """A lone image is taken for a stack of one."""
        padded = (
            (values[-1] if pad is None else pad, *values)[-3:]
            for values, pad in ((layer.scale, None), (layer.translate, 0), (layer.units, None))
        )
        scale, translate, units = padded
        return cls(tuple(map(float, scale)), tuple(map(float, translate)), tuple(map(str, units)))

    @property
    def voxel_size(self) -> VoxelSize | None:
        """In µm. A scale that was set without units is taken to be in µm, as is the custom."""
        if self.scale == (1, 1, 1) and self.units == Geometry().units:
            return None
        z, y, x = np.abs(self.scale) * [_convert(unit, "micrometer") for unit in self.units]
        return float(z), float(y), float(x)

    def stretched(self, factor: float) -> "Geometry":
        """Return it with frames `factor` times as far apart, if it is calibrated."""
        z, y, x = self.scale
        return replace(self, scale=(z * factor, y, x)) if self.voxel_size else self

    def with_voxels(self, voxel_size: VoxelSize | None) -> "Geometry":
        """Return it with another voxel size, still in its own units if it has any."""
        if voxel_size is None:
            return self
        if self.units == Geometry().units:
            return replace(self, scale=voxel_size, units=_MICROMETRES)
        scale = tuple(
            size / _convert(u, "micrometer") for size, u in zip(voxel_size, self.units, strict=True)
        )
        return replace(self, scale=scale)

    def apply_to(self, layer: Image) -> None:
        """Give a layer this scale and these units along its last axes."""
        count = min(layer.ndim, 3)
        if not np.allclose(layer.scale[-count:], self.scale[-count:]):
            layer.scale = (*layer.scale[:-count], *self.scale[-count:])
        if tuple(map(str, layer.units[-count:])) != self.units[-count:]:
            layer.units = (*layer.units[:-count], *self.units[-count:])

    def cropped(self, region: Region) -> "Geometry":
        offsets = [part.start or 0 for part in region]
        return replace(self, translate=tuple(self.translate + np.multiply(offsets, self.scale)))

    def keywords(
        self, axes: tuple[int, ...] = (0, 1, 2), rate: float | None = None, time: bool = False
    ) -> dict[str, Any]:
        """Return the keywords of a layer that shows `axes`, after an axis of `time` if asked."""
        lead = {
            "scale": 1 / rate if rate else 1,
            "translate": 0,
            "units": "second" if rate else "pixel",
            "axis_labels": "t",
        }
        return {
            key: (first,) * time + tuple(getattr(self, key)[axis] for axis in axes)
            for key, first in lead.items()
        }


def layer_keywords(settings: Settings, ndim: int) -> dict[str, Any]:
    """Return the scale and units of a layer with the voxels and rate of `settings`."""
    return Geometry.of_voxels(settings.voxel_size).keywords(
        rate=settings.volume_rate, time=ndim == 4
    )


def rate_of(layer: Image) -> float | None:
    """Return the volumes a second of a 4D layer whose first axis is in units of time."""
    if layer.ndim != 4 or not layer.units[0].is_compatible_with("second"):
        return None
    return 1 / (float(layer.scale[0]) * _convert(str(layer.units[0]), "second"))


def _convert(unit: str, target: str) -> float:
    """How many of `target` make one `unit`. Pixels count as the target itself."""
    import pint

    quantity = pint.get_application_registry().Quantity(1, unit)
    return float(quantity.to(target).magnitude) if quantity.is_compatible_with(target) else 1.0
