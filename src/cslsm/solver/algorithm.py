"""What `IterativeSolver` asks of an iteration."""

from typing import Protocol

from cslsm._types import Floats, State
from cslsm.acquisition.data_step import StepSums
from cslsm.denoisers.base import Context
from cslsm.solver.settings import Settings


class Algorithm(Protocol):
    """An iteration: `ADMM`, `Unrolled` or `LegacyUnrolled`. Only `step` has no default."""

    def step(
        self, state: State, settings: Settings, context: Context, last: bool
    ) -> tuple[StepSums, float | None]:
        """Update u, v and d in place. Return the sums for the history, and Σψ(u) if it is known."""

    def settles_after(self, settings: Settings) -> int | None:
        """Return the iterations of a whole run after which v stays as it is, if that is known."""
        return None

    def run_ahead(
        self, settings: Settings, context: Context
    ) -> tuple[Floats, list[StepSums]] | None:
        """Run the first iterations at once, if that is quicker. Return v, and the sums of each."""
        return None
