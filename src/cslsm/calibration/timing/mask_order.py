"""The order in which the masks were shown.

No order changes the sum of the masks, so the shots fit them all. But a specimen changes little from
one slice to the next, and a wrong order puts unrelated slices side by side in every shot.
"""

import functools
from typing import NamedTuple

import numpy as np

from cslsm.acquisition.microscope import Microscope, Shutter
from cslsm.calibration.regression import z_score
from cslsm.calibration.timing.continuity import BLOCK, Jumps, Sequence, prediction_errors
from cslsm.calibration.timing.slices import SliceEstimate

_SHUTTERS: tuple[Shutter | None, ...] = None, "center-out", "top-down", "bottom-up"
_MIN_BLOCKS = 16  # for a standard error
# All in standard errors, and empirical.
_TO_WARN, _TO_CORRECT, _SAFE = 2.2, 1.5, 1.0
_CLEAR, _AGREES, _CERTAIN = 2.5, 0.5, 4.0
_DECISIVE = 1.5  # the further lead at which one measure of the jumps needs no second
_CONTINUOUS = 2.0  # below this, the specimen changes too fast with depth to show any order
_SHORTLIST = 6, 2  # by the relative jumps, and by the absolute ones
# Jumps are fooled by faint slices. Predictions are fooled by an order that joins the empty ends of
# two shots, so their weight is capped: most for a mirror image, which differs in nothing else.
# On 17 volumes, the mix chose wrongly a sixteenth as often as jumps alone.
_PREDICTIONS, _JUMPS = 0.4, 0.6
_CAP, _MIRROR_CAP = 5.0, 2.0


class SequenceCheck(NamedTuple):
    """What the shots say of the sequence that was given."""

    better: Sequence | None = None
    """One that fits clearly better."""
    sure: bool = False
    """The shots tell the better order, or else the given one, from all others."""


def check_sequence(estimate: SliceEstimate, microscope: Microscope) -> SequenceCheck:
    """Weigh the given sequence against late starts, backward runs, reversals and shutters."""
    count, ratio, rows, columns = estimate.slices.shape
    if count < 2 or ratio < 3 or (rows // BLOCK[0]) * (columns // BLOCK[1]) < _MIN_BLOCKS:
        return SequenceCheck()
    jumps, plain = Jumps(estimate, microscope), np.arange(ratio)
    orders = np.array([np.roll(way, -late) for way in (plain, plain[::-1]) for late in plain])
    shutter = microscope.rolling_shutter if microscope.is_rolling else None
    given = Sequence(tuple(range(ratio)), shutter, microscope.reverse_masks)
    if given.shutter and given.reverse_masks:
        return SequenceCheck(found := _by_missing_masks(jumps, orders, given), bool(found))
    if ratio > 3 and jumps.continuity() < _CONTINUOUS:
        return SequenceCheck()
    errors = functools.cache(lambda sequence: prediction_errors(estimate, sequence, microscope))

    def lead(rival: Sequence, held: Sequence) -> float:
        predicted = z_score(errors(held) - errors(rival))
        if (
            rival.shutter != held.shutter
        ):  # late rows may span a flyback, which jumps hold against it
            return _JUMPS * predicted
        cap = _MIRROR_CAP if rival.order == held.order[::-1] and not held.shutter else _CAP
        return _PREDICTIONS * max(-cap, min(predicted, cap)) + _JUMPS * jumps.lead(rival, held)[0]

    # A shutter that was not declared moves the seam too, and would pass for a wrong order.
    shutters = [] if given.reverse_masks else [given._replace(shutter=s) for s in _SHUTTERS]
    field = list(dict.fromkeys([given, *_shortlist(jumps, orders, given), *shutters]))
    if all(min(jumps.lead(given, rival)) > _CLEAR for rival in field[1:]):
        chosen, margin = given, _CLEAR  # the usual case, which needs no predictions
    else:
        margins = {a: min(lead(a, b) for b in field if b != a) for a in field}
        best = max(margins, key=margins.__getitem__)
        needed = _TO_CORRECT if microscope.align and best.shutter == given.shutter else _TO_WARN
        chosen = best if lead(best, given) > (needed if ratio > 3 else _CERTAIN) else given
        margin = margins[chosen]
    may_reverse = ratio > 3 and not (given.shutter or chosen.shutter)
    if may_reverse and (reversal := _or_reversed(jumps, orders, given, chosen)) != chosen:
        return SequenceCheck(reversal, True)
    return SequenceCheck(None if chosen == given else chosen, margin > _SAFE)


def _shortlist(jumps: Jumps, orders: np.ndarray, timing: Sequence) -> list[Sequence]:
    """Return the orders with the smallest jumps under this shutter and reversal, the best first."""
    ranks = jumps.totals(orders, *timing[1:]).argsort(axis=1)
    best = dict.fromkeys(
        n for rank, count in zip(ranks, _SHORTLIST, strict=True) for n in rank[:count]
    )
    return [timing._replace(order=tuple(orders[n].tolist())) for n in best]


def _or_reversed(jumps: Jumps, orders: np.ndarray, given: Sequence, chosen: Sequence) -> Sequence:
    """Return `chosen`, unless every second shot surely runs the other way than was given."""

    def beats(rival: Sequence, held: Sequence, errors: float) -> bool:
        relative, absolute = jumps.lead(rival, held)
        return relative > errors and (absolute > _AGREES or relative > errors + _DECISIVE)

    simpler = given._replace(reverse_masks=not given.reverse_masks)
    rival = _shortlist(jumps, orders, simpler)[0]
    rival = rival if beats(rival, simpler, _CLEAR) else simpler
    is_possible = given.reverse_masks or jumps.alternation(rival) > _CLEAR
    return rival if is_possible and beats(rival, chosen, _CERTAIN) else chosen


def _by_missing_masks(jumps: Jumps, orders: np.ndarray, given: Sequence) -> Sequence | None:
    """A late row that spans a reversal meets some masks twice, and others not at all.

    The jumps then say nothing, but the right order is the one whose missing masks show no light.
    """
    light = jumps.light_of_missing(orders, given.shutter)
    best = int(light.sum(axis=1).argmin())
    if z_score(light[0] - light[best]) <= _CERTAIN:
        return None
    return given._replace(order=tuple(orders[best].tolist()))
