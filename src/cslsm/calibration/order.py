"""The order in which the masks were shown.

No order changes the sum of the masks, so the shots fit them all. But a specimen changes little from
one slice to the next, and a wrong order puts unrelated slices side by side in every shot.
"""

from typing import NamedTuple

import numpy as np

from cslsm.acquisition.microscope import Microscope, Shutter
from cslsm.acquisition.scan import mask_order, row_delays
from cslsm.calibration.sketch import Sketch

_BLOCK = (2, 8)  # of a sketch: few rows, since each has its own delay
# Standard errors, for the relative jumps and for the absolute ones. Each alone is fooled by some
# specimens: layers that alternate, or empty slices at the ends of a shot.
_CLEAR, _AGREES = 2.5, 0.5
_CERTAIN = 4.0
_CONTINUOUS = 2.0  # below this, the specimen changes too fast with depth to show any order


class Sequence(NamedTuple):
    """One way in which the shots may have been taken."""

    order: tuple[int, ...]
    shutter: Shutter | None
    reverse_masks: bool

    def describe_order(self) -> str:
        """Say how the order differs from 0, 1, 2, …"""
        first, ratio = self.order[0], len(self.order)
        if self.order[1] == (first + 1) % ratio:
            return f"each shot starts at mask {first}"
        return "they run backwards" + f", from mask {first}" * (first != ratio - 1)


