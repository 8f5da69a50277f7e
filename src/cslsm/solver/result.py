"""What a reconstruction returns: the volume, and the history of its iterations."""

import math
from dataclasses import dataclass, field

import numpy as np

from cslsm._errors import DivergenceError
from cslsm._findings import Finding
from cslsm._types import Floats
from cslsm.acquisition.data_step import StepSums
from cslsm.acquisition.measurement import Measurement
from cslsm.denoisers.registry import name_of
from cslsm.solver.settings import Settings
from cslsm.solver.truth import Truth

_DIVERGED = 1e3  # a root mean square change of this many times the brightest input


@dataclass(frozen=True)
class Iteration:
    """One line of the history. Norms are taken with intensities divided by the scale."""

    iteration: int
    """The number of the iteration, from 1."""
    change: float
    """‖v − v_old‖ / ‖v_old‖, which the stopping rule compares with `tol`."""
    primal_residual: float
    """‖v − u‖"""
    dual_residual: float
    """ρ‖v − v_old‖"""
    data_residual: float
    """‖b − Av‖ / ‖b‖. It shows how well the shots are fitted, not how true the volume is."""
    seconds: float
    """The time spent in iterations so far."""
    psnr: float | None
    """The PSNR in dB, if a ground truth was given."""
    lagrangian: float | None
    """The augmented Lagrangian, for Tikhonov and TV, whose ψ is explicit."""


class History:
    """Turns the sums of each data step into a line of the history."""

    def __init__(self, measurement: Measurement, truth: Truth | None, init: Floats | None) -> None:
        self.lines: list[Iteration] = []
        self._measurement = measurement
        self._truth = truth
        peak = float(np.abs(measurement.shots).max())
        self._shots_norm = peak * float(np.linalg.norm(measurement.shots / (peak or 1)))
        self._peak = peak if init is None else max(peak, float(np.abs(init).max()))

    def add(
        self,
        settings: Settings,
        u: Floats,
        v: Floats,
        sums: StepSums,
        penalty: float | None,
        seconds: float,
    ) -> Iteration:
        """Record an iteration, in which Σψ(u) was `penalty`. Raise if it diverged."""
        number = len(self.lines) + 1
        scale = settings.scale or 1
        limit = _DIVERGED * max(self._peak / scale, 1) * math.sqrt(v.size)
        if not math.sqrt(sums.change) + math.sqrt(sums.gap) <= limit:  # so NaN fails too
            raise DivergenceError(
                f"The reconstruction diverged at iteration {number}, with "
                f"{name_of(settings.denoiser)} at σ = {settings.sigma:.3g}. Raise ρ (rho) or lower "
                "λ (lam), and check that the denoiser returns finite values."
            )
        line = Iteration(
            iteration=number,
            change=math.sqrt(sums.change / sums.size) if sums.size else float(sums.change > 0),
            primal_residual=math.sqrt(sums.gap),
            dual_residual=settings.parameters[0] * math.sqrt(sums.change),
            data_residual=scale * math.sqrt(sums.misfit) / (self._shots_norm or 1),
            seconds=seconds + (self.lines[-1].seconds if self.lines else 0),
            psnr=self._truth.psnr(self._measurement.arrange(v)) if self._truth else None,
            lagrangian=None if penalty is None else self._lagrangian(settings, u, sums, penalty),
        )
        self.lines.append(line)
        return line

    def _lagrangian(self, settings: Settings, u: Floats, sums: StepSums, penalty: float) -> float:
        def jump(n: int) -> float:
            return float(np.sum(((u[n] - u[n - 1]) / (settings.scale or 1)) ** 2, dtype=float))

        # The data step summed over consecutive slices, whether or not they are coupled.
        roughness = sums.roughness - sum(map(jump, self._measurement.flybacks))
        roughness += jump(0) if settings.boundary == "periodic" else 0
        rho, lam, gamma = settings.parameters
        objective = sums.misfit / 2 / settings.binning**2 + lam * penalty + gamma / 2 * roughness
        return objective + rho * (sums.gap_dual + sums.gap / 2)


def device_name(device: str) -> str:
    """Return a device of torch, or several, as a user knows it."""
    names = {"cpu": "CPU", "cuda": "GPU (CUDA)", "mps": "GPU (MPS)"}
    return " and the ".join(names.get(each, each) for each in device.split(", "))


@dataclass(frozen=True)
class Result:
    """A reconstructed volume, and how it came about.

    Attributes
    ----------
    volume
        (Z, Y, X), in the units of the shots.
    settings
        As they ran, with the defaults and the intensity scale filled in.
    history
        For each iteration: `iteration`, `change`, `primal_residual`, `dual_residual`,
        `data_residual`, `seconds`, `psnr` (given a ground truth) and `lagrangian` (Tikhonov, TV).
    converged
        The relative change fell below `tol`.
    theorem_holds
        The paper's convergence theorem applies: ψ is explicit and convex, and ρ > 2‖A‖².
    device
        Where the denoiser ran: "cpu", "cuda" or "mps".
    reproducible
        The settings alone give this volume: the run had no `init` and no `update` in mid-run.
    findings
        What calibration found, assumed and warned of. Each has a `code`, a `text`, the `frames`
        that it concerns, and `is_warning`.
    slice_times
        When each slice was taken, as a share of the sweep.
    """

    volume: Floats = field(repr=False)
    settings: Settings
    history: tuple[Iteration, ...] = field(repr=False)
    converged: bool
    theorem_holds: bool
    device: str = "cpu"
    reproducible: bool = True
    findings: tuple[Finding, ...] = field(default=(), repr=False)
    slice_times: np.ndarray | None = field(default=None, repr=False)

    def summary(self) -> str:
        """Say in a sentence or two how the run ended."""
        if not self.history:
            return "No iterations have run."
        last = self.history[-1]
        quality = "" if last.psnr is None else f", PSNR {last.psnr:.2f} dB"
        device = device_name(self.device)
        text = f"{last.iteration} iterations in {last.seconds:.2g} s on the {device}{quality}"
        text += ", converged." if self.converged else "."
        if self.theorem_holds:
            text += " The paper's convergence theorem applies, since ρ > 2‖A‖²."
        return text
