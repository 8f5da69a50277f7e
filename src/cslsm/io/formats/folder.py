"""Folders of one file for each frame, or for each block of frames."""

import functools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from cslsm._errors import InputError, by
from cslsm.io.formats.images import open_image
from cslsm.io.formats.problems import reading
from cslsm.io.formats.series import KINDS, Series, natural_order, one_series
from cslsm.io.formats.source import Index, Source
from cslsm.io.formats.tiff import files_of_set, open_tiff


def open_folder(path: Path, name: str | None) -> Source:
    """Open the images of a folder as one stack. Other files are passed over."""
    files = natural_order(
        [
            p
            for p in path.iterdir()
            if p.suffix.lower() in KINDS and p.name[0] != "." and p.is_file()
        ]
    )
    if not files:
        raise InputError(f"The folder {path} holds no TIFF, PNG or BMP images.")
    tiffs = [file for file in files if _is_tiff(file)]
    if len(files) == len(tiffs) == 1 or (len(tiffs) > 1 and _set_of(tiffs[0]) >= set(tiffs)):
        return open_tiff(tiffs[0], name)  # one OME or Micro-Manager data set
    last = _open(files[-1], alone=True)
    series = one_series(path, files, name, are_stacks=math.prod(last.shape[: _leading(last)]) > 1)
    linked = _set_of(series.files[0])
    if len(linked) > 1 and linked == set(series.files):
        return open_tiff(series.files[0], None)
    return _join(series, alone=len(linked) > 1)


def _join(series: Series, alone: bool) -> Source:
    files, opened = (
        series.files,
        functools.lru_cache(maxsize=2)(functools.partial(_open, alone=alone)),
    )
    first = opened(files[0])
    axes = [
        a for a, size in zip(first.axes, first.shape[: _leading(first)], strict=False) if size > 1
    ]
    # Opening thousands of files takes a while, so one frame in the first stands for one in all.
    counts = [_frames(opened(file)) for file in files] if axes else [1] * len(files)

    def part(number: int) -> Source:
        source = opened(files[number])
        if (_frame_of(source), _frames(source)) != (_frame_of(first), counts[number]) or (
            _inner(source) != _inner(first)
        ):
            raise InputError(
                f"{files[number]} is {by(source.shape)} of {source.dtype}, but {files[0].name} is "
                f"{by(first.shape)} of {first.dtype}. The frames of a stack must be alike."
            )
        return source

    ends, frame = np.cumsum(counts), first.shape[_leading(first) :]
    leading, names = _lay_out(series, first, axes, counts)

    def page(index: Index) -> np.ndarray:
        place = np.ravel_multi_index(index, leading)
        number = int(np.searchsorted(ends, place, side="right"))
        source = part(number)
        at = np.unravel_index(
            place - ends[number] + counts[number], source.shape[: _leading(source)]
        )
        with reading(files[number]):
            block = (*(slice(int(n), int(n) + 1) for n in at), *(slice(0, size) for size in frame))
            return np.asarray(source.read(block))

    letters = names + first.axes[_leading(first) :]
    joined = Source.of_pages(leading + frame, first.dtype, letters, len(leading), page)
    written = [
        np.ones(counts[n], bool) if axes == [] else _stored(part(n)) for n in range(len(files))
    ]
    stored = np.pad(np.concatenate(written), (0, math.prod(leading) - ends[-1])).reshape(leading)
    return replace(joined, spacing=first.spacing, stored=stored)


def _lay_out(
    series: Series, first: Source, axes: list[str], counts: list[int]
) -> tuple[Index, str]:
    """Return the shape and the letters of the axes of frames."""
    total, inner = sum(counts), _inner(first)
    if inner:  # the files have channels, positions or volumes of their own
        sizes = tuple(size for _, size in inner)
        outer = axes[0] if len(axes) > len(inner) else "Q"
        if outer in "ZQ" and len(axes) > len(inner) and len(set(counts)) == 1:
            outer = "Q" + outer
            return (len(counts), counts[0] // math.prod(sizes), *sizes), outer + "".join(
                dict(inner)
            )
        return (total // math.prod(sizes), *sizes), outer + "".join(axis for axis, _ in inner)
    per_volume = (series.per_volume or 0) * counts[0]
    if (
        per_volume > 1
        and axes != ["T"]
        and set(counts[:-1]) == {counts[0]}
        and counts[-1] <= counts[0]
    ):
        return (-(-total // per_volume), per_volume), "TZ"
    return (total,), "Q"


def _inner(source: Source) -> list[tuple[str, int]]:
    """Return the axes of frames that every file must share. Files are joined along the other."""
    axes = [
        (a, n) for a, n in zip(source.axes, source.shape[: _leading(source)], strict=False) if n > 1
    ]
    return axes[1:] if axes and axes[0][0] in "TZQ" else axes


def _leading(source: Source) -> int:
    """Return how many axes count pages. The others lie within a page."""
    return next(n for n, axis in enumerate(source.axes) if axis in "YXS" or source.chunks[n] > 1)


def _frames(source: Source) -> int:
    return math.prod(source.shape[: _leading(source)])


def _frame_of(source: Source) -> tuple[Index, np.dtype]:
    return source.shape[_leading(source) :], source.dtype.newbyteorder("=")


def _stored(source: Source) -> np.ndarray:
    return np.ones(_frames(source), bool) if source.stored is None else source.stored.ravel()


def _open(file: Path, alone: bool) -> Source:
    with reading(file):
        return open_tiff(file, None, alone) if _is_tiff(file) else open_image(file, None)


def _set_of(file: Path) -> set[Path]:
    with reading(file):
        return {file.with_name(name) for name in files_of_set(file)} if _is_tiff(file) else {file}


def _is_tiff(file: Path) -> bool:
    return KINDS[file.suffix.lower()] == "tif"
