"""Bad pixels: saturated, hot and dead."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cslsm._types import Floats

# The last two are 12 and 14 bits stored at the top of 16.
FULL_SCALES = {2**bits - 1 for bits in (8, 10, 12, 14, 16)} | {65520, 65532}
_RING = np.array([(y, x) for y in range(-2, 3) for x in range(-2, 3) if y or x]).T
_MAX_CHECKED = 2000  # dead pixels, to bound the time; more than these are a fault of the camera
_MIN_SIDE = 8  # pixels: a smaller frame has too few whole neighbourhoods
_FALSE_ALARMS = 0.01  # expected in a frame, among pixels whose count repeats by chance
_DEAD_ERRORS = 4  # standard errors: chance exceeds it once in 16,000

# Saturation (empirical).
_NEAR_TOP = 0.9  # of the maximum: the counts that the histogram is judged on
_MIN_APPROACH = 0.05  # pixels just below the maximum, per pixel at it
_MIN_CLIPPED = 8  # pixels at the maximum
_PILE_UP = 5  # times the commonest count below the maximum

# Stuck, hot and dead pixels (empirical). "Peak" is the range between the quantiles of the frame.
_RANGE_QUANTILES = 0.02, 0.98
_MIN_COVERAGE = 0.3  # open masks, below which a pixel sees too little to be judged
_MIN_NEIGHBOURS = 14  # open ones, of 24
_WRONG_SHARE = 0.5  # of the expected count, by which a wrong one differs
_WRONG_FLOOR = 0.02  # of the peak, which is added to that
_MAX_REPEATS = 0.12  # the share of the neighbours' counts that equal those of the shot before
_HOT_FACTOR = 2  # times the neighbours' count, which a hot pixel exceeds
_HOT_MARGIN = 0.1  # of the peak, which is added to that
_LIT = 0.02  # of the peak
_LIT_NEIGHBOURS = 0.92  # the share of a dead pixel's neighbours that are lit
_UNLIT = 0.1  # of `_LIT`: the most light of a dead pixel


def saturation_level(shots: Floats, coverage: Floats) -> float | None:
    """Return the level at which the shots were clipped, or None if they show no clipping."""
    top = shots.max()
    if top <= 0:
        return None
    bright = shots[shots > _NEAR_TOP * top]
    clipped = int((bright == top).sum())
    below = bright[bright < top]
    if len(below) < _MIN_APPROACH * clipped:  # a plateau with no slope up to it is a drawn specimen
        return None
    commonest = np.unique(below, return_counts=True)[1].max()
    if float(top) in FULL_SCALES and clipped > commonest:
        return float(top)
    # A saturated *specimen* also piles up, but only where the most masks are open.
    is_frequent = clipped >= max(_MIN_CLIPPED, _PILE_UP * commonest)
    piled = is_frequent and np.ptp(coverage[(shots == top).any(axis=0)]) > 0.5
    return float(top) if piled else None


def stuck_pixels(shots: Floats, coverage: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return the (hot, dead) pixels, each (Y, X): those unlike their neighbours in every shot.

    In a single shot a fault cannot be told from the specimen, and none is reported.
    """
    hot = np.zeros(coverage.shape, bool)
    if len(shots) < 2 or min(coverage.shape) < _MIN_SIDE:
        return hot, hot.copy()
    low = shots.min(axis=0)
    high = shots.max(axis=0)
    floor = np.quantile(low, _RANGE_QUANTILES[0])
    peak = np.quantile(high, _RANGE_QUANTILES[1])
    peak = peak - floor if peak > floor else high.max() - floor
    swing = high - low
    is_open = coverage > _MIN_COVERAGE
    per_mask = is_open / np.maximum(coverage, _MIN_COVERAGE)

    def around(image: np.ndarray) -> np.ndarray:
        """The mean over the open ones among each pixel's 24 neighbours."""
        own = (image * is_open).astype(np.float32)
        return np.asarray((25 * ndimage.uniform_filter(own, 5) - own) / np.maximum(opened, 1))

    opened = 25 * ndimage.uniform_filter(is_open.astype(np.float32), 5) - is_open
    judged = is_open & (opened > _MIN_NEIGHBOURS)

    # Stuck: it never changes though its neighbours do, and that is no accident of rounding.
    repeats = np.maximum(around((shots[1:] == shots[:-1]).mean(axis=0, dtype=np.float32)), 0)
    expected = coverage * around(shots.mean(axis=0) * per_mask)
    wrong = np.abs(low - expected) > _WRONG_SHARE * np.abs(expected) + _WRONG_FLOOR * peak
    unlikely = repeats ** (len(shots) - 1) * low.size < _FALSE_ALARMS
    if len(shots) == 2:  # two counts agree by chance, but hardly at an end of the camera's range
        wrong &= (low == high.max()) | (high == low.min())
        unlikely = low == high.max()
    stuck = judged & (swing == 0) & (repeats < _MAX_REPEATS) & (wrong | unlikely)

    # Hot: far too bright for its neighbours, both as they read and as the masks would have them.
    base = low - floor
    margin = _HOT_MARGIN * peak
    at = np.nonzero(low > ndimage.uniform_filter(low, 5) + margin)
    brightest = np.maximum(_second(base, at), coverage[at] * _second(base * per_mask, at))
    steady = swing[at] <= _second(swing, at)  # a column of specimen would also vary more
    hot[at] = steady & (base[at] > _HOT_FACTOR * (np.maximum(brightest, 0) + margin))
    hot |= stuck & wrong & (low > expected)

    # Dead: it stays dark where its neighbours are always lit, or it reads below the dark level.
    lit = _LIT * peak / max(coverage.mean(), 1)
    unlit = (
        judged & (around(low * per_mask > lit) > _LIT_NEIGHBOURS) & (high * per_mask < _UNLIT * lit)
    )
    below_dark = (swing == 0) & (high < -_LIT * peak) & (high < floor)
    return hot, (stuck | unlit | below_dark) & ~hot


