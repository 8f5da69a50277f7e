"""The controls and layers of "Reconstruct all"."""

from collections.abc import Callable
from pathlib import Path

from magicgui import widgets
from napari import Viewer
from napari.layers import Image
from qtpy.QtWidgets import QFileDialog

from cslsm._resources import core_count
from cslsm.plugin.controls import button, folded, labelled, row, tip
from cslsm.plugin.files import LayerData


class RecordingPanel:
    """It appears when the shots hold more than one volume."""

    def __init__(self, viewer: Viewer, start: Callable[[Path], None]) -> None:
        self._viewer, self._start = viewer, start
        self.layers: list[Image] = []
        self.first, self.last = widgets.SpinBox(min=0), widgets.SpinBox(min=0, max=0)
        self.workers = widgets.SpinBox(
            value=1,
            min=1,
            max=core_count(),
            tooltip=tip("Processes. One uses all cores for each volume."),
        )
        self.run = button(
            "Reconstruct all…",
            self._ask,
            "Write every time point to OME-Zarr. Choose an unfinished one to resume it.",
        )
        self.native = folded(
            "Recording",
            labelled({"Time points": row(self.first, self.last), "Workers": self.workers}),
        )

    @property
    def times(self) -> range:
        first, last = sorted((self.first.value, self.last.value))
        return range(first, last + 1)

    def set_count(self, count: int) -> None:
        self.native.setVisible(count > 1)
        self.run.visible = count > 1
        if self.last.max != count - 1:
            self.first.max = self.last.max = count - 1
            self.first.value, self.last.value = 0, count - 1

    def show_layers(self, layers: list[LayerData]) -> None:
        """Show a store that is being filled, in place of an earlier view of the same."""
        names = [keywords["name"] for _, keywords, _ in layers]
        for layer in self.layers:
            if layer in self._viewer.layers and layer.name in names:
                self._viewer.layers.remove(layer)
        self.layers = [self._viewer.add_image(data, **keywords) for data, keywords, _ in layers]

    def refresh_layers(self) -> None:
        for layer in self.layers:
            if layer in self._viewer.layers:
                layer.refresh()

    def _ask(self) -> None:
        # A store is a folder, which a system's own dialog would enter instead of choosing.
        options = QFileDialog.Option.DontConfirmOverwrite | QFileDialog.Option.DontUseNativeDialog
        dialog = QFileDialog(self.native, "Write the recording to", "recording.ome.zarr")
        dialog.setOptions(options)
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        stores: list[str] = []

        def entered(folder: str) -> None:
            if folder.endswith(".zarr"):
                stores.append(folder)
                dialog.reject()

        dialog.directoryEntered.connect(entered)
        for name in dialog.selectedFiles() if dialog.exec() else stores:
            self._start(Path(name if name.endswith(".zarr") else f"{name}.ome.zarr"))
