"""napari's reader, writer and sample data, as listed in napari.yaml."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
from napari.utils.notifications import show_warning

from cslsm._errors import InputError
from cslsm._findings import warnings_in
from cslsm.acquisition.microscope import Microscope
from cslsm.io.provenance import read_record
from cslsm.plugin.controls.wording import for_the_window
from cslsm.plugin.display.layers import RUN, LayerData, geometry_of, watch_projections
from cslsm.plugin.display.stacks import (
    acquisition_layers,
    channel_layers,
    read_run,
    stack_layer,
    stored_layers,
)
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.plugin.workspace.state.runs import Run
from cslsm.plugin.workspace.tasks.saving import write_run
from cslsm.specimens import samples

_AXES = {2: "YX", 3: "ZYX", 4: "TZYX", 5: "TCZYX"}
_MOST_LAYERS = 16


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]]:
    """Take whatever is offered. napari has chosen by now, and would not try another reader."""
    return read_layers


def read_layers(path: str | list[str]) -> list[LayerData]:
    """Open a result with its settings, and any other stack lazily and with its scale.

    What the reader refuses is left to napari's own, with a warning that says why.
    """
    paths = [path] if isinstance(path, str) else path
    try:
        return _layers(paths[0]) if len(paths) == 1 else [_stacked(paths)]
    except InputError as refusal:
        from napari_builtins.io import napari_get_reader

        try:
            layers: list[LayerData] = napari_get_reader(path)(path)
        except Exception:  # our own message names the cause
            raise refusal from None
        message = f"{refusal} It was opened by napari's own reader instead, and may be wrong."
        warnings.warn(message, stacklevel=2)
        return layers


def _layers(path: str) -> list[LayerData]:
    """Return the layers of one file: one for each of its channels or stacks."""
    from cslsm.io.formats.source import AmbiguousError
    from cslsm.io.stacks import read_channels

    if record := read_record(Path(path)):
        run = read_run(Path(path), record)
        if (viewer := napari.current_viewer()) is not None:
            watch_projections(viewer)
            run = _in_units_of(viewer, run)
        if faults := warnings_in(run.findings):
            show_warning(for_the_window(f"{run.name} was made with warnings. {' '.join(faults)}"))
        return stored_layers(run)
    try:
        return channel_layers(read_channels(path))
    except AmbiguousError as error:
        choices = [choice for choice in error.choices if not choice.endswith("=all")]
        if not 0 < len(choices) <= _MOST_LAYERS:
            raise
        return [layer for choice in choices for layer in _layers(f"{path}:{choice}")]


def _in_units_of(viewer: napari.Viewer, run: Run) -> Run:
    """Beside layers whose scale is in µm only by custom, napari would object to units."""
    others = [geometry_of(layer) for layer in viewer.layers]
    if any(other.has_units for other in others) or not any(other.voxel_size for other in others):
        return run
    bare = replace(run.extent.whole, units=Geometry().units)
    return replace(run, extent=replace(run.extent, whole=bare)) if bare.voxel_size else run


def _stacked(paths: list[str]) -> LayerData:
    """Join files as File ▸ Open Files as Stack asks: images into a stack, stacks into a movie."""
    import dask.array as da

    from cslsm.io.stacks import read_stack

    stacks = [read_stack(path) for path in paths]
    first = stacks[0]
    if first.ndim > 3 or any(stack.shape != first.shape for stack in stacks):
        raise InputError("The files are not all images, or all stacks, of one size.")
    join = da.concatenate if len(first) == 1 else da.stack
    data, keywords, kind = stack_layer(replace(first, data=join([stack.data for stack in stacks])))
    return data, keywords | {"metadata": {}}, kind  # no one file holds it


def write_layer(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Save an image as it now lies, with its settings if it is a result.

    napari has already asked before overwriting.
    """
    from cslsm.io.exports import write_image

    data = data[0] if attributes.get("multiscale") else data
    geometry = Geometry.of_keywords(attributes)
    run = attributes.get("metadata", {}).get(RUN)
    try:
        if run is not None and data.ndim == run.volume.ndim:
            write_run(replace(run, volume=data), geometry, Path(path), overwrite=True)
        else:
            colours = "S" if attributes.get("rgb") else ""
            axes = _AXES.get(data.ndim - len(colours), "") + colours
            steps = dict(zip("ZYX", geometry.voxel_size or [None] * 3, strict=True))
            steps["T"] = geometry.rate and 1 / geometry.rate
            origin = dict(zip("ZYX", geometry.offset, strict=True))
            write_image(path, data, axes, steps, origin, overwrite=True)
    except ValueError as error:  # napari would take it for "no writer", and say nothing
        raise OSError(f"{path} was not written. {error}") from error
    return [path]


def heart() -> list[LayerData]:
    return _sample_layers(samples.heart(), "heart")


def camera_heart() -> list[LayerData]:
    return _sample_layers(samples.camera_heart(), "camera")


def beating_heart() -> list[LayerData]:
    return _sample_layers(samples.beating_heart(), "beating")


def _sample_layers(sample: samples.Sample, name: str) -> list[LayerData]:
    microscope = dict(sample.microscope)
    sizes = Microscope(
        voxel_size=sample.voxel_size, volume_rate=microscope.pop("volume_rate", None)
    )
    arrays = sample.shots, sample.masks, sample.truth
    return acquisition_layers(name, arrays, Geometry().with_sizes(sizes), microscope)
