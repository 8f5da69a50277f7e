"""Lengths and times, in the units that files give them."""

import math
from collections.abc import Mapping
from typing import Any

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
