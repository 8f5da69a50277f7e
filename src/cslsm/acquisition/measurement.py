"""The measurement of one volume, ready for the solver."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from cslsm._errors import InputError, by
from cslsm._types import Floats, Shape
from cslsm.acquisition.conditions import Conditions
from cslsm.acquisition.model import ForwardModel
from cslsm.acquisition.timing import Positions, Region, resample


@dataclass(frozen=True)
class Measurement:
    """Corrected shots, the model that explains them, and where the volume lies in its slices."""

    shots: Floats
    model: ForwardModel
    positions: Positions
    flybacks: NDArray[np.int64]
    """Slices that do not lie next to the one before, and are not coupled to it."""
    conditions: Conditions
    own: slice = field(default_factory=lambda: slice(None))
    """The slices that the volume may be interpolated from."""
    neighbours: Mapping[int, "Measurement"] = field(default_factory=dict)
    """Those of a recording's volumes that are to be used with it, by how much later they are."""

    @property
    def shape(self) -> Shape:
        """The shape of the finished volume."""
        return len(self.positions), *self.model.shape[1:]

    def arrange(self, slices: Floats) -> Floats:
        """Turn the solver's slices, which are in the order of time, into a new, finished volume."""
        return resample(slices[self.own], self.positions - (self.own.start or 0), average=True)

    def disarrange(self, volume: Floats) -> Floats:
        """Return new slices in the order of time: as nearly as can be, the inverse of `arrange`."""
        order = np.argsort(self.positions)
        return resample(
            volume, np.interp(np.arange(self.model.shape[0]), self.positions[order], order)
        )

    def unbinned(self) -> "Measurement":
        """Return the same shots as the measurement of a volume at full resolution."""
        model = ForwardModel(self.model.masks, self.model.order, self.model.delay, self.model.valid)
        neighbours = {lag: each.unbinned() for lag, each in self.neighbours.items()}
        return replace(self, model=model, neighbours=neighbours)

    def crop(self, region: Region) -> "Measurement":
        """Return the measurement of `volume[region]`, with only the shots that saw it."""
        model, ratio = self.model, len(self.model.masks)
        spans = (range(size)[part] for size, part in zip(self.shape[1:], region[1:], strict=True))
        pixels = (slice(model.binning * span.start, model.binning * span.stop) for span in spans)
        inner, region = region, Region(region.z, *pixels)
        positions, delay = self.positions[region.z], model.delay[region.y]
        if 0 in model.masks[:, region.y, region.x].shape or not len(positions):
            raise InputError(f"The preview region lies outside the volume, {by(self.shape)}.")
        last = len(self.shots) - 1
        first, final = (
            min(max(math.floor(at / ratio + 1e-6), 0), last)
            for at in (positions.min() - delay.max(), np.ceil(positions.max() - 1e-6))
        )
        block = slice(first, final + 1), region.y, region.x
        cropped = type(model)(
            masks=model.masks[:, region.y, region.x].copy(),
            order=model.order[first * ratio : (final + 1) * ratio + math.ceil(delay.max())],
            delay=delay,
            valid=model.valid[block].copy(),
        )
        flybacks = self.flybacks - first * ratio
        flybacks = flybacks[(flybacks > 0) & (flybacks < len(cropped.order))]
        shots, positions = self.shots[block].copy(), positions - first * ratio
        neighbours = {lag: each.crop(inner) for lag, each in self.neighbours.items()}
        own = range(model.shape[0])[self.own]
        own_start = min(max(own.start - first * ratio, 0), len(cropped.order) - 1)
        own_part = slice(own_start, max(own.stop - first * ratio, own_start + 1))
        return Measurement(
            shots, cropped, positions, flybacks, self.conditions, own_part, neighbours
        )
