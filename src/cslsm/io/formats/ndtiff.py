"""NDTiff, which Micro-Manager and Pycro-Manager write: TIFF files, and an index of their frames."""

import contextlib
import itertools
import json
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from cslsm._errors import InputError
from cslsm.io.formats.metadata import micrometres
from cslsm.io.formats.problems import damaged, require_few_frames, warn_about_file
from cslsm.io.formats.source import Index, Source, Spacing, Stamps, letter_of
from cslsm.io.formats.tiff_stamps import of_micro_manager

INDEX = "NDTiff.index"
_GREY_8 = 0  # a pixel type
_COLOUR = 2  # a pixel type; all others are grey, in 16 bits
_MARK = struct.pack("<I", 483729)
_SUMMARY_MARK = struct.pack("<I", 2355492)


def is_ndtiff(path: Path) -> bool:
    """Say whether a TIFF is marked as part of an NDTiff data set."""
    with path.open("rb") as file:
        return file.read(12)[8:] == _MARK


def open_ndtiff(folder: Path, name: str | None) -> Source:
    """Open a data set, with its axes as the index names them."""
    entries = list(tifffile.read_ndtiff_index(folder / INDEX))
    if not entries:
        raise damaged(folder / INDEX, "it lists no frame")
    if len({entry[3:7] for entry in entries}) > 1 or entries[0][6]:
        raise InputError(f"The frames of {folder} differ in size or type, or are compressed.")
    width, height, kind = entries[0][3:6]
    frame = (height, width, 3) if kind == _COLOUR else (height, width)
    dtype = np.dtype("u1" if kind in (_GREY_8, _COLOUR) else "<u2")

    values = _values_of_axes([entry[0] for entry in entries])
    leading = tuple(map(len, values.values()))
    require_few_frames(folder, leading)
    stored = np.zeros(leading, bool)
    places = {}
    notes = {}
    for axes, file, offset, *_, notes_offset, notes_size, _ in entries:
        index = tuple(numbers.get(axes.get(key), 0) for key, numbers in values.items())
        stored[index] = True
        places[index] = folder / Path(file).name, offset
        notes[index] = notes_offset, notes_size
    _check_files(folder, dict(places.values()), int(np.prod(frame)) * dtype.itemsize)

    def page(index: Index) -> np.ndarray:
        file, offset = places[index]
        return np.fromfile(file, dtype, int(np.prod(frame)), offset=offset)

    def stamps() -> Stamps:
        found = np.full((*leading, 2), np.nan)
        for file, indices in itertools.groupby(places, lambda index: places[index][0]):
            with file.open("rb") as opened:
                for index in indices:
                    opened.seek(notes[index][0])
                    with contextlib.suppress(ValueError):
                        text = opened.read(max(notes[index][1], 0)).decode(errors="replace")
                        found[index] = of_micro_manager(json.loads(text))
        return Stamps(found[..., 0], found[..., 1])

    # Here rows and columns are those of a grid of stage positions.
    letters = "".join(map(letter_of, values)).replace("Y", "P").replace("X", "P")
    source = Source.of_pages(
        leading + frame, dtype, letters + "YXS"[: len(frame)], len(leading), page
    )
    spacing = _spacing(folder / Path(entries[0][1]).name, letters)
    names = tuple(name for name in values.get("channel", ()) if isinstance(name, str))
    return replace(source, stored=stored, spacing=spacing, stamps=stamps, channel_names=names)


def summary_spacing(summary: Any, axes: str) -> Spacing:
    """Return the spacing in Micro-Manager's summary of an acquisition.

    The summary holds a z step even if none was taken, and an interval that was only asked for.
    """
    step = micrometres(summary.get("z-step_um"), "um") if "Z" in axes else None
    return {"Z": step, **dict.fromkeys("YX", micrometres(summary.get("PixelSize_um"), "um"))}


def _values_of_axes(frames: list[dict[str, Any]]) -> dict[str, dict[Any, int]]:
    """Number the values of each axis. The axis that changes least often comes first."""
    keys = {key for axes in frames for key in axes}
    columns = {key: [axes.get(key) for axes in frames] for key in keys}
    changes = {
        key: sum(a != b for a, b in itertools.pairwise(column)) for key, column in columns.items()
    }
    values = {}
    for key in sorted(columns, key=lambda key: (changes[key], key)):
        found = [value for value in dict.fromkeys(columns[key]) if value is not None]
        if all(isinstance(value, int) for value in found):
            found.sort()
            steps = np.diff(found)
            if letter_of(key) in "TZQ" and len(set(steps)) > 1:
                after = found[int((steps > steps.min()).argmax())]
                warn_about_file(
                    f"Frames are missing after {key} {after}, which shifts all later ones."
                )
        values[key] = {value: number for number, value in enumerate(found)}
    return values


def _check_files(folder: Path, last_frames: dict[Path, int], size: int) -> None:
    for file, offset in last_frames.items():
        if not file.is_file():
            raise InputError(f"{folder} is incomplete: {file.name}, in its index, is missing.")
        if offset + size > file.stat().st_size:
            raise damaged(file, f"{offset + size - file.stat().st_size} bytes are missing")


def _spacing(file: Path, axes: str) -> Spacing:
    with file.open("rb") as opened:
        mark = opened.read(32).find(_SUMMARY_MARK)
        opened.seek(mark + 4)
        try:
            (size,) = struct.unpack("<I", opened.read(4))
            return summary_spacing(json.loads(opened.read(size)), axes) if mark > 0 else {}
        except (ValueError, AttributeError):
            return {}
