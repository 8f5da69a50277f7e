"""Covering the busy cells of a volume with the boxes that cost a network the least."""

import math

import numpy as np

from cslsm._jit import kernel
from cslsm._types import Shape
from cslsm.denoisers.tiles import Block

_PLACES = 12  # the most parts into which an axis is cut
_OVERHEAD = 15_000  # voxels: what a box costs by being one
_LARGEST = 0.25  # the share of the volume in one box, so that threads can share the boxes


def cover(busy: np.ndarray, cell: Shape, halos: tuple[Shape, Shape]) -> list[tuple[Block, Block]]:
    """Return boxes that hold all `busy` cells, each with the bounds of its halo, in voxels.

    A cell has `cell` voxels. Of the `halos`, the first lies on a side that faces other busy cells,
    and the second on one that does not. The bounds may reach beyond the volume.
    """
    whole = _tight(busy, tuple(slice(0, size) for size in busy.shape))
    if whole is None:
        return []
    edges = [
        np.linspace(span.start, span.stop, min(span.stop - span.start, _PLACES) + 1)
        .round()
        .astype(int)
        for span in whole
    ]
    counts = np.pad(busy.cumsum(0).cumsum(1).cumsum(2), (1, 0))[np.ix_(*edges)]
    z, y, x = (at * size for at, size in zip(edges, cell, strict=True))
    cuts = _best_cuts(counts, z, y, x, np.array(halos), _LARGEST * busy.size * math.prod(cell))

    def boxes(ends: list[int]) -> list[Block]:
        axis, at = divmod(int(cuts[*ends]), _PLACES)
        if at:
            first, second = ends.copy(), ends.copy()
            first[2 * axis + 1] = second[2 * axis] = at
            return boxes(first) + boxes(second)
        box = _tight(
            busy, tuple(slice(*edges[n][ends[2 * n : 2 * n + 2]].tolist()) for n in range(3))
        )
        return [box] if box else []

    found = boxes([end for at in edges for end in (0, len(at) - 1)])
    return [_in_voxels(busy, box, cell, halos) for box in found]


def _tight(busy: np.ndarray, box: Block) -> Block | None:
    """Return the smallest box that holds the busy cells of `box`, if it has any."""
    held = [np.flatnonzero(busy[box].any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    if not len(held[0]):
        return None
    ends = zip(box, held, strict=True)
    return tuple(slice(s.start + int(n[0]), s.start + int(n[-1]) + 1) for s, n in ends)


def _in_voxels(
    busy: np.ndarray, box: Block, cell: Shape, halos: tuple[Shape, Shape]
) -> tuple[Block, Block]:
    block, bounds = [], []
    for axis, (span, size, wide, narrow) in enumerate(zip(box, cell, *halos, strict=True)):
        sides = slice(max(span.start - 1, 0), span.start), slice(span.stop, span.stop + 1)
        before, after = (
            wide if busy[*box[:axis], side, *box[axis + 1 :]].any() else narrow for side in sides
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
            b, d, f = a + sizes[0] + 1, c + sizes[1] + 1, e + sizes[2] + 1
            if not _holds(counts, a, b, c, d, e, f):
                continue
            depth, rows, columns = z[b] - z[a], y[d] - y[c], x[f] - x[e]
            depth += halos[1 - _holds(counts, max(a - 1, 0), a, c, d, e, f), 0]
            depth += halos[1 - _holds(counts, b, min(b + 1, last[0]), c, d, e, f), 0]
            rows += halos[1 - _holds(counts, a, b, max(c - 1, 0), c, e, f), 1]
            rows += halos[1 - _holds(counts, a, b, d, min(d + 1, last[1]), e, f), 1]
            columns += halos[1 - _holds(counts, a, b, c, d, max(e - 1, 0), e), 2]
            columns += halos[1 - _holds(counts, a, b, c, d, f, min(f + 1, last[2])), 2]
            voxels = depth * rows * columns
            best, cut = np.float32(_OVERHEAD + voxels + max(voxels - most, 0.0)), 0
            for at in range(a + 1, b):
                cost = costs[a, at, c, d, e, f] + costs[at, b, c, d, e, f]
                if cost < best:
                    best, cut = cost, at
            for at in range(c + 1, d):
                cost = costs[a, b, c, at, e, f] + costs[a, b, at, d, e, f]
                if cost < best:
                    best, cut = cost, _PLACES + at
            for at in range(e + 1, f):
                cost = costs[a, b, c, d, e, at] + costs[a, b, c, d, at, f]
                if cost < best:
                    best, cut = cost, 2 * _PLACES + at
            costs[a, b, c, d, e, f], cuts[a, b, c, d, e, f] = best, cut
    return cuts


@kernel
def _holds(counts: np.ndarray, a: int, b: int, c: int, d: int, e: int, f: int) -> bool:
    """Say whether a box holds a busy cell, from the `counts` of those before each corner."""
    upper = counts[b, d, f] - counts[b, c, f] - counts[b, d, e] + counts[b, c, e]
    lower = counts[a, d, f] - counts[a, c, f] - counts[a, d, e] + counts[a, c, e]
    return bool(upper > lower)
