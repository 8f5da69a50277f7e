"""What a reconstruction returns."""

from dataclasses import dataclass, field

from cslsm._types import Floats
from cslsm.solver.history import Iteration
from cslsm.solver.settings import Settings


@dataclass(frozen=True)
class Result:
    """A reconstructed volume, and how it came about."""

    volume: Floats = field(repr=False)
    """(Z, Y, X), in the units of the shots."""
    settings: Settings
    """As they ran, with the defaults and the scale filled in. They repeat a run that had no
    `init` and no `update`."""
    history: tuple[Iteration, ...] = field(repr=False)
    converged: bool
    """The change fell below `tol`."""
    theorem_holds: bool
    """The paper's convergence theorem applies: ψ is explicit and convex, and ρ > 2‖A‖²."""

    def summary(self) -> str:
        """Say in a sentence or two how the run ended."""
        if not self.history:
            return "No iterations have run."
        last = self.history[-1]
        quality = "" if last.psnr is None else f", PSNR {last.psnr:.2f} dB"
        text = f"{last.iteration} iterations in {last.seconds:.2g} s{quality}"
        text += ", converged." if self.converged else "."
        if self.theorem_holds:
            text += " The paper's convergence theorem applies, since ρ > 2‖A‖²."
        return text
