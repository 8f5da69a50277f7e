"""Plug-and-play ADMM: Algorithm 1 of the paper."""

import itertools

import numpy as np

from cslsm._arrays import frames_of
from cslsm._jit import kernel
from cslsm._resources import for_each
from cslsm._types import Floats, State
from cslsm.acquisition.data_step import StepSums
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.microscope import features_of
from cslsm.denoisers.base import Context, Denoiser
from cslsm.solver.algorithm import Algorithm
from cslsm.solver.resolve import noise_of
from cslsm.solver.settings import Settings


class ADMM(Algorithm):
    """Solves  min ½‖Av − b‖² + λ Σ ψ(vₙ) + γ/2 Σ ‖vₙ − vₙ₋₁‖².

    With v split from u, the penalty parameter ρ and the scaled dual d, an iteration is

        gₙ = (ρ(vₙ + dₙ) + γ(uₙ₋₁ + uₙ₊₁)) / (ρ + 2γ)     for each slice in turn
        uₙ = K_σ(gₙ),  with σ² = λ / (ρ + 2γ)
        v  = c + Aᵀ(ρ + AAᵀ)⁻¹(b − Ac),  with c = u − d
        d  = d + v − u
    """

    def __init__(self, measurement: Measurement, denoiser: Denoiser) -> None:
        self._measurement = measurement
        self._denoiser = denoiser
        denoiser.begin(measurement.model.shape)

    def step(
        self, state: State, settings: Settings, context: Context, last: bool
    ) -> tuple[StepSums, float | None]:
        """Update u, v and d in place. Return the sums for the history, and Σψ(u) if it is known."""
        u, v, d = state
        rho, lam, gamma = settings.parameters
        denoiser = self._denoiser
        pairs = neighbours(len(u), settings.boundary == "periodic", self._measurement.flybacks)
        penalties = np.zeros(len(u))

        def denoise(n: range) -> None:
            context.checkpoint()
            g, weight = coupled_input(state, n, pairs, rho, gamma)
            sigma = np.sqrt(lam / weight)
            penalties[n.start] = denoiser.denoise(g, frames_of(u, n), sigma, n, context) or 0

        threads = context.threads if denoiser.threaded else 1
        for group in self._groups(settings):
            for_each(denoise, denoiser.batches(group, u[0].size, threads), threads)
        sums = self._measurement.model.data_step(
            self._measurement.shots,
            (u, v, d),
            rho,
            relaxation=self._relaxation(settings, context),
            scale=context.scale,
            threads=context.threads,
        )
        return sums, float(penalties.sum()) if denoiser.explicit else None

    def _groups(self, settings: Settings) -> list[range]:
        """Return the slices in groups that are updated one after another (Gauss–Seidel).

        No slice depends on another of its group, so a group can be batched and threaded.
        """
        depth = self._measurement.model.shape[0]
        if settings.gamma == 0:
            return segments(depth, self._measurement.flybacks)
        if settings.sweep == "sequential":
            return [range(n, n + 1) for n in range(depth)]
        # On an odd ring, the last slice is even like the first, which is its neighbour.
        paired = depth - (settings.boundary == "periodic" and depth % 2)
        found = range(0, paired, 2), range(1, paired, 2), range(paired, depth)
        return [group for group in found if group]

    def _relaxation(self, settings: Settings, context: Context) -> float:
        """Return the over-relaxation. The paper's preset and its convergence theorem need 1."""
        if context.exact or settings.preset or not features_of(settings).over_relaxation:
            return 1
        return self._denoiser.relaxation(bool(noise_of(self._measurement.conditions, settings)))


def neighbours(depth: int, periodic: bool, flybacks: np.ndarray) -> np.ndarray:
    """Return the slices before and after each slice, (Z, 2), with −1 where there is none."""
    pairs = np.arange(depth)[:, None] + [-1, 1]
    pairs = pairs % depth if periodic and depth > 1 else np.where(pairs < depth, pairs, -1)
    pairs[flybacks, 0] = pairs[flybacks - 1, 1] = -1
    return pairs


def segments(depth: int, flybacks: np.ndarray) -> list[range]:
    """Return the runs of slices that are adjacent in depth."""
    return [range(*ends) for ends in itertools.pairwise([0, *flybacks.tolist(), depth])]


def coupled_input(
    state: State, slices: range, pairs: np.ndarray, rho: float, gamma: float
) -> tuple[Floats, np.ndarray]:
    """Return g = (ρ(v + d) + γ Σ neighbours of u) / weight for `slices`, and each weight.

    The weight is ρ + 2γ, or ρ + γ for a slice with one neighbour.
    """
    u, v, d = state
    g = np.empty((len(slices), *u.shape[1:]), np.float32)
    weights = np.empty(len(slices))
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
        pull_before = gamma * (before >= 0)
        pull_after = gamma * (after >= 0)
        weights[k] = weight = rho + pull_before + pull_after
        own = np.float32(rho / weight)
        a = np.float32(pull_before / weight)
        b = np.float32(pull_after / weight)
        out = g[k].ravel()
        vn = v[n].ravel()
        dn = d[n].ravel()
        # A neighbour that does not count is not read: another thread may be writing it.
        ua = u[before].ravel() if a else vn
        ub = u[after].ravel() if b else vn
        for i in range(len(out)):
            out[i] = own * (vn[i] + dn[i]) + a * ua[i] + b * ub[i]
