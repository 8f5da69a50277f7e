"""Saving the result that is shown, and saving and loading settings."""

from cslsm._errors import InputError
from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import MessageLabel, button
from cslsm.plugin.controls.layout import Folded, Scrolling, even_row, lines
from cslsm.plugin.display.display import Display
from cslsm.plugin.display.layers import geometry_of, run_of
from cslsm.plugin.workspace.tasks.reconstruction import TUNE
from cslsm.plugin.workspace.tasks.saving import load_settings, save_run, save_settings

_KINDS = {".ome.tif": "OME-TIFF", ".tif": "ImageJ TIFF", ".ome.zarr": "OME-Zarr", ".npy": "NumPy"}


class SavePanel:
    """Names the result that is shown, and saves that one."""

    def __init__(self, display: Display) -> None:
        self._display = display
        self.caption = MessageLabel()
        self.widget = Scrolling(self.caption)
        self.widget.native.setFixedHeight(lines(2))
        self.save = button(
            "Save…", self._ask, "Save the result that is shown, with its position and settings."
        )

    def refresh(self) -> None:
        workspace = self._display.workspace
        run = run_of(self._display.shown)
        self.save.enabled = run is not None and not workspace.jobs.busy
        current = workspace.runs.current
        own = current if current and run in current.composite else None
        if run is None:
            self.caption.show_message(None)
        elif run.requested and not workspace.jobs.busy and workspace.is_outdated(own or run):
            self.caption.warn([f"The controls have changed since this was made: {run.describe()}."])
        else:
            self.caption.show_message(f"Shown: {run.describe()}.")

    def _ask(self) -> None:
        layer = self._display.shown
        if layer is None or (run := run_of(layer)) is None:
            return
        kind = "recording" if run.is_recording else "crop" if run.extent.is_crop else "volume"
        kind = "beat" if run.average else "preview" if run.is_preview else kind
        name = dialogs.file_name(run.extent.source, kind)
        if run.extent.time is not None and not run.is_recording:
            name += f"_t{run.extent.time}"
        title = f"Save {run.describe()}"
        if answer := dialogs.ask_to_save(self.widget.native, title, f"{name}.ome.tif", _KINDS):
            save_run(self._display.workspace.jobs, run, geometry_of(layer), *answer)


class SettingsFilePanel:
    """Settings to and from files and results."""

    def __init__(self, display: Display) -> None:
        self._viewer = display.viewer
        self._workspace = display.workspace
        self.save = button("Save…", self._ask_to_save, "As TOML, which the command line reads too.")
        self.load = button("Load…", self._ask_to_load, "From a TOML file or a saved TIFF.")
        self.from_layer = button("From layer", self._from_layer, "From the selected result layer.")
        self.widget = Folded("Settings file", even_row(self.save, self.load, self.from_layer))

    def refresh(self) -> None:
        self.widget.enabled = not self._workspace.jobs.doing(TUNE)

    def _from_layer(self) -> None:
        if (run := run_of(self._viewer.layers.selection.active)) is None:
            self._workspace.jobs.fail(InputError("Select a layer that this plugin reconstructed."))
        else:
            load_settings(self._workspace, run)

    def _ask_to_save(self) -> None:
        kinds = {".toml": "Settings"}
        if answer := dialogs.ask_to_save(
            self.widget.native, "Save the settings", "settings.toml", kinds
        ):
            save_settings(self._workspace, *answer)

    def _ask_to_load(self) -> None:
        patterns = "Settings or results (*.toml *.tif *.tiff)"
        if path := dialogs.ask_to_open(self.widget.native, "Load settings", patterns):
            load_settings(self._workspace, path)
