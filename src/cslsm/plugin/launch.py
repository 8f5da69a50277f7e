"""Opening napari from the command line."""

import sys
from typing import TYPE_CHECKING, Any

if sys.platform == "win32":  # there, torch fails to load after Qt
    import torch  # noqa: F401

import napari
from qtpy.QtCore import QSize

if TYPE_CHECKING:
    from cslsm.io.stacks import Stack


def open_demo() -> None:
    """Show the heart sample being reconstructed."""
    viewer, dock = _window()
    viewer.open_sample("napari-cslsm", "heart")
    dock.workspace.reconstruction.run()
    napari.run()


def open_viewer(stacks: dict[str, "Stack"]) -> None:
    """Show the plugin, with the "shots" and "masks" of `stacks` picked."""
    _, dock = _window()
    for role, stack in reversed(stacks.items()):
        dock.display.input_layers.open(role, stack.source)
    napari.run()


def _window() -> tuple[napari.Viewer, Any]:
    viewer = napari.Viewer(title="CS-LSM")
    viewer.canvas.overlays.scale_bar.visible = True
    dock = viewer.window.add_plugin_dock_widget("napari-cslsm", "Reconstruct")[1]
    # napari's first window is too small for a dock beside a volume and its projection.
    window = dock.window()
    room = window.screen().availableSize().boundedTo(QSize(1600, 950))
    window.resize(window.size().expandedTo(room))
    return viewer, dock
