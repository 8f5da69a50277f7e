"""Proposing ρ, λ and γ by Bayesian optimisation."""

import math
import warnings

import optuna

from cslsm.solver.defaults import PARAMETERS
from cslsm.solver.settings import Settings

# The factors by which the search extends above and below the initial value.
_SIGMA_FACTOR = 4
_VOLUMETRIC_FACTOR = 6
_RHO_RANGE = (1e-3, 3.0)
_COUPLING_RANGE = (0.003, 10.0)
_RANDOM_TRIALS = 8


class Sampler:
    """Searches over ρ, σ and γ/ρ, which interact far less than ρ, λ and γ.

    ρ sets how closely the shots are fitted, σ the denoising strength, and γ/ρ the axial smoothing.
    In the slice-based model γ stays 0. The volumetric denoiser's ρ, λ and γ act independently, and
    are searched directly. The first proposal is `start` itself.
    """

    def __init__(self, start: Settings, seed: int) -> None:
        self._start = start = start.resolved()
        rho, _, gamma = start.parameters
        sigma = start.sigma or 0.05
        first = {"rho": rho, "sigma": sigma, "coupling": gamma / rho}
        ranges = {
            "rho": _RHO_RANGE,
            "sigma": (sigma / _SIGMA_FACTOR, sigma * _SIGMA_FACTOR),
            "coupling": _COUPLING_RANGE,
        }
        if start.denoiser == "volumetric" and start.weights != "first":
            first = dict(zip(PARAMETERS, start.parameters, strict=True))
            ranges = {
                name: (value / _VOLUMETRIC_FACTOR, value * _VOLUMETRIC_FACTOR)
                for name, value in first.items()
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
            rho = values["rho"]
            gamma = values["rho"] * values.get("coupling", 0)
            values = {"rho": rho, "lam": values["sigma"] ** 2 * (rho + 2 * gamma), "gamma": gamma}
        return self._start.replace(
            **{name: float(f"{value:.3g}") for name, value in values.items()}
        )

    def tell(self, score: float) -> None:
        """Report the score, in dB, of the last settings. One that is not finite counts as poor."""
        score = min(score, 200) if score > -math.inf else -math.inf
        self._best = max(self._best, score)
        # Very low scores would dominate the Gaussian process's fit, so they are clipped.
        self._study.tell(self._trial, max(score, self._best - 6) if self._best > -math.inf else 0)
