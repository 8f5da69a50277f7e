"""A list of image layers, with a button that opens a file into it."""

import contextlib
from typing import Any

from napari import Viewer
from napari.layers import Image
from psygnal import Signal
from qtpy.QtWidgets import QInputDialog
from superqt.utils import signals_blocked

from cslsm._errors import InputError
from cslsm.plugin.controls import ask_to_open, button, combo, row
from cslsm.plugin.files import stack_layer
from cslsm.plugin.layers import RESULT, VIEW

_OPENED_AS = "cslsm_role"
_PATTERNS = "Stacks (*.tif *.tiff *.npy *.npz *.mat *.h5 *.hdf5 *.png *.bmp)"


class LayerPicker:
    """Picks a new layer by itself when the layer's name has one of `hints` in it."""

    changed = Signal()
    failed = Signal(Exception)

    def __init__(self, viewer: Viewer, role: str, hints: tuple[str, ...], tooltip: str) -> None:
        self._viewer, self._role, self._hints = viewer, role, hints
        self.choice = combo(self._choices, tooltip)
        self.open = button("Open", self._browse, "Open a file.")
        self.folder = button("▤", self._browse_folder, "Open a folder of images, or a Zarr store.")
        self.open.max_width, self.folder.max_width = 52, 26
        self.native = row(self.choice, self.open, self.folder)
        for layer in viewer.layers:
            self._offer(layer)
        self._last: Image | None = self.layer
        # magicgui's own signal is silent when the choice is None.
        self.choice.native.currentIndexChanged.connect(self._picked)
        viewer.layers.events.inserted.connect(self._inserted)
        viewer.layers.events.removed.connect(self._refresh)
        viewer.layers.events.renamed.connect(self._refresh)

    @property
    def layer(self) -> Image | None:
        return self.choice.value

    @layer.setter
    def layer(self, layer: Image | None) -> None:
        self.choice.value = layer

    def open_path(self, path: str) -> None:
        """Read a stack into a new layer, and pick it. If the file holds several, ask which."""
        from cslsm.io.formats.source import AmbiguousError
        from cslsm.io.stacks import read_stack

        try:
            data, keywords, _ = stack_layer(read_stack(path))
            keywords["metadata"][_OPENED_AS] = self._role
            self.layer = self._viewer.add_image(data, **keywords)
        except AmbiguousError as error:
            choice, chosen = QInputDialog.getItem(
                self.native, "Open", f"Which is the {self._role}?", error.choices, 0, False
            )
            if chosen:
                self.open_path(f"{path}:{choice}")
        except InputError as error:
            self.failed.emit(error)

    def _browse(self) -> None:
        if path := ask_to_open(self.native, f"Open the {self._role}", _PATTERNS):
            self.open_path(str(path))

    def _browse_folder(self) -> None:
        if path := ask_to_open(self.native, f"Open the {self._role}", None):
            self.open_path(str(path))

    def _choices(self, _: Any = None) -> list[tuple[str, Image | None]]:
        layers = [x for x in self._viewer.layers if isinstance(x, Image) and VIEW not in x.metadata]
        return [("none", None), *((layer.name, layer) for layer in layers)]

    def _refresh(self) -> None:
        with contextlib.suppress(RuntimeError):  # the dock was closed, and the viewer lives on
            with signals_blocked(self.choice.native):
                self.choice.reset_choices()
                self.choice.value = self._last if self._last in self.choice.choices else None
            self._picked()

    def _inserted(self, event: Any) -> None:
        self._refresh()
        with contextlib.suppress(RuntimeError):
            self._offer(event.value)

    def _offer(self, layer: Any) -> None:
        named = any(hint in layer.name.lower() for hint in self._hints)
        named = named and layer.metadata.get(_OPENED_AS, self._role) == self._role
        if named and layer in self.choice.choices and RESULT not in layer.metadata:
            self.layer = layer

    def _picked(self) -> None:
        if self.layer is not self._last:
            self._last = self.layer
            self.changed.emit()
