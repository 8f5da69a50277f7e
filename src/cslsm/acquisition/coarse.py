"""Volumes at a quarter of the resolution, at the camera's speed.

Every cell of the frame gets the linear estimate of `linear.py`. A sweep is then interpolated to
even depths, and two steps of total-variation smoothing remove most of the masks' crosstalk.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from cslsm._errors import InputError, by
from cslsm._jit import kernel
from cslsm._resources import for_each, require_memory
from cslsm._types import Checkpoint, Floats, no_checkpoint
from cslsm.acquisition.linear import CELL, LinearEstimator, Prior, square_window
from cslsm.acquisition.rows import RowTiming

_WINDOW = 8  # pixels. One of 12 gains 0.2 dB, at over twice the time.
_MARGIN = (_WINDOW - CELL) // 2
# These three were chosen on the heart and the nine cubes; see benchmarks/preview.py.
_PRIOR = Prior(lateral=5, axial=2, noise=0.25)
_EDGE = 0.15  # of the volume's standard deviation: a larger step between voxels is an edge
_SMOOTHING = np.float32(0.15)  # the step size, which is stable up to 1/6


class FrameEstimator:
    """Estimates the slices of every cell in a part of the frame."""

    def __init__(
        self,
        masks: Floats,
        timing: RowTiming,
        usable: NDArray[np.bool_],
        box: tuple[range, range],
        threads: int,
        checkpoint: Checkpoint = no_checkpoint,
    ) -> None:
        """`box` holds the rows and the columns of that part."""
        self._tops, self._lefts = (side[: len(side) // CELL * CELL : CELL] for side in box)
        self.shape = len(self._tops), len(self._lefts)
        self._threads = threads
        if 0 in self.shape:
            raise InputError(f"A preview needs {CELL}×{CELL} pixels, not {by(map(len, box))}.")
        matrices = (1 + timing.reverse_masks) * self.shape[0] * self.shape[1]
        size = 4 * matrices * _WINDOW**2 * 2 * len(masks)
        require_memory(size, "The preview", "Crop the frames (--crop).")
        window = square_window(_WINDOW)[:, ::-1]  # column after column, as `_cut_strip` lays it
        self._rows: dict[int, LinearEstimator] = {}

        def factorise(top: int) -> None:
            checkpoint()
            cells = np.array([(top, left) for left in self._lefts])
            self._rows[top] = LinearEstimator(masks, timing, cells, window, usable, _PRIOR)

        for_each(factorise, self._tops, threads)
        firsts = [int(row.first_slice[0]) for row in self._rows.values()]
        self._first_slices = min(firsts), max(firsts)
        self._ratio = len(masks)

    def shots_for(self, first: int, last: int) -> range:
        """Return the shots that estimate the slices from `first` to `last`. Some may not exist."""
        earliest, latest = self._first_slices
        return range((first - latest) // self._ratio - 1, (last - earliest) // self._ratio + 1)

    def slices(self, raw: np.ndarray, dark: Floats, first: int, taken: NDArray[np.bool_]) -> Floats:
        """Return the slices of consecutive frames, (rows of cells, N·R, cells).

        `first` and `taken` are those of `LinearEstimator.slices`.
        """
        raw = np.require(raw, np.uint16 if raw.dtype == np.uint16 else np.float32, ["C", "W"])
        dark = np.broadcast_to(dark, raw.shape[1:]).copy()
        rows, cells = self.shape
        slices = np.empty((rows, len(raw) * self._ratio, cells), np.float32)

        def estimate(row: int) -> None:
            top = self._tops[row]
            strip = np.zeros((len(raw), CELL * cells + 2 * _MARGIN, _WINDOW), np.float32)
            _cut_strip(raw, dark, top - _MARGIN, self._lefts[0] - _MARGIN, strip)
            # In a strip, each cell's window is one run of memory, so none is copied.
            windows = sliding_window_view(strip.reshape(len(raw), -1), _WINDOW**2, axis=1)
            slices[row] = self._rows[top].slices(windows[:, :: CELL * _WINDOW], first, taken)

        for_each(estimate, range(rows), self._threads)
        return slices


def finish_volume(slices: Floats, positions: NDArray[np.float64], volume: Floats) -> None:
    """Fill a `volume` with the `slices` of a `FrameEstimator` at some `positions`, smoothed."""
    _interpolate(slices, positions, volume)
    edge = np.float32(_EDGE * volume[:, ::3, ::3].std(dtype=float))
    between = np.empty_like(volume)
    _smooth(volume, edge, np.float32(-np.inf), between)
    _smooth(between, edge, np.float32(0), volume)


@kernel
def _cut_strip(raw: np.ndarray, dark: Floats, top: int, left: int, strip: Floats) -> None:
    """Copy some rows of each frame to `strip`, (N, columns, rows), without the dark level."""
    shots, width, height = strip.shape
    first = max(left, 0)
    end = min(left + width, raw.shape[2])
    for shot in range(shots):
        for y in range(max(top, 0), min(top + height, raw.shape[1])):
            counts = raw[shot, y, first:end]
            level = dark[y, first:end]
            line = strip[shot, first - left : end - left, y - top]
            for x in range(end - first):
                line[x] = np.float32(counts[x]) - level[x]


@kernel
def _interpolate(slices: Floats, positions: NDArray[np.float64], volume: Floats) -> None:
    rows, count, cells = slices.shape
    for z, position in enumerate(positions):
        before = int(position)
        after = min(before + 1, count - 1)
        share = np.float32(position - before)
        for y in range(rows):
            for x in range(cells):
                change = slices[y, after, x] - slices[y, before, x]
                volume[z, y, x] = slices[y, before, x] + share * change


@kernel
def _smooth(volume: Floats, edge: np.float32, least: np.float32, smoothed: Floats) -> None:
    """Take one step of gradient descent on the Huber total variation, and clip at `least`.

    Each slice is treated as one line, since loops over short rows do not vectorise well.
    """
    depth, _, columns = volume.shape
    planes = volume.reshape(depth, -1)
    size = planes.shape[1]
    across = np.zeros(size + 1, np.float32)
    down = np.zeros(size + columns, np.float32)
    above = np.zeros(size, np.float32)
    below = np.zeros(size, np.float32)
    for z in range(depth):
        plane = planes[z]
        above, below = below, above
        _clipped_steps(plane, planes[min(z + 1, depth - 1)], edge, below)
        _clipped_steps(plane, plane[columns:], edge, down[columns:])
        _clipped_steps(plane, plane[1:], edge, across[1:])
        across[::columns] = 0
        to_right = across[1:]
        to_next_row = down[columns:]
        result = smoothed.reshape(depth, -1)[z]
        for n in range(size):
            pull = below[n] - above[n] + to_next_row[n] - down[n] + to_right[n] - across[n]
            value = plane[n] + _SMOOTHING * pull
            result[n] = value if value > least else least


@kernel
def _clipped_steps(start: Floats, end: Floats, limit: np.float32, steps: Floats) -> None:
    for n in range(len(end)):
        step = end[n] - start[n]
        step = step if step < limit else limit
        steps[n] = step if step > -limit else -limit
