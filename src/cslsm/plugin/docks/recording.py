"""The controls of a whole recording: Reconstruct all, its movie, and its heartbeats."""

from collections.abc import Callable
from pathlib import Path

from magicgui import widgets

from cslsm._resources import core_count
from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import button, combo, show, tip
from cslsm.plugin.controls.layout import Labelled, column, even_row, row
from cslsm.plugin.display.display import Display
from cslsm.plugin.display.layers import geometry_of, run_of
from cslsm.plugin.docks.inspector import BEATS, inspect
from cslsm.plugin.docks.session import Player
from cslsm.plugin.workspace.state.runs import Run
from cslsm.plugin.workspace.tasks.saving import save_movie

_MIP = "of the MIP"
_SLICE = "of this slice"


class RecordingPanel:
    """The controls of a whole recording. They work once the shots are known to be one."""

    def __init__(self, display: Display, player: Player) -> None:
        self._display = display
        self._task = display.workspace.recording
        self._player = player
        beats = display.workspace.beats
        self.first, self.last = (
            widgets.SpinBox(min=0, tooltip=tip(f"The {end} time point to use."))
            for end in ("first", "last")
        )
        self.workers = widgets.SpinBox(
            min=1, max=core_count(), tooltip=tip("Processes. One uses all cores for each volume.")
        )
        self.temporal = widgets.SpinBox(
            min=0,
            max=10,
            tooltip=tip("Also use this many volumes on each side. Run shows it, and 3 is good."),
        )
        self.phases = widgets.SpinBox(min=1, max=1000, tooltip=tip("Volumes in the averaged beat."))
        self.dtype = combo(
            ["float32", "uint16"], "uint16 takes a third of the space, and keeps the units."
        )
        self.run = button(
            "Reconstruct all…",
            lambda: self._ask_for_store("recording", self._task.start),
            "Write every time point to OME-Zarr. Choose an unfinished one to resume it.",
        )
        self.find = button("Find beats", self._find, "The heart's rate and rhythm, as a plot.")
        self.average = button(
            "Average beat…",
            lambda: self._ask_for_store("beat", beats.average),
            "Write one beat, averaged from all the regular ones. The recording stays as it is.",
        )
        self.play = button("Play", self._toggle, "Loop the preview, the recording or the beat.")
        self.movie = button(
            "Movie…", self._ask_for_movie, "MP4 or GIF at the layer's contrast, with a scale bar."
        )
        self.picture = combo([_MIP, _SLICE])
        self.widget = column(
            even_row(self.run, self.find, self.average),
            Labelled({"Time points": even_row(self.first, self.last)}),
            row(
                Labelled({"Neighbours": self.temporal, "Stored as": self.dtype}),
                Labelled({"Workers": self.workers, "Phases": self.phases}),
            ),
            even_row(self.play, self.movie, self.picture),
        )
        self.temporal.changed.connect(lambda n: display.workspace.method.edit(temporal=n or None))
        self.phases.changed.connect(lambda count: setattr(beats, "phases", count))
        for control in (self.first, self.last, self.workers, self.dtype):
            control.changed.connect(self._edited)

    def refresh(self) -> None:
        workspace = self._display.workspace
        recording = self._task
        run = run_of(self._display.shown)
        for control, value in zip((self.first, self.last), recording.span, strict=True):
            show(control, max=recording.count - 1, value=value)
        show(self.temporal, value=workspace.method.fields.get("temporal", 0))
        show(self.workers, value=recording.workers)
        show(self.dtype, value=recording.dtype)
        show(self.phases, value=workspace.beats.phases)
        is_idle = not workspace.jobs.busy
        for each in (self.run, self.find, self.average):
            each.enabled = is_idle and recording.is_likely
        self.movie.enabled = is_idle and bool(run and run.is_recording and run.path)
        self.play.enabled = self._player.playable is not None
        self.play.text = "Stop playing" if self._player.is_playing else "Play"

    def _edited(self) -> None:
        self._task.span = self.first.value, self.last.value
        self._task.workers = self.workers.value
        self._task.dtype = self.dtype.value

    def _toggle(self) -> None:
        (self._player.stop if self._player.is_playing else self._player.play)()

    def _find(self) -> None:
        inspect(self._display.viewer, BEATS)
        self._display.workspace.beats.find()

    def _ask_for_store(self, kind: str, start: Callable[[Path], None]) -> None:
        shots = self._display.workspace.inputs.picked["shots"]
        name = dialogs.file_name(shots.name if shots else "", kind)
        if path := dialogs.ask_for_store(self.widget.native, f"Write the {kind} to", name):
            start(path)

    def _ask_for_movie(self) -> None:
        display = self._display
        layer = self._display.shown
        if layer is None or (run := run_of(layer)) is None or run.path is None:
            return
        name = dialogs.file_name(run.source, "movie.mp4")
        kinds = {".mp4": "MP4", ".gif": "GIF"}
        if answer := dialogs.ask_to_save(self.widget.native, f"Movie of {run.title}", name, kinds):
            geometry = geometry_of(layer)
            here = geometry.index(display.viewer.dims.point, run.extent.shape)[0]
            depth = here if self.picture.value == _SLICE else None
            limits = self._limits_of_channels(run)
            limits[run.channel] = tuple(layer.contrast_limits)
            save_movie(display.workspace.jobs, str(run.path), geometry, depth, limits, *answer)

    def _limits_of_channels(self, run: Run) -> list[tuple[float, float]]:
        """Return the contrast limits of each channel's layer, or its default ones without one."""
        limits = [channel.projection[1] for channel in run.composite]
        for layer in self._display.viewer.layers:
            if run.channels and (other := run_of(layer)) and other.channels is run.channels:
                limits[other.channel] = tuple(layer.contrast_limits)
        return limits
