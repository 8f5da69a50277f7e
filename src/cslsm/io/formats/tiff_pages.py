"""The pages of a TIFF: reading them whole, and what their stored values stand for."""

import contextlib
import logging
import math
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from cslsm._errors import InputError
from cslsm.io.formats.images import through_palette
from cslsm.io.formats.problems import damaged, warn_about_file
from cslsm.io.formats.source import Source

# tifffile only logs these, and then returns what is left of a file as if it were all.
_SIGNS_OF_DAMAGE = re.compile(
    "invalid page offset|invalid offset|corrupted tag list|corrupted IFD|no pages|circular"
    r"|truncated (?:strip|tile)|incorrect \w+ count|expected \d+ segments"
    "|missing data (?:offset|Byte)"
)
_STRAIGHT_LINE = 0  # among ImageJ's calibration functions


@contextlib.contextmanager
def strictly(path: Path) -> Iterator[list[str]]:
    """Raise an error for the damage that tifffile only logs. Yield all that it logs."""
    thread = threading.get_ident()
    logged = []

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            logged.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield logged
    finally:
        logger.removeFilter(collect)
    if sign := _SIGNS_OF_DAMAGE.search("\n".join(logged)):
        raise damaged(path, f"the TIFF reader says: {sign[0]}")


def check_page(page: Any) -> None:
    """Refuse a page whose strips or tiles are not all there. tifffile would fill them with 0."""
    file = page.parent.filehandle
    key = page.keyframe
    offsets = page.dataoffsets
    counts = page.databytecounts
    if key.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(key.compression, "name", key.compression)
        raise InputError(f"{file.path} has a compression, {name}, that cannot be read here.")
    if min(len(offsets), len(counts)) < math.prod(key.chunked) or 0 in offsets or 0 in counts:
        raise damaged(Path(file.path), f"strips or tiles of page {page.index} are missing")
    if (short := max(map(sum, zip(offsets, counts, strict=False))) - file.size) > 0:
        raise damaged(Path(file.path), f"{short} bytes of page {page.index} are missing")


@contextlib.contextmanager
def opened(file: tifffile.FileHandle) -> Iterator[None]:
    """Open a file again for one read. Windows cannot replace a file that is held open."""
    if not file.closed:
        yield
        return
    file.open()
    try:
        yield
    finally:
        file.close()


def read_page(page: Any, through_table: bool = False) -> np.ndarray:
    """Read a page, and with `through_table`, give its own palette a say."""
    check_page(page)
    file = page.parent.filehandle
    with opened(file), strictly(Path(file.path)):
        pixels = page.asarray(maxworkers=1)  # what other threads log would not be heard
        if not through_table:
            return pixels
        table = np.asarray(page.aspage().colormap).T
    if table.max() > 255:
        table = table >> 8
    return through_palette(Path(file.path), pixels, table)


def has_own_palette(tiff: tifffile.TiffFile, page: Any) -> bool:
    """Say whether a palette may be more than a display table, which it is in microscopy's kinds."""
    for_display = tiff.is_imagej or tiff.is_ome or page.bitspersample > 8
    return page.photometric == PHOTOMETRIC.PALETTE and not for_display


def as_counts(path: Path, tiff: tifffile.TiffFile, page: Any, source: Source) -> Source:
    """Return `source` with the polarity and calibration that the file states."""
    imagej = tiff.imagej_metadata or {}
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        source = _correct_polarity(path, tiff, page, source)
    if "cf" not in imagej:
        return source
    offset = imagej.get("c0", 0)
    gain = imagej.get("c1", 1)
    if imagej["cf"] != _STRAIGHT_LINE:
        warn_about_file(
            f"{path} has a curved ImageJ calibration. Its stored values are used without it."
        )
        return source
    if (offset, gain) == (-32768, 1) and source.dtype == np.uint16:  # ImageJ's signed 16 bits
        return source.converted("i2", lambda x: (x.astype("i4") - 32768).astype("i2"))
    return source if (offset, gain) == (0, 1) else source.calibrated(offset, gain)


def _correct_polarity(path: Path, tiff: tifffile.TiffFile, page: Any, source: Source) -> Source:
    """Masks tagged min-is-white are open where they show white. Counts stay counts."""
    if page.bitspersample == 1:
        # tifffile tags every boolean array so, without inverting it.
        by_tifffile = tiff.is_shaped or page.software.startswith("tifffile")
        return source if by_tifffile else source.converted(bool, np.logical_not)
    black = 2**page.bitspersample - 1
    # In ImageJ the tag is an inverted display, under which 255 is still the foreground.
    if source.dtype.kind == "u" and not tiff.is_imagej:
        first = read_page(page)
        if first.any() and np.isin(first, (0, black)).all():
            return source.converted(source.dtype, lambda x: black - x)
    warn_about_file(
        f"{path} is tagged min-is-white, so viewers show it inverted. Its stored values are used. "
        "If 0 means bright or open in it, invert it and save it again."
    )
    return source
