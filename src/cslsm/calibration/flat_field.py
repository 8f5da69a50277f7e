"""Flat-field correction and denoising of masks that a camera captured."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import ndimage

from cslsm._arrays import sample
from cslsm._types import Floats
from cslsm.acquisition.masks import normalise_masks

_SAMPLE = 400_000  # pixels of the masks that the neighbour statistics use, to bound the time

# The illumination profile (empirical).
_MIN_SIDE = 16  # pixels: two blocks
_BLOCKS = 24  # along a side
_MIN_BLOCK = 8  # pixels
_DEGREES = 1, 2, 4, 6  # of the polynomials tried
_OPEN_QUANTILE = 0.97  # of a block, taken for its open level
_OUTLIER = 4  # median absolute deviations
_UNEVEN = 0.08  # the least fall, in log intensity, from the brightest part to the dimmest
_MIN_AGREEMENT = 0.7  # the correlation of the profiles of the mean and of the open level
_DIMMEST = 0.02  # the floor of the profile

# Binary masks under noise (empirical). Widths are shares of the step from closed to open.
_TAIL = 0.02  # the quantile that stands for an extreme, and the least share of either level
_GAP_WIDTH = 0.1  # of the band midway between closed and open
_MAX_IN_GAP = 0.004  # the share of the pixels in that band
_MAX_NOISE = 0.16  # which puts the threshold three standard deviations from either level
_MIN_SYMMETRY = 0.6  # the upper tail of the open level against the lower
_MIN_LEAK = 0.3  # standard deviations of the closed level, below which it is taken for 0
_BLUR_CORRELATION = 0.5  # between open pixels and the openness of their neighbours

# The open level of grey masks (empirical).
_NEAR_PEAK = 0.96  # an open level above this needs no rescaling
_SURROUNDED = 0.99  # the quantile of the neighbours' sum above which a pixel is inside a cell
_PLATEAU_SHARE = 0.8  # of the 90th percentile of the pixels inside cells, above which one is open
_MIN_PLATEAU = 20  # open pixels
_MIN_OVERSHOOT = 0.03  # the share of the pixels above the open level
_MAX_DEVIATIONS = 5  # by which those may exceed it


class Cleaned(NamedTuple):
    masks: Floats
    """The masks, scaled so that an open pixel is 1."""
    unevenness: float = 0
    """How far the illumination profile fell below its peak, if it was taken out."""
    noise: float = 0
    """The noise of an open pixel, as a share of its level, if it was noticed."""


def clean_masks(given: Floats) -> Cleaned:
    """Return masks flat-fielded, scaled by their open level, and exact if binary."""
    masks = normalise_masks(given)
    if len(np.unique(sample(masks, 20_000))) <= 2 or min(masks.shape[1:]) < _MIN_SIDE:
        return Cleaned(masks)
    profile = _illumination(masks)
    unevenness = 0.0
    if profile is not None:
        masks = normalise_masks(masks / profile)
        unevenness = 1 - float(profile.min())
    if levels := _two_levels(sample(masks, 100_000)):
        closed, opened, noise = levels
        exact = np.where(masks > (closed + opened) / 2, 1, closed / opened)
        if not _follows_neighbours(masks, exact):
            return Cleaned(exact.astype(np.float32), unevenness, noise / opened)
    level, noise = _plateau(masks)
    if level > _NEAR_PEAK:
        return Cleaned(masks, unevenness)
    return Cleaned(np.minimum(masks / np.float32(level), 1), unevenness, noise / level)


def _illumination(masks: Floats) -> Floats | None:
    """Return the smooth profile, with a peak of 1, that both the mean and the top of masks follow.

    The mean alone also falls where masks end, and the top alone ripples in resampled ones.
    """
    frame = masks.shape[1:]
    sides = [max(size // _BLOCKS, _MIN_BLOCK) for size in frame]
    counts = [size // side for size, side in zip(frame, sides, strict=True)]
    inner = masks[:, : counts[0] * sides[0], : counts[1] * sides[1]]
    blocks = inner.reshape(-1, counts[0], sides[0], counts[1], sides[1]).transpose(1, 3, 0, 2, 4)
    blocks = blocks.reshape(counts[0] * counts[1], -1)
    mean, top = np.log(
        np.array([blocks.mean(axis=1), np.quantile(blocks, _OPEN_QUANTILE, axis=1)]) + 1e-3
    )
    # A block that the masks cover only in part has too little mean for its top.
    share = mean - top
    deviation = np.abs(share - np.median(share))
    whole = deviation <= _OUTLIER * np.median(deviation)
    fitted = [_surface(values, whole, frame, sides) for values in (mean, top)]
    if any(np.ptp(surface) < _UNEVEN for surface in fitted):
        return None
    if np.corrcoef(np.reshape(fitted, (2, -1)))[0, 1] < _MIN_AGREEMENT:
        return None
    # Where they agree the top is the more precise, since it owes nothing to how many are open.
    return np.asarray(np.maximum(np.exp(fitted[1] - fitted[1].max()), _DIMMEST), np.float32)


def _surface(
    values: np.ndarray, used: np.ndarray, frame: tuple[int, ...], sides: list[int]
) -> np.ndarray:
    """Fit a polynomial to the values of blocks, with its degree chosen by the BIC."""
    axes = [np.linspace(-1, 1, size) for size in frame]
    middles = [
        a[: len(a) // n * n].reshape(-1, n).mean(1) for a, n in zip(axes, sides, strict=True)
    ]
    count = int(used.sum())
    values = values[used]
    best = count * np.log(values.var() + 1e-6)
    surface = np.zeros(frame)
    for degree in _DEGREES:
        terms = np.add.outer(range(degree + 1), range(degree + 1)) <= degree
        if 3 * terms.sum() > count or degree >= min(map(len, middles)):
            break
        polynomials = np.kron(*(legvander(middle, degree) for middle in middles))
        design = polynomials[used][:, terms.ravel()]
        weights = np.zeros(terms.shape)
        weights[terms] = np.linalg.lstsq(design, values)[0]
        misfit = np.mean((design @ weights[terms] - values) ** 2)
        if (score := count * np.log(misfit + 1e-6) + terms.sum() * np.log(count)) < best:
            best = score
            surface = legvander(axes[0], degree) @ weights @ legvander(axes[1], degree).T
    return surface


def _two_levels(values: Floats) -> tuple[float, float, float] | None:
    """Return the closed level, the open one and its noise, if nothing lies between the two."""
    opened = values[values > np.mean(np.quantile(values, [_TAIL, 1 - _TAIL]))]
    closed = values[values <= opened.min()] if len(opened) else opened
    if min(len(opened), len(closed)) < _TAIL * len(values):
        return None
    low = float(np.median(closed))
    high = float(np.median(opened))
    noise = float(opened.std())
    between = np.mean(np.abs(values - (low + high) / 2) < _GAP_WIDTH * (high - low))
    if between > _MAX_IN_GAP or noise > _MAX_NOISE * (high - low):
        return None
    # Noise scatters both ways and at random. The edges of blurred masks fall only inwards.
    below, above = np.abs(np.quantile(opened, [_TAIL, 1 - _TAIL]) - high)
    if not above > _MIN_SYMMETRY * below:
        return None
    return low if low > _MIN_LEAK * closed.std() else 0, high, noise


def _follows_neighbours(masks: Floats, exact: np.ndarray) -> bool:
    """Whether open pixels are dimmer beside closed ones, which is blur and not noise."""
    few = slice(max(1, _SAMPLE // masks[0].size))
    around = ndimage.uniform_filter(exact[few], 3, axes=(1, 2))
    is_open = exact[few] == 1
    own = masks[few][is_open]
    own = own - own.mean()
    near = around[is_open] - around[is_open].mean()
    return bool(own @ near > _BLUR_CORRELATION * np.linalg.norm(own) * np.linalg.norm(near))


def _plateau(masks: Floats) -> tuple[float, float]:
    """Return the open level of grey masks, and its noise.

    Pixels are picked by how open their neighbours are, so that their own noise has no say.
    """
    part = masks[: max(1, _SAMPLE // masks[0].size)]
    around = 9 * ndimage.uniform_filter(part, 3, axes=(1, 2)) - part
    picked = around >= np.quantile(sample(around), _SURROUNDED)
    own = part[picked]
    near = around[picked]
    upper = own > _PLATEAU_SHARE * np.quantile(own, 0.9)
    if upper.sum() < _MIN_PLATEAU:
        return 1, 0
    design = np.stack([near[upper], np.ones(upper.sum())], axis=1)
    noise = float(np.std(own[upper] - design @ np.linalg.lstsq(design, own[upper])[0]))
    # Masks that are blurred all over have no plateau, and their peak is no outlier.
    overshoot = np.mean(sample(masks) > np.median(own[upper]))
    return (
        max(float(np.median(own[upper])), 1 - _MAX_DEVIATIONS * noise)
        if overshoot > _MIN_OVERSHOOT
        else 1
    ), noise
