"""The parameter strip: five values of ρ, λ or γ on the region."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from psygnal import Signal

from cslsm._errors import DivergenceError, InputError
from cslsm.denoisers.labels import SYMBOLS
from cslsm.plugin.workspace.state.jobs import Job, Status
from cslsm.plugin.workspace.state.runs import Run
from cslsm.plugin.workspace.state.selection import Selection, fetch_weights
from cslsm.plugin.workspace.state.shared import WorkspaceState
from cslsm.solver.settings import Settings

STRIP = "strip"
_FACTORS = (0.1, 0.3, 1, 3, 10)


class StripTile(NamedTuple):
    """One value of the strip."""

    settings: Settings
    """The settings as they were asked for."""
    run: Run | None
    """None if it diverged."""
    caption: str


class StripTask:
    """The tiles of the last strip, for as long as the data stays the same."""

    changed = Signal()

    def __init__(self, state: WorkspaceState) -> None:
        self._state = state
        self.tiles: list[StripTile] = []
        state.inputs.changed.connect(self._clear)

    def start(self, parameter: str) -> None:
        """Try values around the present one of "rho", "lam" or "gamma"."""
        if not (ready := self._state.ready(partial(self.start, parameter))):
            return
        selection = ready[0]
        settings = self._state.settings().replace(temporal=0)
        try:
            if not (value := getattr(settings, parameter)):
                raise InputError(
                    f"{SYMBOLS[parameter]} is 0, and so are its multiples. Raise it first."
                )
            values = [value if n == 1 else float(f"{value * n:.3g}") for n in _FACTORS]
            tried = [settings.replace(**{parameter: each}) for each in values]
            region = self._state.inputs.region.within(
                selection.timeline, selection.shots.data.shape
            )
        except InputError as error:
            self._state.jobs.fail(error)
            return
        self._clear()
        selection = replace(selection, region=region)
        self._state.start(STRIP, selection, partial(_try, selection, tried, parameter), self._add)

    def adopt(self, number: int) -> None:
        """Take the settings that a tile was made with."""
        if (tile := self.tiles[number]).run is not None:
            temporal = self._state.method.fields.get("temporal", 0)
            self._state.method.load(tile.settings.replace(temporal=temporal))

    def _add(self, tile: StripTile) -> None:
        self.tiles = [*self.tiles, tile]
        self.changed.emit()

    def _clear(self) -> None:
        if self._state.jobs.doing(STRIP):
            self._state.jobs.abandon()
        self.tiles = []
        self.changed.emit()


def _try(selection: Selection, tried: list[Settings], parameter: str, job: Job) -> str:
    from cslsm.solver.iterative import IterativeSolver

    measurement, truth = selection.measure(job, tried[0])
    fetch_weights(job, tried[0])
    for done, settings in enumerate(tried):
        caption = f"{SYMBOLS[parameter]} = {getattr(settings, parameter):.3g}"
        job.report_latest(Status(f"Trying {caption}…", done, len(tried)))
        try:
            result = IterativeSolver(measurement, settings, checkpoint=job.checkpoint).run()
        except DivergenceError:
            job.report(StripTile(settings, None, f"{caption}\ndiverged"))
            continue
        score = f"\n{truth.psnr(result.volume):.1f} dB" if truth else ""
        job.report(StripTile(settings, Run.of(result, selection.extent, None), caption + score))
    return "Click an image to use its value."
