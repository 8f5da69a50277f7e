"""The volume that the current run is shown beside."""

from psygnal import Signal

from cslsm.plugin.workspace.state.runs import Run
from cslsm.plugin.workspace.state.shared import WorkspaceState
from cslsm.plugin.workspace.tasks.comparison import TRUTH, ComparisonTask

NONE = "none"
PREVIOUS = "Previous denoiser"


class ReferenceChoice:
    """The ground truth, the previous denoiser's result, or one that was kept or compared."""

    changed = Signal()

    def __init__(self, state: WorkspaceState, comparison: ComparisonTask) -> None:
        self._state = state
        self._comparison = comparison
        self._chosen = TRUTH

    def options(self) -> dict[str, Run]:
        """Return the volumes that share voxels with the current run, by what they are called."""
        runs = self._state.runs
        current = runs.current
        if current is None or current.is_recording:
            return {}
        options = {}
        for run in self._comparison.comparable(current.extent).values():
            if run.volume is not current.volume and current.extent.overlap(run.extent):
                is_previous = runs.previous is not None and run.volume is runs.previous.volume
                options[PREVIOUS if is_previous else run.name] = run
        return options

    @property
    def chosen(self) -> str:
        """The name of the reference, or `NONE`. A choice holds for whenever it is available."""
        return self._chosen if self._chosen in self.options() else NONE

    def choose(self, name: str) -> None:
        """Choose one of the `options`, or `NONE`."""
        self._chosen = name
        self.changed.emit()

    @property
    def run(self) -> Run | None:
        """The reference, if there is one."""
        return self.options().get(self._chosen)
