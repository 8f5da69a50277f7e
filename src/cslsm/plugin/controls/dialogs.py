"""Asking for files."""

from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QWidget

EXPORTS = {
    ".png": "Figure, PNG",
    ".pdf": "Figure, PDF",
    ".svg": "Figure, SVG",
    ".csv": "Table, CSV",
}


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
    return Path(chosen if complete else chosen + filters.get(picked, next(iter(kinds)))), complete


def ask_for_store(parent: QWidget) -> Path | None:
    """Ask for a new OME-Zarr store, or one to resume."""
    # A store is a folder, which a system's own dialog would enter instead of choosing.
    options = QFileDialog.Option.DontConfirmOverwrite | QFileDialog.Option.DontUseNativeDialog
    dialog = QFileDialog(parent, "Write the recording to", "recording.ome.zarr")
    dialog.setOptions(options)
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    stores: list[str] = []

    def entered(folder: str) -> None:
        if folder.endswith(".zarr"):
            stores.append(folder)
            dialog.reject()

    dialog.directoryEntered.connect(entered)
    for name in dialog.selectedFiles() if dialog.exec() else stores:
        return Path(name if name.endswith(".zarr") else f"{name}.ome.zarr")
    return None
