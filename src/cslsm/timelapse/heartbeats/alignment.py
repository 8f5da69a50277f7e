"""Aligning a template of one beat to a recording, by dynamic programming (Viterbi).

The path only moves forward, so it cannot slip between contraction and relaxation, which look alike.
It may stand still, as a heart does between beats.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cslsm._jit import kernel

Values = NDArray[np.float64]

_STATES = 6  # of the phase, for each volume of a usual beat
_FEWEST_STATES = 60
_MOST_STATES = 600
_FASTEST = 3  # times the usual speed
_STIFFNESS = 2.0  # the cost of standing still for a volume, in usual mismatches
_FREE_PACE = 0.2  # usual mismatches: at a free pace, a larger cost of a step counts less
_OUTLIER = 30.0  # usual mismatches: a larger one counts less, so that no bad frame diverts the path
_USUAL = 0.12  # beats whose length is within this of the median define an even pace


def fourier_basis(phase: Values, harmonics: int) -> Values:
    """Return the cosines and then the sines of the first harmonics of a phase, as columns."""
    angles = 2 * np.pi * phase[:, None] * np.arange(1, harmonics + 1)
    return np.hstack([np.cos(angles), np.sin(angles)])


def times_at(phase: Values, phases: Values) -> Values:
    """Return when the `phase` of the volumes reaches each of `phases`, in volumes."""
    return np.asarray(np.interp(phases, phase, np.arange(len(phase))))


def aligned_phase(
    signals: Values,
    is_recorded: NDArray[np.bool_],
    template: Values,
    length: float,
    is_steady: bool,
) -> Values:
    """Return the rising phase along which a template best fits (T, signals).

    The `template` holds the coefficients of `fourier_basis`, and a usual beat has this `length` in
    volumes. Where nothing was recorded, the phase runs on evenly. Unless the pace `is_steady`,
    it costs little to rest or to hurry.
    """
    count = int(np.clip(round(_STATES * length), _FEWEST_STATES, _MOST_STATES))
    states = fourier_basis(np.arange(count) / count, len(template) // 2) @ template
    state_sizes = np.sum(states**2, axis=1)
    mismatch = signals @ (-2 * states.T)
    mismatch += state_sizes
    mismatch += np.sum(signals**2, axis=1, keepdims=True)
    usual_mismatch = np.median(mismatch.min(axis=1)[is_recorded]) + 1e-4 * state_sizes.mean()
    mismatch /= _OUTLIER * usual_mismatch + 1e-300
    costs = _OUTLIER * np.log1p(mismatch.clip(0), dtype=np.float32)
    costs[~is_recorded] = 0

    usual_step = count / length
    steps = np.arange(min(math.ceil(_FASTEST * usual_step), count // 2) + 1)
    step_costs = _STIFFNESS * (steps / usual_step - 1) ** 2
    if not is_steady:
        step_costs = _FREE_PACE * np.log1p(step_costs / _FREE_PACE)
    path = _cheapest_path(costs, step_costs)
    speed = np.diff(path) / count + 1e-9
    speed = ndimage.gaussian_filter1d(speed, min(max(length / 30, 0.5), 2), mode="nearest")
    return np.concatenate([[0], speed.cumsum()])


def evenly_paced(phase: Values) -> Values:
    """Stretch the template's phase, so that it rises evenly with time in the usual beat."""
    count = int(phase[-1])
    if count < 1:
        return phase
    grid = np.linspace(0, 1, 65)
    times = times_at(phase, np.arange(count)[:, None] + grid)
    lengths = times[:, -1] - times[:, 0]
    strays = np.abs(lengths / np.quantile(lengths, 0.5, method="lower") - 1)
    shares = (times - times[:, :1]) / lengths[:, None]
    usual_shares = shares[strays <= _USUAL].mean(axis=0)
    return np.asarray(np.floor(phase) + np.interp(phase % 1, grid, usual_shares))


@kernel
def _cheapest_path(costs: NDArray[np.float32], step_costs: Values) -> NDArray[np.int64]:
    """Return the state at each time, counted on through the turns of a ring of (T, states)."""
    times, count = costs.shape
    reach = len(step_costs)
    taken = np.zeros((times, count), np.uint8)
    total = np.zeros(count)
    earlier = np.empty(reach + count)
    for time in range(times):
        for n in range(reach + count):
            earlier[n] = total[(n - reach) % count]
        for state in range(count):
            best = np.inf
            for step in range(reach):
                cost = earlier[reach + state - step] + step_costs[step]
                if cost < best:
                    best = cost
                    taken[time, state] = step
            total[state] = best + costs[time, state]
    path = np.empty(times, np.int64)
    path[-1] = total.argmin()
    for time in range(times - 1, 0, -1):
        path[time - 1] = path[time] - taken[time, path[time] % count]
    return path
