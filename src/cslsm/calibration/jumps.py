"""How far a specimen would jump from slice to slice, under each sequence of the masks."""

import numpy as np

from cslsm.acquisition.microscope import Microscope, Shutter
from cslsm.acquisition.scan import mask_order, row_delays
from cslsm.calibration.grain import standard_errors
from cslsm.calibration.sequence import Sequence
from cslsm.calibration.sketch import Sketch

BLOCK = (2, 8)
"""Of a sketch. It has few rows, since each has its own delay."""


class Jumps:
    """How much each two slices differ, in each block of a sketch."""

    def __init__(self, sketch: Sketch, microscope: Microscope) -> None:
        self._sketch, self._microscope = sketch, microscope
        slices, error = (_blocks(x) for x in (sketch.slices, sketch.error[:, None]))
        unit = np.float32(np.abs(slices).max() or 1)
        slices, error = slices / unit, error.sum(axis=-1) / unit / unit
        products = slices @ slices.mT
        size = np.einsum("...ii->...i", products)
        floor = 0.3 * np.repeat(error, sketch.slices.shape[1], axis=-1) + np.float32(1e-9)
        squares = np.maximum(size[..., None] + size[..., None, :] - 2 * products, 0)
        size = size + floor
        self._relative = np.sqrt(squares / (size[..., None] + size[..., None, :]))
        absolute = np.log(squares + (floor[..., None] + floor[..., None, :]) / 3)
        self._jumps = np.array([self._relative, absolute])
        level = slices.mean(axis=-1)
        self._level = level / (np.abs(level).mean(axis=-1, keepdims=True) + np.float32(1e-4))

    def totals(self, orders: np.ndarray, shutter: Shutter | None, reverse: bool) -> np.ndarray:
        """Return the sums of the relative and of the absolute jumps, (2, len(orders))."""
        path, bands = self._path(orders, shutter, reverse), np.arange(len(self._relative))[:, None]
        by_band = self._jumps.sum(axis=2)
        return np.asarray(by_band[:, bands, path[..., :-1], path[..., 1:]].sum(axis=(2, 3)))

    def continuity(self) -> float:
        """Return by how many standard errors the next mask's slice is more alike than a far one."""
        count, ratio = self._sketch.slices.shape[:2]
        own = np.arange(count * ratio)
        near, far = (own - own % ratio + (own + masks) % ratio for masks in (1, ratio // 2))
        gain = (self._relative[..., own, far] - self._relative[..., own, near]).sum(axis=-1)
        return standard_errors(gain)

    def alternation(self, sequence: Sequence) -> float:
        """Return by how many standard errors two shots' inner slices are more alike than the outer.

        Masks that reverse put a mask beside itself, where the sketch's own errors cancel and so
        flatter them. Both pairs here have that advantage.
        """
        path, ratio = self._path(np.array([sequence.order]), *sequence[1:])[0], len(sequence.order)
        band = np.arange(len(path))[:, None]
        first, last = path[:, ::ratio], path[:, ratio - 1 :: ratio]
        outer = self._relative[band, :, first[:, :-1], last[:, 1:]]
        gain = (outer - self._relative[band, :, last[:, :-1], first[:, 1:]]).sum(axis=1)
        return standard_errors(gain)

    def lead(self, rival: Sequence, held: Sequence) -> tuple[float, float]:
        """Return by how many standard errors the relative and the absolute jumps favour `rival`."""
        relative, absolute = map(standard_errors, self._by_block(held) - self._by_block(rival))
        return relative, absolute

    def light_of_missing(self, orders: np.ndarray, shutter: Shutter | None) -> np.ndarray:
        """Return, for each order and block, the light in the slices that reversed masks miss."""
        path = self._path(orders, shutter, True)
        missing = np.ones(path.shape, np.float32)
        np.put_along_axis(missing, path, 0, axis=-1)
        return np.einsum("obs,bks->obk", missing, self._level).reshape(len(orders), -1)

    def _by_block(self, sequence: Sequence) -> np.ndarray:
        path = self._path(np.array([sequence.order]), *sequence[1:])[0]
        band, a, b = np.arange(len(path))[:, None], path[:, :-1], path[:, 1:]
        return np.array([x[band, :, a, b].sum(axis=1, dtype=float).ravel() for x in self._jumps])

    def _path(self, orders: np.ndarray, shutter: Shutter | None, reverse: bool) -> np.ndarray:
        """Return the sketch's slices in the order of time, for each order and band of rows."""
        sketch, timing = self._sketch, Sequence((), shutter, reverse).timing(self._microscope)
        count, ratio = sketch.slices.shape[:2]
        middles = sketch.first_row + BLOCK[0] * (2 * np.arange(len(self._relative)) + 1)
        delays, steps = row_delays(sketch.rows, ratio, timing)[middles], np.arange(count * ratio)
        shown = mask_order(sketch.first_shot * ratio + delays[:, None] + steps, ratio, timing)
        return np.asarray(steps // ratio * ratio + orders[:, shown])


def _blocks(frames: np.ndarray) -> np.ndarray:
    """Cut (N, R, y, x) into (bands, blocks, N·R, pixels)."""
    (height, width), (rows, columns) = BLOCK, np.floor_divide(frames.shape[2:], BLOCK)
    cut = frames[..., : rows * height, : columns * width].reshape(-1, rows, height, columns, width)
    return cut.transpose(1, 3, 0, 2, 4).reshape(rows, columns, len(cut), -1)
