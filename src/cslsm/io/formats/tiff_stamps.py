"""The time and the number of each frame, as TIFFs record them."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from cslsm.io.formats.metadata import seconds
from cslsm.io.formats.source import Index, Stamps
from cslsm.io.formats.tiff_pages import opened

MICRO_MANAGER_TAG = 51123
_NUMBER = r" *= *(-?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?)"
_SCANIMAGE_TIME = re.compile(rf"(?:Frame Timestamp\(s\)|frameTimestamps_sec){_NUMBER}")
_SCANIMAGE_NUMBER = re.compile(rf"(?:Frame Number|Frame Tag|frameNumbers){_NUMBER}")


def of_planes(planes: list[dict[str, Any]], shape: Index, axes: str) -> Stamps:
    """Return the times of OME's planes, for pages of this shape and these axes."""
    times = np.full(shape, math.nan)
    for plane in planes:
        index = tuple(plane.get(f"The{axis}", 0) for axis in axes)
        unit = seconds(1, plane.get("DeltaTUnit", "s")) or math.nan
        if all(isinstance(n, int) and 0 <= n < size for n, size in zip(index, shape, strict=True)):
            times[index] = _number(plane.get("DeltaT")) * unit
    return Stamps(times)


def of_pages(pages: Iterable[Any], shape: Index) -> Stamps:
    """Return what Micro-Manager or ScanImage wrote into each page. A page may be None."""
    found = np.full((math.prod(shape), 2), math.nan)
    for number, page in enumerate(pages):
        if page is not None:
            with opened(page.parent.filehandle):
                found[number] = _of_page(page.aspage())
            if not number and np.isnan(found[0]).all():
                return Stamps()
    return Stamps(found[:, 0].reshape(shape), found[:, 1].reshape(shape))


def of_micro_manager(notes: Any) -> tuple[float, float]:
    """Return the time and the number in a frame's metadata, with NaN for what it lacks."""
    notes = notes if isinstance(notes, Mapping) else {}
    return _number(notes.get("ElapsedTime-ms")) / 1000, _number(notes.get("ImageNumber"))


def _of_page(page: Any) -> tuple[float, float]:
    if MICRO_MANAGER_TAG in page.tags:
        return of_micro_manager(page.tags.valueof(MICRO_MANAGER_TAG))
    time, number = (key.search(page.description) for key in (_SCANIMAGE_TIME, _SCANIMAGE_NUMBER))
    return _number(time and time[1]), _number(number and number[1])


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
