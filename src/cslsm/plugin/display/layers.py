"""What is read from layers, and written on them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from cslsm.plugin.workspace.geometry import Geometry
from cslsm.plugin.workspace.runs import Run

LayerData = tuple[Any, dict[str, Any], str]

# The keys of a layer's metadata.
RUN = "cslsm"
"""The `Run` that it shows."""
VIEW = "cslsm_view"
"""It is only for display, and never an input."""
SOURCE = "cslsm_source"
"""The `Stack` that it was read from."""
MICROSCOPE = "cslsm_microscope"
"""The instrument that these shots were simulated with."""
ROLE = "cslsm_role"
"""What it was opened or made as, whatever its name suggests."""
SET = "cslsm_set"
"""The same for shots, masks and truth that were made together."""


def data_of(layer: Image) -> Any:
    """Return the full resolution of a layer as frames, without reading it."""
    data = layer.data[0] if layer.multiscale else layer.data
    source = layer.metadata.get(SOURCE)
    if source is not None and source.data is data:
        return source
    if not layer.rgb:
        return data
    # napari takes a last axis of 3 or 4 for colours: grey saved as RGB, or frames stored last.
    pixels = np.asarray(data)
    grey = (pixels[..., :3] == pixels[..., :1]).all()
    return pixels[..., 0] if grey else np.moveaxis(pixels, -1, -3)


def geometry_of(layer: Layer) -> Geometry:
    return Geometry.of_keywords(
        {key: getattr(layer, key) for key in ("scale", "translate", "units")}
    )


def run_of(layer: Layer | None) -> Run | None:
    """Return the run that a layer shows, with the pixels that the layer has now."""
    run: Run | None = None if layer is None else layer.metadata.get(RUN)
    if layer is None or run is None or layer.data is run.volume:
        return run
    return replace(run, volume=layer.data, caveat="copied or changed in napari")


def place(layer: Layer, keywords: dict[str, Any], *keys: str) -> None:
    """Give a layer's last axes the values of `keys` in `keywords`, where they differ."""
    for key in keys:
        old, new = tuple(getattr(layer, key)), keywords[key][-layer.ndim :]
        kept, old = old[: -len(new)], old[-len(new) :]
        if not (tuple(map(str, old)) == new if key == "units" else np.allclose(old, new, atol=0)):
            setattr(layer, key, (*kept, *new))


def is_opaque(layer: Layer) -> bool:
    """Return whether an image hides what lies under it, and could be mistaken for it."""
    covers = layer.opacity == 1 and layer.blending not in ("additive", "minimum")
    return isinstance(layer, Image) and covers


def remove(viewer: ViewerModel, layers: Iterable[Layer | None]) -> None:
    """Remove those of `layers` that are still there."""
    if present := [layer for layer in layers if layer is not None and layer in viewer.layers]:
        with viewer.layers.batched_update():  # or napari collects garbage after each one
            for layer in present:
                if layer in viewer.layers:
                    viewer.layers.remove(layer)


def plane_of(viewer: ViewerModel) -> tuple[int, ...] | None:
    """Return the axes of (z, y, x) along the canvas's rows and columns, if it shows two of them."""
    plane = tuple(axis - viewer.dims.ndim + 3 for axis in viewer.dims.displayed)
    return plane if len(plane) == 2 and min(plane) >= 0 else None


def show_plane(viewer: ViewerModel, plane: tuple[int, ...]) -> None:
    dims = viewer.dims
    shown = [axis + dims.ndim - 3 for axis in plane]
    dims.ndisplay = 2
    dims.order = (*(axis for axis in range(dims.ndim) if axis not in shown), *shown)


def look_at(viewer: ViewerModel, low: Any, high: Any, cells: tuple[int, int] = (1, 1)) -> None:
    """Fill the canvas, or each of its `cells`, with a box of (z, y, x).

    napari's own fit counts hidden layers too.
    """
    if (plane := plane_of(viewer)) is None:
        viewer.reset_view()
        return
    low, high = np.take(low, plane), np.take(high, plane)
    viewer.scene.camera.center = 0, *(low + high) / 2
    viewer.scene.camera.zoom = 0.95 * np.min(np.divide(viewer.canvas.size, cells) / abs(high - low))
