"""The Compare dock: several denoisers side by side, and any two in one place."""

from functools import partial

from magicgui import widgets
from napari import Viewer

from cslsm._errors import InputError
from cslsm.analysis.comparison.candidates import forecast
from cslsm.analysis.plotting.views import PLANES
from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import (
    MessageLabel,
    button,
    combo,
    main_button,
    show,
    show_items,
    tip,
)
from cslsm.plugin.controls.comparison import ChoicePanel, ComparisonPlots, ScoreTable
from cslsm.plugin.controls.inputs import LayerPicker, ScopePanel
from cslsm.plugin.controls.layout import Labelled, Scrolling, column, even_row, lines, row
from cslsm.plugin.display.display import Display
from cslsm.plugin.display.grid import VIEWS
from cslsm.plugin.display.layers import plane_of, show_plane
from cslsm.plugin.display.pair import BLINK, KEY, OVERLAY, SWIPE
from cslsm.plugin.docks.dock import Dock
from cslsm.plugin.docks.inspector import ZOOM, inspect
from cslsm.plugin.workspace.state.inputs import ROLES
from cslsm.plugin.workspace.tasks.comparison import COMPARE

_MODES = {
    BLINK: f"Show A or B. Press this again, or the key {KEY}, for the other.",
    SWIPE: "A on the left of a line that the slider moves, and B on its right.",
    OVERLAY: "A in magenta and B in green. Where they agree, the image is grey.",
}