def better_sequence(
    sketch: Sketch, microscope: Microscope, suspected: Shutter | None
) -> Sequence | None:
    """Return a sequence of the masks that fits clearly better than the given one, if any does.

    It must also do better than the given order does under a `suspected` shutter.
    """
    count, ratio, rows, columns = sketch.slices.shape
    if count < 2 or ratio < 3 or (rows // _BLOCK[0]) * (columns // _BLOCK[1]) < 16:
        return None
    jumps, plain = _Jumps(sketch, microscope), np.arange(ratio)
    orders = np.array([np.roll(way, -late) for way in (plain, plain[::-1]) for late in plain])
    given = Sequence(tuple(range(ratio)), microscope.rolling_shutter, microscope.reverse_masks)
    if given.shutter and given.reverse_masks:
        return _by_missing_masks(jumps, orders, given)
    if ratio > 3 and jumps.continuity() < _CONTINUOUS:
        return None

    def beats(rival: Sequence, held: Sequence, errors: float) -> bool:
        relative, absolute = jumps.lead(rival, held)
        return relative > errors and (absolute > _AGREES or relative > errors + 1.5)

    def best(reverse: bool) -> Sequence:
        order = orders[jumps.totals(orders, given.shutter, reverse).argmin()]
        return Sequence(tuple(order.tolist()), given.shutter, reverse)

    chosen, rival = given, best(given.reverse_masks)
    if beats(rival, given, (_CLEAR - 0.7 * microscope.align) if ratio > 3 else _CERTAIN):
        chosen = rival
    if ratio > 3 and not given.shutter:
        rival = best(not given.reverse_masks)
        simpler = rival._replace(order=given.order)
        rival = rival if beats(rival, simpler, _CLEAR) else simpler
        is_possible = given.reverse_masks or jumps.alternation(rival) > _CLEAR
        chosen = rival if is_possible and beats(rival, chosen, _CERTAIN) else chosen
    return chosen if beats(chosen, given._replace(shutter=suspected), 1) else None


def _by_missing_masks(jumps: "_Jumps", orders: np.ndarray, given: Sequence) -> Sequence | None:
    """A late row that spans a reversal meets some masks twice, and others not at all.

    The jumps then say nothing, but the right order is the one whose missing masks show no light.
    """
    light = jumps.light_of_missing(orders, given.shutter)
    best = int(light.sum(axis=1).argmin())
    gain = light[0] - light[best]
    if gain.sum() <= _CERTAIN * np.linalg.norm(gain):
        return None
    return given._replace(order=tuple(orders[best].tolist()))


class _Jumps:
    """How much each two slices differ, in each block of a sketch."""

    def __init__(self, sketch: Sketch, microscope: Microscope) -> None:
        self._sketch, self._microscope = sketch, microscope
        slices, error = (_blocks(x) for x in (sketch.slices, sketch.error[:, None]))
        unit = np.float32(np.abs(slices).max() or 1)
        slices, error = slices / unit, error.sum(axis=-1) / unit / unit
        products = slices @ slices.mT
        size = np.einsum("...ii->...i", products)
        floor = 0.3 * np.repeat(error, sketch.slices.shape[1], axis=-1) + np.float32(1e-9)
        self._squares = np.maximum(size[..., None] + size[..., None, :] - 2 * products, 0)
        self._floor, size = floor, size + floor
        self._relative = np.sqrt(self._squares / (size[..., None] + size[..., None, :]))
        level = slices.mean(axis=-1)
        self._level = level / (np.abs(level).mean(axis=-1, keepdims=True) + np.float32(1e-4))
        self._by_band = self._relative.sum(axis=1)

    def totals(self, orders: np.ndarray, shutter: Shutter | None, reverse: bool) -> np.ndarray:
        """Return the sum of the relative jumps under each of `orders`."""
        path, bands = self._path(orders, shutter, reverse), np.arange(len(self._by_band))[:, None]
        return np.asarray(self._by_band[bands, path[..., :-1], path[..., 1:]].sum(axis=(1, 2)))

    def continuity(self) -> float:
        """Return by how many standard errors the next mask's slice is more alike than a far one."""
        count, ratio = self._sketch.slices.shape[:2]
        own = np.arange(count * ratio)
        near, far = (own - own % ratio + (own + masks) % ratio for masks in (1, ratio // 2))
        gain = (self._relative[..., own, far] - self._relative[..., own, near]).sum(axis=-1)
        return float(gain.sum() / (np.linalg.norm(gain) + 1e-9))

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
        return float(gain.sum() / (np.linalg.norm(gain) + 1e-9))

    def lead(self, rival: Sequence, held: Sequence) -> tuple[float, float]:
        """Return by how many standard errors the relative and the absolute jumps favour `rival`."""
        gain = self._by_block(held) - self._by_block(rival)
        relative, absolute = gain.sum(axis=1) / (np.linalg.norm(gain, axis=1) + 1e-9)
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
        floor = (self._floor[band, :, a] + self._floor[band, :, b]) / 3
        both = self._relative[band, :, a, b], np.log(self._squares[band, :, a, b] + floor)
        return np.sum(both, axis=2, dtype=float).reshape(2, -1)

    def _path(self, orders: np.ndarray, shutter: Shutter | None, reverse: bool) -> np.ndarray:
        """Return the sketch's slices in the order of time, for each order and band of rows."""
        sketch, given = self._sketch, self._microscope
        count, ratio = sketch.slices.shape[:2]
        readout = given.readout if shutter == given.rolling_shutter else 1
        timing = Microscope(rolling_shutter=shutter, readout=readout, reverse_masks=reverse)
        middles = sketch.first_row + _BLOCK[0] * (2 * np.arange(len(self._by_band)) + 1)
        delays, steps = row_delays(sketch.rows, ratio, timing)[middles], np.arange(count * ratio)
        shown = mask_order(sketch.first_shot * ratio + delays[:, None] + steps, ratio, timing)
        return np.asarray(steps // ratio * ratio + orders[:, shown])


def _blocks(frames: np.ndarray) -> np.ndarray:
    """Cut (N, R, y, x) into (bands, blocks, N·R, pixels)."""
    (height, width), (rows, columns) = _BLOCK, np.floor_divide(frames.shape[2:], _BLOCK)
    cut = frames[..., : rows * height, : columns * width].reshape(-1, rows, height, columns, width)
    return cut.transpose(1, 3, 0, 2, 4).reshape(rows, columns, len(cut), -1)
