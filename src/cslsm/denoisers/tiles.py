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


def tiles(shape: tuple[int, ...], halo: Shape, slices: int, pixels: int) -> list[Tile]:
    """Cover (Z, Y, X) with tiles of at most about `slices` of `pixels`, and a `halo` round each.

    Sizes are halved until they fit, so that 2, 4 or 8 threads get equal shares. Cuts in y and x
    fall on multiples of 8. If its halo is a multiple of its stride too, a network that pools sees
    the same groups of pixels in a tile as in the whole.
    """
    depth, rows, columns = shape
    while depth > slices:
        depth = math.ceil(depth / 2)
    while rows * columns > max(pixels, _GRID**2):
        half = math.ceil(max(rows, columns) / 2 / _GRID) * _GRID
        rows, columns = (half, columns) if rows >= columns else (rows, half)
    axes = [
        [_span(first, step, margin, length) for first in range(0, length, step)]
        for length, step, margin in zip(shape, (depth, rows, columns), halo, strict=True)
    ]
    return [Tile(*zip(*spans, strict=True)) for spans in itertools.product(*axes)]


def _span(first: int, step: int, margin: int, length: int) -> tuple[slice, slice, slice]:
    end, start = min(first + step, length), max(first - margin, 0)
    outer = slice(start, min(end + margin, length))
    return outer, slice(first, end), slice(first - start, end - start)
