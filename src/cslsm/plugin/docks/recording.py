"""The controls of a recording: Reconstruct all, and its movie."""

from magicgui import widgets

from cslsm._resources import core_count
from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import button, column, combo, labelled, row, show, tip
from cslsm.plugin.display.display import Display
from cslsm.plugin.display.layers import geometry_of, run_of
from cslsm.plugin.workspace.tasks.saving import save_movie

_MIP, _SLICE = "of the MIP", "of this slice"


class RecordingPanel:
    """Its rows appear when the shots hold several volumes, and when a recording is shown."""

    def __init__(self, display: Display) -> None:
        self._display, self._task = display, display.workspace.recording
        self.first, self.last = (
            widgets.SpinBox(min=0, tooltip=tip(f"The {end} time point to reconstruct."))
            for end in ("first", "last")
        )
        self.workers = widgets.SpinBox(
            min=1, max=core_count(), tooltip=tip("Processes. One uses all cores for each volume.")
        )
        self.run = button(
            "Reconstruct all…",
            self._ask_for_store,
            "Write every time point to OME-Zarr. Choose an unfinished one to resume it.",
        )
        self.movie = button(
            "Movie…", self._ask_for_movie, "MP4 or GIF at the layer's contrast, with a scale bar."
        )
        self.picture = combo([_MIP, _SLICE])
        self.temporal = widgets.SpinBox(
            min=0,
            max=10,
            tooltip=tip("Also use this many volumes on each side. Run previews it, and 3 is good."),
        )
        self.dtype = combo(
            ["float32", "uint16"], "uint16 takes a third of the space, and keeps the units."
        )
        self._all = labelled(
            {
                "Neighbours": self.temporal,
                "Stored as": self.dtype,
                "Time points": row(self.first, self.last),
                "Workers": row(self.workers, self.run),
            }
        )
        self.temporal.changed.connect(lambda n: display.workspace.method.edit(temporal=n or None))
        self._movie_row = row(self.movie, self.picture)
        self.native = column(self._all, self._movie_row)
        for control in (self.first, self.last, self.workers, self.dtype):
            control.changed.connect(self._edited)

    def refresh(self) -> None:
        recording, run = self._task, run_of(self._display.shown)
        for control, value in zip((self.first, self.last), recording.span, strict=True):
            show(control, max=recording.count - 1, value=value)
        show(self.temporal, value=self._display.workspace.method.fields.get("temporal", 0))
        show(self.workers, value=recording.workers)
        is_idle, has_movie = not self._display.workspace.jobs.busy, bool(run and run.is_recording)
        self.run.enabled = is_idle and recording.count > 1
        self.movie.enabled = is_idle and has_movie
        self._all.setVisible(recording.count > 1)
        self._movie_row.setVisible(recording.count > 1 or has_movie)
        self.native.setVisible(recording.count > 1 or has_movie)

    def _edited(self) -> None:
        self._task.span = self.first.value, self.last.value
        self._task.workers, self._task.dtype = self.workers.value, self.dtype.value

    def _ask_for_store(self) -> None:
        if path := dialogs.ask_for_store(self.native):
            self._task.start(path)

    def _ask_for_movie(self) -> None:
        display, layer = self._display, self._display.shown
        if layer is None or (run := run_of(layer)) is None or run.path is None:
            return
        kinds = {".mp4": "MP4", ".gif": "GIF"}
        if answer := dialogs.ask_to_save(self.native, f"Movie of {run.label}", "movie.mp4", kinds):
            geometry, (low, high) = geometry_of(layer), layer.contrast_limits
            here = geometry.index(display.viewer.dims.point, run.extent.shape)[0]
            depth = here if self.picture.value == _SLICE else None
            save_movie(display.workspace.jobs, run.path, geometry, depth, (low, high), *answer)
