"""Proposing ρ, λ and γ by Bayesian optimisation."""

import math
import warnings

import optuna

from cslsm.solver.defaults import PARAMETERS
from cslsm.solver.settings import Settings

_SIGMA_REACH = 4  # each way from the start
_OWN_REACH = 6
_RHO = (1e-3, 3.0)
_COUPLING = (0.003, 10.0)
_RANDOM_TRIALS = 8


class Sampler:
    """Searches ρ, σ and γ/ρ, which separate far better than ρ, λ and γ. The start comes first.

    ρ sets how closely the shots are fitted, σ the denoising, and γ/ρ the smoothing in depth. In
    the slice-based model γ stays 0. The volumetric prior's ρ, λ and γ each act alone, and are
    searched as they are.
    """

    def __init__(self, start: Settings, seed: int) -> None:
        self._start = start = start.resolved()
        rho, _, gamma = start.parameters
        sigma = start.sigma or 0.05
        first = {"rho": rho, "sigma": sigma, "coupling": gamma / rho}
        ranges = {
            "rho": _RHO,
            "sigma": (sigma / _SIGMA_REACH, sigma * _SIGMA_REACH),
            "coupling": _COUPLING,
        }
        if start.denoiser == "volumetric" and start.weights != "first":
            first = dict(zip(PARAMETERS, start.parameters, strict=True))
            ranges = {
                name: (value / _OWN_REACH, value * _OWN_REACH) for name, value in first.items()
            }
        self._space = {
            name: optuna.distributions.FloatDistribution(
                min(low, first[name]), max(high, first[name]), log=True
            )
            for name, (low, high) in ranges.items()
            if first[name]
        }
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=_RANDOM_TRIALS)
        self._study = optuna.create_study(direction="maximize", sampler=sampler)
        self._study.enqueue_trial({name: first[name] for name in self._space})
        self._best = -math.inf

    def ask(self) -> Settings:
        """Return the next settings to try."""
        self._trial = self._study.ask(dict(self._space))
        if self._trial.number == 0:
            return self._start
        values = self._trial.params
        if "sigma" in values:
            rho, gamma = values["rho"], values["rho"] * values.get("coupling", 0)
            values = {"rho": rho, "lam": values["sigma"] ** 2 * (rho + 2 * gamma), "gamma": gamma}
        return self._start.replace(
            **{name: float(f"{value:.3g}") for name, value in values.items()}
        )

    def tell(self, score: float) -> None:
        """Report the score, in dB, of the last settings. One that is not finite counts as poor."""
        score = min(score, 200) if score > -math.inf else -math.inf
        self._best = max(self._best, score)
        # A Gaussian process would spend itself on the depth of a chasm, so the worst are levelled.
        self._study.tell(self._trial, max(score, self._best - 6) if self._best > -math.inf else 0)
