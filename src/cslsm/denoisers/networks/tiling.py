"""Cutting a large stack into overlapping tiles, so that a network runs in bounded memory."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cslsm._types import Floats, Shape

Block = tuple[slice, ...]
_GRID = 8


class NoRoomError(Exception):
    """Not even the smallest tiles fit."""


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


def tiles_within(bounds: Block, halo: Shape, slices: int, pixels: int) -> list[Tile]:
    """Cover `bounds` with `tiles` whose planes have at most so many `pixels` with their halos.

    Raise a `NoRoomError` if the smallest tiles have more.
    """
    inner_pixels = pixels
    while True:
        pieces = tiles(bounds, halo, slices, inner_pixels)
        planes = (math.prod(side.stop - side.start for side in tile.outer[1:]) for tile in pieces)
        if max(planes) <= pixels:
            return pieces
        if inner_pixels <= _GRID**2:
            raise NoRoomError
        inner_pixels //= 2


def _span(first: int, end: int, margin: int, limits: slice) -> tuple[slice, slice, slice]:
    start = max(first - margin, limits.start)
    outer = slice(start, min(end + margin, limits.stop))
    return outer, slice(first, end), slice(first - start, end - start)


class TileWriter:
    """Writes the answers of tiles, slice by slice, into the volumes that the tiles are reading.

    What lies within `halo` of another tile is held back until `finish`.
    """

    def __init__(self, volumes: Sequence[Floats], pieces: list[Tile], halo: Shape) -> None:
        self._volumes = volumes
        self._planes = [_rims(tile, halo) for tile in pieces]
        ends = np.cumsum([0, *(np.count_nonzero(rim) for rims in self._planes for _, rim in rims)])
        # One array, since many small ones would keep the heap between them from being returned.
        parts = iter(np.split(np.empty((len(volumes), ends[-1]), np.float32), ends[1:], axis=1))
        self._held = [[next(parts) for _ in rims] for rims in self._planes]

    def write(self, tile: int, number: int, images: Sequence[Floats]) -> None:
        """Take slice `number` of a tile's inner block: an image for each volume."""
        at, rim = self._planes[tile][number]
        held = self._held[tile][number]
        for volume, image, late in zip(self._volumes, images, held, strict=True):
            np.copyto(volume[at], image, where=~rim)
            late[:] = image[rim]

    def finish(self) -> None:
        """Write what was held back."""
        flat = itertools.chain.from_iterable
        for (at, rim), held in zip(flat(self._planes), flat(self._held), strict=True):
            for volume, late in zip(self._volumes, held, strict=True):
                volume[at][rim] = late


def _rims(tile: Tile, halo: Shape) -> list[tuple[tuple[int, slice, slice], np.ndarray]]:
    """Return the place of each slice of a tile, and those of its pixels that others may read."""
    z, y, x = tile.inner
    rim = np.ones((y.stop - y.start, x.stop - x.start), bool)
    depths, rows, columns = (
        slice(reach * (o.start < i.start), max(i.stop - i.start - reach * (o.stop > i.stop), 0))
        for i, o, reach in zip(tile.inner, tile.outer, halo, strict=True)
    )
    core = range(z.start, z.stop)[depths]
    ring = rim.copy()
    ring[rows, columns] = False
    return [((n, y, x), ring if n in core else rim) for n in range(z.start, z.stop)]
