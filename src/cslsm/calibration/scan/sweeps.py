"""The sweeps that some consecutive shots show."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Sweeps(NamedTuple):
    """Sweep k begins at `start` + k·`period`, in slices from the first of the shots."""

    start: float
    period: float
    bidirectional: bool
    agreement: float
    """How alike the slices at the same depth of neighbouring sweeps are."""
    numbers: NDArray[np.int64]
    """The sweeps that were measured one by one."""
    offsets: NDArray[np.float64]
    """By how many slices each measured sweep begins later than the line says."""
    errors: NDArray[np.float64]
    """The standard errors of the offsets. They are infinite if the start had to be assumed."""
    asymmetry: tuple[float, ...] = ()

    @property
    def cycle(self) -> float:
        """The slices after which the scan repeats."""
        return self.period * (2 if self.bidirectional else 1)

    @property
    def is_assumed(self) -> bool:
        """Whether the specimen shows the period, but not where a sweep begins."""
        return not np.isfinite(self.errors).any()


def periods_near(period: float, length: int) -> NDArray[np.float64]:
    """Return periods round a rough one, which part by half a slice at either end of `length`."""
    reach = 0.3 + 0.02 * period
    steps = math.ceil(reach * length / period)
    return period + np.linspace(-reach, reach, 2 * steps + 1)


def folded(
    values: np.ndarray, times: np.ndarray, starts: np.ndarray, periods: np.ndarray
) -> NDArray[np.float64]:
    """Return the sum of a function over every start + k·period, (periods, starts).

    The function has these `values` at these `times`, and is 0 beyond them.
    """
    reach = math.ceil(np.abs(times[[0, -1], None] - starts).max() / periods.min())
    at = starts[:, None] + periods[:, None, None] * np.arange(-reach, reach + 1)
    return np.asarray(np.interp(at, times, values, 0, 0).sum(axis=-1))
