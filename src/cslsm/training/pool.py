"""The generated specimens that the bundled weights learn from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from numpy.random import Generator

from cslsm._types import Floats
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
