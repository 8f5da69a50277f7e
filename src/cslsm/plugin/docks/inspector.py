"""The Inspect dock: three planes, the parameter strip, zoomed crops, figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from napari import Viewer
from qtpy.QtCore import Qt, QTimer

from cslsm._errors import InputError
from cslsm._findings import Finding, notes_in, warnings_in
from cslsm.analysis.plotting.views import PLANES, across, section
from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import MessageLabel, button, combo
from cslsm.plugin.controls.images import FigureView, Gallery
from cslsm.plugin.controls.layout import Scrolling, Tabs, row
from cslsm.plugin.controls.plots import COLOURS, BeatsPlot
from cslsm.plugin.controls.readout import ReadoutPanel
from cslsm.plugin.display.layers import RUN
from cslsm.plugin.display.orthogonal import Picture
from cslsm.plugin.docks.dock import Link, WorkspaceView
from cslsm.plugin.workspace.state.method import parameters_of

VIEWS = "XY, XZ, YZ"
STRIP = "Strip"
ZOOM = "Zoom"
FIGURE = "Figure"
BEATS = "Beats"
FINDINGS = "Findings"
LIVE = "Live"
_BEAT_FILES = {".csv": "Table", ".png": "Figure", ".pdf": "Figure", ".svg": "Figure"}
_NAME = "Inspect"
_HEIGHT = 260
_FIGURE_HEIGHT = 380


def inspect(viewer: Viewer, page: str) -> "Inspector":
    """Open the viewer's Inspect dock at a page."""
    inspector: Inspector | None = viewer.window.dock_widgets.get(_NAME)
    if inspector is None:
        inspector = Inspector(viewer)
        frame = viewer.window.add_dock_widget(inspector, name=_NAME, area="bottom")
        # The layer list and our other docks need the whole height of a laptop's screen.
        window = frame.parent()
        corner = Qt.Corner
        area = Qt.DockWidgetArea
        window.setCorner(corner.BottomLeftCorner, area.LeftDockWidgetArea)
        window.setCorner(corner.BottomRightCorner, area.RightDockWidgetArea)
        window.resizeDocks([frame], [_HEIGHT], Qt.Orientation.Vertical)
    inspector.frame.show()
    if page == FIGURE and inspector.frame.height() < _FIGURE_HEIGHT:
        window = inspector.frame.parent()
        window.resizeDocks([inspector.frame], [_FIGURE_HEIGHT], Qt.Orientation.Vertical)
    inspector.tabs.front = page
    return inspector


