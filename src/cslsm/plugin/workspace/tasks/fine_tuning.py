"""Fine-tune: train the network further on conventional z-stacks, and offer the new weights."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from psygnal import Signal

from cslsm._errors import InputError
from cslsm.plugin.workspace.state.jobs import Cancelled, Job, Status
from cslsm.plugin.workspace.state.selection import InputStack
from cslsm.plugin.workspace.state.shared import RenderedFigure, WorkspaceState
from cslsm.solver.settings import Settings


class FineTuningTask:
    """Holds the options of fine-tuning, and runs it."""

    changed = Signal()

    def __init__(self, state: WorkspaceState) -> None:
        self._state = state
        self.minutes = 4.0
        self.photons = 0.0
        self.read_noise = 2.0
        """The read noise to train for. Without `photons`, that of the picked shots is used."""

    def start(self, stacks: Sequence[InputStack], output: Path, overwrite: bool) -> None:
        state = self._state
        shots = state.inputs.picked["shots"]
        masks = state.inputs.picked["masks"]
        if state.jobs.busy or (settings := state.checked_settings()) is None:
            return
        if not stacks or masks is None or not (self.photons or shots):
            needs = "select the layers of conventional z-stacks, and pick the masks"
            state.jobs.fail(InputError(f"To fine-tune, {needs}, and the shots or the photons."))
            return
        noise = (self.photons, self.read_noise) if self.photons else (None, None)
        examples = shots.data if shots and not self.photons else None
        values = (
            [stack.data for stack in stacks],
            masks.data,
            output,
            *noise,
            self.minutes,
            examples,
        )
        settings = settings.replace(voxel_size=stacks[0].geometry.voxel_size)
        state.jobs.start(
            "fine-tune", partial(_fine_tune, values, settings, overwrite), self._receive
        )

    def _receive(self, value: RenderedFigure | Path) -> None:
        if isinstance(value, RenderedFigure):
            self._state.figure = value
        elif str(value) not in self._state.method.fine_tuned:
            self._state.method.fine_tuned.append(str(value))
        self.changed.emit()


def _fine_tune(values: tuple[Any, ...], settings: Settings, overwrite: bool, job: Job) -> str:
    from cslsm.analysis.plotting.diagnostics import as_png, gain_figure
    from cslsm.io.settings_files import with_dark_frame
    from cslsm.training.finetune import FineTuning

    fine_tuning = None
    best = None

    def checkpoint() -> None:
        job.checkpoint()
        if fine_tuning and best:
            text = f"Fine-tuning: {best.gain:+.2f} dB on the validation set so far."
            job.report_latest(Status(text, round(100 * fine_tuning.elapsed), 100))

    more: Any = {
        "settings": with_dark_frame(settings),
        "overwrite": overwrite,
        "checkpoint": checkpoint,
    }
    fine_tuning = FineTuning(*values, **more)
    with suppress(Cancelled):
        for best in fine_tuning.run():
            figure = gain_figure(best.volumes(), settings.voxel_size)
            job.report(
                RenderedFigure(f"{best.gain:+.2f} dB after {best.steps} steps", as_png(figure))
            )
            if best.gain:
                job.report(best.path)
    if best and best.gain:
        return f"{best.summary()} It is now in the list of denoisers."
    return best.summary() if best and not job.cancelled else "Stopped before any improvement."
