"""Conventions for the attributes of an array, which HDF5 and Zarr have in common."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cslsm.io.formats.source import Source, named_axes
from cslsm.io.formats.units import micrometres


def described(array: Any, names: Sequence[object] = (), **fields: Any) -> Source:
    """Wrap an array as its attributes describe it. `names` are the format's own for its axes."""
    attributes = array.attrs
    sizes = np.ravel(attributes.get("element_size_um", []))[::-1]  # as Fiji and ilastik write it
    spacing = {axis: micrometres(size, "um") for axis, size in zip("XYZ", sizes, strict=False)}
    axes = named_axes(_axis_names(attributes) or names, array.shape)
    source = Source.of(array, axes, spacing=spacing, **fields)
    # The rest is netCDF's, which xarray writes.
    if text_of(attributes.get("_Unsigned", "")).lower() == "true":
        source = source.unsigned()
    if "scale_factor" in attributes or "add_offset" in attributes:
        offset, gain = attributes.get("add_offset", 0), attributes.get("scale_factor", 1)
        source = source.calibrated(np.ravel(offset)[0], np.ravel(gain)[0])
    return source


def text_of(value: Any) -> str:
    """Return text that is stored as a string, as bytes, or as an array of characters."""
    parts = np.ravel(value).tolist()
    if not all(isinstance(part, bytes) for part in parts):
        return "".join(map(str, parts))
    try:
        return b"".join(parts).decode()
    except UnicodeDecodeError:
        return b"".join(parts).decode("latin-1")


def _axis_names(attributes: Mapping[str, Any]) -> list[str]:
    if "axistags" in attributes:  # ilastik
        tags = attributes["axistags"]
        tags = tags if isinstance(tags, Mapping) else json.loads(text_of(tags))
        return [axis["key"] for axis in tags["axes"]]
    for key in ("_ARRAY_DIMENSIONS", "DIMENSION_LABELS", "axes", "dims"):
        names = [text_of(name) for name in np.ravel(attributes.get(key, []))]
        if len(names) == 1:  # "zyx", or "z,y,x"
            names = names[0].replace(":", ",").split(",")
            names = list(names[0]) if len(names) == 1 else names
        if any(names):
            return names
    return []
