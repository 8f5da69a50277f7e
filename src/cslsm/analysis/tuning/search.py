"""Choosing ρ, λ and γ automatically, with or without a ground truth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, Unpack

import numpy as np

from cslsm._errors import DivergenceError, InputError, check_seed
from cslsm._types import Checkpoint, no_checkpoint
from cslsm.acquisition.measurement import Measurement
from cslsm.analysis.comparison.candidates import QUICK, cost_of
from cslsm.analysis.held_out import ErrorEstimator, pilot_settings
from cslsm.analysis.regions import informative_regions
from cslsm.analysis.tuning.sampler import Sampler
from cslsm.denoisers.function import DenoiseFunction
from cslsm.solver.api import prepare
from cslsm.solver.iterative import IterativeSolver
from cslsm.solver.resolve import with_defaults
from cslsm.solver.result import Result
from cslsm.solver.settings import UNSET, OtherOptions, Settings, Unset, merge
from cslsm.solver.truth import Truth

# Without a ground truth, a trial replaces the initial settings only if it gains this much in dB,
# and that gain is this many standard errors over the slices.
_MIN_GAIN = 0.1
_MIN_STANDARD_ERRORS = 2.0
# The volumetric denoiser also makes the pilot, so the estimate is less reliable for its settings.
_MIN_GAIN_VOLUMETRIC = 0.5


@dataclass(frozen=True)
class Trial:
    """One evaluated set of parameters."""

    settings: Settings
    score: float
    """The PSNR in dB, or without a ground truth, an estimate of it up to a constant."""
    by_slice: np.ndarray = field(repr=False, compare=False)


@dataclass(frozen=True)
class Tuning:
    """The outcome of a search. Its first trial is the settings that it started from."""

    settings: Settings
    score: float
    trials: tuple[Trial, ...] = field(repr=False)

    def summary(self) -> str:
        """Return the outcome as one sentence."""
        chosen = "ρ = {:.3g}, λ = {:.3g}, γ = {:.3g}".format(*self.settings.parameters)
        if self.settings == self.trials[0].settings:
            return f"None of {len(self.trials)} trials was clearly better than {chosen}."
        gain = self.score - self.trials[0].score
        return f"The best of {len(self.trials)} trials, {chosen}, scores {gain:.2f} dB higher."


def tune(
    shots: Any,
    masks: Any,
    settings: Settings | None = None,
    *,
    denoiser: str | DenoiseFunction | Unset = UNSET,
    rho: float | Unset | None = UNSET,
    lam: float | Unset | None = UNSET,
    gamma: float | Unset | None = UNSET,
    max_iter: int | Unset | None = UNSET,
    binning: Literal[1, 2] | Unset = UNSET,
    auto: bool | Unset = UNSET,
    dark: Any = UNSET,
    align: bool | Unset = UNSET,
    truth: Any = None,
    trials: int = 50,
    seed: int = 0,
    **overrides: Unpack[OtherOptions],
) -> Tuning:
    """Search for the ρ, λ and γ that reconstruct these shots best.

    The search is a Bayesian optimisation with Optuna [1]_, on a crop with plenty of detail. With a
    ground truth, trials are scored by PSNR. Without one, their error is estimated from held-out
    pixels and a pilot reconstruction, and the initial settings are returned unless another trial is
    clearly better.

    Parameters
    ----------
    shots, masks, settings, denoiser, max_iter, binning, auto, dark, align
        As in `reconstruct`.
    rho, lam, gamma
        The initial values. With `gamma=0`, the search stays in the slice-based model.
    truth
        The ground truth, (N·R, Y, X), if there is one.
    trials
        The number of settings to evaluate, including the initial ones.
    seed
        The same seed repeats a search.
    **overrides
        Any other field of `Settings`.

    Returns
    -------
    Tuning
        The best `settings`, to pass to `reconstruct`, their `score` in dB, and all `trials`.

    References
    ----------
    .. [1] Akiba, Sano, Yanase, Ohta and Koyama, "Optuna: A Next-generation Hyperparameter
       Optimization Framework", KDD 2019.

    Examples
    --------
    >>> import cslsm
    >>> truth = cslsm.heart_phantom((10, 32, 32))
    >>> masks = cslsm.random_masks(5, (32, 32))
    >>> shots = cslsm.simulate(truth, masks)
    >>> tuning = cslsm.tune(shots, masks, denoiser="tv", truth=truth, trials=5)
    >>> tuning.score >= tuning.trials[0].score
    True
    >>> cslsm.reconstruct(shots, masks, tuning.settings).volume.shape
    (10, 32, 32)
    """
    settings = merge(
        settings,
        overrides,
        denoiser=denoiser,
        rho=rho,
        lam=lam,
        gamma=gamma,
        max_iter=max_iter,
        binning=binning,
        auto=auto,
        dark=dark,
        align=align,
    )
    # The file's voxel size stays out of the settings, so that they suit other data too.
    measurement, _, checked = prepare(shots, masks, settings, truth)
    search = Search(measurement, settings, checked, seed)
    for _ in search.run(trials):
        pass
    return search.best()


class Search:
    """The search of `tune`, one trial at a time, so that it can be shown and stopped."""

    def __init__(
        self,
        measurement: Measurement,
        settings: Settings,
        truth: Truth | None,
        seed: int,
        checkpoint: Checkpoint = no_checkpoint,
        crop: bool = True,
    ) -> None:
        check_seed(seed)
        self.region = informative_regions(
            measurement, _voxel_budget(settings) if crop else math.inf
        )[0]
        self.trials: list[Trial] = []
        self._measurement = measurement.crop(self.region)
        self._checkpoint = checkpoint
        self._sampler = Sampler(with_defaults(measurement.conditions, settings), seed)
        self._scorer: Truth | ErrorEstimator
        if truth is None:
            pilot = pilot_settings(settings)
            volume = IterativeSolver(self._measurement, pilot, checkpoint=checkpoint).run().volume
            self._scorer = ErrorEstimator(self._measurement, volume, seed)
            self._measurement = self._scorer.held_out.remaining
        else:
            self._scorer = truth.crop(self.region)

    def run(self, trials: int) -> Iterator[Result | None]:
        """Yield the result of each trial on the crop, or None for one that diverged."""
        if trials < 1:
            raise InputError(f"There must be at least 1 trial, not {trials}.")
        for _ in range(trials):
            settings = self._sampler.ask()
            try:
                result, scores = self._evaluate(settings)
            except DivergenceError:
                result = None
                scores = np.array([-math.inf])
            self.trials.append(Trial(settings, float(scores.mean()), scores))
            self._sampler.tell(self.trials[-1].score)
            yield result
        if self.best().score == -math.inf:
            raise DivergenceError(
                "Every trial diverged. Check that the denoiser returns finite values."
            )

    def best(self) -> Tuning:
        """Return the best settings among the trials so far."""
        start = self.trials[0]
        best = max(self.trials, key=lambda trial: trial.score)
        if isinstance(self._scorer, ErrorEstimator) and start.score > -math.inf:
            gains = best.by_slice - start.by_slice
            is_pilot = start.settings.denoiser == Settings().denoiser
            min_gain = _MIN_GAIN_VOLUMETRIC if is_pilot else _MIN_GAIN
            if gains.mean() < max(
                min_gain, _MIN_STANDARD_ERRORS * gains.std() / math.sqrt(len(gains))
            ):
                best = start
        return Tuning(best.settings, best.score, tuple(self.trials))

    def _evaluate(self, settings: Settings) -> tuple[Result, np.ndarray]:
        solver = IterativeSolver(self._measurement, settings, checkpoint=self._checkpoint)
        result = solver.run()
        if isinstance(self._scorer, Truth):
            return result, self._scorer.psnr_by_slice(result.volume)[self._scorer.slices]
        return result, -10 * np.log10(self._scorer.errors(solver.v, result.volume) + 1e-12)


def _voxel_budget(settings: Settings) -> float:
    """Return the size of crop for which a search takes seconds, yet is representative."""
    cost = cost_of(settings)
    return 250_000 if cost < QUICK else 100_000 if cost < 1 else 40_000
