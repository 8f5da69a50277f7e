"""Folders of one file for each frame, or for each block of frames."""

import functools
import re
import unicodedata
import warnings
from pathlib import Path

import numpy as np
from natsort import natsorted, ns

from cslsm._errors import AcquisitionWarning, InputError, by
from cslsm.io.formats.images import open_image
from cslsm.io.formats.source import AmbiguousError, Source, reading
from cslsm.io.formats.tiff import open_tiff

_KINDS = {".tif": "tif", ".tiff": "tif", ".png": "png", ".bmp": "bmp"}


def open_folder(path: Path, name: str | None) -> Source:
    """Open the images of a folder as one stack, in natural order. Other files are passed over."""
    files = [
        p for p in path.iterdir() if p.suffix.lower() in _KINDS and p.name[0] != "." and p.is_file()
    ]
    if not files:
        raise InputError(f"The folder {path} holds no TIFF, PNG or BMP images.")
    files = natsorted(
        sorted(files), key=lambda p: p.stem, alg=ns.IGNORECASE | ns.COMPATIBILITYNORMALIZE
    )
    files = _one_series(path, files, name)
    first = _open(files[0], alone=False)
    if len(files) > 1 and first.leading and first.shape != _open(files[0]).shape:
        return first  # one OME or Micro-Manager stack that spans the files
    _warn_of_gaps(path, files)
    return _concatenate(files, first)


def _concatenate(files: list[Path], first: Source) -> Source:
    opened, frame = functools.lru_cache(maxsize=2)(_open), first.shape[first.leading :]
    # Opening thousands of files takes a while, so one frame in the first stands for one in all.
    counts = [_frames(_open(file)) for file in files] if _frames(first) > 1 else [1] * len(files)
    ends = np.cumsum(counts)
    has_channels = "C" in first.axes[: first.leading] and len(set(counts)) == 1
    leading = (len(files), *first.shape[: first.leading]) if has_channels else (int(ends[-1]),)

    def read(index: tuple[int, ...]) -> np.ndarray:
        place = np.ravel_multi_index(index, leading)
        number = int(np.searchsorted(ends, place, side="right"))
        source = opened(files[number])
        found = source.shape[source.leading :], _frames(source), source.dtype.newbyteorder("=")
        if found != (frame, counts[number], first.dtype.newbyteorder("=")):
            raise InputError(
                f"{files[number]} is {by(source.shape)} of {source.dtype}, but {files[0].name} is "
                f"{by(first.shape)} of {first.dtype}. The frames of a stack must be alike."
            )
        at = np.unravel_index(place - ends[number] + counts[number], source.shape[: source.leading])
        with reading(files[number]):
            return np.asarray(source.read(tuple(map(int, at))))

    axes = "Q" + (first.axes if has_channels else first.axes[first.leading :])
    return Source((*leading, *frame), first.dtype, axes, read, len(leading), first.spacing)


def _one_series(folder: Path, files: list[Path], name: str | None) -> list[Path]:
    """Return the files whose names differ only by a frame number."""
    series: dict[str, list[Path]] = {}
    for file in files:
        series.setdefault(_pattern(file), []).append(file)
    long = {pattern: members for pattern, members in series.items() if len(members) > 1}
    if not long:
        return files
    if len(long) > 1 and name not in long:
        raise AmbiguousError(
            f"{folder} holds several series or channels: {', '.join(list(long)[:20])}. Name one, "
            f"as in {folder.name}:{next(iter(long))}",
            list(long),
        )
    chosen = long[name] if name in long else next(iter(long.values()))
    # A numbered file that is named a little differently is a frame; preview.png is not.
    strays = [m[0] for m in series.values() if len(m) == 1 and not re.search(r"\d", m[0].stem)]
    left_out = {
        *strays,
        *(f for members in long.values() if members is not chosen for f in members),
    }
    return [file for file in files if file not in left_out]


def _pattern(file: Path) -> str:
    """The letters of a name, without case and accents, and with the number of a channel."""
    plain = unicodedata.normalize("NFKD", file.stem.casefold())
    words = re.findall(
        r"(?<![a-z])(?:channel|ch|c)\d+(?=\D.*\d)|(?<=[\d_-])(?:channel|ch|c)\d+|[^\W\d_]", plain
    )
    return f"{''.join(words)}.{_KINDS[file.suffix.lower()]}"


def _warn_of_gaps(folder: Path, files: list[Path]) -> None:
    numbers = [[int(n) for n in re.findall(r"\d{1,15}", file.stem)] for file in files]
    if len(files) < 6 or len({len(n) for n in numbers}) > 1:
        return
    steps = np.diff(np.array(numbers), axis=0)
    steps = steps[:, steps.any(axis=0)]
    if steps.shape[1] == 1 and 0 < np.mean(steps != 1) < 0.25:
        after = files[int((steps != 1).argmax())].name
        message = (
            f"In {folder}, the numbering jumps after {after}. A lost frame shifts all later ones."
        )
        warnings.warn(message, AcquisitionWarning, stacklevel=2)


def _open(file: Path, alone: bool = True) -> Source:
    with reading(file):
        is_tiff = file.suffix.lower().startswith(".tif")
        return open_tiff(file, None, alone) if is_tiff else open_image(file, None)


def _frames(source: Source) -> int:
    return int(np.prod(source.shape[: source.leading]))
