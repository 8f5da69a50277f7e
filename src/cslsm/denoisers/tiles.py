"""Cutting a large stack into overlapping tiles, so that a network runs in bounded memory."""

import itertools
import math
from typing import NamedTuple

from cslsm._types import Shape

Block = tuple[slice, ...]
_GRID = 8


class Tile(NamedTuple):
    """`array[outer]` goes into the network, and `answer[keep]` belongs at `array[inner]`."""

    outer: Block
    inner: Block
    keep: Block


def whole(shape: tuple[int, ...]) -> Block:
    """Return the block that is all of an array."""
    return tuple(slice(0, size) for size in shape)


def tiles(
    bounds: Block, halo: Shape, slices: int, pixels: int, block: Block | None = None
) -> list[Tile]:
    """Cover `block` with tiles of at most about `slices` of `pixels`, and a `halo` within `bounds`.

    Sizes are halved until they fit, so that 2, 4 or 8 threads get equal shares. Cuts in y and x
    fall on multiples of 8. If its halo is a multiple of its stride too, a network that pools sees
    the same groups of pixels in a tile as in the whole.
    """
    block = block or bounds
    depth, rows, columns = (axis.stop - axis.start for axis in block)
    while depth > slices:
        depth = math.ceil(depth / 2)
    while rows * columns > max(pixels, _GRID**2):
        half = math.ceil(max(rows, columns) / 2 / _GRID) * _GRID
        rows, columns = (half, columns) if rows >= columns else (rows, half)
    axes = [
        [
            _span(first, min(first + step, axis.stop), margin, limits)
            for first in range(axis.start, axis.stop, step)
        ]
        for axis, step, margin, limits in zip(
            block, (depth, rows, columns), halo, bounds, strict=True
        )
    ]
    return [Tile(*zip(*spans, strict=True)) for spans in itertools.product(*axes)]


def _span(first: int, end: int, margin: int, limits: slice) -> tuple[slice, slice, slice]:
    start = max(first - margin, limits.start)
    outer = slice(start, min(end + margin, limits.stop))
    return outer, slice(first, end), slice(first - start, end - start)
