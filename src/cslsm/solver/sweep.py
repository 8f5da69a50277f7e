"""The Gauss–Seidel sweep over slices: its order, and the coupled input of the denoiser."""

import itertools

import numpy as np

from cslsm._jit import kernel
from cslsm._types import Floats


def groups(depth: int, sweep: str | None, periodic: bool) -> list[range]:
    """Return the slices in groups that are updated one after another.

    No slice has a neighbour in its own group, so a group can be batched and threaded.
    """
    if sweep == "sequential":
        return [range(n, n + 1) for n in range(depth)]
    # On an odd ring, the last slice is even like the first, which is its neighbour.
    paired = depth - (periodic and depth % 2)
    found = range(0, paired, 2), range(1, paired, 2), range(paired, depth)
    return [group for group in found if group]


def neighbours(depth: int, periodic: bool, flybacks: np.ndarray) -> np.ndarray:
    """Return the slices before and after each slice, (Z, 2), with −1 where there is none."""
    pairs = np.arange(depth)[:, None] + [-1, 1]
    pairs = pairs % depth if periodic and depth > 1 else np.where(pairs < depth, pairs, -1)
    pairs[flybacks, 0] = pairs[flybacks - 1, 1] = -1
    return pairs


def stretches(depth: int, flybacks: np.ndarray) -> list[range]:
    """Return the runs of slices that lie next to each other."""
    return [range(*ends) for ends in itertools.pairwise([0, *flybacks.tolist(), depth])]


def couple(
    u: Floats, v: Floats, d: Floats, slices: range, pairs: np.ndarray, rho: float, gamma: float
) -> tuple[Floats, np.ndarray]:
    """Return g = (ρ(v + d) + γ Σ neighbours of u) / weight for `slices`, and each weight.

    The weight is ρ + 2γ, or ρ + γ for a slice with one neighbour.
    """
    g, weights = np.empty((len(slices), *u.shape[1:]), np.float32), np.empty(len(slices))
    _couple(u, v, d, slices.start, slices.step, pairs, float(rho), float(gamma), g, weights)
    return g, weights


@kernel
def _couple(
    u: Floats,
    v: Floats,
    d: Floats,
    first: int,
    stride: int,
    pairs: np.ndarray,
    rho: float,
    gamma: float,
    g: Floats,
    weights: np.ndarray,
) -> None:
    for k in range(len(g)):
        n = first + k * stride
        before, after = pairs[n]
        pull_before, pull_after = gamma * (before >= 0), gamma * (after >= 0)
        weights[k] = weight = rho + pull_before + pull_after
        own = np.float32(rho / weight)
        a, b = np.float32(pull_before / weight), np.float32(pull_after / weight)
        out, vn, dn = g[k].ravel(), v[n].ravel(), d[n].ravel()
        # A neighbour that does not count is not read: another thread may be writing it.
        ua, ub = u[before].ravel() if a else vn, u[after].ravel() if b else vn
        for i in range(len(out)):
            out[i] = own * (vn[i] + dn[i]) + a * ua[i] + b * ub[i]
