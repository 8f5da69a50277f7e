"""The scan waveform: where the focus is at each moment.

Time is given as a *phase*, which counts sweeps from the start of a forward one. Depth runs from 0
to 1. To add a waveform, add its name to `ShapeName` and its two functions to `SHAPES`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Values = NDArray[np.float64]
ShapeName = Literal["linear", "sine"]

_LONGEST_FLYBACK = 0.25  # of a cycle: a focus that takes longer to return makes a second sweep
_MOST_RETREAT = 0.1  # of the range: a sweep that doubles back by more is not merely noisy
_INVERSION_STEPS = 12  # each shrinks the error by the slope of the asymmetry, about 0.2


class Shape(NamedTuple):
    """The motion of the focus within a forward sweep."""

    depth: Callable[[Values], Values]
    """Returns the depth after a share of the sweep's time."""
    share: Callable[[Values], Values]
    """The inverse: returns the share of the time after which a depth is reached."""


SHAPES: dict[ShapeName, Shape] = {
    "linear": Shape(depth=lambda share: share, share=lambda depth: depth),
    "sine": Shape(
        depth=lambda share: (1 - np.cos(np.pi * share)) / 2,
        share=lambda depth: np.arccos(1 - 2 * depth) / np.pi,
    ),
}


class _Cycle(NamedTuple):
    """The sweeps of one cycle. The backward one is described with time reversed."""

    forward: Shape
    backward: Shape
    turn: float = 1
    """The phase at which the forward sweep ends."""


@dataclass(frozen=True)
class Waveform:
    """The periodic motion of the focus."""

    shape: ShapeName | tuple[float, ...] = "linear"
    """A name in `SHAPES`, or measured positions at even times over one cycle."""
    bidirectional: bool = False
    asymmetry: tuple[float, ...] = ()
    """The focus is ahead of `shape` by Σ cₖ cos(πk·phase) sweeps, for k = 1, 2, …

    These terms make forward and backward sweeps differ, and leave their mean as it is.
    """

    def __getstate__(self) -> dict[str, Any]:
        """Workers are sent the fields alone, since the cached shapes cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_cycle"}

    @property
    def sweeps_per_cycle(self) -> int:
        """After how many sweeps the motion repeats."""
        return 2 if self.bidirectional else 1

    def focus(self, phase: ArrayLike) -> tuple[NDArray[np.int64], Values]:
        """Return the number of the sweep, and the depth, at each `phase`."""
        phase = np.asarray(phase, float)
        cycles, within = np.divmod(phase + self._lead(phase), self.sweeps_per_cycle)
        forward, backward, turn = self._cycle
        if not self.bidirectional:
            return cycles.astype(np.int64), forward.depth(within)
        is_backward = within >= turn
        sweep = 2 * cycles.astype(np.int64) + is_backward
        on_the_way_out = forward.depth(within / turn)
        on_the_way_back = backward.depth((2 - within) / (2 - turn))
        return sweep, np.where(is_backward, on_the_way_back, on_the_way_out)

    def phase_within(self, sweep: ArrayLike, depth: ArrayLike) -> Values:
        """Return the phase at which a sweep passes a depth, less the number of that sweep."""
        sweep = np.asarray(sweep)
        depth = np.asarray(depth, float)
        forward, backward, turn = self._cycle
        ideal = turn * forward.share(depth)
        if self.bidirectional:
            ideal = np.where(sweep % 2, 1 - (2 - turn) * backward.share(depth), ideal)
        phase = ideal
        for _ in range(_INVERSION_STEPS if self.asymmetry else 0):
            phase = ideal - self._lead(sweep + phase)
        return phase

    def _lead(self, phase: Values) -> Values | float:
        terms = enumerate(self.asymmetry if self.bidirectional else (), start=1)
        return sum((size * np.cos(np.pi * k * phase) for k, size in terms), 0.0)

    @cached_property
    def _cycle(self) -> _Cycle:
        if isinstance(self.shape, str):
            return _Cycle(SHAPES[self.shape], SHAPES[self.shape])
        depths = _as_depths(self.shape)
        peak = int(depths.argmax())
        if not self.bidirectional:
            # The sweep goes on until the next sample would have been taken.
            rising = np.append(depths[: peak + 1], 2 * depths[peak] - depths[peak - 1])
            shape = _interpolated(rising, np.arange(len(rising)) / len(depths))
            return _Cycle(shape, shape)
        rising = depths[: peak + 1]
        falling = np.append(depths[peak:], depths[0])[::-1]
        forward = _interpolated(rising, np.linspace(0, 1, len(rising)))
        backward = _interpolated(falling, np.linspace(0, 1, len(falling)))
        return _Cycle(forward, backward, turn=2 * peak / len(depths))


def returns_slowly(positions: Sequence[float]) -> bool:
    """Say whether a measured cycle holds a backward sweep, and not just a flyback."""
    depths = _as_depths(positions)
    return bool(depths.argmax() < (1 - _LONGEST_FLYBACK) * len(depths))


def check_measured(positions: Sequence[float]) -> None:
    """Raise a `ValueError` unless `positions` are one cycle, from the start of a forward sweep."""
    if np.ptp(positions) == 0:
        raise ValueError("the focus does not move in it")
    depths = _as_depths(positions)
    peak = int(depths.argmax())
    if depths[0] > _MOST_RETREAT:
        raise ValueError("it must begin at the start of a forward sweep, at an end of its range")
    for sweep in (depths[: peak + 1], -depths[peak:]):
        if np.max(np.maximum.accumulate(sweep) - sweep) > _MOST_RETREAT:
            raise ValueError("it must hold exactly one cycle, but the focus turns more often")


def _as_depths(positions: Sequence[float]) -> Values:
    """Scale positions in any unit to run from 0, at the end where they begin, to 1."""
    depths = (np.asarray(positions, float) - np.min(positions)) / np.ptp(positions)
    return np.asarray(depths if depths[0] < 0.5 else 1 - depths)


def _interpolated(depths: Values, shares: Values) -> Shape:
    """Return the shape through measured points. Noise that makes them double back is removed."""
    from scipy.optimize import isotonic_regression

    rising = isotonic_regression(depths).x
    rising = (rising - rising[0]) / (rising[-1] - rising[0])
    return Shape(
        depth=lambda share: np.interp(share, shares, rising),
        share=lambda depth: np.interp(depth, rising, shares),
    )
