"""Training data: generated specimens for pretraining, and a user's stacks for fine-tuning."""

import itertools
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from cslsm._arrays import as_array, as_stack
from cslsm._errors import InputError, by
from cslsm._types import Checkpoint, Floats, VoxelSize
from cslsm.analysis.assessment.blobs import objects_in
from cslsm.io.stacks import read_stack
from cslsm.solver.settings import Settings, with_spacing
from cslsm.specimens.variety import filmed_scene, random_specimen, restored_specimen

_SHAPE = (36, 64, 64)
_FAMILIES = (0, random_specimen, 1), (3, restored_specimen, 2), (4, filmed_scene, 6)


@dataclass(frozen=True)
class Pool:
    """Three families of specimens, each (count, Z, Y, X)."""

    raw: np.ndarray
    restored: np.ndarray
    filmed: np.ndarray

    @classmethod
    def kept_in(cls, folder: Path, count: int) -> Self:
        """Generate `count` raw specimens and fewer of the other kinds, unless that was done."""
        families = []
        for seed, make, share in _FAMILIES:
            size = -(-count // share)
            path = folder / f"{make.__name__}s-{size}.npy"
            if not path.exists():
                made = [make(_SHAPE, np.random.default_rng([seed, n])) for n in range(size)]
                np.save(path.with_suffix(".part.npy"), np.array(made, np.float16))
                path.with_suffix(".part.npy").replace(path)
            families.append(np.load(path, mmap_mode="r"))
        return cls(*families)


def crop(family: np.ndarray, depth: int, size: int, rng: Generator) -> Floats:
    """Cut a piece from a random specimen, turned at random, with something in it."""
    while True:
        specimen = family[rng.integers(len(family))]
        stride = 2 if 2 * depth <= len(specimen) and rng.random() < 0.15 else 1
        z, y, x = rng.integers(np.subtract(_SHAPE, (depth * stride, size, size)) + 1)
        piece = specimen[z : z + depth * stride : stride, y : y + size, x : x + size]
        if piece.max() > 0.1:
            return np.ascontiguousarray(turned(piece, rng) ** rng.uniform(0.8, 1.4))


def turned(piece: np.ndarray, rng: Generator) -> Floats:
    """Flip a piece along any of its axes, and perhaps exchange y and x."""
    piece = np.flip(piece.astype(np.float32), tuple(np.flatnonzero(rng.random(3) < 0.5)))
    return piece.transpose(0, 2, 1) if rng.random() < 0.5 else piece


SIDE = 32
"""Of a training crop, in pixels."""
_BLOCK = (64, 192, 192)
_MOST_VOXELS = 24_000_000  # of all the stacks together; more would not be met in hours
_HELD_BACK, _TESTS, _TEST_SIDE = 0.2, 4, 64
_CROWDED, _CANDIDATES = 0.2, 48
_LEAST_LIKENESS = 0.25  # the correlation of neighbouring pixels, below which all is noise


@dataclass(frozen=True)
class Dataset:
    """Each stack is scaled to run from 0 to 1. No voxel is both taught and tested on."""

    blocks: list[Floats]
    tests: list[Floats]
    voxel_size: VoxelSize | None

    @classmethod
    def of(cls, stacks: Any, ratio: int, rng: Generator, checkpoint: Checkpoint) -> Self:
        """Read a bounded sample of `stacks`: one or several arrays, layers or files."""
        opened = list(map(_opened, stacks if isinstance(stacks, list | tuple) else [stacks]))
        if not opened:
            raise InputError("There is no stack to learn from. Give at least one.")
        blocks, held = list[Floats](), list[Floats]()
        for number, stack in enumerate(opened, 1):
            name = f"stack {number}" if len(opened) > 1 else "stack"
            parts = _split(stack.shape, ratio, name)
            total = sum(math.prod(map(len, part)) for part in parts) * len(opened)
            back, *rest = (
                _sample(
                    stack,
                    part,
                    _MOST_VOXELS * math.prod(map(len, part)) / total,
                    name,
                    rng,
                    checkpoint,
                )
                for part in parts
            )
            taught = list(itertools.chain(*rest))
            _scale([*taught, *back], name)
            blocks, held = blocks + taught, held + back
        depth = ratio * max(1, 30 // ratio)
        tests = [_busy_piece(held, depth, ratio, _TEST_SIDE, rng) for _ in range(_TESTS)]
        return cls(blocks, tests, with_spacing(Settings(), opened[0], 1).voxel_size)

    def crops(self, count: int, ratio: int, slices: int, rng: Generator) -> list[Floats]:
        """Return pieces of whole shots and about `slices`, turned at random, and mostly busy.

        Some are the sum of two, since other parts of a specimen may be more crowded.
        """
        depth = ratio * min(max(1, round(slices / ratio)), *(len(b) // ratio for b in self.blocks))

        def piece() -> Floats:
            return turned(_busy_piece(self.blocks, depth, ratio, SIDE, rng), rng)

        return [piece() + piece() if rng.random() < _CROWDED else piece() for _ in range(count)]

    @property
    def typical(self) -> float:
        """The peak of a typical object."""
        return float(np.median([o.peak for test in self.tests for o in objects_in(test)] or [0.3]))


def _opened(stack: Any) -> Any:
    if isinstance(stack, str | os.PathLike):
        return read_stack(stack)
    if hasattr(stack, "multiscale"):  # a napari layer
        stack = stack.data[0] if stack.multiscale else stack.data
    return as_array(stack, "stack")


def _split(shape: tuple[int, ...], ratio: int, name: str) -> list[tuple[range, ...]]:
    """Return the strip to hold back, and then those to learn from, side by side in y or x.

    It lies off the edge if there is room, since the edge of a stack is often empty.
    """
    if len(shape) not in (3, 4):
        raise InputError(f"The {name} must be (Z, Y, X) or (T, Z, Y, X), not {by(shape)}.")
    depth, *frame = shape[-3:]
    if depth < ratio or min(frame) < SIDE or max(frame) < 2 * SIDE:
        raise InputError(
            f"The {name} is too small to learn from: it is {by(shape[-3:])}, and needs at least "
            f"{ratio} slices, one for each mask, of {SIDE}×{2 * SIDE} pixels."
        )
    length = max(frame)
    width = max(SIDE, round(_HELD_BACK * length))
    start = length // 4 if length >= 4 * SIDE else 0
    strips = range(start, start + width), range(start), range(start + width, length)
    if frame[0] > frame[1]:
        return [(range(depth), strip, range(frame[1])) for strip in strips if strip]
    return [(range(depth), range(frame[0]), strip) for strip in strips if strip]


def _sample(
    stack: Any,
    part: tuple[range, ...],
    voxels: float,
    name: str,
    rng: Generator,
    checkpoint: Checkpoint,
) -> list[Floats]:
    """Read blocks of `part`, chosen at random if they come to more than `voxels`."""
    counts = [max(len(span) // size, 1) for span, size in zip(part, _BLOCK, strict=True)]
    sizes = [len(span) // count for span, count in zip(part, counts, strict=True)]
    times = stack.shape[:-3]
    total = math.prod([*times, *counts])
    chosen = rng.choice(total, min(total, max(int(voxels / math.prod(sizes)), 1)), replace=False)
    blocks = []
    for number in np.sort(chosen):
        checkpoint()
        index = list(map(int, np.unravel_index(number, [*times, *counts])))
        axes = zip(part, index[-3:], sizes, strict=True)
        box = (slice(span[n * size], span[n * size] + size) for span, n, size in axes)
        blocks.append(as_stack(stack[*index[:-3], *box], name).copy())
    return blocks


def _scale(blocks: list[Floats], name: str) -> None:
    low, high = min(block.min() for block in blocks), max(block.max() for block in blocks)
    if low == high:
        raise InputError(f"The {name} is {low:g} everywhere, so there is nothing to learn from.")
    for block in blocks:
        block -= low
        block /= high - low
    variance = np.mean([block[::4].var() for block in blocks])
    jumps = np.mean([np.mean(np.diff(block[::4]) ** 2) for block in blocks])
    if (likeness := 1 - jumps / (2 * variance + 1e-30)) < _LEAST_LIKENESS:
        raise InputError(
            f"The {name} is too noisy to learn from: {min(1 - likeness, 1):.0%} of its variation "
            "is noise from pixel to pixel. Take it again with more light, or average several."
        )


def _busy_piece(blocks: list[Floats], depth: int, ratio: int, side: int, rng: Generator) -> Floats:
    """Draw a piece, with a chance in proportion to its variance. Many stacks are mostly empty."""
    sizes = np.array([block.size for block in blocks])

    def any_piece() -> Floats:
        block = blocks[rng.choice(len(blocks), p=sizes / sizes.sum())]
        size = np.minimum((depth, side, side), (len(block) // ratio * ratio, *block.shape[1:]))
        corner = rng.integers(block.shape - size + 1)
        return block[*itertools.starmap(slice, zip(corner, corner + size, strict=True))]

    pieces = [any_piece() for _ in range(_CANDIDATES)]
    chances = np.array([piece[:, ::2].var() for piece in pieces], float) + 1e-30
    return pieces[rng.choice(len(pieces), p=chances / chances.sum())]
