"""Making masks, and checking them against shots."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cslsm._arrays import as_stack, sample
from cslsm._errors import InputError, by
from cslsm._resources import require_memory
from cslsm._types import Floats


def random_masks(
    ratio: int, shape: tuple[int, int], *, seed: int = 0, open_fraction: float = 0.5, cell: int = 1
) -> NDArray[np.bool_]:
    """Return random binary masks.

    Parameters
    ----------
    ratio
        R, the number of masks, which is the number of slices in each shot.
    shape
        (Y, X), in pixels.
    seed
        The same seed gives the same masks.
    open_fraction
        The probability that a cell is open.
    cell
        The side of the square cells, in pixels.

    Returns
    -------
    numpy.ndarray
        Booleans, (R, Y, X).

    Examples
    --------
    >>> from cslsm import random_masks
    >>> random_masks(5, (64, 64), seed=0).shape
    (5, 64, 64)
    """
    if ratio < 1 or cell < 1 or seed < 0 or len(shape) != 2 or min(shape) < 1:
        raise InputError(
            "Masks need a ratio and a cell size of at least 1, a seed of at least 0 and a frame "
            f"(Y, X), but got ratio {ratio}, cell {cell}, seed {seed} and frame {by(shape)}."
        )
    if not 0 < open_fraction <= 1:
        raise InputError(f"The open fraction must be above 0 and at most 1, not {open_fraction}.")
    rows, columns = shape
    require_memory(10 * ratio * rows * columns, f"Making {ratio} masks of {by(shape)}")
    cells = np.random.default_rng(seed).random((ratio, -(-rows // cell), -(-columns // cell)))
    return (cells < open_fraction)[:, np.arange(rows)[:, None] // cell, np.arange(columns) // cell]


def normalise_masks(masks: Any) -> Floats:
    """Return the masks with a peak of 1. Grey levels are kept; noise below zero is not."""
    stack = as_stack(masks, "masks")
    low = stack.min()
    peak = open_level(stack)
    if peak <= 0:
        raise InputError("The masks are all closed: no value is above 0. Check the mask file.")
    if low < -0.25 * peak:
        raise InputError(f"The masks run from {low:g} to {peak:g}, but closed must be 0.")
    return np.asarray(np.clip(stack, 0, peak) / peak, np.float32, order="C")


def open_level(masks: Floats) -> float:
    """Return the peak of the masks, leaving out the hot pixels of a camera that captured them."""
    peak = masks.max()
    limit = 1.5 * np.quantile(sample(masks, 20_000), 0.998)
    return float(masks[masks <= limit].max() if 0 < limit < peak else peak)


def in_order(masks: Floats, order: tuple[int, ...] | None) -> Floats:
    """Return the masks in the order of `Settings.mask_order`."""
    if order is not None and len(order) != len(masks):
        raise InputError(f"mask_order names {len(order)} masks, but there are {len(masks)}.")
    return masks if order is None else masks[list(order)]


def captured(masks: np.ndarray, noise: float, unevenness: float, seed: int) -> NDArray[np.uint16]:
    """Return masks as a camera would capture them: at 3,000 counts, under uneven illumination.

    `noise` is a share of the open level, and the light falls by `unevenness` to the far corner.
    """
    if not (0 <= noise <= 1 and 0 <= unevenness < 1):
        raise InputError(
            f"The masks' noise and uneven light must be from 0 to 1, not {noise} and {unevenness}."
        )
    y, x = np.meshgrid(*(np.linspace(-0.4, 0.6, n) for n in masks.shape[1:]), indexing="ij")
    lit = masks * (1 - unevenness) ** ((y**2 + x**2) / 0.72)
    lit += noise * np.sqrt(lit + 0.05) * np.random.default_rng([seed, 2]).standard_normal(lit.shape)
    return np.asarray(np.rint(3000 * np.maximum(lit, 0)), np.uint16)


def reject_swapped(shots: np.ndarray, masks: np.ndarray) -> None:
    """Refuse shots and masks that were given the wrong way round."""
    if _is_binary(shots) and len(np.unique(sample(masks, 20_000))) > 2:
        raise InputError(
            "The shots and masks look swapped: the shots hold only two values, as masks do, and "
            "the masks hold many. Give the shots first."
        )


def _is_binary(stack: np.ndarray) -> bool:
    levels, counts = np.unique(sample(stack, 20_000), return_counts=True)
    return len(levels) == 2 and bool(counts.min() > 0.05 * counts.sum())


def mask_statistics(masks: Floats) -> Floats:
    """Describe masks by five numbers, which are about 0 for eight fine, random, binary ones.

    They are the ratio, the open share, the contrast, and how alike neighbours are within a mask
    and from one mask to the next.
    """
    some = masks[:, :256, :256]
    mean = some.mean(dtype=float)
    pattern = some - some.mean()
    variance = pattern.var(dtype=float) + 1e-6

    def alike(axis: int) -> float:
        lines = np.moveaxis(pattern, axis, 0)
        return float(np.mean(lines[1:] * lines[:-1]) / variance) if len(lines) > 1 else 0

    statistics = np.log(len(masks) / 8), 3 * mean - 1.5, 4 * np.sqrt(variance) - 2
    return np.array([*statistics, 0.75 * (alike(1) + alike(2)), 1.5 * alike(0)], np.float32)
