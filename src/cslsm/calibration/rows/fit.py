"""The fit of the rows: shutter, readout time, exposure, latency and order of the masks.

A row's exposure ends between two masks, and goes on in the next shot. A patch shows only where that
seam lies among the masks, so its cost is tabulated against the seam, and every shutter and order is
then a sum over the table. The best are refined under the exact likelihood. Last, each departure
from what was given is taken back, unless it pays the penalty of `is_clear`.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cslsm.acquisition.linear import Prior
from cslsm.acquisition.rows import RowTiming, Shutter
from cslsm.calibration.regression import student_z, t_score
from cslsm.calibration.rows.likelihood import Costs, Hypothesis, PatchPairs

Cost = Callable[[Hypothesis], Costs]

QUICK_SAMPLE = 48, 240
"""Patches and slices, for the search."""
FULL_SAMPLE = 192, 720
"""Patches and slices, for the choice among the best few."""

ROLLING: tuple[Shutter, ...] = "center-out", "top-down", "bottom-up"
_OPPOSITE: dict[Shutter | None, Shutter] = {"top-down": "bottom-up", "bottom-up": "top-down"}
_EXPOSURES = 1, 0.8, 0.6, 0.4  # of the table
_CONTINUOUS = "exposure", "readout", "mask_latency"
_STEPS = 1, 0.4, 0.15  # slices: of the refinement
_CANDIDATES = 3
_MOST_EXCHANGES = 105  # of two masks, that are tried: all, up to 15 masks
LEAST_PATCHES = 8  # for a standard error
_PRIORS = [Prior(axial=axial, noise=noise) for axial in (2, 4, 8, 16) for noise in (0.1, 0.3, 1)]
_PRIORS += [Prior(axial=16, noise=noise) for noise in (4, 16)]  # for an even dye

# The penalty. On benchmarks/calibration.py, no faultless instrument pays it.
_CLEAR_ERRORS = 2.5  # standard errors over the patches
_PAIRS_ALLOWANCE = 0.5  # fewer over the pairs of shots, of which one volume has only a few
_CLEAR_GAIN = 0.03  # in log likelihood, for each patch of each pair of shots
# Masks that turn round put equal masks side by side, which suits any specimen that is smooth in
# depth. Without this larger penalty, cell walls in a slow scan were taken for that.
_TURNING_GAIN = 0.5
# Many irregular orders are tried, so the best must pay more than one rival would.
_DISORDER_GAIN = 0.1
_EARLIEST = -0.25  # slices: masks that come earlier than this are taken for another order


class RowFit(NamedTuple):
    """What the shots show of the rows."""

    hypothesis: Hypothesis
    prior: Prior
    """The prior that suits the specimen best."""
    is_sure_of_order: bool
    is_out_of_order: bool = False
    """Whether the masks fit better in an order that is neither shifted nor reversed."""


def fit_rows(
    quick: PatchPairs, full: Callable[[], PatchPairs], held: Hypothesis, thorough: bool
) -> RowFit:
    """Return `held`, or the nearest hypothesis that fits clearly better.

    The search runs on a `quick` sample. Unless the fit is to be `thorough`, the `full` one is read
    only if that leaves a doubt.
    """
    if quick.ratio < 2 or quick.informative.sum() < LEAST_PATCHES:
        return RowFit(held, Prior(), False)
    rough = functools.cache(functools.partial(quick.cost, prior=Prior()))
    rivals = sorted(_candidates(quick, held), key=lambda each: rough(each).sum())
    usual = next(each for each in rivals if not _is_unusual(each, held))
    starts = dict.fromkeys([held, usual, *rivals[:_CANDIDATES]])
    tried = [_refined(each, rough, _CONTINUOUS, _STEPS[:1]) for each in starts]
    best = min(tried, key=lambda each: rough(each).sum())
    if not (thorough or _errors(rough(held) - rough(best)) > _CLEAR_ERRORS / 2):
        return RowFit(held, Prior(), _is_sure_of_order(held, rivals, rough))

    sample = full()
    prior = min(_PRIORS, key=lambda each: quick.cost(best, each).sum())
    fine = functools.cache(functools.partial(sample.cost, prior=prior))

    best = _refined(min(tried, key=lambda each: fine(each).sum()), fine, _CONTINUOUS, _STEPS)
    if _is_unusual(best, held):
        others = [each for each in (*tried, _mirrored(best)) if not _is_unusual(each, held)]
        usual = _refined(min(others, key=lambda each: fine(each).sum()), fine, _CONTINUOUS, _STEPS)
        gain = _TURNING_GAIN if best.timing.reverse_masks else _CLEAR_GAIN
        best = best if is_clear(fine(usual) - fine(best), gain) else usual
    best = _simplified(best, held, fine)
    is_sure = _is_sure_of_order(best, [held, *rivals], fine)
    return RowFit(best, prior, is_sure, _is_out_of_order(best, rough, fine))


def is_clear(gains: Costs, gain: float = _CLEAR_GAIN, errors: float = _CLEAR_ERRORS) -> bool:
    """Say whether gains pay the penalty: a mean `gain`, and so many standard `errors`."""
    return gains.mean() > gain and _errors(gains) > errors


def shifted(hypothesis: Hypothesis, slices: float) -> Hypothesis:
    """Return the hypothesis in which every mask comes so many `slices` later."""
    timing, order = hypothesis
    latency = timing.mask_latency + slices
    if timing.reverse_masks:  # masks that turn round cannot slip by a whole one
        return Hypothesis(timing._replace(mask_latency=min(max(latency, -0.9), 0.9)), order)
    whole = math.floor(latency - _EARLIEST)
    if order == tuple(range(len(order))) and 0 < latency < 1:  # the given order will do
        whole = 0
    timing = timing._replace(mask_latency=round(float(latency - whole), 3))
    return Hypothesis(timing, _rolled(order, whole))


def _mirrored(hypothesis: Hypothesis) -> Hypothesis:
    """Return the hypothesis with the same seams, but in which the masks run the other way."""
    timing, order = hypothesis
    ratio = len(order)
    if timing.rolling_shutter == "center-out" or timing.reverse_masks:
        return Hypothesis(timing, order[::-1])
    opposite = _OPPOSITE.get(timing.rolling_shutter)
    span = timing.exposure * ratio + (timing.readout * ratio if opposite else 0)
    turned = Hypothesis(timing._replace(rolling_shutter=opposite, mask_latency=0.0), order[::-1])
    return shifted(turned, span - timing.mask_latency)


def _candidates(sample: PatchPairs, held: Hypothesis) -> Iterator[Hypothesis]:
    """Yield the best hypotheses of the table, and those with masks that reverse."""
    ratio = sample.ratio
    directions = [held.order, held.order[::-1]] if ratio > 2 else [held.order]
    readouts = [round(slices / ratio, 3) for slices in range(ratio, 0, -1)]
    shutters = [RowTiming(), *itertools.starmap(RowTiming, itertools.product(ROLLING, readouts))]
    rows = sample.rows[sample.informative]
    seams = [each.delays(sample.frame_rows, ratio)[rows].mean(axis=1) for each in shutters]
    seams = np.rint(seams).astype(int)[:, None] + np.arange(ratio)[:, None]
    is_global = np.array([each.rolling_shutter is None for each in shutters])
    for order, exposure in itertools.product(directions, _EXPOSURES):
        table = _seam_costs(sample, order, exposure)
        totals = table[seams % ratio, np.arange(len(rows))].sum(axis=-1)
        for allowed in (is_global, ~is_global):
            among = np.where(allowed[:, None], totals, np.inf)
            best, first_mask = np.unravel_index(among.argmin(), among.shape)
            timing = shutters[best]._replace(exposure=exposure)
            yield Hypothesis(timing, _rolled(order, -int(first_mask)))
        yield Hypothesis(shutters[totals[:, 0].argmin()]._replace(exposure=exposure), order)
    for shutter in (None, *ROLLING):
        yield Hypothesis(held.timing._replace(rolling_shutter=shutter), held.order)
        yield Hypothesis(RowTiming(shutter, reverse_masks=True), held.order)
    if held.timing.reverse_masks:
        for order, turn in itertools.product(directions, range(ratio)):
            yield Hypothesis(held.timing, _rolled(order, turn))


def _seam_costs(sample: PatchPairs, order: tuple[int, ...], exposure: float) -> Costs:
    """Return the cost of each patch if its exposure opens at each mask, (R, patches)."""
    timing = RowTiming(exposure=exposure)
    seams = np.arange(sample.ratio)
    # A gap of several slices makes the cost a broad function of the seam.
    computed = seams[:: 1 + int(0.4 * (1 - exposure) * sample.ratio)]
    costs = [
        sample.cost_at(np.full(sample.rows.shape, seam), timing, order, Prior()).sum(axis=1)
        for seam in computed
    ]
    weights = [np.interp(seams, computed, row, period=sample.ratio) for row in np.eye(len(costs))]
    return np.asarray(np.transpose(weights) @ costs)


def _refined(
    start: Hypothesis, cost: Cost, free: Sequence[str], steps: Sequence[float]
) -> Hypothesis:
    """Minimise the cost over the `free` fields, one at a time, by parabolic steps."""
    best = start
    for step, name in itertools.product(steps, free):
        move = functools.partial(_moved, best, name, keep_seam="mask_latency" in free)
        before = cost(move(-step)).sum()
        own = cost(best).sum()
        after = cost(move(step)).sum()
        curvature = before + after - 2 * own
        descent = before - after
        shift = descent / (2 * curvature) if curvature > 0 else 2 * np.sign(descent)
        options = best, move(-step), move(step), move(step * float(np.clip(shift, -2, 2)))
        best = min(options, key=lambda each: cost(each).sum())
    return best


def _moved(hypothesis: Hypothesis, name: str, slices: float, keep_seam: bool) -> Hypothesis:
    """Change one field by so many `slices`. With `keep_seam`, the mean seam stays where it is."""
    timing, order = hypothesis
    if name == "mask_latency":
        return shifted(hypothesis, slices)
    if timing.reverse_masks if name == "exposure" else not timing.rolling_shutter:
        return hypothesis
    old = getattr(timing, name)
    new = round(min(max(old + slices / len(order), 0.05), 1), 3)
    change: dict[str, Any] = {name: new}
    changed = Hypothesis(timing._replace(**change), order)
    return shifted(changed, (new - old) * len(order) / 2) if keep_seam else changed


def _simplified(best: Hypothesis, held: Hypothesis, cost: Cost) -> Hypothesis:
    """Take back each departure from `held` that is no clear improvement."""
    if not is_clear(cost(held) - cost(best)):
        return held
    free = list(_CONTINUOUS)
    for names in (
        ("exposure",),
        ("order", "mask_latency"),
        ("mask_latency",),
        ("order",),
        ("rolling_shutter", "readout"),
        ("readout",),
        ("reverse_masks",),
    ):
        simpler = _with(best, held, names)
        others = [name for name in free if name not in names]
        if simpler != best:
            simpler = _refined(simpler, cost, others, _STEPS[1:])
        if not is_clear(cost(simpler) - cost(best)):
            best = simpler
            free = others
    return best if is_clear(cost(held) - cost(best)) else held


def _with(hypothesis: Hypothesis, other: Hypothesis, names: Sequence[str]) -> Hypothesis:
    """Return a hypothesis with some fields of an`other`."""
    fields = {name: getattr(other.timing, name) for name in names if name != "order"}
    order = other.order if "order" in names else hypothesis.order
    if names == ("mask_latency",):  # to the nearest whole mask
        order = _rolled(order, round(hypothesis.timing.mask_latency - other.timing.mask_latency))
    timing = hypothesis.timing._replace(**fields)
    if timing.reverse_masks:
        timing = timing._replace(exposure=1.0)
    return Hypothesis(timing if timing.rolling_shutter else timing._replace(readout=1.0), order)


def _is_sure_of_order(best: Hypothesis, rivals: Sequence[Hypothesis], cost: Cost) -> bool:
    """Say whether the nearest other orders all fit clearly worse."""
    others = [each for each in rivals if each.order != best.order][:2]
    others += [shifted(best, -1), shifted(best, 1)]
    leads = (_errors(cost(each) - cost(best)) for each in others)
    return all(lead > _CLEAR_ERRORS / 2 for lead in leads)


def _is_out_of_order(best: Hypothesis, rough: Cost, fine: Cost) -> bool:
    """Say whether an irregular order of the masks fits clearly better."""
    rivals = (best._replace(order=order) for order in _irregular_orders(best.order))
    rival = min(rivals, key=lambda each: rough(each).sum())
    gains = fine(best) - fine(rival)
    return is_clear(gains, _DISORDER_GAIN)


def _irregular_orders(order: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Yield `order` with two masks exchanged, and the orders of masks that were sorted by name."""
    ratio = len(order)
    pairs = list(itertools.combinations(order, 2))
    for first, second in pairs[:: math.ceil(len(pairs) / _MOST_EXCHANGES)]:
        other = {first: second, second: first}
        yield tuple(other.get(mask, mask) for mask in order)
    for numbers in (range(ratio), range(1, ratio + 1)):
        by_name = sorted(numbers, key=str)
        if by_name != list(numbers):
            shown = tuple(map(by_name.index, numbers))
            yield from (_rolled(shown, places) for places in range(ratio))


def _errors(gains: Costs) -> float:
    """Return by how many standard errors gains are positive. No few patches decide alone.

    An edge in the specimen's depth may lie at one place in all patches, so pairs must agree too.
    """
    by_pair = np.arcsinh(gains).sum(axis=0)[gains.any(axis=0)]
    return min(t_score(np.arcsinh(gains.sum(axis=1))), student_z(by_pair) + _PAIRS_ALLOWANCE)


def _rolled(order: tuple[int, ...], places: int) -> tuple[int, ...]:
    return tuple(np.roll(order, places).tolist())


def _is_unusual(hypothesis: Hypothesis, held: Hypothesis) -> bool:
    """Say whether the masks run backwards, in all shots or every second, though not as held."""
    turns_round = hypothesis.timing.reverse_masks and not held.timing.reverse_masks
    return turns_round or runs_backwards(hypothesis.order) != runs_backwards(held.order)


def runs_backwards(order: tuple[int, ...]) -> bool:
    """Say whether an order counts down."""
    return len(order) > 2 and order[1] != (order[0] + 1) % len(order)
