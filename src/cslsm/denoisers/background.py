"""Leaving out the parts of a volume in which the shots show nothing but an even glow.

There a wide blur is as good as a network. A part counts as empty only if that blur explains its
shots down to their noise, so whatever stands out from the noise at all goes to the network.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from cslsm._types import Floats, Shape
from cslsm.acquisition.measurement import Measurement
from cslsm.denoisers.tiles import Block

_CELL = 8  # pixels
_BLUR = 3.0
_DIM = 0.12  # of white, above the dimmest parts
_ROUGH, _PEAK = 2.5, 6.0  # a cell's variance against the usual, and standard errors of a spot
_WORTH = 0.85  # the most work, as a share of the whole, for which it pays to leave parts out


class Background:
    """The smooth glow of a volume, and the blocks that hold more than that."""

    def __init__(self, measurement: Measurement, scale: float, halo: Shape) -> None:
        self._model, self._halo = measurement.model, halo
        coverage = self._model.forward(np.broadcast_to(np.float32(1), self._model.shape))
        shots = measurement.shots / np.float32(scale)
        glow = _blurred(shots, _BLUR) / (_blurred(coverage, _BLUR) + np.float32(1e-6))
        self._busy = _busy_cells(shots - glow * coverage, glow, coverage)
        self._glow = glow * np.float32(scale)

    def blocks(self, stretch: range) -> list[Block]:
        """Return blocks that cover all that is not background in a stretch of slices."""
        _, rows, columns = self._model.shape
        whole: list[Block] = [
            (slice(stretch.start, stretch.stop), slice(0, rows), slice(0, columns))
        ]
        ratio, late = len(self._model.masks), int(self._model.delay.max())
        seen_by = np.clip(np.subtract.outer(stretch, [0, late]) // ratio, 0, len(self._busy) - 1)
        busy = self._busy[seen_by].any(axis=1)
        sizes = len(stretch), rows, columns

        def in_voxels(box: Block) -> Block:
            return tuple(
                slice(first + unit * part.start, first + min(unit * part.stop, size))
                for part, first, unit, size in zip(
                    box, (stretch.start, 0, 0), (1, _CELL, _CELL), sizes, strict=True
                )
            )

        def cost(box: Block) -> int:
            spans = (part.stop - part.start for part in in_voxels(box))
            return math.prod(map(min, np.add(list(spans), np.multiply(2, self._halo)), sizes))

        boxes = _cover(busy, tuple(slice(0, n) for n in busy.shape), cost, (ratio, 2, 2))
        worth = sum(map(cost, boxes)) < _WORTH * math.prod(sizes)
        return list(map(in_voxels, boxes)) if worth else whole

    def fill(self, volume: Floats, blocks: list[Block]) -> None:
        """Write the glow to all of `volume` that lies outside `blocks`."""
        ratio, rows = len(self._model.masks), np.arange(volume.shape[1])
        for n, image in enumerate(volume):
            outside = np.ones(image.shape, bool)
            for z, y, x in blocks:
                outside[y, x] &= not z.start <= n < z.stop
            if outside.any():
                at = np.clip((n - self._model.delay + 0.5) / ratio - 0.5, 0, len(self._glow) - 1)
                before, after = (self._glow[f(at).astype(int), rows] for f in (np.floor, np.ceil))
                share = (at % 1).astype(np.float32)[:, None]
                np.copyto(image, before + share * (after - before), where=outside)


def _busy_cells(rest: Floats, glow: Floats, coverage: Floats) -> np.ndarray:
    """Return the cells of the shots, (N, y, x), that are bright, or that the glow fails to fit."""
    rest = np.asarray(rest / np.sqrt(np.maximum(coverage, 1)), np.float32)
    level, variance = _cells(glow).max(axis=(2, 4)), _cells(rest**2).mean(axis=(2, 4))
    dim = level < np.quantile(level, 0.05) + _DIM
    usual = np.quantile(variance[dim], 0.35)
    spots = _cells(np.abs(_blurred(rest, 1.2))).max(axis=(2, 4)) * (1.2 * np.sqrt(4 * np.pi))
    unseen = _cells(coverage).max(axis=(2, 4)) == 0
    return np.asarray(~dim | unseen | (variance > _ROUGH * usual) | (spots > _PEAK * usual**0.5))


def _cover(
    busy: np.ndarray, box: Block, cost: Callable[[Block], int], steps: Shape, cuts: int = 3
) -> list[Block]:
    """Cover the busy cells of `box` with boxes, cutting it in two for as long as that pays."""

    def tight(box: Block) -> list[Block]:
        part = busy[box]
        held = [np.flatnonzero(part.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        if not len(held[0]):
            return []
        ends = zip(box, held, strict=True)
        return [tuple(slice(s.start + int(n[0]), s.start + int(n[-1]) + 1) for s, n in ends)]

    best = tight(box)
    for whole in best if cuts else ():
        for axis, (span, step) in enumerate(zip(whole, steps, strict=True)):
            for at in range(
                span.start + step, span.stop, step * (1 + (span.stop - span.start) // step // 16)
            ):
                halves = slice(span.start, at), slice(at, span.stop)
                parts = [
                    b for half in halves for b in tight((*whole[:axis], half, *whole[axis + 1 :]))
                ]
                best = min(best, parts, key=lambda boxes: sum(map(cost, boxes)))
    if len(best) < 2:
        return best
    return [box for part in best for box in _cover(busy, part, cost, steps, cuts - 1)]


def _cells(frames: Floats) -> Floats:
    count, rows, columns = frames.shape
    padded = np.pad(frames, ((0, 0), (0, -rows % _CELL), (0, -columns % _CELL)), mode="edge")
    return padded.reshape(count, -1, _CELL, padded.shape[2] // _CELL, _CELL)


def _blurred(frames: Floats, sigma: float) -> Floats:
    return np.asarray(ndimage.gaussian_filter(frames, sigma, axes=(1, 2), truncate=3))
