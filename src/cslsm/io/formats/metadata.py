"""Units, and the conventions for array attributes that HDF5 and Zarr share."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cslsm.io.formats.source import Source, named_axes

_MICROMETRES = {
    **dict.fromkeys(["pm", "picometer", "picometre"], 1e-6),
    **dict.fromkeys(["å", "\\u00c5", "angstrom"], 1e-4),
    **dict.fromkeys(["nm", "nanometer", "nanometre"], 1e-3),
    **dict.fromkeys(["µm", "μm", "\\u00b5m", "\\u03bcm", "um", "micron"], 1.0),
    **dict.fromkeys(["micrometer", "micrometre"], 1.0),
    **dict.fromkeys(["mm", "millimeter", "millimetre"], 1e3),
    **dict.fromkeys(["cm", "centimeter", "centimetre"], 1e4),
    **dict.fromkeys(["in", "inch", "inches"], 25400.0),
    **dict.fromkeys(["m", "meter", "metre"], 1e6),
}
_SECONDS = {
    **dict.fromkeys(["ns", "nanosecond"], 1e-9),
    **dict.fromkeys(["µs", "μs", "\\u00b5s", "us", "usec", "microsecond"], 1e-6),
    **dict.fromkeys(["ms", "msec", "millisecond"], 1e-3),
    **dict.fromkeys(["s", "sec", "second"], 1.0),
    **dict.fromkeys(["min", "minute"], 60.0),
    **dict.fromkeys(["h", "hr", "hour"], 3600.0),
}


def micrometres(value: Any, unit: Any) -> float | None:
    """Convert a step's length, or return None if it or its unit makes no sense."""
    return _convert(value, unit, _MICROMETRES)


def seconds(value: Any, unit: Any) -> float | None:
    """Convert a time, or return None if it or its unit makes no sense."""
    return _convert(value, unit, _SECONDS)


def _convert(value: Any, unit: Any, table: Mapping[str, float]) -> float | None:
    name = str(unit).strip().lower()
    try:  # a stack that was taken from the top down has a negative step
        converted = abs(float(value)) * table.get(name, table.get(name.removesuffix("s"), 0))
    except (TypeError, ValueError):
        return None
    return converted if 0 < converted < math.inf else None


def described(array: Any, attributes: Any, names: Sequence[object] = (), **fields: Any) -> Source:
    """Wrap an array as its attributes describe it. `names` are the format's own for its axes."""
    sizes = np.ravel(attributes.get("element_size_um", []))[::-1]  # as Fiji and ilastik write it
    spacing = {axis: micrometres(size, "um") for axis, size in zip("XYZ", sizes, strict=False)}
    axes = named_axes(_axis_names(attributes) or names, array.shape)
    source = Source.of(array, axes, spacing=spacing, **fields)
    # The rest is netCDF's, which xarray writes.
    if text_of(attributes.get("_Unsigned", "")).lower() == "true":
        source = source.unsigned()
    if "scale_factor" in attributes or "add_offset" in attributes:
        offset = attributes.get("add_offset", 0)
        gain = attributes.get("scale_factor", 1)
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
