"""Running several denoisers on the same data, at one compression ratio or several."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cslsm._arrays import as_stack
from cslsm._errors import explain
from cslsm._types import Checkpoint, Floats, no_checkpoint
from cslsm.acquisition.experiment import Experiment
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.microscope import Microscope
from cslsm.analysis.comparison.candidates import QUICK, cost_of
from cslsm.analysis.held_out import held_out_score
from cslsm.analysis.metrics import mean_ssim
from cslsm.analysis.regions import representative_regions
from cslsm.calibration.acquisition import measure_volume
from cslsm.denoisers.registry import info_of, name_of
from cslsm.solver.iterative import IterativeSolver
from cslsm.solver.result import Result
from cslsm.solver.settings import Settings, model_of, title_of
from cslsm.solver.truth import Truth, mean_psnr
from cslsm.timelapse.coupling import with_neighbours

NO_TRUTH = (
    "There is no ground truth, so the results are ranked by the held-out score: how well each "
    "predicts pixels that were withheld from the solver. It is not a PSNR."
)
_RATIO_COLUMN = 8  # where programs that read study.csv expect it


@dataclass(frozen=True)
class Outcome:
    """One denoiser's result, with its scores."""

    name: str
    result: Result
    seconds: float
    psnr: float | None = None
    ssim: float | None = None
    psnr_by_slice: np.ndarray | None = None
    score: float | None = None
    """The held-out score, if there is no ground truth."""

    @classmethod
    def of(cls, name: str, result: Result, seconds: float, truth: Truth | None) -> "Outcome":
        """Score a result, if there is a ground truth."""
        if truth is None:
            return cls(name, result, seconds)
        scores = truth.psnr_by_slice(result.volume)
        psnr = mean_psnr(scores[truth.slices])
        return cls(name, result, seconds, psnr, mean_ssim(truth, result.volume), scores)

    def scored(self, measurement: Measurement, checkpoint: Checkpoint) -> "Outcome":
        """Add the held-out score that `assess` would give its settings."""
        parts = [measurement.crop(region) for region in representative_regions(measurement)]
        return replace(self, score=held_out_score(parts, self.result.settings, 0, checkpoint)[0])

    @property
    def volume(self) -> Floats:
        return self.result.volume

    @property
    def model(self) -> str:
        return model_of(self.result.settings)

    @property
    def label(self) -> str:
        return f"{self.name}, {self.model}"

    def row(self) -> dict[str, Any]:
        """Return its table row. Programs rely on the column order, so add new ones at the end."""
        settings = self.result.settings
        history = self.result.history
        return {
            "denoiser": name_of(settings.denoiser),
            "model": self.model,
            "psnr": self.psnr,
            "ssim": self.ssim,
            "seconds": round(self.seconds, 4),
            "iterations": len(history),
            "weights": settings.weights,
            "data_residual": history[-1].data_residual if history else None,
            "name": self.name,
            **dict(zip(("rho", "lam", "gamma"), settings.parameters, strict=True)),
            "score": self.score,
            "temporal": settings.temporal or None,
        }


@dataclass(frozen=True)
class Failure:
    """A denoiser that did not finish."""

    label: str
    message: str

    def __str__(self) -> str:
        return f"{self.label} failed: {self.message}"


def ranked(outcomes: Iterable[Outcome]) -> list[Outcome]:
    """Return the outcomes with the best score first. Without scores, the order stays."""
    return sorted(outcomes, key=lambda outcome: np.inf if outcome.score is None else -outcome.score)


def compare(
    measurement: Measurement,
    candidates: Iterable[Settings],
    truth: Truth | None,
    checkpoint: Checkpoint = no_checkpoint,
    fetch: Callable[[Settings], object] | None = None,
) -> Iterator[Outcome | Failure]:
    """Reconstruct with each candidate in turn. A failure does not stop the others.

    `fetch` is called before each, to download its weights where the user can watch.
    """
    for settings in candidates:
        try:
            if fetch:
                fetch(settings)
            if cost_of(settings) < QUICK:  # compiling its kernels would outweigh the run
                IterativeSolver(measurement, settings, checkpoint=checkpoint).step()
            solver = IterativeSolver(measurement, settings, checkpoint=checkpoint)
            began = time.perf_counter()
            solver.run()
            result = with_neighbours(measurement, solver, settings.temporal, checkpoint)
            seconds = time.perf_counter() - began
            outcome = Outcome.of(title_of(result.settings), result, seconds, truth)
            if truth is None:
                outcome = outcome.scored(measurement, checkpoint)
        except Exception as error:
            label = f"{info_of(settings.denoiser).label}, {model_of(settings)}"
            yield Failure(label, explain(error))
        else:
            yield outcome


def study(
    volume: Any,
    ratios: Iterable[int],
    candidates: Sequence[Settings],
    experiment: Experiment,
    checkpoint: Checkpoint = no_checkpoint,
    fetch: Callable[[Settings], object] | None = None,
) -> Iterator[dict[str, Any] | Failure]:
    """Simulate `volume` at each ratio, and yield a table row for each candidate."""
    stack = as_stack(volume, "volume")
    experiments = [experiment.with_ratio(ratio, len(stack)) for ratio in ratios]
    for each in experiments:
        shots, masks, truth, _ = each.run(stack)
        measurement = measure_volume(shots, masks, Microscope())
        for found in compare(measurement, candidates, Truth(truth, truth.shape), checkpoint, fetch):
            if isinstance(found, Failure):
                yield found
            else:
                cells = list(found.row().items())
                cells.insert(_RATIO_COLUMN, ("ratio", each.ratio))
                yield dict(cells)
