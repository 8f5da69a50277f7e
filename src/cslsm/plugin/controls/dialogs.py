"""Asking for files."""

import re
from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QWidget

EXPORTS = {
    ".png": "Figure, PNG",
    ".pdf": "Figure, PDF",
    ".svg": "Figure, SVG",
    ".csv": "Table, CSV",
}


def file_name(source: str, kind: str) -> str:
    """Return the name to offer for a file of some `kind`, made from the shots `source`."""
    stem = re.sub(r"[^\w-]+", "_", re.sub(r"(\.ome)?\.\w+\b", "", source)).strip("_")
    return f"{stem}_{kind}" if stem else kind


def ask_to_open(parent: QWidget, title: str, patterns: str | None) -> Path | None:
    """Ask for a file that matches `patterns`, or with None for a folder."""
    if patterns is None:
        name = QFileDialog.getExistingDirectory(parent, title)
    else:
        name = QFileDialog.getOpenFileName(parent, title, "", f"{patterns};;All files (*)")[0]
    return Path(name) if name else None


def ask_to_save(
    parent: QWidget, title: str, name: str, kinds: dict[str, str]
) -> tuple[Path, bool] | None:
    """Ask for a file name, with one of the endings in `kinds`.

    Returns the path, and whether the user has agreed to replace it: they have not if the ending
    was added after the dialog closed.
    """
    filters = {f"{kind} (*{ending})": ending for ending, kind in kinds.items()}
    chosen, picked = QFileDialog.getSaveFileName(parent, title, name, ";;".join(filters))
    if not chosen:
        return None
    complete = chosen.lower().endswith(tuple(kinds))
    ending = "" if complete else filters.get(picked, next(iter(kinds)))
    return Path(chosen + ending), complete


def ask_for_store(parent: QWidget, title: str, name: str) -> Path | None:
    """Ask for a new OME-Zarr store, or one to resume."""
    # A store is a folder, which a system's own dialog would enter instead of choosing.
    options = QFileDialog.Option.DontConfirmOverwrite | QFileDialog.Option.DontUseNativeDialog
    dialog = QFileDialog(parent, title, f"{name}.ome.zarr")
    dialog.setOptions(options)
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    stores: list[str] = []

    def entered(folder: str) -> None:
        if folder.endswith(".zarr"):
            stores.append(folder)
            dialog.reject()

    dialog.directoryEntered.connect(entered)
    names = dialog.selectedFiles() if dialog.exec() else stores
    return store_named(names[0]) if names else None


def store_named(name: str) -> Path:
    """Return the store that a dialog's answer means. Within a store, it is that one."""
    path = Path(name)
    entered = [folder for folder in path.parents if folder.suffix.lower() == ".zarr"]
    if entered:
        return entered[-1]
    return path if path.suffix.lower() == ".zarr" else Path(f"{path}.ome.zarr")
