"""The Compare dock: several denoisers side by side."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from napari import Viewer
from qtpy.QtCore import QTimer

from cslsm._errors import InputError
from cslsm._types import Floats
from cslsm.analysis.candidates import forecast
from cslsm.analysis.views import Focus
from cslsm.plugin.choices import ChoicePanel
from cslsm.plugin.controls import Note, ask_to_save, button, column, combo, row, scrolling
from cslsm.plugin.dock import EXPORTS, Dock
from cslsm.plugin.geometry import Geometry
from cslsm.plugin.grid import VIEWS, Grid
from cslsm.plugin.inputs import InputsPanel
from cslsm.plugin.jobs import Job
from cslsm.plugin.layers import RESULT, Origin, kept_name
from cslsm.plugin.preview import pixel_box
from cslsm.plugin.scores import TRUTH, Details, ScoreTable, short_label
from cslsm.plugin.selection import Selection
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.analysis.comparison import Outcome


class CompareWidget(Dock):
    """Runs the ticked denoisers, and shows them in a `Grid` with their scores."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.inputs, self.choices = InputsPanel(self.viewer), ChoicePanel(("tv", "volumetric"))
        self.table, self.details, self.forecast = ScoreTable(), Details(self.viewer), Note()
        self.grid: Grid | None = None
        self.outcomes: list[Outcome] = []
        self._truth: Floats | None = None
        self._source: object = None
        self.run_button = button("Compare", self.run)
        self.leave_button = button("Leave", self.leave, "Remove the tiles, and restore the viewer.")
        self.view = combo(list(VIEWS), "What every tile shows. Errors are against the first tile.")
        self._tools = (
            self.view,
            button("Line", lambda: self._draw("line"), "Draw a line in any tile, for profiles."),
            button("Box", lambda: self._draw("rectangle"), "Draw a box in any tile, to zoom in."),
            button(
                "Keep",
                self.keep_selected,
                "Keep the selected rows as layers, for later comparisons.",
            ),
            button(
                "Export…",
                self._ask_to_export,
                "The figure as PNG, PDF or SVG, or the table as CSV.",
            ),
        )
        setup = (
            self.inputs.native,
            self.choices.native,
            self.forecast,
            self.warnings,
            *self.inputs.sections,
        )
        actions = column(
            row(self.run_button, self.stop_button, self.leave_button), self.progress, self.status
        )
        self.lay_out(
            {scrolling(*setup): 5, actions: 0, row(*self._tools): 0, self.table: 3, self.details: 4}
        )
        self.view.changed.connect(self._switch_view)
        self.inputs.changed.connect(self.update_controls)
        self.choices.changed.connect(self.update_controls)
        self.viewer.layers.events.removed.connect(self._layer_removed)

    def run(self) -> None:
        if self.busy:
            return
        self.leave()
        self.inputs.reread(recalibrate=True)
        if (selection := self.inputs.selection) and (runs := self._candidates()):
            kept, self._source = _kept_volumes(self.viewer, selection), selection.source
            self.start(lambda job: self._compare(job, selection, runs, kept), "Starting…")

    def leave(self) -> None:
        """Stop, and give the viewer back. The table stays."""
        self.stop()
        if grid := self.grid:
            self.grid = None
            grid.close()
        self.update_controls()

    def keep_selected(self) -> None:
        if self.grid is None or not (rows := self.table.selected()):
            self.status.say("Select the rows to keep.")
            return
        for result in (self.outcomes[number].result for number in rows):
            metadata = {RESULT: Origin(result.settings, result.history, True, self._source)}
            name, placement = kept_name(result.settings), self.grid.geometry.keywords()
            self.viewer.add_image(
                result.volume, name=name, rgb=False, visible=False, metadata=metadata, **placement
            )
        self.status.say(f"Kept {len(rows)} as hidden layers. They join the next comparison.")

    def export(self, path: Path, overwrite: bool) -> None:
        """Write the table if `path` ends in .csv, and otherwise the figure."""
        outcomes, truth, focus = list(self.outcomes), self._truth, self._focus()

        def figure() -> Any:
            from cslsm.analysis.figures import comparison_figure

            voxel_size = outcomes[-1].result.settings.voxel_size
            return comparison_figure(outcomes, truth, voxel_size, focus)

        self.export_report(path, overwrite, [outcome.row() for outcome in outcomes], figure)

    def update_controls(self) -> None:
        super().update_controls()
        runs, selection = self._candidates(), self.inputs.selection
        if runs and selection:
            self.forecast.warn([forecast(runs, selection.shape)])
        self.run_button.enabled = bool(runs) and not self.busy
        self.leave_button.enabled = self.grid is not None
        for tool in self._tools:
            tool.enabled = self.grid is not None and bool(self.grid.images)
        self._tools[-1].enabled = bool(self.outcomes) and not self.busy

    def dismiss(self) -> None:
        self.leave()

    def _candidates(self) -> list[Settings]:
        if self.inputs.selection is None:
            return []
        try:
            return self.choices.candidates(self.inputs.selection.settings())
        except InputError as error:
            self.forecast.fail(error)
            return []

    def _compare(
        self, job: Job, selection: Selection, runs: Sequence[Settings], kept: list[Any]
    ) -> None:
        """In the worker."""
        from cslsm.analysis.comparison import NO_TRUTH, Failure, Outcome, compare
        from cslsm.solver.result import Result

        measurement, truth = selection.measure()
        problems = list(selection.acquisition().calibration.warnings)
        job.post(self.warnings.warn, list(problems))
        job.post(self._open, job, selection.geometry, truth and truth.volume)
        for name, volume, origin in kept:
            volume, history = np.asarray(volume, np.float32), origin.history
            result = Result(volume, origin.settings, history, converged=False, theorem_holds=False)
            seconds = history[-1].seconds if history else 0
            job.post(self._add, Outcome.of(name, result, seconds, truth))
        job.post(self.show_progress, 0, len(runs), "Comparing…")
        job.wait_for_window()  # making a tile holds the GIL, which would count as a run's time
        outcomes = compare(
            measurement, runs, truth, job.checkpoint, partial(self.fetch_weights, job)
        )
        for done, outcome in enumerate(outcomes, 1):
            if isinstance(outcome, Failure):
                problems.append(str(outcome))
                job.post(self.warnings.warn, list(problems))
            else:
                job.post(self._add, outcome)
            job.post(self.show_progress, done, len(runs), "Comparing…")
            job.wait_for_window()
        job.post(self.status.say, None if truth else NO_TRUTH)

    def _open(self, job: Job, geometry: Geometry, truth: Floats | None) -> None:
        if job.cancelled:
            return
        self.outcomes, self._truth, self.grid = [], truth, Grid(self.viewer, geometry)
        self.grid.set_view(self.view.value)
        self.grid.changed.connect(self._show_drawings)
        self.table.fill([], truth is not None)
        if truth is not None:
            self.grid.add(TRUTH, truth)
        self.update_controls()

    def _add(self, outcome: "Outcome") -> None:
        if self.grid is not None:
            self.outcomes.append(outcome)
            self.grid.add(short_label(outcome), outcome.volume)
            self.table.fill(self.outcomes, self._truth is not None)
            self.details.show_depth(self.outcomes, self.grid)
            self.update_controls()

    def _show_drawings(self) -> None:
        if self.grid is not None:
            self.details.show_drawings(self.grid)

    def _switch_view(self) -> None:
        if self.grid is not None:
            self.grid.set_view(self.view.value)

    def _draw(self, kind: str) -> None:
        if self.grid is not None:
            self.grid.draw(kind)
            self.details.setCurrentWidget(
                self.details.profile if kind == "line" else self.details.crops
            )

    def _focus(self) -> Focus | None:
        """The slice, box and line that the user is looking at, for the figure."""
        grid = self.grid
        if grid is None or VIEWS[grid.view]:
            return None
        found = Focus.find(grid.volumes[0], grid.slice)
        line, box = grid.drawn("line"), grid.drawn("rectangle")
        crop = found.box if box is None else pixel_box(box, grid.volumes[0].shape[1:])
        crop = crop if grid.volumes[0][0][crop].size else found.box
        return Focus(found.z, crop, found.line if line is None else (line[0], line[-1]))

    def _ask_to_export(self) -> None:
        if answer := ask_to_save(self, "Export", "comparison", EXPORTS):
            self.export(*answer)

    def _layer_removed(self, event: Any) -> None:
        if self.grid is not None and self.grid.owns(event.value):
            self.stop()
            QTimer.singleShot(0, self.leave)  # napari may be in the middle of removing several


def _kept_volumes(viewer: Viewer, selection: Selection) -> list[tuple[str, Any, Origin]]:
    """Return the kept results that cover the selection's region, cut to it."""
    found = []
    for layer in viewer.layers:
        origin = layer.metadata.get(RESULT)
        if origin is None or not origin.kept or origin.source not in (None, selection.source):
            continue
        if layer.data.shape == selection.whole_shape:
            found.append((layer.name, layer.data[selection.region], origin))
        elif layer.data.shape == selection.shape and np.allclose(
            layer.translate, selection.geometry.translate
        ):
            found.append((layer.name, layer.data, origin))
    return found
