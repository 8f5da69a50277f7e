"""A list of image layers, with buttons that open a file into it."""

from qtpy.QtWidgets import QInputDialog

from cslsm._errors import InputError
from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import button, combo, row, show_items
from cslsm.plugin.display.display import Display


class LayerPicker:
    """Picks the layer of one role of `Sources`."""

    def __init__(self, display: Display, role: str, tooltip: str) -> None:
        self._display, self._role = display, role
        self._combo = combo([], tooltip)
        self.choice = self._combo.native
        self.open = button("Open", self._browse, "Open a file.")
        self.folder = button("▤", self._browse_folder, "Open a folder of images, or a Zarr store.")
        self.open.max_width, self.folder.max_width = 52, 26
        self.native = row(self.choice, self.open, self.folder)
        self.choice.currentIndexChanged.connect(self._picked)

    def refresh(self) -> None:
        sources = self._display.sources
        layers, picked = sources.choices, sources.layers[self._role]
        current = layers.index(picked) + 1 if picked in layers else 0
        show_items(self.choice, ["none", *(layer.name for layer in layers)], current)

    def open_path(self, path: str) -> None:
        """Open a stack, and pick it. If the file holds several, ask which."""
        from cslsm.io.formats.source import AmbiguousError

        try:
            self._display.sources.open(self._role, path)
        except InputError as error:
            if not (isinstance(error, AmbiguousError) and error.choices):
                self._display.workspace.jobs.fail(error)
                return
            choice, chosen = QInputDialog.getItem(
                self.native, "Open", f"Which is the {self._role}?", error.choices, 0, False
            )
            if chosen:
                self.open_path(f"{path}:{choice}")

    def _browse(self) -> None:
        from cslsm.io.stacks import SUFFIXES

        patterns = f"Stacks ({' '.join(f'*{suffix}' for suffix in SUFFIXES)})"
        if path := dialogs.ask_to_open(self.native, f"Open the {self._role}", patterns):
            self.open_path(str(path))

    def _browse_folder(self) -> None:
        if path := dialogs.ask_to_open(self.native, f"Open the {self._role}", None):
            self.open_path(str(path))

    def _picked(self, number: int) -> None:
        sources = self._display.sources
        sources.pick(self._role, [None, *sources.choices][number])
