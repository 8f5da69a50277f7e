"""Opening napari from the command line."""

import sys
from typing import TYPE_CHECKING, Any

if sys.platform == "win32":  # there, torch fails to load after Qt
    import torch  # noqa: F401

import napari

if TYPE_CHECKING:
    from cslsm.io.stacks import Stack


def open_demo() -> None:
    """Show the heart sample being reconstructed."""
    viewer, dock = _window()
    viewer.open_sample("napari-cslsm", "heart")
    dock.run()
    napari.run()


def open_viewer(stacks: dict[str, "Stack"]) -> None:
    """Show the plugin, with the "shots" and "masks" of `stacks` picked."""
    _, dock = _window()
    for role, stack in reversed(stacks.items()):
        getattr(dock.inputs, role).open_path(stack.source)
    napari.run()


def _window() -> tuple[napari.Viewer, Any]:
    viewer = napari.Viewer(title="CS-LSM")
    viewer.canvas.overlays.scale_bar.visible = True
    return viewer, viewer.window.add_plugin_dock_widget("napari-cslsm", "Reconstruct")[1]
