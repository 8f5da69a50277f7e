"""TIFF: plain, BigTIFF, ImageJ, OME, Micro-Manager and ScanImage."""

import math
import re
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from cslsm._errors import InputError
from cslsm.io.encoding import Encoding
from cslsm.io.formats import scanimage, tiff_stamps
from cslsm.io.formats.ndtiff import INDEX, is_ndtiff, open_ndtiff
from cslsm.io.formats.problems import choose, damaged, require_few_frames, warn_about_file
from cslsm.io.formats.source import Index, Source, Stamps
from cslsm.io.formats.tiff_metadata import (
    channel_names,
    letters,
    ome_images,
    ome_planes,
    planned,
    spacing_of,
)
from cslsm.io.formats.tiff_pages import (
    as_counts,
    check_page,
    has_own_palette,
    opened,
    read_page,
    strictly,
)
from cslsm.io.provenance import read_record

_ALPHA = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)


class _Layout(NamedTuple):
    """The pages of one stack."""

    shape: Index
    axes: str
    pages: Sequence[Any]
    """None stands for a page that was planned, and never written."""
    keyframe: Any
    start: int | None = None
    """Where the pixels begin, if they are one plain run of bytes."""
    image: int = 0
    """The number of the image in the OME metadata."""
    stride: int | None = None
    """The bytes from one page's pixels to the next, if that run has gaps."""


def open_tiff(path: Path, name: str | None, alone: bool = False) -> Source:
    """Open a TIFF. With `alone`, do not follow its links to the other files of a set."""
    if is_ndtiff(path):
        if (path.parent / INDEX).is_file():
            return open_ndtiff(path.parent, name)
        warn_about_file(
            f"{path} is NDTiff, and its {INDEX} is missing. Its frames are read as they were "
            "taken, with any channels and positions mixed."
        )
    flags: dict[str, Any] = {"is_ome": False, "is_mmstack": False} if alone else {}
    # tifffile's shortcut through the pages of an old ScanImage file misses the last one.
    with strictly(path) as logged, tifffile.TiffFile(path, is_scanimage=False, **flags) as tiff:
        tiff.filehandle.set_lock(True)
        images = ome_images(tiff)
        header = scanimage.header_of(tiff)
        if header:
            layout = _scanimage(path, tiff, header, name)
        else:
            layout = _reconcile_with_header(path, tiff, images) or _series(path, tiff, images, name)
        if lost := re.search(r"failed to read (['\"].+?['\"])", "\n".join(logged)):
            raise InputError(f"{path} is one of a set of files, of which {lost[1]} is missing.")
        if subset := re.search(r"MMStack series is missing files. (.*)", "\n".join(logged)):
            warn_about_file(
                f"{path} was stopped early, or other files of its set are missing. {subset[1]}."
            )
        image = images[layout.image] if layout.image < len(images) else {}
        source = _source(path, tiff, layout, image, is_scanimage=bool(header))
        source = replace(source, spacing=spacing_of(tiff, image, layout.keyframe, layout.axes))
        source = as_counts(path, tiff, layout.keyframe, source).tied_to(path)
        source = replace(source, channel_names=channel_names(tiff, image))
        notes = image.get("Description") or (tiff.imagej_metadata or {}).get("Info")
    is_result = source.dtype == np.uint16 and '"cslsm"' in str(notes)
    encoding = Encoding.of(read_record(path)) if is_result else None
    return source.converted("f4", encoding.decode) if encoding else source


def files_of_set(path: Path) -> set[str]:
    """Return the names of the files that hold the pages of a TIFF, itself among them."""
    with strictly(path), tifffile.TiffFile(path, is_scanimage=False) as tiff:
        linked = tiff.series if tiff.is_ome or tiff.is_mmstack else []
        return {path.name, *(page.parent.filename for series in linked for page in series if page)}


def _scanimage(path: Path, tiff: tifffile.TiffFile, header: str, name: str | None) -> _Layout:
    first = tiff.pages.first
    if stride := scanimage.stride_if_large(tiff):
        start = first.dataoffsets[0]
        count = (tiff.filehandle.size - start - first.nbytes) // stride + 1
        shape, axes = scanimage.page_axes(header, count)
        return _Layout(shape + first.shape, axes + first.axes, [], first, start, stride=stride)
    pages = list(_series(path, tiff, [], name).pages)
    shape, axes = scanimage.page_axes(header, len(pages))
    require_few_frames(path, shape)
    absent = [None] * (math.prod(shape) - len(pages))
    return _Layout(shape + first.shape, axes + first.axes, [*pages, *absent], first)


