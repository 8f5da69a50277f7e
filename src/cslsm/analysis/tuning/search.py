"""Choosing ρ, λ and γ automatically, with or without a ground truth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from cslsm._errors import DivergenceError, InputError
from cslsm._types import Checkpoint, no_checkpoint
from cslsm.acquisition.measurement import Measurement
from cslsm.analysis.comparison.candidates import QUICK, cost_of
from cslsm.analysis.held_out import BlindScore
from cslsm.analysis.regions import informative_regions
from cslsm.analysis.tuning.sampler import Sampler
from cslsm.denoisers.function import DenoiseFunction
from cslsm.solver.api import prepare
from cslsm.solver.iterative import IterativeSolver
from cslsm.solver.resolve import with_defaults
from cslsm.solver.result import Result
from cslsm.solver.settings import UNSET, OtherOptions, Settings, Unset, merge
from cslsm.solver.truth import Truth

# Without a truth, a trial displaces the start only if it gains this much in dB, and that gain is
# this many standard errors over the slices.
_CLEAR_GAIN, _CLEAR_ERRORS = 0.1, 2.0
# The volumetric prior is also the score's pilot, which cannot vouch for a change of its settings.
_CLEAR_GAIN_OF_PILOT = 0.5


@dataclass(frozen=True)
class Trial:
    """Settings that were tried."""

    settings: Settings
    score: float
    """In dB: the PSNR with a truth, and otherwise an estimate of it up to a constant."""
    by_slice: np.ndarray = field(repr=False, compare=False)


@dataclass(frozen=True)
class Tuning:
    """The outcome of a search. Its first trial is the settings that it started from."""

    settings: Settings
    score: float
    trials: tuple[Trial, ...] = field(repr=False)

    def summary(self) -> str:
        """Say in a sentence what was found."""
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
    dark: Any = UNSET,
    align: bool | Unset = UNSET,
    truth: Any = None,
    trials: int = 50,
    seed: int = 0,
    **overrides: Unpack[OtherOptions],
) -> Tuning:
    """Search for the ρ, λ and γ that reconstruct these shots best, on an informative crop.

    With a `truth`, trials are scored by PSNR. Without one, they are scored on pixels of the shots
    that they did not see, and the start is kept unless another trial is clearly better. With
    `gamma=0` the search stays in the slice-based model. The same `seed` repeats a search.

    Pass the result's `settings` to `reconstruct`.
    """
    settings = merge(
        settings,
        overrides,
        denoiser=denoiser,
        rho=rho,
        lam=lam,
        gamma=gamma,
        max_iter=max_iter,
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
    """A search that can be watched, and stopped at any trial."""

    def __init__(
        self,
        measurement: Measurement,
        settings: Settings,
        truth: Truth | None,
        seed: int,
        checkpoint: Checkpoint = no_checkpoint,
        crop: bool = True,
    ) -> None:
        if not 0 <= seed < 2**32:
            raise InputError(f"The seed must be from 0 to 2³² − 1, not {seed}.")
        self.region = informative_regions(
            measurement, _voxel_budget(settings) if crop else math.inf
        )[0]
        self.trials: list[Trial] = []
        self._measurement, self._checkpoint = measurement.crop(self.region), checkpoint
        self._sampler = Sampler(with_defaults(measurement.conditions, settings), seed)
        self._judge: Truth | BlindScore
        if truth is None:
            pilot = Settings(noisy=settings.noisy, device=settings.device, threads=settings.threads)
            volume = IterativeSolver(self._measurement, pilot, checkpoint=checkpoint).run().volume
            self._judge = BlindScore(self._measurement, volume, seed)
            self._measurement = self._judge.hidden.seen
        else:
            self._judge = truth.crop(self.region)

    def run(self, trials: int) -> Iterator[Result | None]:
        """Yield the result of each trial on the crop, or None for one that diverged."""
        if trials < 1:
            raise InputError(f"There must be at least 1 trial, not {trials}.")
        for _ in range(trials):
            settings = self._sampler.ask()
            try:
                result, scores = self._try(settings)
            except DivergenceError:
                result, scores = None, np.array([-math.inf])
            self.trials.append(Trial(settings, float(scores.mean()), scores))
            self._sampler.tell(self.trials[-1].score)
            yield result
        if self.best().score == -math.inf:
            raise DivergenceError(
                "Every trial diverged. Check that the denoiser returns finite values."
            )

    def best(self) -> Tuning:
        """Return the choice, given the trials so far."""
        start, best = self.trials[0], max(self.trials, key=lambda trial: trial.score)
        if isinstance(self._judge, BlindScore) and start.score > -math.inf:
            gains = best.by_slice - start.by_slice
            is_pilot = start.settings.denoiser == Settings().denoiser
            least = _CLEAR_GAIN_OF_PILOT if is_pilot else _CLEAR_GAIN
            if gains.mean() < max(least, _CLEAR_ERRORS * gains.std() / math.sqrt(len(gains))):
                best = start
        return Tuning(best.settings, best.score, tuple(self.trials))

    def _try(self, settings: Settings) -> tuple[Result, np.ndarray]:
        solver = IterativeSolver(self._measurement, settings, checkpoint=self._checkpoint)
        result = solver.run()
        if isinstance(self._judge, Truth):
            return result, self._judge.psnr_by_slice(result.volume)[self._judge.slices]
        return result, -10 * np.log10(self._judge.errors(solver.v, result.volume) + 1e-12)


def _voxel_budget(settings: Settings) -> float:
    """The crop is as large as lets a search take seconds, and never too small to judge by."""
    cost = cost_of(settings)
    return 250_000 if cost < QUICK else 100_000 if cost < 1 else 40_000
