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

Margins = tuple[tuple[int, int], tuple[int, int]]
"""(top, bottom) and (left, right), in voxels."""
NO_MARGINS: Margins = (0, 0), (0, 0)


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
    """The measurements of the volumes that are coupled to this one, by how much later they are."""
    margins: Margins = NO_MARGINS
    """The voxels round a crop that are solved with it, and then left out."""
    slice_times: Positions | None = None
    """When each slice of the finished volume was taken, as a share of its sweep."""

    @property
    def shape(self) -> Shape:
        """The shape of the finished volume."""
        rows, columns = self._kept
        return len(self.positions), len(rows), len(columns)

    @property
    def _kept(self) -> tuple[range, range]:
        """The rows and the columns of the solver's slices that the finished volume keeps."""
        _, rows, columns = self.model.shape
        (top, bottom), (left, right) = self.margins
        return range(top, rows - bottom), range(left, columns - right)

    def trimmed(self, slices: Floats) -> Floats:
        """Return slices without the margins."""
        rows, columns = self._kept
        return np.ascontiguousarray(slices[:, rows.start : rows.stop, columns.start : columns.stop])

    def untrimmed(self) -> "Measurement":
        """Return the measurement of a volume that keeps the margins."""
        return replace(self, margins=NO_MARGINS)

    def arrange(self, slices: Floats) -> Floats:
        """Turn the solver's slices, which are in the order of time, into a new, finished volume."""
        positions = self.positions - (self.own.start or 0)
        return resample(self.trimmed(slices[self.own]), positions, average=True)

    def disarrange(self, volume: Floats) -> Floats:
        """Return new slices in the order of time: as nearly as can be, the inverse of `arrange`."""
        order = np.argsort(self.positions)
        depths = np.interp(np.arange(self.model.shape[0]), self.positions[order], order)
        slices = resample(volume, depths)
        if self.margins == NO_MARGINS:
            return slices
        return np.pad(slices, ((0, 0), *self.margins), mode="edge")

    def unbinned(self) -> "Measurement":
        """Return the same shots as the measurement of a volume at full resolution."""
        binned = self.model
        (top, bottom), (left, right) = np.multiply(self.margins, binned.binning).tolist()
        return replace(
            self,
            model=ForwardModel(binned.masks, binned.order, binned.delay, binned.valid),
            neighbours={lag: each.unbinned() for lag, each in self.neighbours.items()},
            margins=((top, bottom), (left, right)),
        )

    def crop(self, region: Region) -> "Measurement":
        """Return the measurement of `volume[region]`: only the shots that saw it, and no margin."""
        model = self.model
        ratio = len(model.masks)
        rows, columns = self._kept
        y = _pixels_of(rows[region.y], model.binning)
        x = _pixels_of(columns[region.x], model.binning)
        masks = model.masks[:, y, x]
        positions = self.positions[region.z]
        if not masks.size or not len(positions):
            raise InputError(f"The preview region lies outside the volume, {by(self.shape)}.")

        delay = model.delay[y]
        first_shot = self._shot_at(positions.min() - delay.max())
        end_shot = self._shot_at(np.ceil(positions.max() - 1e-6)) + 1
        first_slice = first_shot * ratio
        order = model.order[first_slice : end_shot * ratio + math.ceil(delay.max())]
        valid = model.valid[first_shot:end_shot, y, x]
        flybacks = self.flybacks - first_slice
        own = range(model.shape[0])[self.own]
        own_start = min(max(own.start - first_slice, 0), len(order) - 1)
        return Measurement(
            shots=self.shots[first_shot:end_shot, y, x].copy(),
            model=type(model)(masks.copy(), order, delay, valid.copy()),
            positions=positions - first_slice,
            flybacks=flybacks[(flybacks > 0) & (flybacks < len(order))],
            conditions=self.conditions,
            own=slice(own_start, max(own.stop - first_slice, own_start + 1)),
            neighbours={lag: each.crop(region) for lag, each in self.neighbours.items()},
            slice_times=None if self.slice_times is None else self.slice_times[region.z],
        )

    def _shot_at(self, position: float) -> int:
        """Return the shot in which an undelayed row sees a slice, or else the nearest shot."""
        shot = math.floor(position / len(self.model.masks) + 1e-6)
        return min(max(shot, 0), len(self.shots) - 1)


def _pixels_of(voxels: range, binning: int) -> slice:
    return slice(binning * voxels.start, binning * voxels.stop)
