"""Cutting a large array into overlapping tiles, so that a network runs in bounded memory."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

Block = tuple[slice, ...]


class Tile(NamedTuple):
    """`array[outer]` goes into the network, and `answer[keep]` belongs at `array[inner]`."""

    outer: Block
    inner: Block
    keep: Block


def tiles(shape: Sequence[int], halo: Sequence[int], limit: int, grid: int) -> list[Tile]:
    """Cover `shape` with tiles of about `limit` elements at most, that overlap by `halo`.

    Tiles start on multiples of `grid` along the last two axes, so that a network that pools sees
    the same pixel groups in a tile as in the whole.
    """
    parts = [1] * len(shape)

    def size(axis: int) -> float:
        return shape[axis] / parts[axis] + halo[axis] * min(parts[axis] - 1, 2)

    while math.prod(map(size, range(len(shape)))) > limit:
        # Cut where the overlap wastes least.
        parts[
            max(range(len(shape)), key=lambda a: (shape[a] / parts[a] - 1) / (halo[a] + 1e-3))
        ] += 1

    axes = []
    for axis, (length, count, margin) in enumerate(zip(shape, parts, halo, strict=True)):
        unit = grid if axis >= len(shape) - 2 else 1
        step = math.ceil(length / count / unit) * unit
        axes.append([_span(first, step, margin, length) for first in range(0, length, step)])
    return [Tile(*zip(*spans, strict=True)) for spans in itertools.product(*axes)]


def _span(first: int, step: int, margin: int, length: int) -> tuple[slice, slice, slice]:
    end, start = min(first + step, length), max(first - margin, 0)
    return slice(start, end + margin), slice(first, end), slice(first - start, end - start)
