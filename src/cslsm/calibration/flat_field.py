"""Masks that a camera captured, with its noise and under a lamp that is not even."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import ndimage

from cslsm._arrays import sample
from cslsm._types import Floats
from cslsm.acquisition.masks import normalise_masks

_BLOCKS, _DEGREES = 24, (1, 2, 4, 6)
_UNEVEN = 0.08  # the least fall from the brightest part to the dimmest that counts


class Cleaned(NamedTuple):
    masks: Floats
    """With open at 1."""
    unevenness: float = 0
    """How far the lamp's profile fell below its peak, if it was taken out."""
    noise: float = 0
    """That of an open pixel, as a share of its level, if it was noticed."""


def clean_masks(given: Floats) -> Cleaned:
    """Return masks without the lamp's profile, scaled by their open level, and exact if binary."""
    masks = normalise_masks(given)
    if len(np.unique(sample(masks, 20_000))) <= 2 or min(masks.shape[1:]) < 16:
        return Cleaned(masks)
    profile, unevenness = _lamp(masks), 0.0
    if profile is not None:
        masks, unevenness = normalise_masks(masks / profile), 1 - float(profile.min())
    if levels := _two_levels(sample(masks, 100_000)):
        closed, opened, noise = levels
        exact = np.where(masks > (closed + opened) / 2, 1, closed / opened)
        if not _follows_neighbours(masks, exact):
            return Cleaned(exact.astype(np.float32), unevenness, noise / opened)
    level, noise = _plateau(masks)
    if level > 0.96:
        return Cleaned(masks, unevenness)
    return Cleaned(np.minimum(masks / np.float32(level), 1), unevenness, noise / level)


def _lamp(masks: Floats) -> Floats | None:
    """Return the smooth profile, with a peak of 1, that both the mean and the top of masks follow.

    The mean alone also falls where masks end, and the top alone ripples in resampled ones.
    """
    frame = masks.shape[1:]
    sides = [max(size // _BLOCKS, 8) for size in frame]
    counts = [size // side for size, side in zip(frame, sides, strict=True)]
    inner = masks[:, : counts[0] * sides[0], : counts[1] * sides[1]]
    blocks = inner.reshape(-1, counts[0], sides[0], counts[1], sides[1]).transpose(1, 3, 0, 2, 4)
    blocks = blocks.reshape(counts[0] * counts[1], -1)
    mean, top = np.log(np.array([blocks.mean(axis=1), np.quantile(blocks, 0.97, axis=1)]) + 1e-3)
    # A block that the masks cover only in part has too little mean for its top.
    share = mean - top
    whole = np.abs(share - np.median(share)) <= 4 * np.median(np.abs(share - np.median(share)))
    fitted = [_surface(values, whole, frame, sides) for values in (mean, top)]
    if any(np.ptp(surface) < _UNEVEN for surface in fitted):
        return None
    if np.corrcoef(np.reshape(fitted, (2, -1)))[0, 1] < 0.7:
        return None
    # Where they agree the top is the more precise, since it owes nothing to how many are open.
    return np.asarray(np.maximum(np.exp(fitted[1] - fitted[1].max()), 0.02), np.float32)


def _surface(
    values: np.ndarray, used: np.ndarray, frame: tuple[int, ...], sides: list[int]
) -> np.ndarray:
    """Fit a polynomial to the values of blocks, of the degree that Schwarz's criterion favours."""
    axes = [np.linspace(-1, 1, size) for size in frame]
    middles = [
        a[: len(a) // n * n].reshape(-1, n).mean(1) for a, n in zip(axes, sides, strict=True)
    ]
    count, values = int(used.sum()), values[used]
    best, surface = count * np.log(values.var() + 1e-6), np.zeros(frame)
    for degree in _DEGREES:
        terms = np.add.outer(range(degree + 1), range(degree + 1)) <= degree
        if 3 * terms.sum() > count or degree >= min(map(len, middles)):
            break
        design = np.kron(*(legvander(m, degree) for m in middles))[used][:, terms.ravel()]
        weights = np.zeros(terms.shape)
        weights[terms] = np.linalg.lstsq(design, values)[0]
        misfit = np.mean((design @ weights[terms] - values) ** 2)
        if (score := count * np.log(misfit + 1e-6) + terms.sum() * np.log(count)) < best:
            best, surface = (
                score,
                legvander(axes[0], degree) @ weights @ legvander(axes[1], degree).T,
            )
    return surface


def _two_levels(values: Floats) -> tuple[float, float, float] | None:
    """Return the closed level, the open one and its noise, if nothing lies between the two."""
    opened = values[values > np.mean(np.quantile(values, [0.02, 0.98]))]
    closed = values[values <= opened.min()] if len(opened) else opened
    if min(len(opened), len(closed)) < 0.02 * len(values):
        return None
    low, high, noise = float(np.median(closed)), float(np.median(opened)), float(opened.std())
    between = np.mean(np.abs(values - (low + high) / 2) < 0.1 * (high - low))
    if between > 0.004 or noise > 0.16 * (high - low):
        return None
    # Noise scatters both ways and at random. The edges of blurred masks fall only inwards.
    below, above = np.abs(np.quantile(opened, [0.02, 0.98]) - high)
    if not above > 0.6 * below:
        return None
    return low * (low > 0.3 * closed.std()), high, noise


def _follows_neighbours(masks: Floats, exact: np.ndarray) -> bool:
    """Whether open pixels are dimmer beside closed ones, which is blur and not noise."""
    few = slice(max(1, 400_000 // masks[0].size))
    around, is_open = ndimage.uniform_filter(exact[few], 3, axes=(1, 2)), exact[few] == 1
    own, near = (x[is_open] - x[is_open].mean() for x in (masks[few], around))
    return bool(own @ near > 0.5 * np.linalg.norm(own) * np.linalg.norm(near))


def _plateau(masks: Floats) -> tuple[float, float]:
    """Return the open level of grey masks, and its noise.

    Pixels are picked by how open their neighbours are, so that their own noise has no say.
    """
    part = masks[: max(1, 400_000 // masks[0].size)]
    around = 9 * ndimage.uniform_filter(part, 3, axes=(1, 2)) - part
    picked = around >= np.quantile(sample(around), 0.99)
    own, near = part[picked], around[picked]
    upper = own > 0.8 * np.quantile(own, 0.9)
    if upper.sum() < 20:
        return 1, 0
    design = np.stack([near[upper], np.ones(upper.sum())], axis=1)
    noise = float(np.std(own[upper] - design @ np.linalg.lstsq(design, own[upper])[0]))
    # Masks that are blurred all over have no plateau, and their peak is no outlier.
    overshoot = np.mean(sample(masks) > np.median(own[upper]))
    return (max(float(np.median(own[upper])), 1 - 5 * noise) if overshoot > 0.03 else 1), noise