def _reconcile_with_header(
    path: Path, tiff: tifffile.TiffFile, images: list[dict[str, Any]]
) -> _Layout | None:
    """Lay out a lone file that holds more or fewer pages than its description planned."""
    plan = None if tiff.is_mmstack else planned(tiff, images)
    first = tiff.pages.first
    others = set(re.findall(r"<UUID[^>]*>([^<]*)<", tiff.ome_metadata or ""))
    if plan is None or len(others) > 1:
        return None
    shape, axes = plan
    count = len(tiff.pages)
    require_few_frames(path, shape)
    size = math.prod(shape)
    if count == 1 and first.is_contiguous and not tiff.is_ome:
        # Large ImageJ files, among others, describe only their first page.
        if (short := first.dataoffsets[0] + size * first.nbytes - tiff.filehandle.size) > 0:
            raise damaged(path, f"{short} bytes are missing")
        return None
    if count == size or (count > size and tiff.is_shaped):  # tifffile appends a series at a time
        return None
    every: list[Any] = list(map(tiff.pages.get, range(count)))
    pages = [page for page in every if not page.is_reduced and page.shape == first.shape]
    if len(pages) == size:
        return None
    if len(pages) > size:
        if size > 1:
            warn_about_file(
                f"{path} has {len(pages)} pages, and its header plans {size}. All are read."
            )
        # It grew along its first axis. Channels are not added to, unless they are really frames.
        inner = [(n, axis) for n, axis in zip(shape, axes, strict=True) if n > 1]
        image = images[0] if images else {}
        is_real = len(inner) > 1 or "C" in letters(tiff, image, axes)
        has_grown = inner and not (inner[0][1] == "C" and is_real)
        outer = inner.pop(0)[1] if has_grown else "Q"
        count = -(-len(pages) // math.prod(n for n, _ in inner))
        shape = count, *(n for n, _ in inner)
        axes = outer + "".join(a for _, a in inner)
    absent = [None] * (math.prod(shape) - len(pages))
    return _Layout(shape + first.shape, axes + first.axes, [*pages, *absent], first)


def _series(
    path: Path, tiff: tifffile.TiffFile, images: list[dict[str, Any]], name: str | None
) -> _Layout:
    series = [s for s in tiff.series if not s.keyframe.is_reduced]
    # A file that was written by appending holds one series for each frame, or block of them.
    alike = len({(s.keyframe.shape, s.dtype) for s in series}) == 1 and not tiff.is_ome
    blocks = len(series) > 2 or all(len(s) == 1 or s.kind == "generic" for s in series)
    unnamed = all(
        set(s.axes) <= set("QIZTYXS") and s.size == len(s) * s.keyframe.size for s in series
    )
    if name is None and len(series) > 1 and alike and blocks and unnamed:
        pages: list[Any] = [page for s in series for page in s]
        pages.sort(key=lambda page: page.treeindex)  # tifffile groups them by their encoding
        key = series[0].keyframe
        return _Layout((len(pages), *key.shape), "Q" + key.axes, pages, key)
    number = int(choose(path, {str(i): s.shape for i, s in enumerate(series)}, name))
    one = series[number]
    if len(images) != len(series):  # tifffile passes over an image that has no pages
        names = [image.get("Name") for image in images]
        number = names.index(one.name) if names.count(one.name) == 1 else len(images)
    start = None if one.is_multifile or one.kind == "mmstack" else one.dataoffset
    return _Layout(one.shape, one.axes, one, one.keyframe, start, number)


def _source(
    path: Path, tiff: tifffile.TiffFile, layout: _Layout, image: dict[str, Any], is_scanimage: bool
) -> Source:
    shape = layout.shape
    key = layout.keyframe
    axes = layout.axes if is_scanimage else letters(tiff, image, layout.axes)
    leading = max(axis for axis in range(len(shape)) if math.prod(shape[axis:]) >= key.size)
    require_few_frames(path, shape[:leading])
    by_palette = has_own_palette(tiff, key)
    stored = None
    if layout.start is None or by_palette:
        pages = list(layout.pages)
        stored = np.reshape([page is not None for page in pages], shape[:leading])
        check_page(next(page for page in reversed(pages) if page is not None))
        numbered = _page_reader(pages, by_palette)
    else:
        numbered = _direct_reader(path, tiff, layout.start, layout)
    lock = threading.Lock()

    def page(index: Index) -> np.ndarray:
        with lock:
            return numbered(int(np.ravel_multi_index(index, shape[:leading])) if leading else 0)

    def stamps() -> Stamps:
        found = Stamps()
        if is_scanimage or tiff_stamps.MICRO_MANAGER_TAG in key.tags:
            with lock, opened(tiff.filehandle), strictly(path):
                found = tiff_stamps.of_pages(layout.pages, shape[:leading])
        if (found.times is None or np.isnan(found.times).all()) and (planes := ome_planes(image)):
            times = tiff_stamps.of_planes(planes, shape[:leading], layout.axes[:leading]).times
            return found._replace(times=times)
        return found

    dtype = np.dtype("u1" if by_palette else key.dtype)
    source = replace(
        Source.of_pages(shape, dtype, axes, leading, page), stored=stored, stamps=stamps
    )
    if key.samplesperpixel == 2 and key.extrasamples and key.extrasamples[0] in _ALPHA:
        grey = tuple(1 if axis == "S" else n for axis, n in zip(source.axes, shape, strict=True))
        return replace(source, shape=grey, chunks=tuple(map(min, source.chunks, grey)))
    if source.axes.endswith("S") and key.photometric == tifffile.PHOTOMETRIC.YCBCR:
        warn_about_file(
            f"{path} is a colour picture (YCbCr), so it does not hold the camera's counts."
        )
    return source


def _page_reader(pages: list[Any], by_palette: bool) -> Callable[[int], np.ndarray]:
    return lambda number: read_page(pages[number], by_palette)


def _direct_reader(
    path: Path, tiff: tifffile.TiffFile, start: int, layout: _Layout
) -> Callable[[int], np.ndarray]:
    key = layout.keyframe
    file = path.absolute()
    stride = layout.stride or key.nbytes
    end = start + (math.prod(layout.shape) // key.size - 1) * stride + key.nbytes
    if (short := end - tiff.filehandle.size) > 0:
        raise damaged(path, f"{short} bytes are missing")
    dtype = np.dtype(tiff.byteorder + key.dtype.char)
    return lambda number: np.fromfile(file, dtype, key.size, offset=start + number * stride)
