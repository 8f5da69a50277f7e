"""Files, stores and simulations as the data of layers."""

import uuid
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cslsm._arrays import load
from cslsm._errors import InputError
from cslsm.acquisition.spacing import Spacing
from cslsm.io.provenance import channel_names, pixels_per_voxel, volumes_per_step
from cslsm.plugin.display.layers import (
    CHANNEL,
    FILE,
    MICROSCOPE,
    ROLE,
    RUN,
    SET,
    SOURCE,
    ChannelOf,
    LayerData,
    colour_keywords,
    projection_keywords,
    run_keywords,
)
from cslsm.plugin.display.spacing import geometry_for
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.plugin.workspace.state.runs import Extent, Run, RunChannel

if TYPE_CHECKING:
    from cslsm.io.stacks import Stack

_READ_AT_ONCE = 256e6  # bytes of a result, which then stays as it is if its file is saved over


def stack_layer(stack: "Stack") -> LayerData:
    """Return a lazy layer that shows a stack at its voxel size."""
    from cslsm.io.stacks import source_name

    geometry = geometry_for(Spacing.of(stack))
    keywords = {
        "name": source_name(stack),
        "rgb": False,
        "contrast_limits": value_range(stack.data),
        "metadata": {SOURCE: stack},
    }
    return stack.data, keywords | geometry.keywords(time=stack.ndim == 4), "image"


def channel_layers(stacks: Mapping[str, "Stack"]) -> list[LayerData]:
    """Return a layer for each of a file's channels. Several are shown as a colour composite."""
    from cslsm.io.stacks import source_name

    layers = [stack_layer(stack) for stack in stacks.values()]
    group = uuid.uuid4().hex
    for number, (name, stack) in enumerate(stacks.items() if len(stacks) > 1 else ()):
        file = source_name(stack, part=False) or ""
        metadata = {SOURCE: stack, CHANNEL: ChannelOf(group, file, number, name)}
        layers[number][1].update(colour_keywords(number, **metadata), name=f"{file}, {name}")
    return layers


def value_range(data: Any) -> tuple[float, float]:
    """Return the range of three frames. napari would take 0 to 255 for masks of 0 and 1."""
    count = int(np.prod(data.shape[:-2]))
    indices = (np.unravel_index(n, data.shape[:-2]) for n in {0, count // 2, count - 1})
    values = np.array([load(data[index]) for index in indices], float)
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0, 1)
    return float(low), float(high if high > low else low + 1)


def read_run(path: Path, record: dict[str, Any]) -> Run:
    """Open a saved result. Of a recording, unfinished time points are blank."""
    from cslsm.io.settings_files import read_settings
    from cslsm.io.stacks import read_stack
    from cslsm.io.store import Store

    def channel(number: int, name: str) -> RunChannel:
        part = f"{path}:channel={number}" if name else path
        volume: Any = Store(path).view(channel=number) if path.is_dir() else read_stack(part).data
        is_small = not path.is_dir() and volume.nbytes < _READ_AT_ONCE
        return RunChannel(name, load(volume) if is_small else volume, read_settings(part), None)

    names = channel_names(record)
    channels = tuple(channel(number, name) for number, name in enumerate(names or [""]))
    _, volume, settings, _ = channels[0]
    try:
        z, y, x = map(float, record.get("offset", (0, 0, 0)))
        time = int(record["first_time_point"]) if "first_time_point" in record else None
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"The offset or the time point in {path} is damaged.") from None
    sized = Geometry().with_sizes(settings).binned(pixels_per_voxel(settings, record))
    geometry = replace(sized.slowed(volumes_per_step(record)), translate=(z, y, x))
    shape = tuple(volume.shape[-3:])
    extent = Extent(
        None, time, (0, 0, 0), shape, shape, geometry, None, str(record.get("source", ""))
    )
    kept = "device", "reproducible", "average", "findings", "slice_times", "preview"
    notes: dict[str, Any] = {key: record[key] for key in kept if key in record}
    caveat = "" if notes.get("reproducible", True) else "its settings changed during the run"
    return Run(
        path.name,
        volume,
        settings,
        extent,
        caveat=caveat,
        path=path.absolute(),
        notes=notes,
        channels=channels if names else (),
    )


def stored_limits(run: Run) -> tuple[float, float] | None:
    """Return the display range of a run in a store, once it has a volume."""
    from cslsm.io.store import Store, display_range

    assert run.path is not None
    store = Store(run.path)
    finished = np.flatnonzero(store.finished().reshape(len(run.composite), -1)[run.channel])
    if not len(finished):
        return None
    mip = store.view(mip=True, channel=run.channel)
    return display_range([load(mip[finished[0]] if run.is_recording else mip)], None)


def stored_layers(run: Run) -> list[LayerData]:
    """Return a run that lies in a file: its channels, after their MIPs if the file has those."""
    layers = [layer for channel in run.composite for layer in _stored_channel(channel)]
    for _, keywords, _ in layers:
        keywords["metadata"][FILE] = run.path
    return sorted(layers, key=lambda layer: RUN in layer[1]["metadata"])


def _stored_channel(run: Run) -> list[LayerData]:
    from cslsm.io.store import Store

    keywords = {"rgb": False, **run.extent.geometry.keywords(time=run.is_recording)}
    named = {"name": run.title, **run_keywords(run, **{RUN: run})}
    if run.path is None or not run.path.is_dir():
        return [
            (run.volume, keywords | named | {"contrast_limits": value_range(run.volume)}, "image")
        ]
    # Volumes may still arrive, so nothing is cached.
    keywords |= {
        "cache": False,
        "contrast_limits": stored_limits(run) or (0, run.settings.scale or 1),
    }
    # napari aligns axes from the last, so the MIP needs a depth to share the time slider.
    mip: Any = Store(run.path).view(mip=True, channel=run.channel)
    mip = np.broadcast_to(mip[..., None, :, :], run.volume.shape)
    mip_keywords = {"name": run.titled(f"{run.label} MIP"), **projection_keywords(run, mip.ndim)}
    return [(mip, keywords | mip_keywords, "image"), (run.volume, keywords | named, "image")]


def acquisition_layers(
    name: str, arrays: tuple[np.ndarray, ...], geometry: Geometry, microscope: dict[str, Any]
) -> list[LayerData]:
    """Return (shots, masks, truth) as layers that are picked together, with the shots on top."""
    shots, masks, truth = arrays
    together = uuid.uuid4().hex

    def layer(role: str, data: np.ndarray, transform: Geometry, **metadata: Any) -> LayerData:
        keywords = {
            "name": f"{name} {role}",
            "rgb": False,
            "visible": role == "shots",
            "metadata": {ROLE: role, SET: together, **metadata},
        }
        return data, keywords | transform.keywords(time=data.ndim == 4), "image"

    return [
        layer("truth", truth, geometry),
        layer("masks", masks, geometry),
        layer("shots", shots, geometry.stretched(len(masks)), **{MICROSCOPE: microscope}),
    ]
