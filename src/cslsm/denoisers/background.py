"""Leaving out the parts of a volume in which the shots show nothing but an even glow.

There a wide blur is as good as a network. A part counts as empty only if that blur explains its
shots down to their noise, so whatever stands out from the noise at all goes to the network.
"""

import math

import numpy as np
from scipy import ndimage

from cslsm._types import Floats, Shape
from cslsm.acquisition.measurement import Measurement
from cslsm.denoisers.cover import cover
from cslsm.denoisers.tiles import Block, whole

_CELL = 8  # pixels
_BLUR = 3.0
_DIM = 0.12  # of white, above the dimmest parts
_ROUGH, _PEAK = 2.5, 6.0  # a cell's variance against the usual, and standard errors of a spot
_MARGIN = (1, 4, 4)  # of background round a block, in place of a halo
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

    def blocks(self, stretch: range) -> list[tuple[Block, Block]]:
        """Cover all that is not background in a stretch of slices: each block, and its bounds."""
        everything = (slice(stretch.start, stretch.stop), *whole(self._model.shape[1:]))
        ratio, late = len(self._model.masks), int(self._model.delay.max())
        # A layer of cells is the slices of one shot. Those of its late rows reach into the next.
        layers = np.arange(stretch.start // ratio, -(-stretch.stop // ratio))
        seen_by = np.clip(np.subtract.outer(layers, [0, late > 0]), 0, len(self._busy) - 1)
        busy = self._busy[seen_by].any(axis=1)

        def placed(box: Block) -> Block:
            return tuple(
                slice(max(first + part.start, limit.start), min(first + part.stop, limit.stop))
                for part, first, limit in zip(
                    box, (int(layers[0]) * ratio, 0, 0), everything, strict=True
                )
            )

        def voxels(box: Block) -> int:
            return math.prod(part.stop - part.start for part in box)

        if busy.mean() < _WORTH:
            found = cover(busy, (ratio, _CELL, _CELL), (self._halo, _MARGIN))
            blocks = [(placed(block), placed(bounds)) for block, bounds in found]
            if sum(voxels(bounds) for _, bounds in blocks) < _WORTH * voxels(everything):
                return blocks
        return [(everything, everything)]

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


def _cells(frames: Floats) -> Floats:
    count, rows, columns = frames.shape
    padded = np.pad(frames, ((0, 0), (0, -rows % _CELL), (0, -columns % _CELL)), mode="edge")
    return padded.reshape(count, -1, _CELL, padded.shape[2] // _CELL, _CELL)


def _blurred(frames: Floats, sigma: float) -> Floats:
    return np.asarray(ndimage.gaussian_filter(frames, sigma, axes=(1, 2), truncate=3))
