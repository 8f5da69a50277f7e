"""The workspace: the shared state, and one object for each kind of task."""

from psygnal import Signal

from cslsm.plugin.workspace.state.shared import WorkspaceState
from cslsm.plugin.workspace.tasks.assessment import AssessmentTask
from cslsm.plugin.workspace.tasks.beats import BeatsTask
from cslsm.plugin.workspace.tasks.calibration import CalibrationTask
from cslsm.plugin.workspace.tasks.comparison import ComparisonTask
from cslsm.plugin.workspace.tasks.fine_tuning import FineTuningTask
from cslsm.plugin.workspace.tasks.preview import PreviewTask
from cslsm.plugin.workspace.tasks.reconstruction import ReconstructionTask
from cslsm.plugin.workspace.tasks.recording import RecordingTask
from cslsm.plugin.workspace.tasks.reference import ReferenceChoice
from cslsm.plugin.workspace.tasks.simulation import SimulationTask
from cslsm.plugin.workspace.tasks.strip import StripTask
from cslsm.plugin.workspace.tasks.watch import WatchTask


class Workspace(WorkspaceState):
    """All that the docks of one viewer show, so that a dock can close at any moment."""

    changed = Signal()
    """Anything but the status line has changed."""

    def __init__(self) -> None:
        super().__init__()
        # It is first, so that a job that waits for it goes first.
        self.calibration = CalibrationTask(self)
        self.reconstruction = ReconstructionTask(self)
        self.strip = StripTask(self)
        self.recording = RecordingTask(self)
        self.comparison = ComparisonTask(self)
        self.reference = ReferenceChoice(self, self.comparison)
        self.simulation = SimulationTask(self.jobs)
        self.assessment = AssessmentTask(self)
        self.beats = BeatsTask(self, self.recording)
        self.fine_tuning = FineTuningTask(self)
        self.preview = PreviewTask(self)
        self.watch = WatchTask(self)
        for signal in (
            self.inputs.updated,
            self.method.changed,
            self.jobs.changed,
            self.checks.changed,
            self.runs.changed,
            self.beats.changed,
            self.reconstruction.changed,
            self.strip.changed,
            self.comparison.changed,
            self.reference.changed,
            self.simulation.changed,
            self.assessment.changed,
            self.calibration.changed,
            self.fine_tuning.changed,
            self.preview.changed,
            self.preview.jobs.changed,
        ):
            signal.connect(self._announce)

    def _announce(self) -> None:
        self.changed.emit()