class Inspector(WorkspaceView):
    """The Inspect dock. Only its front page is drawn, at most once per turn of the event loop."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__(viewer)
        self.pages: dict[str, Any] = {page: Gallery() for page in (VIEWS, STRIP, ZOOM)}
        self.figure_view = FigureView("Calibrate and Fine-tune show figures here.")
        self.findings = MessageLabel()
        self.beats = BeatsPlot(self.viewer)
        self.plane = combo(list(PLANES), "The plane that the strip shows.")
        self.title = MessageLabel()
        self.plane.min_width = 60
        self.plane.max_height = 20
        self.title.native.setWordWrap(False)
        others = {FIGURE: self.figure_view, FINDINGS: Scrolling(self.findings), BEATS: self.beats}
        self.readout = ReadoutPanel()
        self.tabs = Tabs(self.pages | others | {LIVE: self.readout})
        self.export = button("Export…", self._ask_to_export, "The beats, as a table or a figure.")
        self.export.max_height = 20
        self._corner = row(self.title, self.plane, self.export)
        self.tabs.bar.setCornerWidget(self._corner.native)
        self.append(self.tabs)

        self._due = QTimer(self.native, singleShot=True, timeout=self.draw)
        self.tabs.bar.currentChanged.connect(self.refresh)
        self.beats.pressed.connect(self.display.go_to)
        self.plane.changed.connect(self.refresh)
        self.pages[VIEWS].pointed.connect(self.display.planes.point_at)
        self.pages[VIEWS].scrolled.connect(self._zoom)
        self.pages[VIEWS].setToolTip("Click or drag to move the crosshair. Scroll to zoom.")
        self.pages[STRIP].pressed.connect(self.workspace.strip.adopt)
        self.pages[STRIP].setCursor(Qt.CursorShape.PointingHandCursor)
        self.open()

    def links(self) -> list[Link]:
        signals = self.workspace.changed, self.workspace.watch.changed, self.display.redrawn
        return [(signal, self.refresh) for signal in signals]

    def refresh(self) -> None:
        self._due.start(0)

    def open(self) -> None:
        super().open()
        if self._follow_click not in self.viewer.mouse_drag_callbacks:
            self.viewer.mouse_drag_callbacks.append(self._follow_click)

    def dismiss(self) -> None:
        super().dismiss()
        if self._follow_click in self.viewer.mouse_drag_callbacks:
            self.viewer.mouse_drag_callbacks.remove(self._follow_click)

    def draw(self) -> None:
        page = self.tabs.front
        self.plane.visible = page == STRIP
        self.export.visible = page == BEATS
        self.export.enabled = bool(self.workspace.beats.found) and not self.workspace.jobs.busy
        contents = {VIEWS: self._views, STRIP: self._strip, ZOOM: self._crops}
        if page == FIGURE:
            title, png = self.workspace.figure or ("", b"")
            self.figure_view.show_png(png)
        elif page == FINDINGS:
            title, findings = self._findings()
            self.findings.show_message("\n".join((*warnings_in(findings), *notes_in(findings))))
        elif page == LIVE:
            view = self.workspace.watch.view
            self.readout.show_view(view)
            title = view.describe() if view else ""
        elif page == BEATS:
            found = self.workspace.beats.found
            self.beats.show_beats(found.beats if found else None, self.workspace.inputs.time)
            title = found.source if found else "Press Find beats."
        else:
            try:
                pictures, limits, title = contents[page]()
                self.pages[page].show_pictures(pictures, limits)
            except InputError as reason:
                self.pages[page].show_pictures([], message=str(reason))
                title = ""
        room = self.native.width() - self.tabs.bar.tabBar().sizeHint().width() - 90
        metrics = self.native.fontMetrics()
        self.title.show_message(metrics.elidedText(title, Qt.TextElideMode.ElideMiddle, room))
        self._corner.native.adjustSize()

    def _ask_to_export(self) -> None:
        if found := self.workspace.beats.found:
            name = dialogs.file_name(found.source, "beats.csv")
            if answer := dialogs.ask_to_save(self.native, "Export the beats", name, _BEAT_FILES):
                self.workspace.beats.export(*answer)

    def _findings(self) -> tuple[str, tuple[Finding, ...]]:
        """Return the name and the findings of the saved result that is shown, or of the shots."""
        shown = self.display.shown
        if shown is not None and (run := shown.metadata[RUN]).path:
            return run.name, run.findings
        inputs = self.workspace.inputs
        return inputs.selection.source if inputs.selection else "", inputs.findings

    def _views(self) -> tuple[list[Picture], Any, str]:
        pictures = self.display.planes.pictures()
        layer = self.display.planes.layer
        assert layer is not None
        return pictures, layer.contrast_limits, layer.name

    def _strip(self) -> tuple[list[Picture], Any, str]:
        tiles = self.workspace.strip.tiles
        fields = self.workspace.method.fields
        if not (runs := [tile.run for tile in tiles if tile.run is not None]):
            raise InputError("Press Try beside ρ, λ or γ, to see five values on the region.")
        run = runs[0]
        plane = PLANES[self.plane.value]
        extent = run.extent
        axis = across(plane)
        # The slider chooses the slice while it is within the region.
        low, high = np.sort(extent.geometry.bounds(extent.shape), axis=0)[:, axis]
        point = self.viewer.dims.point
        at = extent.shape[axis] // 2
        if len(point) >= 3 and low < point[axis - 3] < high:
            at = extent.geometry.index(point, extent.shape)[axis]
        pictures = []
        for settings, each, caption in tiles:
            in_force = (parameters_of(settings) | {"denoiser": settings.denoiser}).items()
            pixels = None if each is None else section(each.volume, plane, at)
            outline = COLOURS[0] if in_force <= fields.items() else ""
            spacing = tuple(np.abs(extent.whole.scale).take(plane))
            pictures.append(Picture(caption, pixels, spacing, outline=outline))
        title = f"{run.title}, {'zyx'[axis]} = {extent.corner[axis] + at}"
        return pictures, run.projection[1], title

    def _crops(self) -> tuple[list[Picture], Any, str]:
        grid = self.display.scenes.grid
        if grid is None or not (crops := grid.crops()):
            raise InputError("In a comparison, press Box and draw in any tile.")
        colours = [*COLOURS] * len(crops)
        if self.workspace.comparison.truth is not None:
            colours.insert(0, "white")
        pictures = [
            Picture(name, crop, grid.spacing, outline=colour)
            for name, crop, colour in zip(grid.names, crops, colours, strict=False)
        ]
        return pictures, grid.images[0].contrast_limits, grid.view

    def _zoom(self, notches: float) -> None:
        self.display.planes.zoom(1.25**notches)
        self.refresh()

    def _follow_click(self, viewer: Viewer, event: Any) -> Iterator[None]:
        """A click on the canvas, as against a drag, moves the crosshair there."""
        start = np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        dims = self.viewer.dims
        if dims.ndisplay == 2 and np.abs(event.pos - start).max() < 3:
            dims.set_point(dims.displayed, [event.position[axis] for axis in dims.displayed])