def confirm_dead(
    dead: NDArray[np.bool_], shots: Floats, masks: Floats, noisy: bool | None
) -> NDArray[np.bool_]:
    """Return the `dead` pixels but for those whose own masks may have met no light.

    Where a specimen is thin in depth, a pixel's few open masks can miss it in every shot. So each
    mask's light is fitted to the neighbours, and must clearly differ from what the pixel reads.
    """
    sure = dead.copy()
    reach = 3 + len(masks) // 12
    for y, x in np.argwhere(dead)[:_MAX_CHECKED]:
        own = shots[:, y, x].astype(float)
        if noisy and np.ptp(own) == 0:
            continue
        near = np.s_[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
        others = ~dead[near]
        design = masks[:, *near][:, others].T.astype(float)
        light = shots[:, *near][:, others].T.astype(float)
        inverse = np.linalg.pinv(design.T @ design)
        slices = inverse @ design.T @ light
        degrees_of_freedom = max(len(design) - len(masks), 1)
        variance = np.sum((light - design @ slices) ** 2) / degrees_of_freedom
        error = np.sqrt(variance * (1 + masks[:, y, x] @ inverse @ masks[:, y, x]))
        sure[y, x] = abs(np.sum(masks[:, y, x] @ slices - own)) > _DEAD_ERRORS * error
    return sure


def _second(image: np.ndarray, at: tuple[np.ndarray, ...]) -> np.ndarray:
    """The second highest of the 24 neighbours of each point, so that a pair cannot hide."""
    padded = np.pad(image, 2, constant_values=-np.inf)
    neighbours = padded[at[0][:, None] + 2 + _RING[0], at[1][:, None] + 2 + _RING[1]]
    return np.partition(neighbours, -2, axis=1)[:, -2]
