"""Runs of consecutive shots, reduced to the few pixels that the fit of the scan needs."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cslsm._types import Floats
from cslsm.acquisition.linear import CELL, LinearEstimator, Prior, square_window
from cslsm.acquisition.rows import RowTiming
from cslsm.calibration.regression import most_active
from cslsm.calibration.scan.profiles import Profiles

_CELLS = 192
_WINDOW = 8  # pixels
_SMOOTH = Prior(axial=3)
_SHARP = Prior(axial=1)  # noisier, but a flyback stays within one slice


class CellEstimator:
    """Estimates some cells of each slice twice, from two halves of the pixels round them."""

    def __init__(
        self, masks: Floats, timing: RowTiming, sample: Floats, usable: NDArray[np.bool_]
    ) -> None:
        """The cells are the most active ones of a `sample` of corrected shots."""
        cells = most_active(sample, usable, (CELL, CELL), _CELLS)
        self.cell_count = len(cells)
        window = square_window(_WINDOW)
        # Blocks of 2×2, since a mask's cells are often that large.
        is_first = (window // 2).sum(axis=1) % 2 == 0
        halves = window[is_first], window[~is_first]

        @cache
        def estimators(prior: Prior) -> list[LinearEstimator]:
            return [LinearEstimator(masks, timing, cells, half, usable, prior) for half in halves]

        self._halves = estimators
        self.ratio = len(masks)
        self.timing = timing
        delays = timing.delays(masks.shape[1], self.ratio)
        self.delays = np.rint((delays[cells[:, 0] + 1] + delays[cells[:, 0] + 2]) / 2).astype(int)
        """The delay of each cell's rows, in whole slices."""

    def chunk_of(self, shots: Floats, frames: NDArray[np.int64], first: int) -> "Chunk":
        """Reduce dark-corrected shots, which are these `frames`, and NaN where there is no data."""
        windows = np.stack([half.windows_of(shots) for half in self._halves(_SMOOTH)], axis=1)
        taken = np.asarray(np.isfinite(windows).all(axis=(1, 2, 3)))
        windows[~taken] = 0
        return Chunk(self, windows, frames, taken, first)

    def slices(self, chunk: "Chunk", prior: Prior) -> Floats:
        """Return the slices of a chunk, (2 halves, slices, cells)."""
        halves = zip(self._halves(prior), chunk.windows.swapaxes(0, 1), strict=True)
        return np.array([half.slices(own, chunk.first, chunk.taken) for half, own in halves])


@dataclass(frozen=True)
class Chunk:
    """Consecutive shots of the stream."""

    estimator: CellEstimator
    windows: Floats
    """(shots, 2 halves, cells, pixels)."""
    frames: NDArray[np.int64]
    """The number in the file of each shot, and −1 for one that was dropped."""
    taken: NDArray[np.bool_]
    """The shots that hold data."""
    first: int
    """The number in the stream of the first shot."""

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, shots: slice) -> Self:
        first = self.first + shots.indices(len(self))[0]
        return replace(self._picked(np.arange(len(self))[shots]), first=first)

    def __add__(self, later: Self) -> Self:
        return replace(
            self,
            windows=np.concatenate([self.windows, later.windows]),
            frames=np.append(self.frames, later.frames),
            taken=np.append(self.taken, later.taken),
        )

    @property
    def start(self) -> int:
        """The number in the stream of the first slice."""
        return self.first * self.estimator.ratio

    @cached_property
    def profiles(self) -> Profiles:
        """The slices, with every cell on the masks' clock."""
        seen = np.repeat(self.taken, self.estimator.ratio)
        late = self.estimator.delays.max()
        early = self.estimator.delays.min()
        by_all = np.pad(seen, (early, 0))[: len(seen)] & np.pad(seen, (late, 0))[: len(seen)]
        return Profiles(self._slices, by_all, self.estimator.ratio, self.estimator.timing.exposure)

    @cached_property
    def sharp_profiles(self) -> Profiles:
        """The `profiles`, with less smoothing from slice to slice."""
        slices = self.estimator.slices(self, _SHARP)
        return Profiles(slices, self.profiles.seen, self.estimator.ratio)

    @cached_property
    def profiles_by_row(self) -> Profiles:
        """The slices, with each cell on its own row's clock, so that all begin a shot together."""
        seen = np.repeat(self.taken, self.estimator.ratio)
        times = np.arange(len(seen))[:, None] + self.estimator.delays
        seen &= times.max(axis=1) < len(seen)
        light = np.take_along_axis(self._slices, np.minimum(times, len(seen) - 1)[None], axis=1)
        return Profiles(light, seen, self.estimator.ratio)

    def with_gap(self, shot: int, missing: int) -> Self:
        """Return the chunk with `missing` shots put in before a `shot`. −1 removes that shot."""
        shots = np.arange(len(self))
        if missing < 0:
            return self._picked(np.delete(shots, shot))
        return self._picked(np.insert(shots, [shot] * missing, -1))

    def without(self, frames: NDArray[np.int64]) -> Self:
        """Return the chunk with no data in some frames of the file."""
        taken = self.taken & ~np.isin(self.frames, frames)
        return self if np.array_equal(taken, self.taken) else replace(self, taken=taken)

    def frame_at(self, shot: int) -> int:
        """Return the frame of the file at a shot, or the next if that was dropped."""
        later = self.frames[shot:]
        in_file = later[later >= 0]
        return int(in_file[0] if len(in_file) else self.frames.max())

    @cached_property
    def _slices(self) -> Floats:
        return self.estimator.slices(self, _SMOOTH)

    def _picked(self, shots: NDArray[np.int64]) -> Self:
        exists = shots >= 0
        return replace(
            self,
            windows=self.windows[shots],
            frames=np.where(exists, self.frames[shots], -1),
            taken=exists & self.taken[shots],
        )
