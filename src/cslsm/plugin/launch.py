"""Opening napari from the command line."""

import sys
from pathlib import Path
from typing import Any

if sys.platform == "win32":  # there, torch fails to load after Qt
    import torch  # noqa: F401

import napari
from qtpy.QtCore import QSize

from cslsm.plugin.docks.inspector import LIVE, inspect
from cslsm.solver.settings import Settings


def open_demo() -> None:
    """Show the heart sample being reconstructed."""
    viewer, dock = _window()
    viewer.open_sample("napari-cslsm", "heart")
    dock.workspace.reconstruction.run()
    napari.run()


def open_viewer(paths: dict[str, str]) -> None:
    """Show the plugin, with the "shots" and "masks" at these `paths` picked."""
    _, dock = _window()
    for role, path in reversed(paths.items()):
        dock.display.input_layers.open(role, path)
    napari.run()


def open_watch(path: Path, masks: str, settings: Settings, timeout: float | None) -> None:
    """Show a live view of a camera's files."""
    viewer, dock = _window()
    dock.display.input_layers.open("masks", masks)
    dock.workspace.inputs.edit_microscope(**dict(settings.microscope))
    inspect(viewer, LIVE)
    dock.workspace.watch.start(path, timeout)
    napari.run()


def _window() -> tuple[napari.Viewer, Any]:
    viewer = napari.Viewer(title="CS-LSM")
    viewer.canvas.overlays.scale_bar.visible = True
    dock = viewer.window.add_plugin_dock_widget("napari-cslsm", "Reconstruct")[1]
    # napari's first window is too small for a dock beside a volume and its projection.
    window = dock.native.window()
    room = window.screen().availableSize().boundedTo(QSize(1600, 950))
    window.resize(window.size().expandedTo(room))
    return viewer, dock
