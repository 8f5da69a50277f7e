"""Leaving out the parts of a volume in which the shots show nothing but a smooth background.

There a wide blur is as good as a network. A part counts as empty only if that blur explains its
shots down to their noise, so whatever stands out from the noise at all goes to the network.
"""

import math

import numpy as np
from scipy import ndimage

from cslsm._jit import kernel
from cslsm._types import Floats, Shape
from cslsm.acquisition.measurement import Measurement
from cslsm.denoisers.networks.tiling import Block, whole

_CELL = 8  # pixels
_BLUR = 3.0
_DIM = 0.12  # of the intensity scale, above the dimmest parts
_ROUGH = 2.5  # a cell's variance against the usual
_PEAK = 6.0  # standard errors of a spot
_MARGIN = (1, 4, 4)  # of background round a block, in place of a halo
_MAX_FOREGROUND = (
    0.85  # the most work, as a share of the whole, for which it pays to leave parts out
)


class Background:
    """The smooth background of a volume, and the blocks that hold more than that."""

    def __init__(self, measurement: Measurement, scale: float, halo: Shape) -> None:
        self._model = measurement.model.coarse
        self._halo = halo
        coverage = np.broadcast_to(self._model.coverage, self._model.valid.shape)
        shots = measurement.model.pooled(measurement.shots) / np.float32(scale)
        smooth = _smoothed(shots, _BLUR) / (_smoothed(coverage, _BLUR) + np.float32(1e-6))
        self._foreground = _foreground_cells(shots - smooth * coverage, smooth, coverage)
        self._smooth = smooth * np.float32(scale)

    def blocks(self, segment: range) -> list[tuple[Block, Block]]:
        """Cover all that is not background in a segment of slices: each block, and its bounds."""
        everything = (slice(segment.start, segment.stop), *whole(self._model.shape[1:]))
        ratio = len(self._model.masks)
        late = self._model.delay.max()
        # A layer of cells is the slices of one shot. Those of its late rows reach into the next.
        layers = np.arange(segment.start // ratio, -(-segment.stop // ratio))
        seen_by = np.clip(np.subtract.outer(layers, [0, late > 0]), 0, len(self._foreground) - 1)
        foreground = self._foreground[seen_by].any(axis=1)

        def placed(box: Block) -> Block:
            return tuple(
                slice(max(first + part.start, limit.start), min(first + part.stop, limit.stop))
                for part, first, limit in zip(
                    box, (int(layers[0]) * ratio, 0, 0), everything, strict=True
                )
            )

        def voxels(box: Block) -> int:
            return math.prod(part.stop - part.start for part in box)

        if foreground.mean() < _MAX_FOREGROUND:
            found = cover(foreground, (ratio, _CELL, _CELL), (self._halo, _MARGIN))
            blocks = [(placed(block), placed(bounds)) for block, bounds in found]
            if sum(voxels(bounds) for _, bounds in blocks) < _MAX_FOREGROUND * voxels(everything):
                return blocks
        return [(everything, everything)]

    def fill(self, volume: Floats, blocks: list[Block]) -> None:
        """Write the background to all of `volume` that lies outside `blocks`."""
        ratio = len(self._model.masks)
        rows = np.arange(volume.shape[1])
        for n, image in enumerate(volume):
            outside = np.ones(image.shape, bool)
            for z, y, x in blocks:
                outside[y, x] &= not z.start <= n < z.stop
            if outside.any():
                at = np.clip((n - self._model.delay + 0.5) / ratio - 0.5, 0, len(self._smooth) - 1)
                before, after = (self._smooth[f(at).astype(int), rows] for f in (np.floor, np.ceil))
                share = (at % 1).astype(np.float32)[:, None]
                np.copyto(image, before + share * (after - before), where=outside)


def _foreground_cells(residual: Floats, smooth: Floats, coverage: Floats) -> np.ndarray:
    """Return the cells of the shots, (N, y, x), that are bright, or that a blur fails to fit."""
    residual = np.asarray(residual / np.sqrt(np.maximum(coverage, 1)), np.float32)
    level = _cells(smooth).max(axis=(2, 4))
    variance = _cells(residual**2).mean(axis=(2, 4))
    dim = level < np.quantile(level, 0.05) + _DIM
    usual = np.quantile(variance[dim], 0.35)
    spots = _cells(np.abs(_smoothed(residual, 1.2))).max(axis=(2, 4)) * (1.2 * np.sqrt(4 * np.pi))
    unseen = _cells(coverage).max(axis=(2, 4)) == 0
    found = ~dim | unseen | (variance > _ROUGH * usual) | (spots > _PEAK * usual**0.5)
    # The background is interpolated between shots, which would copy a bright one into the next.
    edges = np.abs(np.diff(level, axis=0)) > _DIM
    found[:-1] |= edges
    found[1:] |= edges
    return np.asarray(found)


def _cells(frames: Floats) -> Floats:
    count, rows, columns = frames.shape
    padded = np.pad(frames, ((0, 0), (0, -rows % _CELL), (0, -columns % _CELL)), mode="edge")
    return padded.reshape(count, -1, _CELL, padded.shape[2] // _CELL, _CELL)


def _smoothed(frames: Floats, sigma: float) -> Floats:
    return np.asarray(ndimage.gaussian_filter(frames, sigma, axes=(1, 2), truncate=3))


_PLACES = 12  # the most parts into which an axis is cut
_OVERHEAD = 15_000  # voxels: what a box costs by being one
_LARGEST = 0.25  # the share of the volume in one box, so that threads can share the boxes


def cover(
    foreground: np.ndarray, cell: Shape, halos: tuple[Shape, Shape]
) -> list[tuple[Block, Block]]:
    """Return boxes that hold all `foreground` cells, each with the bounds of its halo, in voxels.

    A cell has `cell` voxels. Of the `halos`, the first lies on a side that faces other foreground
    cells, and the second on one that does not. Bounds may reach beyond the volume.
    """
    whole = _tight(foreground, tuple(slice(0, size) for size in foreground.shape))
    if whole is None:
        return []
    edges = [
        np.linspace(span.start, span.stop, min(span.stop - span.start, _PLACES) + 1)
        .round()
        .astype(int)
        for span in whole
    ]
    counts = np.pad(foreground.cumsum(0).cumsum(1).cumsum(2), (1, 0))[np.ix_(*edges)]
    z, y, x = (at * size for at, size in zip(edges, cell, strict=True))
    cuts = _best_cuts(
        counts, z, y, x, np.array(halos), _LARGEST * foreground.size * math.prod(cell)
    )

    def boxes(ends: list[int]) -> list[Block]:
        axis, at = divmod(int(cuts[*ends]), _PLACES)
        if at:
            first = ends.copy()
            second = ends.copy()
            first[2 * axis + 1] = second[2 * axis] = at
            return boxes(first) + boxes(second)
        box = _tight(
            foreground, tuple(slice(*edges[n][ends[2 * n : 2 * n + 2]].tolist()) for n in range(3))
        )
        return [box] if box else []

    found = boxes([end for at in edges for end in (0, len(at) - 1)])
    return [_in_voxels(foreground, box, cell, halos) for box in found]


def _tight(foreground: np.ndarray, box: Block) -> Block | None:
    """Return the smallest box that holds the foreground cells of `box`, if it has any."""
    held = [np.flatnonzero(foreground[box].any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    if not len(held[0]):
        return None
    ends = zip(box, held, strict=True)
    return tuple(slice(s.start + int(n[0]), s.start + int(n[-1]) + 1) for s, n in ends)


def _in_voxels(
    foreground: np.ndarray, box: Block, cell: Shape, halos: tuple[Shape, Shape]
) -> tuple[Block, Block]:
    block = []
    bounds = []
    for axis, (span, size, wide, narrow) in enumerate(zip(box, cell, *halos, strict=True)):
        sides = slice(max(span.start - 1, 0), span.start), slice(span.stop, span.stop + 1)
        before, after = (
            wide if foreground[*box[:axis], side, *box[axis + 1 :]].any() else narrow
            for side in sides
        )
        block.append(slice(size * span.start, size * span.stop))
        bounds.append(slice(size * span.start - before, size * span.stop + after))
    return tuple(block), tuple(bounds)


@kernel
def _best_cuts(
    counts: np.ndarray, z: np.ndarray, y: np.ndarray, x: np.ndarray, halos: np.ndarray, most: float
) -> np.ndarray:
    """Return, for every box between the edges z, y and x, the cut that is cheapest in the end.

    Boxes are indexed by their six edges. A cut is axis·_PLACES + edge, and 0 leaves the box whole.
    Smaller boxes come first, so each choice already knows the best way to cover both halves.
    """
    last = len(z) - 1, len(y) - 1, len(x) - 1
    costs = np.zeros((last[0], len(z), last[1], len(y), last[2], len(x)), np.float32)
    cuts = np.zeros(costs.shape, np.uint8)
    for sizes in np.ndindex(last):
        for a, c, e in np.ndindex(last[0] - sizes[0], last[1] - sizes[1], last[2] - sizes[2]):
            b = a + sizes[0] + 1
            d = c + sizes[1] + 1
            f = e + sizes[2] + 1
            if not _holds(counts, a, b, c, d, e, f):
                continue
            depth = z[b] - z[a]
            rows = y[d] - y[c]
            columns = x[f] - x[e]
            depth += halos[1 - _holds(counts, max(a - 1, 0), a, c, d, e, f), 0]
            depth += halos[1 - _holds(counts, b, min(b + 1, last[0]), c, d, e, f), 0]
            rows += halos[1 - _holds(counts, a, b, max(c - 1, 0), c, e, f), 1]
            rows += halos[1 - _holds(counts, a, b, d, min(d + 1, last[1]), e, f), 1]
            columns += halos[1 - _holds(counts, a, b, c, d, max(e - 1, 0), e), 2]
            columns += halos[1 - _holds(counts, a, b, c, d, f, min(f + 1, last[2])), 2]
            voxels = depth * rows * columns
            best = np.float32(_OVERHEAD + voxels + max(voxels - most, 0.0))
            cut = 0
            for at in range(a + 1, b):
                cost = costs[a, at, c, d, e, f] + costs[at, b, c, d, e, f]
                if cost < best:
                    best = cost
                    cut = at
            for at in range(c + 1, d):
                cost = costs[a, b, c, at, e, f] + costs[a, b, at, d, e, f]
                if cost < best:
                    best = cost
                    cut = _PLACES + at
            for at in range(e + 1, f):
                cost = costs[a, b, c, d, e, at] + costs[a, b, c, d, at, f]
                if cost < best:
                    best = cost
                    cut = 2 * _PLACES + at
            costs[a, b, c, d, e, f] = best
            cuts[a, b, c, d, e, f] = cut
    return cuts


@kernel
def _holds(counts: np.ndarray, a: int, b: int, c: int, d: int, e: int, f: int) -> bool:
    """Say whether a box holds a foreground cell, from the `counts` of those before each corner."""
    upper = counts[b, d, f] - counts[b, c, f] - counts[b, d, e] + counts[b, c, e]
    lower = counts[a, d, f] - counts[a, c, f] - counts[a, d, e] + counts[a, c, e]
    return bool(upper > lower)
