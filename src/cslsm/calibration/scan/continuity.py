"""Whether the scan goes on in step from each shot to the next.

At each boundary between shots, the cycle before it is compared with the cycle after it. If frames
were lost there, the two agree only when shifted by that many shots.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslsm.calibration.scan.chunks import Chunk
from cslsm.calibration.scan.profiles import Similarity

_MOST_MISSING = 8  # frames in a row, unless the timestamps suggest more
# The penalty of a gap: how far it must lower the mismatch, in units of that of unrelated slices,
# and in standard errors. It is less where the timestamps suggest that very gap.
_PENALTY = 0.25, 6
_PENALTY_IF_SUSPECTED = 0.05, 2.5
_EXPLAINED = 0.5  # of the excess mismatch, which a gap must also account for
_BROKEN = 0.3  # of the usual agreement


class Gap(NamedTuple):
    """Frames that are missing before a shot of a chunk, or with −1, a shot that is a repeat."""

    shot: int
    missing: int


class Continuity:
    """The mismatch across each boundary of a chunk. Boundary n lies before shot n."""

    def __init__(self, chunk: Chunk, cycle: float) -> None:
        self._chunk = chunk
        self._cycle = cycle
        self._profiles = profiles = chunk.profiles_by_row
        self._products = Similarity(profiles, cycle).products
        self._energy = np.diagonal(self._products)
        times = np.arange(profiles.length)
        boundaries = times[:: profiles.ratio]
        # The comparison reaches across frames without data, however many they are.
        last_seen = np.maximum.accumulate(np.where(profiles.seen, times, -1))
        next_seen = np.minimum.accumulate(np.where(profiles.seen, times, len(times))[::-1])[::-1]
        self._before = np.append(-1, last_seen)[boundaries, None] - np.arange(round(cycle))
        self._resumed = next_seen[boundaries, None]
        self._in_step = self._compare(0)
        self._unit = max(2 * cycle * float(np.mean(self._energy[profiles.seen])), 1e-12)

    def best_gap(self, suspected: Mapping[int, int]) -> Gap | None:
        """Return the gap that pays its penalty best. `suspected` are missing counts by shot."""
        counts = range(1, min(_MOST_MISSING + 1, math.ceil(self._cycle / self._profiles.ratio)))
        gains = {missing: self._gain(missing) for missing in (*counts, *suspected.values())}
        found = {
            Gap(shot, missing): gains[missing][shot]
            for shot, missing in suspected.items()
            if gains[missing][shot] > self._penalty(_PENALTY_IF_SUSPECTED)
        }
        if found:
            return max(found, key=found.__getitem__)
        # A repeat can shift the scan as a loss does, and has the further evidence.
        windows = self._chunk.windows
        is_repeat = np.append(False, (windows[1:] == windows[:-1]).all(axis=(1, 2, 3)))
        gains[-1] = 2 * self._gain(-1) * is_repeat
        missing = max(gains, key=lambda each: gains[each].max())
        shot = int(gains[missing].argmax())
        return Gap(shot, missing) if gains[missing][shot] > self._penalty(_PENALTY) else None

    def refutes(self, gap: Gap) -> bool:
        """Say whether the shots are clearly more in step without a gap, or it shifts nothing."""
        shift = gap.missing * self._profiles.ratio
        if abs(math.remainder(shift, self._cycle)) < 0.5:
            return True
        loss = (self._compare(gap.missing).mismatch - self._in_step.mismatch)[gap.shot]
        return bool(loss / self._unit > self._penalty(_PENALTY_IF_SUSPECTED))

    def first_break(self) -> int | None:
        """Return the first shot at which the cycles before and after have little in common."""
        mismatch, energy, _ = self._in_step
        counts = energy > _BROKEN * self._unit
        if not counts.any():
            return None
        agreement = 1 - mismatch / np.where(counts, energy, np.inf)
        usual = np.quantile(agreement[counts], 0.75)
        excess = (usual - agreement) * energy / self._unit
        is_broken = (agreement < _BROKEN * usual) & (excess > self._penalty(_PENALTY))
        if not is_broken.any():
            return None
        first = int(is_broken.argmax())
        return first + int(excess[first : first + self._shots_per_cycle].argmax())

    @property
    def _shots_per_cycle(self) -> int:
        return math.ceil(self._cycle / self._profiles.ratio)

    def _gain(self, missing: int) -> NDArray[np.float64]:
        """Return how far the mismatch at each boundary falls if so many shots are missing there."""
        shifted = self._compare(missing)
        in_step = self._compare(0, where=shifted)
        shifted = self._compare(missing, where=self._in_step)
        gain = in_step.mismatch - shifted.mismatch
        usual = np.quantile(self._in_step.mismatch, 0.25)
        explains = gain > _EXPLAINED * (in_step.mismatch - usual)
        return np.asarray(gain / self._unit * explains * (self._chunk.frames >= 0))

    def _penalty(self, sizes: tuple[float, float]) -> float:
        least, errors = sizes
        return max(least, errors * self._error)

    @property
    def _error(self) -> float:
        """The standard error of a mismatch, from the part of the products that is not symmetric."""
        lag = round(self._cycle)
        odd = np.diagonal(self._products, lag) - np.diagonal(self._products, -lag)
        by_shot = np.add.reduceat(odd, np.arange(0, len(odd), self._profiles.ratio))
        return float(np.sqrt(2 * self._shots_per_cycle * np.mean(by_shot**2)) / self._unit)

    def _compare(self, missing: int, where: "_Comparison | None" = None) -> "_Comparison":
        """Pair each slice before a boundary with the first after it that is at the same depth."""
        shift = missing * self._profiles.ratio
        cycles = np.ceil((self._resumed + shift - self._before) / self._cycle)
        after = np.rint(self._before + cycles * self._cycle - shift).astype(int)
        seen = np.append(self._profiles.seen, False)
        before = self._before.clip(-1, None)
        after = np.where(after < self._profiles.length, after, -1)
        counts = seen[before] & seen[after] & (True if where is None else where.counts)
        energy = counts * (self._energy[before] + self._energy[after])
        shared = counts * (self._products[before, after] + self._products[after, before])
        return _Comparison((energy - shared).sum(axis=1), energy.sum(axis=1), counts)


class _Comparison(NamedTuple):
    mismatch: NDArray[np.float64]
    """The squared difference of the pairs, for each boundary."""
    energy: NDArray[np.float64]
    """What that would be for unrelated slices."""
    counts: NDArray[np.bool_]
    """The pairs of which both were seen."""
