"""A solver whose every iteration is looked at, while its parameters change."""

from dataclasses import replace
from typing import Any

import numpy as np

from cslsm._types import Checkpoint
from cslsm.solver.iterative import IterativeSolver
from cslsm.solver.resolve import resolve_for
from cslsm.solver.result import Result
from cslsm.solver.settings import Settings


class LiveSolver(IterativeSolver):
    """A solver that is watched. The volumetric denoiser's λ and γ act on each result at once."""

    _is_steered = False

    def update(self, **changes: Any) -> None:
        self._is_steered |= bool(self.history)
        super().update(**changes)

    def preview(self) -> Result:
        """Return the result so far, with the settings that would give it, if any would."""
        result = self.result()
        algorithm = self._unrolled
        if self.done:
            return result
        if algorithm and algorithm.filters(self.settings) and algorithm.is_unfiltered:
            slices = np.empty_like(self.v)
            algorithm.filter(self.v, slices, self.settings)
            return replace(result, volume=self._measurement.arrange(slices), reproducible=False)
        if self._is_steered:
            return replace(result, reproducible=False)
        return replace(result, settings=result.settings.replace(max_iter=len(self.history)))

    @property
    def can_refilter(self) -> bool:
        """Whether the run is over, and another λ or γ would need none of its networks again."""
        algorithm = self._unrolled
        return bool(algorithm and not algorithm.is_unfiltered and self._is_reproducible)

    def refilter(self, settings: Settings, checkpoint: Checkpoint) -> None:
        """Go back to just after the networks, under `settings` that differ only in λ and γ."""
        stages = self._unrolled.stages
        self._requested = settings
        self._checkpoint = checkpoint
        self.settings = resolve_for(self._measurement.conditions, settings)
        self._unrolled.unfilter(self.v)
        del self.history[stages:]
        self._since_update = stages
        self._is_steered = False

    @property
    def _unrolled(self) -> Any:
        return self._algorithm if hasattr(self._algorithm, "filter") else None
