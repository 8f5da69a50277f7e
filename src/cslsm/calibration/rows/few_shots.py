"""The fit of the rows to a volume of two to four shots.

This is a special case, kept because the general fit fails there. With so few seams, its likelihood
joins the empty ends of the organoid cube in a wrong order, and finds exposures in the specimen's
own profile. So only the order or the shutter may change, and an order must also make the slices of
a matched filter follow each other smoothly.
"""

import functools

import numpy as np

from cslsm._types import Floats
from cslsm.acquisition.linear import Prior
from cslsm.calibration.regression import t_score
from cslsm.calibration.rows.fit import LEAST_PATCHES, ROLLING, Cost, RowFit, runs_backwards
from cslsm.calibration.rows.likelihood import Costs, Hypothesis, PatchPairs
from cslsm.calibration.slices import SliceEstimate

MOST_SHOTS = 4
_PRIOR = Prior(axial=2, noise=0.1)
_BLOCK = 2, 8  # rows and columns of the matched filter's estimate. Each row has its own delay.
_ERROR_WEIGHT = 0.3  # of the estimate's variance: the least size that a slice is given
_ABSOLUTE = 0.15  # the weight of absolute differences, which sparse membranes need
_RIVALS = 4
# In standard errors.
_CAP = 2  # the most that the likelihood may say for or against an order
_MIRROR = 2  # the penalty of masks that run the other way
_CLEAR = 3.5
_LIKELY = 2.2
_SURE = 1.5


def fit_few_shots(
    pairs: PatchPairs, estimate: SliceEstimate, held: Hypothesis, thorough: bool
) -> RowFit:
    """Return `held`, or the one change of it that fits clearly better.

    A `thorough` fit was asked to find the order, and needs less evidence than a warning does.
    """
    if pairs.ratio < 3 or pairs.informative.sum() < LEAST_PATCHES:
        return RowFit(held, _PRIOR, False)
    cost = functools.cache(functools.partial(pairs.cost, prior=_PRIOR))
    jumps = functools.cache(functools.partial(_jumps, estimate))

    def lead(rival: Hypothesis, other: Hypothesis) -> float:
        by_likelihood = np.clip(_errors(cost(other) - cost(rival)) / 2, -_CAP, _CAP)
        # The mirror image of an order differs from it only at the seams.
        by_direction = _MIRROR * (is_mirrored(other) - is_mirrored(rival))
        return float(by_likelihood + by_direction + t_score(jumps(other) - jumps(rival)))

    def is_mirrored(hypothesis: Hypothesis) -> int:
        return int(runs_backwards(hypothesis.order) != runs_backwards(held.order))

    # Unless neighbouring slices are more alike than others, the specimen shows no order.
    apart = held._replace(order=held.order[::2] + held.order[1::2])
    if pairs.ratio > 3 and t_score(jumps(apart) - jumps(held)) < _SURE:
        return RowFit(held, _PRIOR, False)

    directions = held.order, held.order[::-1]
    orders = (tuple(np.roll(each, n).tolist()) for each in directions for n in range(pairs.ratio))
    rivals = [held._replace(order=each) for each in orders]
    rivals.sort(key=lambda rival: jumps(rival).sum())
    rivals = list(dict.fromkeys([held, *rivals[:_RIVALS]]))
    margins = {a: min(lead(a, b) for b in rivals if b != a) for a in rivals}
    best = max(margins, key=margins.__getitem__)
    # An order and its mirror image differ only at the seams, and the darker seam looks smoother.
    # If the likelihood is against both, the ends are empty, and a late start is the likelier fault.
    late = best._replace(order=best.order[::-1])
    if is_mirrored(best) and late != held and _errors(cost(best) - cost(held)) > _CLEAR:
        best = late
        margins[best] = 0
    needed = _LIKELY if thorough else _CLEAR
    best = best if best != held and lead(best, held) > needed else held
    other = _other_timing(cost, held)
    if other and cost(other).sum() < cost(best).sum():
        return RowFit(other, _PRIOR, False)
    return RowFit(best, _PRIOR, margins[best] > _SURE)


def _other_timing(cost: Cost, held: Hypothesis) -> Hypothesis | None:
    """Return the shutter that fits clearly better than each of the others, if there is one.

    Merely to beat the one that is `held` is no proof, since a specimen may suit all rolling ones.
    """
    shutters = None, *ROLLING
    timings = {each: held.timing._replace(rolling_shutter=each, readout=1.0) for each in shutters}
    timings[held.timing.rolling_shutter] = held.timing
    rivals = [held._replace(timing=each) for each in timings.values()]
    best, *others = sorted(rivals, key=lambda rival: cost(rival).sum())
    leads = (_errors(cost(each) - cost(best)) for each in others)
    is_alone = all(lead > _CLEAR for lead in leads)
    return best if is_alone else None


def _errors(gains: Costs) -> float:
    """Return by how many standard errors the gains of the patches are positive."""
    return t_score(np.arcsinh(gains.sum(axis=1)))


def _jumps(estimate: SliceEstimate, hypothesis: Hypothesis) -> Floats:
    """Return the sum of the differences between consecutive slices, for each block."""
    shots, ratio, rows, _ = estimate.slices.shape
    timing, order = hypothesis
    delays = timing.delays(estimate.frame_rows, ratio)[estimate.first_row + 2 * np.arange(rows)]
    times = np.arange(shots * ratio)[:, None]
    shown = np.take(order, timing.mask_order(times + np.rint(delays).astype(int), ratio))
    slices = estimate.slices[times // ratio, shown, np.arange(rows)].astype(float)
    errors = np.repeat(_by_block(estimate.error), ratio, axis=0)
    sizes = _by_block(slices**2) + _ERROR_WEIGHT * errors + 1e-9 * np.max(slices**2)
    steps = _by_block(np.diff(slices, axis=0) ** 2)
    relative = np.sqrt(steps / (sizes[1:] + sizes[:-1] + 1e-60))
    absolute = np.log(steps + _ERROR_WEIGHT * (errors[1:] + errors[:-1]) / 3 + 1e-60)
    return np.asarray((relative + _ABSOLUTE * absolute).sum(axis=0))


def _by_block(values: np.ndarray) -> np.ndarray:
    """Sum (slices, rows, columns) over blocks, to (slices, blocks)."""
    for axis, size in enumerate(_BLOCK, start=1):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], size), axis)
    return values.reshape(len(values), -1)