class CompareWidget(Dock):
    """The controls of the workspace's `ComparisonTask`, and of the display's `SceneManager`."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        display = self.display
        comparison = self.workspace.comparison
        scenes = self.display.scenes
        self.pickers = {role: self.add(LayerPicker(display, role, "")) for role in ROLES}
        self.current = widgets.CheckBox(
            text="Current", tooltip=tip("Also run the current settings of the Reconstruct dock.")
        )
        self.current.changed.connect(self._include_current)
        self.choices = self.add(ChoicePanel(comparison.choices, self.refresh, self.current))
        self.scope = self.add(ScopePanel(display))
        self.caption = MessageLabel()
        self.pair = self.add(PairPanel(display))
        self.plots = self.add(ComparisonPlots(display))
        self.table = ScoreTable()
        self.notes = MessageLabel()

        self.run_button = main_button("Compare", comparison.start)
        self.tiles_button = button("Tiles", scenes.show_grid, "Show the last comparison again.")
        self.leave_button = button("Leave", self._leave, "Restore the viewer. The results stay.")
        self.view = combo(
            list(VIEWS),
            "What every tile shows. Errors are against the ground truth, or else the tiles' mean.",
        )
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
        self.view.changed.connect(lambda view: setattr(scenes, "view", view))
        self.plane.changed.connect(lambda name: show_plane(self.viewer, PLANES[name]))

        self.table.adopted.connect(comparison.adopt)

        inputs = Labelled({role.title(): picker for role, picker in self.pickers.items()})
        setup = Scrolling(inputs, self.choices, self.scope, self.notes)
        tools = column(
            even_row(self.run_button, self.stop_button, self.keep_button, self.export_button),
            self.status,
            even_row(self.view, self.plane, self.line_button, self.box_button),
            even_row(self.tiles_button, *self.pair.modes.values(), self.leave_button),
            self.pair,
        )
        setup.min_height = lines(11)
        self.lay_out(
            setup, tools, self.caption, self.table, self.plots, stretches={0: 1, 3: 4, 4: 4}
        )

    def refresh(self) -> None:
        super().refresh()
        comparison = self.workspace.comparison
        scenes = self.display.scenes
        self.run_button.enabled = self._forecast() and not self.busy
        self.table.fill(comparison.entries)
        show(self.current, value=comparison.choices.current)
        if comparison.is_stale:
            self.caption.warn(
                [f"Out of date, since data or settings changed: {comparison.source}."]
            )
        else:
            self.caption.show_message(comparison.source)
        has_results = bool(comparison.entries) and not self.busy
        self.keep_button.enabled = self.export_button.enabled = has_results
        self.tiles_button.enabled = has_results and scenes.grid is None
        self.leave_button.enabled = self.plane.enabled = scenes.scene is not None
        has_tiles = scenes.grid is not None and bool(scenes.grid.images)
        self.view.enabled = self.line_button.enabled = self.box_button.enabled = has_tiles
        show(self.view, value=scenes.view)
        shown = tuple(sorted(plane_of(self.viewer) or ()))
        for name in (name for name, plane in PLANES.items() if plane == shown):
            show(self.plane, value=name)

    def dismiss(self) -> None:
        super().dismiss()
        if self.workspace.jobs.doing(COMPARE) and self.display.scenes.grid is None:
            self.workspace.jobs.abandon()  # or its tiles would open with no Leave to press
        self.display.scenes.leave()

    def _forecast(self) -> bool:
        """Show the expected run time and the last failures. Return whether a comparison can run."""
        comparison = self.workspace.comparison
        selection = self.workspace.inputs.selection
        try:
            tried, kept = comparison.plan()
        except InputError as error:
            self.notes.fail(error)
            return False
        slow = forecast(tried, selection.extent.shape) if selection else None
        warnings = [str(each) for each, _ in self.workspace.calibration.notices()]
        self.notes.warn([slow, *comparison.failures, *warnings])
        return bool(tried or kept)

    def _include_current(self, included: bool) -> None:
        self.workspace.comparison.choices.current = included
        self.refresh()

    def _leave(self) -> None:
        if self.workspace.jobs.doing(COMPARE):
            self.workspace.jobs.stop()
        self.display.scenes.leave()

    def _draw_line(self) -> None:
        if (grid := self.display.scenes.grid) is not None:
            grid.draw("line")
            self.plots.widget.front = "Profile"

    def _draw_box(self) -> None:
        if (grid := self.display.scenes.grid) is not None:
            inspect(self.viewer, ZOOM)
            grid.draw("rectangle")

    def _ask_to_export(self) -> None:
        extent = self.workspace.comparison.extent
        name = dialogs.file_name(extent.source if extent else "", "comparison")
        if answer := dialogs.ask_to_save(self.native, "Export", name, dialogs.EXPORTS):
            grid = self.display.scenes.grid
            self.workspace.comparison.export(*answer, grid.focus() if grid else None)


class PairPanel:
    """Any two of the truth, the current run, those that were kept, and those compared."""

    def __init__(self, display: Display) -> None:
        self._scenes = display.scenes
        self._workspace = display.workspace
        self._combos = combo([], "A"), combo([], "B")
        self.first, self.second = (each.native for each in self._combos)
        self.modes = {
            mode: button(mode, partial(self._show, mode), _MODES[mode]) for mode in _MODES
        }
        self.split = widgets.Slider(min=0, max=200, readout=False, tooltip=tip("The swipe's line."))
        labels = [widgets.Label(value=text) for text in "AB"]
        self.split.max_height = 16
        lists = row(labels[0], self._combos[0], labels[1], self._combos[1])
        self.widget = column(lists, self.split)
        self._chosen: list[str] = []
        for box in (self.first, self.second):
            box.currentIndexChanged.connect(self._picked)
        self.split.changed.connect(self._swiped)

    def refresh(self) -> None:
        labels = list(self._workspace.comparison.comparable())
        pair = self._scenes.pair
        chosen = [run.label for run in pair.runs] if pair else self._chosen
        if not chosen or not set(chosen) <= set(labels):
            chosen = labels[:1] + labels[-1:]
        for box, label in zip((self.first, self.second), chosen or ["", ""], strict=True):
            show_items(box, labels, labels.index(label) if labels else -1)
        for control in (self.widget, *self.modes.values()):
            control.enabled = len(labels) > 1 and (
                pair is not None or not self._workspace.jobs.busy
            )
        self.split.enabled = pair is not None and pair.mode == SWIPE
        show(self.split, value=round(self.split.max * (pair.split if pair else 0.5)))

    def _picked(self) -> None:
        self._chosen = [self.first.currentText(), self.second.currentText()]
        if (pair := self._scenes.pair) is not None:
            self._open(pair.mode)

    def _show(self, mode: str) -> None:
        if (pair := self._scenes.pair) is not None and pair.mode == mode:
            pair.flip()
        else:
            self._open(mode)

    def _open(self, mode: str) -> None:
        runs = self._workspace.comparison.comparable()
        self._chosen = [self.first.currentText(), self.second.currentText()]
        self._scenes.show_pair(runs[self._chosen[0]], runs[self._chosen[1]], mode)

    def _swiped(self, step: int) -> None:
        if (pair := self._scenes.pair) is not None:
            pair.swipe(step / self.split.max)
