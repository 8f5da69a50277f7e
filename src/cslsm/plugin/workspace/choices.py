"""The denoisers and models that are ticked for a comparison or a study."""

from dataclasses import dataclass, field

from cslsm.analysis.comparison.candidates import MODELS, candidates
from cslsm.solver.settings import Settings

PARAMETERS = {
    "our defaults": {},
    "published weights": {"weights": "published"},
    "paper's preset": {"preset": "paper"},
}


@dataclass
class Choices:
    denoisers: list[str]
    models: list[str] = field(default_factory=lambda: list(MODELS))
    parameters: str = "our defaults"

    def candidates(self, base: Settings) -> list[Settings]:
        """Return the settings of every ticked run, fastest first."""
        return candidates(base.replace(**PARAMETERS[self.parameters]), self.denoisers, self.models)
