"""The workspace: the shared state, and one object for each kind of task."""

from psygnal import Signal

from cslsm.plugin.workspace.state.shared import Desk
from cslsm.plugin.workspace.tasks.assessment import Trust
from cslsm.plugin.workspace.tasks.calibration import Rigging
from cslsm.plugin.workspace.tasks.comparison import Comparison
from cslsm.plugin.workspace.tasks.fine_tuning import Teacher
from cslsm.plugin.workspace.tasks.reconstruction import Explorer
from cslsm.plugin.workspace.tasks.recording import Recorder
from cslsm.plugin.workspace.tasks.simulation import Simulation
from cslsm.plugin.workspace.tasks.strip import Strip


class Workspace(Desk):
    """One for each viewer. It holds all that a dock shows, so a dock can close at any moment."""

    changed = Signal()
    """Anything but the status line has changed."""

    def __init__(self) -> None:
        super().__init__()
        self.explorer, self.strip, self.recorder = Explorer(self), Strip(self), Recorder(self)
        self.comparison, self.simulation = Comparison(self), Simulation(self.jobs)
        self.trust, self.rigging, self.teacher = Trust(self), Rigging(self), Teacher(self)
        for signal in (
            self.inputs.described,
            self.method.changed,
            self.jobs.changed,
            self.runs.changed,
            self.explorer.changed,
            self.strip.changed,
            self.comparison.changed,
            self.simulation.changed,
            self.trust.changed,
            self.rigging.changed,
            self.teacher.changed,
        ):
            signal.connect(self._announce)

    def _announce(self) -> None:
        self.changed.emit()
