"""Training data: synthetic specimens for pretraining, and a user's stacks for fine-tuning."""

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
from cslsm.acquisition.spacing import Spacing, with_spacing
from cslsm.analysis.assessment.blobs import detect_objects
from cslsm.io.stacks import read_stack
from cslsm.solver.settings import Settings
from cslsm.specimens.variety import filmed_scene, random_specimen, restored_specimen

# Pretraining.
_SHAPE = (36, 64, 64)
# The seed and generator of each family, and the divisor of its count.
_FAMILIES = (0, random_specimen, 1), (3, restored_specimen, 2), (4, filmed_scene, 6)

# Fine-tuning.
_PATCH_SIDE = 32  # pixels
_VALIDATION_SIDE = 64  # pixels
_BLOCK = (64, 192, 192)  # stacks are read in blocks of about this shape
_MAX_VOXELS = 24_000_000  # of all the stacks together; hours of training would not use more
_VALIDATION_FRACTION = 0.2
_TESTS = 4  # the number of validation patches
_OVERLAY_PROBABILITY = 0.2  # that a training patch is the sum of two
_CANDIDATES = 48  # random patches, from which one is drawn by its variance
_MIN_CORRELATION = 0.25  # of neighbouring pixels; below it, a stack is mostly noise


@dataclass(frozen=True)
class SyntheticDataset:
    """Three families of synthetic specimens, each (count, Z, Y, X)."""

    raw: np.ndarray
    restored: np.ndarray
    filmed: np.ndarray

    @classmethod
    def cached(cls, folder: Path, count: int) -> Self:
        """Load `count` raw specimens and fewer of the others, generating any not in `folder`."""
        families = []
        for seed, make, divisor in _FAMILIES:
            size = -(-count // divisor)
            path = folder / f"{make.__name__}s-{size}.npy"
            if not path.exists():
                made = [make(_SHAPE, np.random.default_rng([seed, n])) for n in range(size)]
                np.save(path.with_suffix(".part.npy"), np.array(made, np.float16))
                path.with_suffix(".part.npy").replace(path)
            families.append(np.load(path, mmap_mode="r"))
        return cls(*families)


def random_crop(family: np.ndarray, depth: int, size: int, rng: Generator) -> Floats:
    """Return a non-empty patch of a random specimen, with random flips and gamma."""
    while True:
        specimen = family[rng.integers(len(family))]
        stride = 2 if 2 * depth <= len(specimen) and rng.random() < 0.15 else 1
        z, y, x = rng.integers(np.subtract(_SHAPE, (depth * stride, size, size)) + 1)
        patch = specimen[z : z + depth * stride : stride, y : y + size, x : x + size]
        if patch.max() > 0.1:
            return np.ascontiguousarray(random_flip(patch, rng) ** rng.uniform(0.8, 1.4))


def random_flip(patch: np.ndarray, rng: Generator) -> Floats:
    """Flip a patch along random axes, and transpose y and x with probability ½."""
    patch = np.flip(patch.astype(np.float32), tuple(np.flatnonzero(rng.random(3) < 0.5)))
    return patch.transpose(0, 2, 1) if rng.random() < 0.5 else patch


@dataclass(frozen=True)
class Dataset:
    """A user's stacks, each scaled to [0, 1], as disjoint training and validation sets."""

    training: list[Floats]
    validation: list[Floats]
    voxel_size: VoxelSize | None

    @classmethod
    def of(cls, stacks: Any, ratio: int, rng: Generator, checkpoint: Checkpoint) -> Self:
        """Read a bounded sample of `stacks`: one or several arrays, layers or files."""
        opened = list(map(_open, stacks if isinstance(stacks, list | tuple) else [stacks]))
        if not opened:
            raise InputError("There is no stack to train on. Give at least one.")
        blocks = list[Floats]()
        held_out = list[Floats]()
        for number, stack in enumerate(opened, 1):
            name = f"stack {number}" if len(opened) > 1 else "stack"
            parts = _split(stack.shape, ratio, name)
            total = sum(math.prod(map(len, part)) for part in parts) * len(opened)
            for_validation, *rest = (
                _read_blocks(
                    stack,
                    part,
                    _MAX_VOXELS * math.prod(map(len, part)) / total,
                    name,
                    rng,
                    checkpoint,
                )
                for part in parts
            )
            for_training = list(itertools.chain(*rest))
            _normalise([*for_training, *for_validation], name)
            blocks = blocks + for_training
            held_out = held_out + for_validation
        depth = ratio * max(1, 30 // ratio)
        validation = [
            _sample_patch(held_out, depth, ratio, _VALIDATION_SIDE, rng) for _ in range(_TESTS)
        ]
        return cls(blocks, validation, with_spacing(Settings(), Spacing.of(opened[0])).voxel_size)

    def patches(self, count: int, ratio: int, slices: int, rng: Generator) -> list[Floats]:
        """Return augmented training patches, a whole number of shots and about `slices` deep.

        Some are the sum of two, since other parts of a specimen may be more crowded.
        """
        depth = ratio * min(
            max(1, round(slices / ratio)), *(len(b) // ratio for b in self.training)
        )

        def patch() -> Floats:
            return random_flip(_sample_patch(self.training, depth, ratio, _PATCH_SIDE, rng), rng)

        return [
            patch() + patch() if rng.random() < _OVERLAY_PROBABILITY else patch()
            for _ in range(count)
        ]

    @property
    def typical_peak(self) -> float:
        """The peak of a typical object."""
        return float(
            np.median([o.peak for patch in self.validation for o in detect_objects(patch)] or [0.3])
        )


def _open(stack: Any) -> Any:
    if isinstance(stack, str | os.PathLike):
        return read_stack(stack)
    if hasattr(stack, "multiscale"):  # a napari layer
        stack = stack.data[0] if stack.multiscale else stack.data
    return as_array(stack, "stack")


def _split(shape: tuple[int, ...], ratio: int, name: str) -> list[tuple[range, ...]]:
    """Split a stack in y or x, and return the validation strip and then the training strips.

    The validation strip is away from the edge if possible, since the edge is often empty.
    """
    if len(shape) not in (3, 4):
        raise InputError(f"The {name} must be (Z, Y, X) or (T, Z, Y, X), not {by(shape)}.")
    depth, *frame = shape[-3:]
    if depth < ratio or min(frame) < _PATCH_SIDE or max(frame) < 2 * _PATCH_SIDE:
        raise InputError(
            f"The {name} is too small to train on: it is {by(shape[-3:])}, and needs at least "
            f"{ratio} slices, one for each mask, of {_PATCH_SIDE}×{2 * _PATCH_SIDE} pixels."
        )
    length = max(frame)
    width = max(_PATCH_SIDE, round(_VALIDATION_FRACTION * length))
    start = length // 4 if length >= 4 * _PATCH_SIDE else 0
    strips = range(start, start + width), range(start), range(start + width, length)
    if frame[0] > frame[1]:
        return [(range(depth), strip, range(frame[1])) for strip in strips if strip]
    return [(range(depth), range(frame[0]), strip) for strip in strips if strip]


def _read_blocks(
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


def _normalise(blocks: list[Floats], name: str) -> None:
    """Scale the blocks together to [0, 1] in place, and refuse constant or very noisy data."""
    low = min(block.min() for block in blocks)
    high = max(block.max() for block in blocks)
    if low == high:
        raise InputError(f"The {name} is {low:g} everywhere, so there is nothing to train on.")
    for block in blocks:
        block -= low
        block /= high - low
    variance = np.mean([block[::4].var() for block in blocks])
    mean_square_step = np.mean([np.mean(np.diff(block[::4]) ** 2) for block in blocks])
    if (correlation := 1 - mean_square_step / (2 * variance + 1e-30)) < _MIN_CORRELATION:
        raise InputError(
            f"The {name} is too noisy to train on: {min(1 - correlation, 1):.0%} of its variance "
            "is pixel noise. Acquire it again with more light, or average several."
        )


def _sample_patch(
    blocks: list[Floats], depth: int, ratio: int, side: int, rng: Generator
) -> Floats:
    """Draw a patch with probability proportional to its variance: many stacks are sparse."""
    sizes = np.array([block.size for block in blocks])

    def uniform_patch() -> Floats:
        block = blocks[rng.choice(len(blocks), p=sizes / sizes.sum())]
        size = np.minimum((depth, side, side), (len(block) // ratio * ratio, *block.shape[1:]))
        corner = rng.integers(block.shape - size + 1)
        return block[*itertools.starmap(slice, zip(corner, corner + size, strict=True))]

    patches = [uniform_patch() for _ in range(_CANDIDATES)]
    weights = np.array([patch[:, ::2].var() for patch in patches], float) + 1e-30
    return patches[rng.choice(len(patches), p=weights / weights.sum())]
