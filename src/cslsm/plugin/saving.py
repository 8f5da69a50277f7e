"""Saving the result, and saving and loading settings."""

from pathlib import Path
from typing import TYPE_CHECKING

from cslsm._errors import InputError
from cslsm.plugin.controls import ask_to_open, ask_to_save, button, folded, row
from cslsm.plugin.jobs import Job
from cslsm.plugin.layers import RESULT
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.plugin.reconstruct import ReconstructWidget

_KINDS = {".ome.tif": "OME-TIFF", ".tif": "ImageJ TIFF", ".ome.zarr": "OME-Zarr", ".npy": "NumPy"}


class SavingPanel:
    """The file buttons of the Reconstruct dock."""

    def __init__(self, dock: "ReconstructWidget") -> None:
        self._dock = dock
        self.save = button(
            "Save…", self._ask_for_volume, "Save the volume, with its voxel size and settings."
        )
        self._buttons = (
            button("Save…", self._ask_to_save_settings, "For `cslsm reconstruct --settings`."),
            button("Load…", self._ask_to_load, "From a TOML file or a saved TIFF."),
            button("From layer", self.load_from_layer, "From the selected result layer."),
        )
        self.section = folded("Settings file", row(*self._buttons))

    def save_volume(self, path: Path, overwrite: bool) -> None:
        dock, layer = self._dock, self._dock.results.latest
        if layer is None:
            return
        data, settings = layer.data, layer.metadata[RESULT].settings

        def write(job: Job) -> None:
            from cslsm.io.results import write_volume

            write_volume(path, data, settings, overwrite=overwrite)
            job.post(dock.status.say, f"Saved {path}")

        dock.start(write, "Saving…")

    def save_settings(self, path: Path, overwrite: bool) -> None:
        from cslsm.io.settings_files import save_settings

        try:
            # The voxel size of these layers is left to the next data's own file.
            fields = {**self._dock.inputs.microscope.values, **self._dock.parameters.values}
            save_settings(Settings(**fields), path, overwrite=overwrite)
            self._dock.status.say(f"Saved {path}")
        except (InputError, OSError) as error:
            self._dock.status.fail(error)

    def load(self, path: Path) -> None:
        from cslsm.io.settings_files import read_settings

        try:
            self._show(read_settings(path), str(path))
        except (InputError, OSError) as error:
            self._dock.status.fail(error)

    def load_from_layer(self) -> None:
        layer = self._dock.viewer.layers.selection.active
        try:
            if layer is None or RESULT not in layer.metadata:
                raise InputError("Select a layer that this plugin reconstructed.")
            self._show(layer.metadata[RESULT].settings, layer.name)
        except InputError as error:
            self._dock.status.fail(error)

    def _show(self, settings: Settings, origin: str) -> None:
        from cslsm.io.settings_files import check_trusted

        dock = self._dock
        if settings.denoiser != dock.parameters.denoiser.value:
            check_trusted(settings, origin)
        with dock.parameters.changed.blocked():
            dock.parameters.show(settings)
        dock.status.say(f"Loaded the settings of {origin}")
        dock.inputs.show_microscope(settings)

    def _ask_for_volume(self) -> None:
        if answer := ask_to_save(self._dock, "Save the volume", "volume.ome.tif", _KINDS):
            self.save_volume(*answer)

    def _ask_to_save_settings(self) -> None:
        if answer := ask_to_save(
            self._dock, "Save the settings", "settings.toml", {".toml": "Settings"}
        ):
            self.save_settings(*answer)

    def _ask_to_load(self) -> None:
        if path := ask_to_open(
            self._dock, "Load settings", "Settings or results (*.toml *.tif *.tiff)"
        ):
            self.load(path)
