"""Layers from files and files from layers: napari's reader and writer."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cslsm._errors import InputError, by
from cslsm.io.provenance import read_record
from cslsm.plugin.geometry import Geometry, layer_keywords
from cslsm.plugin.layers import RESULT, SOURCE, VIEW, Origin, beside
from cslsm.solver.settings import Settings, with_spacing

if TYPE_CHECKING:
    from cslsm.io.stacks import Stack

LayerData = tuple[Any, dict[str, Any], str]
_READ_AT_ONCE = 64e6  # bytes; a larger stack stays on disk


def stack_layer(stack: "Stack") -> LayerData:
    """Return a layer that shows a stack at its voxel size."""
    data = np.asarray(stack) if stack.data.nbytes < _READ_AT_ONCE else stack.data
    keywords = layer_keywords(with_spacing(Settings(), stack, 1), stack.ndim)
    name = Path(stack.source).name
    return data, {"name": name, "rgb": False, "metadata": {SOURCE: stack}, **keywords}, "image"


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """Claim the results of this plugin, and leave every other file to napari."""
    return result_layers if isinstance(path, str) and read_record(Path(path)) else None


def result_layers(path: str | Path, geometry: Geometry | None = None) -> list[LayerData]:
    """Return a saved result as layers. Of a recording, unfinished time points are blank."""
    from cslsm.io.settings_files import read_settings
    from cslsm.io.stacks import read_stack
    from cslsm.io.store import Store

    path = Path(path)
    settings = read_settings(path)
    metadata = {RESULT: Origin(settings, kept=True)}
    if not path.is_dir():
        data, keywords, kind = stack_layer(read_stack(path))
        return [(data, {**keywords, "metadata": metadata}, kind)]

    store, geometry = Store(path), geometry or Geometry.of_voxels(settings.voxel_size)
    placed = geometry.keywords(rate=settings.volume_rate, time=len(store.shape) == 4)
    if len(store.shape) == 4:
        start = store.record.get("first_time_point", 0) * placed["scale"][0]
        placed["translate"] = start, *placed["translate"][1:]
    # Volumes may still arrive, so nothing is cached, and the contrast comes from the settings.
    common = {
        "rgb": False,
        "cache": False,
        "contrast_limits": (0, 1.5 * (settings.scale or 1)),
        **placed,
    }
    # napari aligns axes from the last, so the MIP needs a depth to share the time slider.
    mip = np.broadcast_to(store.view(mip=True)[..., None, :, :], store.shape)
    affine = beside(geometry, store.shape[-1], len(store.shape))
    return [
        (
            mip,
            {"name": f"{path.name} MIP", "metadata": {VIEW: True}, "affine": affine, **common},
            "image",
        ),
        (store.view(), {"name": path.name, "metadata": metadata, **common}, "image"),
    ]


def write_layer(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Save a result layer with its settings. napari has already asked before overwriting."""
    from cslsm.io.results import write_volume

    origin = attributes.get("metadata", {}).get(RESULT)
    if origin is None:
        raise InputError(
            f"This {by(np.shape(data))} layer is not a reconstruction. Use napari's own writer."
        )
    write_volume(path, data, origin.settings, overwrite=True)
    return [path]
