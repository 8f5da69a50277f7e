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
from cslsm.plugin.workspace.tasks.saving import export_report, take_method
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.analysis.comparison.run import Outcome

PARAMETERS = {
    "our defaults": {},
    "published weights": {"weights": "published"},
    "paper's preset": {"preset": "paper"},
}

COMPARE = "compare"
TRUTH = "Ground truth"


@dataclass
class CandidateChoices:
    denoisers: list[str]
    models: list[str] = field(default_factory=lambda: list(MODELS))
    parameters: str = "our defaults"
    current: bool = False
    """Whether to run the settings of the Reconstruct dock too."""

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
    source: str
    conditions: object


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
        self.source = ""
        """The names of the inputs."""
        self._conditions: object = None
        self._current: Settings | None = None

    @property
    def is_stale(self) -> bool:
        """Whether the entries come from other inputs or settings than the controls show."""
        try:
            is_other = self._current is not None and self._current != self._state.requested()
        except InputError:
            is_other = True
        return self.extent is not None and (is_other or self._conditions != self._present())

    def _present(self) -> object:
        if (selection := self._state.inputs.selection) is None:
            return None
        fields = self._state.method.fields
        truth = selection.truth and selection.truth.origin
        weights = fields.get("weights") in self._state.method.fine_tuned and fields["weights"]
        return selection.data_key, selection.extent, truth, fields.get("temporal", 0), weights

    def plan(self) -> tuple[list[Settings], list[Run]]:
        """Return what would be run, and the kept runs that would join it."""
        if (selection := self._state.inputs.selection) is None:
            return [], []
        extent = selection.extent
        runs = (run.located_in(extent) for run in self._state.runs.kept)
        kept = [run.cropped(extent) for run in runs if extent.overlap(run.extent) == extent]
        kept = [_marked(run, selection) for run in kept]
        current = [self._state.requested()] if self.choices.current else []
        if (kept or current) and not self.choices.denoisers:
            return current, kept
        method = self._state.method
        weights = method.fields.get("weights")
        base = selection.settings(
            weights=weights if weights in method.fine_tuned else None,
            temporal=method.fields.get("temporal", 0) if selection.timeline.count > 1 else 0,
        )
        return [*self.choices.candidates(base), *current], kept

    def start(self) -> None:
        if not (ready := self._state.ready(self.start, recalibrate=True)):
            return
        selection, settings = ready
        names = f"{selection.source} with {selection.masks.name}"
        names += f", against {selection.truth.name}" if selection.truth else ""
        header = _ComparisonStarted(None, selection.extent, names, self._present())
        try:
            work = partial(_compare, selection, header, *self.plan(), self.choices.current)
        except InputError as error:
            self._state.jobs.fail(error)
        else:
            self._current = settings if self.choices.current else None
            self._state.start(COMPARE, selection, work, self._receive)

    def adopt(self, number: int) -> None:
        """Give the controls the denoiser and the parameters of an entry."""
        run = self.entries[number].run
        state = self._state
        if take_method(state, run):
            state.jobs.show_message(f"The Reconstruct dock now has the settings of {run.name}.")

    def current(self) -> Run | None:
        """Return the current run, named as in a comparison, if it is a single volume."""
        run = self._state.runs.current
        return (
            None if run is None or run.is_recording else replace(run, name=f"Current: {run.name}")
        )

    def comparable(self, extent: Extent | None = None) -> dict[str, Run]:
        """Return, by label, the truth and every run of a volume: by default, the picked one."""
        runs = self._state.runs
        if (selection := self._state.inputs.selection) is None:
            return {}
        extent = extent or selection.extent
        found = [*runs.kept, *(entry.run for entry in self.entries)]
        if previous := runs.previous:
            found.insert(0, replace(previous, name=f"Previous: {previous.name}"))
        if current := self.current():
            found.insert(0, current)
            if uncoupled := current.uncoupled:
                found.insert(1, replace(uncoupled, name=f"Without neighbours: {uncoupled.name}"))
        found = [
            _marked(run, selection)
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

        others = {
            run.name: {"source": run.source} for run, _ in self.entries if run.path and run.source
        }
        rows = [each.row() | others.get(each.name, {}) for each in ranked(outcomes)]
        figure = partial(_figure, outcomes, self.truth, self.extent.whole.voxel_size, focus)
        export_report(self._state.jobs, path, overwrite, rows, figure, self.source)

    def _receive(self, value: object) -> None:
        if isinstance(value, _ComparisonStarted):
            self.truth, self.extent, self.source, self._conditions = value
            self.entries = []
            self.failures = []
            self.opened.emit()
        elif isinstance(value, ComparedRun):
            self.entries = [*self.entries, value]
        else:
            self.failures.append(str(value))
        self.changed.emit()


def _compare(
    selection: Selection,
    header: _ComparisonStarted,
    tried: list[Settings],
    kept: list[Run],
    ends_with_current: bool,
    job: Job,
) -> str | None:
    from cslsm.analysis.comparison.run import NO_TRUTH, Failure, Outcome, compare
    from cslsm.solver.result import Result

    requested = [*tried, *(run.settings for run in kept if not run.path)]
    widest = max(requested, key=lambda each: (each.temporal, bool(each.weights)), default=None)
    measurement, truth = selection.measure(job, widest)
    extent = replace(selection.extent, source=selection.source)
    true = truth.volume if truth else None
    job.report(header._replace(truth=true))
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
            if ends_with_current and done == len(tried) - 1:
                found = replace(found, name=f"Current settings: {found.name}")
            run = replace(Run.of(found.result, extent, true), requested=tried[done])
            job.report(ComparedRun(replace(run, name=_short_name(found)), found))
    return None if truth else NO_TRUTH


def _marked(run: Run, selection: Selection) -> Run:
    """Put a saved result's source in its name, if that is not the name of these shots."""
    is_other = run.path and run.source not in ("", selection.source) and run.source not in run.name
    return replace(run, name=f"{run.name} (from {run.source})") if is_other else run


def _short_name(outcome: "Outcome") -> str:
    settings = outcome.result.settings
    if settings.denoiser == "volumetric":  # it has only one model
        return f"{outcome.name}, 3D"
    return f"{outcome.name}, {'slice' if settings.gamma == 0 else 'axial'}"


def _figure(*values: Any) -> Any:
    from cslsm.analysis.plotting.comparison import comparison_figure

    return comparison_figure(*values)
