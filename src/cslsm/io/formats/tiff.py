"""TIFF: plain, BigTIFF, ImageJ, OME and Micro-Manager."""

import contextlib
import logging
import math
import re
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from cslsm.io.formats.source import Source, choose, damaged, micrometres, seconds

# tifffile only logs these, and then returns what is left of a file as if it were all.
_SIGNS_OF_DAMAGE = re.compile(
    "invalid page offset|invalid offset|corrupted|failed to read|is missing|are missing"
    "|does not match|failed to reshape|cannot be reshaped|no pages|circular"
)
_SCREEN_RESOLUTIONS = (1, 72, 96, 150, 300)  # dots per inch that programs write by default


def open_tiff(path: Path, name: str | None, alone: bool = False) -> Source:
    """Open a TIFF. With `alone`, do not follow its links to the other files of a set."""
    flags: dict[str, Any] = {"is_ome": False, "is_mmstack": False} if alone else {}
    with contextlib.ExitStack() as on_failure, _strictly(path):
        tiff = on_failure.enter_context(tifffile.TiffFile(path, **flags))
        tiff.filehandle.set_lock(True)
        series = [s for s in tiff.series if not s.keyframe.is_reduced]
        page, shapes = series[0].keyframe, {str(i): s.shape for i, s in enumerate(series)}
        # A file that was written by appending holds one series for each frame, or block of them.
        alike = len({(s.keyframe.shape, s.dtype) for s in series}) == 1 and not tiff.is_ome
        blocks = len(series) > 2 or all(len(s) == 1 for s in series)
        if name is None and len(series) > 1 and alike and blocks:
            pages: list[Any] = [each for s in series for each in s]
            shape, axes = (len(pages), *page.shape), "Q" + page.axes
            read = _page_reader(lambda index: pages[index].asarray(), shape, page)
        else:
            one = series[int(choose(path, shapes, name))]
            shape, axes, page = one.shape, one.axes, one.keyframe
            read = _page_reader(_pages_of(path, tiff, one), shape, page)
        source = Source(
            shape, np.dtype(page.dtype), axes, read, _leading(shape, page), _spacing(tiff, page)
        )
        # ImageJ's palettes are only for display. In other files they say what is white.
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not tiff.is_imagej:
            greys = np.asarray(page.colormap).max(axis=0)
            greys = (greys >> 8 if greys.max() > 255 else greys).astype(np.uint8)
            source = replace(source, dtype=greys.dtype, read=lambda at: greys[read(at).astype(int)])
        weakref.finalize(read, on_failure.pop_all().close)
    return source


def _leading(shape: tuple[int, ...], page: Any) -> int:
    """The number of axes that count pages. The others lie within a page."""
    return max(axis for axis in range(len(shape)) if math.prod(shape[axis:]) >= page.size)


def _page_reader(
    read_page: Callable[[int], np.ndarray], shape: tuple[int, ...], page: Any
) -> Callable[[tuple[int, ...]], np.ndarray]:
    leading, lock = _leading(shape, page), threading.Lock()

    def read(index: tuple[int, ...]) -> np.ndarray:
        number = int(np.ravel_multi_index(index, shape[:leading])) if leading else 0
        with lock:
            return read_page(number).reshape(shape[leading:])

    return read


def _pages_of(path: Path, tiff: tifffile.TiffFile, series: Any) -> Callable[[int], np.ndarray]:
    page, start = series.keyframe, series.dataoffset
    if start is None or series.is_multifile:
        return lambda index: _read_page(series[index])
    # Large ImageJ files describe only their first page, so contiguous data is read directly.
    if start + series.nbytes > tiff.filehandle.size:
        raise damaged(path, f"{start + series.nbytes - tiff.filehandle.size} bytes are missing")
    dtype = np.dtype(tiff.byteorder + page.dtype.char)
    return lambda index: np.fromfile(path, dtype, page.size, offset=start + index * page.nbytes)


def _read_page(page: Any) -> np.ndarray:
    file = page.parent.filehandle
    if not file.closed:
        return page.asarray()
    file.open()  # another file of the set, which tifffile closed again
    with contextlib.closing(file):
        return page.asarray()


def _spacing(tiff: tifffile.TiffFile, page: Any) -> dict[str, float | None]:
    if tiff.is_ome and (pixels := ome_image(tiff).get("Pixels")):
        sizes = {
            axis: micrometres(
                pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm")
            )
            for axis in "ZYX"
        }
        return {
            **sizes,
            "T": seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
        }
    imagej = tiff.imagej_metadata or {}
    x, y = page.resolution
    unit = imagej.get("unit") or {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit)
    if not (x and y) or (
        not imagej.get("unit") and round(x) in _SCREEN_RESOLUTIONS and unit == "inch"
    ):
        return {}
    return {
        "Z": micrometres(imagej.get("spacing"), imagej.get("zunit", unit)),
        "Y": micrometres(1 / y, imagej.get("yunit", unit)),
        "X": micrometres(1 / x, unit),
        "T": seconds(imagej.get("finterval"), imagej.get("tunit", "s")),
    }


def ome_image(tiff: tifffile.TiffFile) -> dict[str, Any]:
    """Return the OME metadata of the first image."""
    images = tifffile.xml2dict(tiff.ome_metadata or "").get("OME", {}).get("Image", {})
    return dict(images[0] if isinstance(images, list) else images)


@contextlib.contextmanager
def _strictly(path: Path) -> Iterator[None]:
    """Raise an error for the damage that tifffile only logs."""
    thread, complaints = threading.get_ident(), []

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            complaints.extend(_SIGNS_OF_DAMAGE.findall(record.getMessage()))
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    if complaints:
        raise damaged(path, f"the TIFF reader says: {complaints[0]}")
