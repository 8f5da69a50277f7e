"""The Compare dock: several denoisers side by side, and any two in one place."""

from functools import partial

from napari import Viewer

from cslsm._errors import InputError
from cslsm.analysis.comparison.candidates import forecast
from cslsm.analysis.plotting.views import PLANES
from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import Note, button, column, combo, even_row, scrolling, show
from cslsm.plugin.controls.choices import ChoicePanel
from cslsm.plugin.controls.inputs import InputsPanel, MicroscopePanel
from cslsm.plugin.controls.preview import PreviewPanel
from cslsm.plugin.controls.scores import Details, ScoreTable
from cslsm.plugin.display.grid import VIEWS
from cslsm.plugin.display.layers import plane_of, show_plane
from cslsm.plugin.docks.dock import Dock
from cslsm.plugin.docks.inspector import PICTURE, ZOOM, inspect
from cslsm.plugin.docks.pairs import PairPanel
from cslsm.plugin.workspace.comparison import COMPARE


class CompareWidget(Dock):
    """The controls of the workspace's `Comparison`, and of the display's `Stage`."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        display, comparison, stage = self.display, self.workspace.comparison, self.display.stage
        self.inputs = self.add(InputsPanel(display))
        self.choices = self.add(ChoicePanel(comparison.choices, self.refresh))
        self.preview = self.add(PreviewPanel(display))
        self.microscope = self.add(MicroscopePanel(display, partial(inspect, self.viewer, PICTURE)))
        self.pair, self.details = self.add(PairPanel(display)), self.add(Details(display))
        self.table, self.notes = ScoreTable(), Note()

        self.run_button = button("Compare", comparison.start)
        self.tiles_button = button("Tiles", stage.show_grid, "Show the last comparison again.")
        self.leave_button = button("Leave", self._leave, "Restore the viewer. The results stay.")
        self.view = combo(list(VIEWS), "What every tile shows. Errors are against the first tile.")
        self.plane = combo(list(PLANES), "XZ and YZ show the depth that was reconstructed.")
        self.line_button = button("Line", self._draw_line, "Draw a line in any tile, for profiles.")
        self.box_button = button("Box", self._draw_box, "Draw a box in any tile, to zoom in.")
        self.keep_button = button(
            "Keep",
            lambda: comparison.keep(self.table.selected()),
            "Keep the selected rows as layers, for later comparisons.",
        )
        self.export_button = button(
            "Export…", self._ask_to_export, "The figure as PNG, PDF or SVG, or the table as CSV."
        )
        self.view.changed.connect(lambda view: setattr(stage, "view", view))
        self.plane.changed.connect(lambda name: show_plane(self.viewer, PLANES[name]))

        setup = scrolling(self.inputs, self.choices, self.notes, self.preview, self.microscope)
        tools = column(
            even_row(self.run_button, self.stop_button, self.keep_button, self.export_button),
            self.status,
            even_row(self.view, self.plane, self.line_button, self.box_button),
            even_row(self.tiles_button, *self.pair.modes.values(), self.leave_button),
            self.pair,
        )
        self.lay_out({setup: 7, tools: 0, self.table: 4, self.details.native: 5})

    def refresh(self) -> None:
        super().refresh()
        comparison, stage = self.workspace.comparison, self.display.stage
        self.run_button.enabled = self._forecast() and not self.busy
        self.table.fill(comparison.entries)
        has_results = bool(comparison.entries) and not self.busy
        self.keep_button.enabled = self.export_button.enabled = has_results
        self.tiles_button.enabled = has_results and stage.grid is None
        self.leave_button.enabled = self.plane.enabled = stage.scene is not None
        has_tiles = stage.grid is not None and bool(stage.grid.images)
        self.view.enabled = self.line_button.enabled = self.box_button.enabled = has_tiles
        show(self.view, value=stage.view)
        shown = tuple(sorted(plane_of(self.viewer) or ()))
        for name in (name for name, plane in PLANES.items() if plane == shown):
            show(self.plane, value=name)

    def dismiss(self) -> None:
        super().dismiss()
        if self.workspace.jobs.doing(COMPARE) and self.display.stage.grid is None:
            self.workspace.jobs.abandon()  # or its tiles would open with no Leave to press
        self.display.stage.leave()

    def _forecast(self) -> bool:
        """Show the expected run time and the last failures. Return whether a comparison can run."""
        comparison, selection = self.workspace.comparison, self.workspace.inputs.selection
        try:
            tried, kept = comparison.plan()
        except InputError as error:
            self.notes.fail(error)
            return False
        slow = forecast(tried, selection.place.shape) if selection else None
        self.notes.warn([slow, *comparison.failures])
        return bool(tried or kept)

    def _leave(self) -> None:
        if self.workspace.jobs.doing(COMPARE):
            self.workspace.jobs.stop()
        self.display.stage.leave()

    def _draw_line(self) -> None:
        if (grid := self.display.stage.grid) is not None:
            grid.draw("line")
            self.details.native.setCurrentWidget(self.details.profile)

    def _draw_box(self) -> None:
        if (grid := self.display.stage.grid) is not None:
            inspect(self.viewer, ZOOM)
            grid.draw("rectangle")

    def _ask_to_export(self) -> None:
        if answer := dialogs.ask_to_save(self, "Export", "comparison", dialogs.EXPORTS):
            grid = self.display.stage.grid
            self.workspace.comparison.export(*answer, grid.focus() if grid else None)
