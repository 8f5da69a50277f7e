"""Shots from any volume, and the study of the compression ratio."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from psygnal import Signal

from cslsm._errors import InputError
from cslsm.acquisition.dmd import DmdMasks
from cslsm.acquisition.experiment import Experiment, Simulated
from cslsm.analysis.comparison.candidates import parse_ratios
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.plugin.workspace.state.jobs import Job, JobRunner, Status
from cslsm.plugin.workspace.state.selection import InputStack, fetch_weights
from cslsm.plugin.workspace.tasks.comparison import CandidateChoices
from cslsm.plugin.workspace.tasks.saving import export_report
from cslsm.solver.settings import Settings

SIMULATE = "simulate"
STUDY = "study"


class SimulationTask:
    """Simulates an `Experiment` on a volume, exports its masks, and studies the ratio."""

    changed = Signal()
    simulated = Signal(Simulated, Geometry)

    def __init__(self, jobs: JobRunner) -> None:
        self._jobs = jobs
        self.volume: InputStack | None = None
        self.experiment = Experiment()
        self.dmd_size: tuple[int, int] | None = None
        """The rows and the columns of mirrors."""
        self.dmd_window: tuple[int, int, int, int] | None = None
        self.ratios = "2, 5, 10, 15"
        self.choices = CandidateChoices(["tv"])
        self.rows: list[dict[str, Any]] = []
        self.failures: list[str] = []
        self.source = ""
        """The volume and the experiment that the rows are from."""
        self._studied: object = None

    @property
    def is_stale(self) -> bool:
        """Whether the rows come from another volume or experiment than the controls show."""
        return bool(self.rows) and self._studied != self._conditions

    @property
    def _conditions(self) -> object:
        return self.volume and self.volume.origin, replace(self._in_effect, ratio=1)

    def pick(self, volume: InputStack | None) -> None:
        self.volume = volume
        self.changed.emit()

    def edit(self, **changes: Any) -> None:
        """Change fields of the experiment."""
        self.experiment = replace(self.experiment, **changes)
        self.changed.emit()

    def describe(self) -> str:
        """Return a summary of the simulation, or raise an `InputError` for an unsuitable volume."""
        if self.volume is None:
            return "Pick or open a volume."
        if len(shape := self.volume.data.shape) not in (3, 4):
            raise InputError("The layer must be a volume, (Z, Y, X), or a movie of them.")
        note = self.experiment.trimming(shape[-3]) or ""
        return f"{shape[-3]} slices → {shape[-3] // self.experiment.ratio} shots. {note}"

    def plan(self) -> tuple[list[int], list[Settings]]:
        """Return the ratios of the study, and what runs at each."""
        return parse_ratios(self.ratios), self.choices.candidates(Settings())

    def simulate(self) -> None:
        if (volume := self.volume) is not None:
            work = partial(_simulate, volume.data, self._in_effect)
            receive = partial(self._announce, volume.geometry)
            self._jobs.start(SIMULATE, work, receive, [volume.key], "Simulating…")

    def study(self) -> None:
        if (volume := self.volume) is not None and not self._jobs.busy:
            work = partial(_study, volume.data, self._in_effect, *self.plan())
            self._studied = self._conditions
            self.failures = []
            self.rows = []
            photons = self._in_effect.photons
            self.source = f"{volume.name}, {f'{photons:g} photons' if photons else 'no noise'}"
            self._jobs.start(STUDY, work, self._found, [volume.key], "Studying…")

    def export_masks(self, folder: Path) -> None:
        """Write masks of the experiment's kind, for the DMD or else for the volume's frame."""
        experiment = self.experiment
        if size := self.dmd_size or (self.volume and self.volume.data.shape[-2:]):
            design = DmdMasks(
                experiment.ratio,
                size,
                experiment.cell,
                self.dmd_window,
                experiment.open_fraction,
                experiment.seed,
            )
            self._jobs.start("export", partial(_write_masks, folder, design), message="Exporting…")

    def export_study(self, path: Path, overwrite: bool) -> None:
        """Write the study's table if `path` ends in .csv, and otherwise its figure."""
        export_report(
            self._jobs, path, overwrite, self.rows, partial(_figure, self.rows), self.source
        )

    @property
    def _in_effect(self) -> Experiment:
        """Read noise counts in photons, so without them there is none."""
        return (
            self.experiment if self.experiment.photons else replace(self.experiment, read_noise=0)
        )

    def _announce(self, geometry: Geometry, simulated: Simulated) -> None:
        self.simulated.emit(simulated, geometry)

    def _found(self, found: object) -> None:
        if isinstance(found, dict):
            self.rows = [*self.rows, found]
        elif str(found) not in self.failures:
            self.failures.append(str(found))
        self.changed.emit()


def _simulate(volume: Any, experiment: Experiment, job: Job) -> str:
    simulated = experiment.run(volume)
    job.checkpoint()
    job.report(simulated)
    return f"Added the R{experiment.ratio} shots, masks and truth. {simulated.note or ''}"


def _study(
    volume: Any, experiment: Experiment, ratios: list[int], tried: list[Settings], job: Job
) -> None:
    from cslsm.analysis.comparison.run import study

    findings = study(volume, ratios, tried, experiment, job.checkpoint, partial(fetch_weights, job))
    for done, found in enumerate(findings, 1):
        job.report(found)
        job.report_latest(Status("Studying…", done, len(ratios) * len(tried)))


def _write_masks(folder: Path, design: DmdMasks, job: Job) -> str:
    from cslsm.io.dmd import write_masks

    paths = write_masks(folder, design, overwrite=False)
    return f"Wrote {len(paths)} masks, with seed {design.seed}, to {folder}"


def _figure(rows: list[dict[str, Any]]) -> Any:
    from cslsm.analysis.plotting.comparison import study_figure

    return study_figure(rows)
