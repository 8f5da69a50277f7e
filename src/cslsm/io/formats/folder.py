"""Folders of one file for each frame, or for each block of frames."""

import functools
import itertools
import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cslsm._errors import InputError, by
from cslsm.io.formats.images import open_image
from cslsm.io.formats.problems import reading
from cslsm.io.formats.series import KINDS, Series, natural_order, one_series
from cslsm.io.formats.source import Index, Joined, Source, Stamps
from cslsm.io.formats.tiff import files_of_set, open_tiff


class _Part(NamedTuple):
    """One file of a folder."""

    source: Source
    leading: int
    """How many of its axes count pages. The others lie within a page."""

    @property
    def axes(self) -> list[tuple[str, int]]:
        """The letter and length of each axis of several pages."""
        sizes = zip(self.source.axes, self.source.shape[: self.leading], strict=False)
        return [(axis, size) for axis, size in sizes if size > 1]

    @property
    def inner(self) -> list[tuple[str, int]]:
        """The axes that all files must share. Files are joined along the other one."""
        return self.axes[1:] if self.axes and self.axes[0][0] in "TZQ" else self.axes

    @property
    def page(self) -> Index:
        return self.source.shape[self.leading :]

    @property
    def stored(self) -> np.ndarray:
        """Whether each page was written."""
        stored = self.source.stored
        return np.ones(self.source.shape[: self.leading], bool) if stored is None else stored

    def fits(self, other: "_Part") -> bool:
        mine, theirs = ((p.page, p.inner, p.source.dtype.newbyteorder("=")) for p in (self, other))
        return mine == theirs

    def read(self, number: int) -> np.ndarray:
        at = map(int, np.unravel_index(number, self.source.shape[: self.leading]))
        page = [slice(index, index + 1) for index in at]
        block = *page, *(slice(0, size) for size in self.page)
        return np.asarray(self.source.read(block))


def open_folder(path: Path, name: str | None) -> Source:
    """Open the images of a folder as one stack. Other files are passed over."""
    visible = (file for file in path.iterdir() if not file.name.startswith("."))
    files = natural_order([f for f in visible if f.suffix.lower() in KINDS and f.is_file()])
    if not files:
        raise InputError(f"The folder {path} holds no TIFF, PNG or BMP images.")
    tiffs = [file for file in files if _is_tiff(file)]
    if len(files) == len(tiffs) == 1 or (len(tiffs) > 1 and _set_of(tiffs[0]) >= set(tiffs)):
        return open_tiff(tiffs[0], name)  # one OME or Micro-Manager data set
    series = one_series(path, files, name, lambda file: bool(_open(file, alone=True).axes))
    linked = _set_of(series.files[0])
    if len(linked) > 1 and linked == set(series.files):
        return open_tiff(series.files[0], None)
    return _join(series, alone=len(linked) > 1, is_confirmed=name == "all")


def _join(series: Series, alone: bool, is_confirmed: bool) -> Source:
    files = series.files
    first = _open(files[0], alone)

    @functools.lru_cache(maxsize=2)
    def part(number: int) -> _Part:
        found = _open(files[number], alone)
        if not found.fits(first) or (found.axes and not first.axes):
            raise InputError(
                f"{files[number]} is {by(found.source.shape)} of {found.source.dtype}, but "
                f"{files[0].name} is {by(first.source.shape)} of {first.source.dtype}. The frames "
                "of a stack must be alike."
            )
        return found

    # Opening thousands of files takes a while, so one frame in the first stands for one in all.
    parts = map(part, range(len(files))) if first.axes else [first] * len(files)
    written = [each.stored.ravel() for each in parts]
    counts = list(map(len, written))
    starts = np.cumsum([0, *counts])
    leading, axes = _lay_out(first, counts, series.per_volume)

    def page(index: Index) -> np.ndarray:
        place = np.ravel_multi_index(index, leading)
        number = int(np.searchsorted(starts, place, side="right")) - 1
        with reading(files[number]):
            return part(number).read(place - starts[number])

    def stamps() -> Stamps:
        if all(values is None for values in first.source.stamps()):
            return Stamps()
        each = [part(number).source.stamps() for number in range(len(files))]
        return Stamps(*(_in_series(values, leading) for values in zip(*each, strict=True)))

    axes += first.source.axes[first.leading :]
    joined = Source.of_pages(leading + first.page, first.source.dtype, axes, len(leading), page)
    stored = np.pad(np.concatenate(written), (0, math.prod(leading) - starts[-1]))
    pages_per_frame = math.prod(size for axis, size in first.inner if axis in "CPV")
    firsts = tuple((starts[:-1] // pages_per_frame).tolist())
    names = tuple(file.name for file in files)
    return replace(
        joined,
        spacing=first.source.spacing,
        stored=stored.reshape(leading),
        stamps=stamps,
        joined=Joined(names, firsts, is_confirmed) if len(files) > 1 else None,
    )


def _in_series(parts: tuple[np.ndarray | None, ...], shape: Index) -> np.ndarray | None:
    """Join the files' times or numbers, unless a file lacks them or starts counting afresh."""
    known = [np.ravel(part).astype(float) for part in parts if part is not None]
    if len(known) < len(parts) or any(b[0] < a[-1] for a, b in itertools.pairwise(known)):
        return None
    joined = np.concatenate(known)
    return np.pad(joined, (0, math.prod(shape) - len(joined)), constant_values=np.nan).reshape(
        shape
    )


def _lay_out(first: _Part, counts: list[int], files_per_volume: int | None) -> tuple[Index, str]:
    """Return the shape and the letters of the axes of pages, given how many each file has."""
    total = sum(counts)
    outer = first.axes[0][0] if first.axes != first.inner else None
    if first.inner:  # the files have channels, positions or volumes of their own
        axes, sizes = zip(*first.inner, strict=True)
        rest = total // math.prod(sizes)
        if outer in ("Z", "Q") and len(set(counts)) == 1:
            return (len(counts), rest // len(counts), *sizes), "QZ" + "".join(axes)
        return (rest, *sizes), (outer or "Q") + "".join(axes)
    per_volume = (files_per_volume or 0) * counts[0]
    if per_volume > 1 and outer != "T" and set(counts[:-1]) == {max(counts)}:
        return (-(-total // per_volume), per_volume), "TZ"
    return (total,), "Q"


def _open(file: Path, alone: bool) -> _Part:
    with reading(file):
        source = open_tiff(file, None, alone) if _is_tiff(file) else open_image(file, None)
    within = (n for n, axis in enumerate(source.axes) if axis in "YXS" or source.chunks[n] > 1)
    return _Part(source, next(within))


def _set_of(file: Path) -> set[Path]:
    with reading(file):
        return {file.with_name(name) for name in files_of_set(file)} if _is_tiff(file) else {file}


def _is_tiff(file: Path) -> bool:
    return KINDS[file.suffix.lower()] == "tif"
