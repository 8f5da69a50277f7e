"""Opening napari from the command line."""

import sys
from typing import Any

if sys.platform == "win32":  # there, torch fails to load after Qt
    import torch  # noqa: F401

import napari
from qtpy.QtCore import QSize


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


def _window() -> tuple[napari.Viewer, Any]:
    viewer = napari.Viewer(title="CS-LSM")
    viewer.canvas.overlays.scale_bar.visible = True
    dock = viewer.window.add_plugin_dock_widget("napari-cslsm", "Reconstruct")[1]
    # napari's first window is too small for a dock beside a volume and its projection.
    window = dock.native.window()
    room = window.screen().availableSize().boundedTo(QSize(1600, 950))
    window.resize(window.size().expandedTo(room))
    return viewer, dock
