"""Estimating when each row is exposed, and under which masks: the shutter and the mask order.

A row's exposure ends between two masks, and goes on in the next shot. The place of that seam is the
row's delay plus the first mask's number, so the two are searched together, by the marginal
likelihood of `PatchSeries`.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from cslsm.acquisition.microscope import Microscope, Shutter
from cslsm.calibration.regression import t_score
from cslsm.calibration.timing.profiles import PatchSeries

_ROLLING: tuple[Shutter, ...] = "center-out", "top-down", "bottom-up"
_OPPOSITE: dict[Shutter | None, Shutter] = {"top-down": "bottom-up", "bottom-up": "top-down"}
QUICK_SAMPLE, FULL_SAMPLE = (48, 240), (192, 720)
"""Patches and slices: for the search, and for the choice among its best few."""
_MIN_PATCHES = 8  # for a standard error
_GRID = 2.5  # slices between the readout times that are tried: the width of the likelihood's peak

# Empirical: no good instrument of benchmarks/calibration.py and timing.py reaches both.
_CLEAR_ERRORS, _CLEAR_GAIN = 4.0, 0.5  # over the patches, and in log likelihood for each
_DIRECTION_ERRORS, _AS_GOOD = 2.5, 0.25  # a direction's lead, and the share of it that it may lose
_MIN_DELAY, _SAME_DELAY = 0.5, 0.3  # slices: of a rolling shutter, and between two that are alike


class Exposure(NamedTuple):
    """One way in which the shots may have been exposed."""

    order: tuple[int, ...]
    rolling_shutter: Shutter | None
    readout: float
    reverse_masks: bool

    @classmethod
    def given(cls, microscope: Microscope, ratio: int) -> "Exposure":
        """Return that of the settings, for masks that are already in their order."""
        shutter = microscope.rolling_shutter if microscope.is_rolling else None
        readout = microscope.readout if shutter else 1
        return cls(tuple(range(ratio)), shutter, readout, microscope.reverse_masks)

    def timing(self) -> dict[str, Any]:
        """Return all but the order, as fields of `Microscope`."""
        return {name: value for name, value in self._asdict().items() if name != "order"}

    def describe_order(self) -> str:
        """Say how the order differs from 0, 1, 2, …"""
        first, ratio = self.order[0], len(self.order)
        if self.order[1] == (first + 1) % ratio:
            return f"each shot starts at mask {first}"
        return (
            "they run backwards" if first == ratio - 1 else f"they run backwards, from mask {first}"
        )


def rolling_shutters(base: Exposure, readouts: Iterable[float]) -> list[Exposure]:
    """Return `base` under each direction of a rolling shutter, at each of the `readouts`."""
    pairs = itertools.product(_ROLLING, map(float, readouts))
    return [base._replace(rolling_shutter=shutter, readout=time) for shutter, time in pairs]


def doubts_shutter(sample: PatchSeries, held: Exposure) -> bool:
    """Say quickly whether another shutter may fit better."""
    if len(sample) < _MIN_PATCHES or sample.shots < 2:
        return False
    others = [(None, 1.0), *((shutter, readout) for shutter in _ROLLING for readout in (1, 0.5))]
    if held.rolling_shutter:
        nearby = (min(held.readout + n / sample.ratio, 1) for n in (-0.5, 0.5))
        others += [(held.rolling_shutter, readout) for readout in nearby if readout > 0]
    own = _cost(sample, held)
    gains = (own - _cost(sample, held._replace(rolling_shutter=s, readout=r)) for s, r in others)
    return any(t_score(np.arcsinh(gain)) > _CLEAR_ERRORS / 2 for gain in gains)


def undeclared_shutter(series: PatchSeries, held: Exposure) -> Exposure | None:
    """Return a rolling shutter that a few shots show, though none was given.

    Its late rows run on into the next volume, so it may fit no better than a global one. But it
    fits much better than the other directions do, which under a global shutter are all alike.
    """
    if held.rolling_shutter or len(series) < _MIN_PATCHES or series.shots < 2:
        return None
    rolling = rolling_shutters(held, [1])
    costs = {exposure: _cost(series, exposure) for exposure in rolling}
    best, *others = sorted(rolling, key=lambda exposure: costs[exposure].sum())
    leads = [costs[other] - costs[best] for other in others]
    loss = (costs[best] - _cost(series, held)).mean()
    is_alone = all(t_score(np.arcsinh(lead)) > _DIRECTION_ERRORS for lead in leads)
    return _refined(best, series) if is_alone and loss < _AS_GOOD * leads[0].mean() else None


def estimate_exposure(
    sample: PatchSeries, series: PatchSeries, held: Exposure, may_reverse: bool
) -> tuple[Exposure, bool]:
    """Return `held` unless another exposure fits clearly better, and whether the shots are sure.

    The search runs on a small `sample`, and its best few are judged on the whole `series`. Reversed
    masks put equal masks side by side, with their equal errors, and so suit any specimen that is
    smooth in depth. Under a global shutter they are tried only given `may_reverse`.
    """
    ratio = len(held.order)
    if len(series) < _MIN_PATCHES or series.shots < 2 or ratio < 2:
        return held, False
    rough, fine = (functools.cache(functools.partial(_cost, each)) for each in (sample, series))
    tried = [held]

    def best_of(candidates: list[Exposure]) -> Exposure:
        tried.extend(
            c for c in candidates if may_reverse or c.rolling_shutter or not c.reverse_masks
        )
        return min(tried, key=lambda each: rough(each).sum())

    def shutters(base: Exposure, readouts: np.ndarray) -> list[Exposure]:
        return [base._replace(rolling_shutter=None, readout=1), *rolling_shutters(base, readouts)]

    def reordered(base: Exposure) -> list[Exposure]:
        ways = (np.arange(ratio), np.arange(ratio)[::-1]) if ratio > 2 else ()
        turned = [tuple(np.roll(way, -late).tolist()) for way in ways for late in range(ratio)]
        others = [base._replace(order=order) for order in turned]
        return [*others, *[base._replace(reverse_masks=not base.reverse_masks)] * len(ways)]

    readouts = np.linspace(1, 0, round(ratio / _GRID) + 1, endpoint=False)
    best = best_of(shutters(held, readouts))
    for base in dict.fromkeys([best, *shutters(held, np.array([1, 0.5]))]):
        best = best_of(reordered(base))
    best_of(shutters(held._replace(reverse_masks=not held.reverse_masks), readouts[:2]))
    best = best_of(reordered(best_of(shutters(best_of([]), readouts))))
    while (nearer := best_of(_neighbours(best))) != best:
        best = nearer
    ranked = sorted(set(tried), key=lambda each: (rough(each).sum(), str(each)))
    best = min([held, *ranked[:3]], key=lambda each: fine(each).sum())

    def is_clear(better: Exposure, worse: Exposure) -> bool:
        gains = fine(worse) - fine(better)
        return gains.mean() > _CLEAR_GAIN and t_score(np.arcsinh(gains)) > _CLEAR_ERRORS

    if best.rolling_shutter:
        best = _refined(best, series)

    # With few shots, any delay may suit the specimen better than none. A real shutter also beats
    # those that read in another direction.
    if best.rolling_shutter not in (None, held.rolling_shutter):
        others = [best._replace(rolling_shutter=s) for s in _ROLLING if s != best.rolling_shutter]
        if not all(is_clear(best, other) for other in others):
            best = best._replace(rolling_shutter=held.rolling_shutter, readout=held.readout)

    # Masks that run backwards under the opposite shutter differ only in the seams between shots.
    if best.order != held.order and (opposite := _OPPOSITE.get(best.rolling_shutter)):
        mirrored = best._replace(order=held.order, rolling_shutter=opposite)
        best = best if is_clear(best, mirrored) else mirrored

    # Each departure from what was given must earn its place.
    for names in (("rolling_shutter", "readout"), ("order",), ("reverse_masks",)):
        simpler = best._replace(**{name: getattr(held, name) for name in names})
        best = best if is_clear(best, simpler) else simpler
    delays = ratio * best.readout, ratio * held.readout
    if best.rolling_shutter == held.rolling_shutter and abs(delays[0] - delays[1]) < _SAME_DELAY:
        best = best._replace(readout=held.readout)
    elif best.rolling_shutter and delays[0] < _MIN_DELAY:
        best = best._replace(rolling_shutter=None, readout=1)
    rivals = [each for each in ranked if each.order != best.order][:2]
    return best, all(t_score(np.arcsinh(fine(each) - fine(best))) > 2 for each in rivals)


def _neighbours(exposure: Exposure) -> list[Exposure]:
    """A later first mask and a shorter readout nearly make up for each other, so both move."""
    if not exposure.rolling_shutter:
        return []
    step = 1 / len(exposure.order)
    readouts = {min(round(exposure.readout + n * step, 4), 1) for n in range(-2, 3)}
    return [
        exposure._replace(order=tuple(np.roll(exposure.order, turn).tolist()), readout=readout)
        for turn in (-1, 0, 1)
        for readout in sorted(readouts)
        if readout > 0
    ]


def _refined(exposure: Exposure, series: PatchSeries) -> Exposure:
    step = _GRID / series.ratio
    found = minimize_scalar(
        lambda readout: _cost(series, exposure._replace(readout=readout)).sum(),
        bounds=(max(exposure.readout - step, 0.01), min(exposure.readout + step, 1)),
        options={"xatol": 0.03 / series.ratio},
    )
    return exposure._replace(readout=round(float(found.x), 3))


def _cost(series: PatchSeries, exposure: Exposure) -> np.ndarray:
    order, shutter, readout, reverse = exposure
    timing = Microscope(rolling_shutter=shutter, readout=readout, reverse_masks=reverse)
    return series.fit(timing, order).cost
