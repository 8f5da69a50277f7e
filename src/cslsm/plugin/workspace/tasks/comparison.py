"""Compare: several denoisers on the same data, beside the runs that were kept."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from psygnal import Signal

from cslsm._arrays import as_stack
from cslsm._errors import InputError
from cslsm._types import Floats
from cslsm.analysis.comparison.candidates import MODELS, candidates
from cslsm.analysis.plotting.views import Focus
from cslsm.plugin.workspace.state.jobs import Job, Status
from cslsm.plugin.workspace.state.runs import Extent, Run
from cslsm.plugin.workspace.state.selection import Selection, fetch_weights
from cslsm.plugin.workspace.state.shared import WorkspaceState
from cslsm.plugin.workspace.tasks.saving import export_report
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.analysis.comparison.run import Outcome

PARAMETERS = {
    "our defaults": {},
    "published weights": {"weights": "published"},
    "paper's preset": {"preset": "paper"},
}

COMPARE, TRUTH = "compare", "Ground truth"


@dataclass
class CandidateChoices:
    denoisers: list[str]
    models: list[str] = field(default_factory=lambda: list(MODELS))
    parameters: str = "our defaults"

    def candidates(self, base: Settings) -> list[Settings]:
        """Return the settings of every ticked run, fastest first."""
        return candidates(base.replace(**PARAMETERS[self.parameters]), self.denoisers, self.models)


class ComparedRun(NamedTuple):
    """A run of the comparison, and its metrics."""

    run: Run
    outcome: "Outcome"


class _ComparisonStarted(NamedTuple):
    truth: Floats | None
    extent: Extent


class ComparisonTask:
    """Runs a comparison, and holds its results even after the tiles and the dock are closed."""

    opened = Signal()
    """A new one has begun, with no entries yet."""
    changed = Signal()

    def __init__(self, state: WorkspaceState) -> None:
        self._state = state
        self.choices = CandidateChoices(["tv", "volumetric"])
        self.extent: Extent | None = None
        self.truth: Floats | None = None
        self.entries: list[ComparedRun] = []
        self.failures: list[str] = []

    def plan(self) -> tuple[list[Settings], list[Run]]:
        """Return what would be run, and the kept runs that would join it."""
        if (selection := self._state.inputs.selection) is None:
            return [], []
        extent = selection.extent
        runs = (run.located_in(extent) for run in self._state.runs.kept)
        kept = [run.cropped(extent) for run in runs if extent.overlap(run.extent) == extent]
        if kept and not self.choices.denoisers:
            return [], kept
        method = self._state.method
        weights = method.fields.get("weights")
        base = selection.settings(
            weights=weights if weights in method.fine_tuned else None,
            temporal=method.fields.get("temporal", 0) if selection.timeline.count > 1 else 0,
        )
        return self.choices.candidates(base), kept

    def start(self) -> None:
        if self._state.jobs.busy or (selection := self._state.inputs.fresh_selection()) is None:
            return
        try:
            work = partial(_compare, selection, *self.plan())
        except InputError as error:
            self._state.jobs.fail(error)
        else:
            self._state.start(COMPARE, selection, work, self._receive)

    def comparable(self) -> dict[str, Run]:
        """Return, by label, the truth and every run of the volume that is being worked on."""
        runs, selection = self._state.runs, self._state.inputs.selection
        if selection is None:
            return {}
        extent, found = selection.extent, [*runs.kept, *(entry.run for entry in self.entries)]
        if runs.current is not None and not runs.current.is_recording:
            found.insert(0, replace(runs.current, name=f"Current: {runs.current.name}"))
            if uncoupled := runs.current.uncoupled:
                found.insert(1, replace(uncoupled, name=f"Without neighbours: {uncoupled.name}"))
        found = [
            run
            for run in (run.located_in(extent) for run in found)
            if run.extent.same_volume(extent)
        ]
        if scored := [run for run in found if run.truth is not None]:
            widest = max(scored, key=lambda run: run.volume.size)
            found.insert(0, replace(widest, name=TRUTH, volume=widest.truth))
        return {run.label: run for run in found}

    def keep(self, numbers: Sequence[int]) -> None:
        runs = self._state.runs
        chosen = [self.entries[number].run for number in numbers]
        if kept := [runs.keep(run) for run in chosen if runs.can_keep(run)]:
            self._state.jobs.show_message(
                f"Kept {len(kept)} as hidden layers, to join the next comparison."
            )
        else:
            self._state.jobs.show_message("Select rows that are not kept yet.")

    def export(self, path: Path, overwrite: bool, focus: Focus | None = None) -> None:
        """Write the table if `path` ends in .csv, and otherwise the figure."""
        if self.extent is None or not (outcomes := [entry.outcome for entry in self.entries]):
            return
        from cslsm.analysis.comparison.run import ranked

        rows = [outcome.row() for outcome in ranked(outcomes)]
        figure = partial(_figure, outcomes, self.truth, self.extent.whole.voxel_size, focus)
        export_report(self._state.jobs, path, overwrite, rows, figure)

    def _receive(self, value: object) -> None:
        if isinstance(value, _ComparisonStarted):
            (self.truth, self.extent), self.entries, self.failures = value, [], []
            self.opened.emit()
        elif isinstance(value, ComparedRun):
            self.entries = [*self.entries, value]
        else:
            self.failures.append(str(value))
        self.changed.emit()


def _compare(selection: Selection, tried: list[Settings], kept: list[Run], job: Job) -> str | None:
    from cslsm.analysis.comparison.run import NO_TRUTH, Failure, Outcome, compare
    from cslsm.solver.result import Result

    requested = [*tried, *(run.settings for run in kept if not run.path)]
    widest = max(requested, key=lambda each: (each.temporal, bool(each.weights)), default=None)
    measurement, truth = selection.measure(job, widest)
    extent, true = selection.extent, truth.volume if truth else None
    job.report(_ComparisonStarted(true, extent))
    for run in kept:
        volume = (
            run.volume if isinstance(run.volume, np.ndarray) else as_stack(run.volume, run.name)
        )
        result = Result(volume, run.settings, run.history, converged=False, theorem_holds=False)
        seconds = run.history[-1].seconds if run.history else 0
        outcome = Outcome.of(run.name, result, seconds, truth)
        # The held-out score rates settings, so it applies only to a volume that they reproduce.
        if truth is None and not (run.caveat or run.path) and run.extent.masks == extent.masks:
            microscope = run.settings.replace(calibration=None).microscope
            if microscope == selection.settings(calibration=None).microscope:
                outcome = outcome.scored(measurement, job.checkpoint)
        job.report(ComparedRun(replace(run, volume=volume, truth=true), outcome))
    outcomes = compare(measurement, tried, truth, job.checkpoint, partial(fetch_weights, job))
    for done in range(len(tried)):
        job.report_latest(Status("Comparing…", done, len(tried)))
        job.wait_until_shown()  # making a tile holds the GIL, which would count as a run's time
        if isinstance(found := next(outcomes), Failure):
            job.report(found)
        else:
            run = Run.of(found.result, extent, true)
            job.report(ComparedRun(replace(run, name=_short_name(found)), found))
    return None if truth else NO_TRUTH


def _short_name(outcome: "Outcome") -> str:
    settings = outcome.result.settings
    if settings.denoiser == "volumetric":  # it has only one model
        return f"{outcome.name}, 3D"
    return f"{outcome.name}, {'slice' if settings.gamma == 0 else 'axial'}"


def _figure(*values: Any) -> Any:
    from cslsm.analysis.plotting.comparison import comparison_figure

    return comparison_figure(*values)
