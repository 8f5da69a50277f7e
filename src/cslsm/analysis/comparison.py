"""Running several denoisers on the same data."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cslsm._errors import explain
from cslsm._types import Checkpoint, Floats, carry_on
from cslsm.acquisition.measurement import Measurement
from cslsm.analysis.candidates import QUICK, cost_of
from cslsm.analysis.metrics import mean_ssim
from cslsm.denoisers.registry import entry_of, name_of
from cslsm.solver.admm import ADMM
from cslsm.solver.result import Result
from cslsm.solver.settings import Settings, model_of, title_of
from cslsm.solver.truth import Truth

NO_TRUTH = "Without a truth, the results are not scored. Compare them by eye."


@dataclass(frozen=True)
class Outcome:
    """One denoiser's result, with its scores."""

    name: str
    result: Result
    seconds: float
    psnr: float | None = None
    ssim: float | None = None
    psnr_by_slice: np.ndarray | None = None

    @classmethod
    def of(cls, name: str, result: Result, seconds: float, truth: Truth | None) -> "Outcome":
        """Score a result, if there is a truth."""
        if truth is None:
            return cls(name, result, seconds)
        scores = truth.psnr_by_slice(result.volume)
        psnr = float(scores[truth.slices].mean())
        return cls(name, result, seconds, psnr, mean_ssim(truth, result.volume), scores)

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
        """Return its line of a table. Programs count the columns, so new ones go at the end."""
        settings, history = self.result.settings, self.result.history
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
        }


@dataclass(frozen=True)
class Failure:
    """A denoiser that did not finish."""

    label: str
    message: str

    def __str__(self) -> str:
        return f"{self.label} failed: {self.message}"


def compare(
    measurement: Measurement,
    candidates: Iterable[Settings],
    truth: Truth | None,
    checkpoint: Checkpoint = carry_on,
    fetch: Callable[[Settings], object] | None = None,
) -> Iterator[Outcome | Failure]:
    """Reconstruct with each candidate in turn. One that fails leaves the others.

    `fetch` is called before each, to download its weights where the user can watch.
    """
    for settings in candidates:
        try:
            if fetch:
                fetch(settings)
            if cost_of(settings) < QUICK:  # compiling its kernels would outweigh the run
                ADMM(measurement, settings, checkpoint=checkpoint).step()
            solver = ADMM(measurement, settings, checkpoint=checkpoint)
            began = time.perf_counter()
            result = solver.run()
            outcome = Outcome.of(title_of(settings), result, time.perf_counter() - began, truth)
        except Exception as error:
            label = f"{entry_of(settings.denoiser).label}, {model_of(settings)}"
            yield Failure(label, explain(error))
        else:
            yield outcome
