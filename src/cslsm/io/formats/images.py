"""PNG and BMP images, and folders of one file a frame."""

import functools
import re
from pathlib import Path

import numpy as np
from natsort import natsorted, ns
from PIL import Image

from cslsm._errors import InputError, by
from cslsm.io.formats.source import AmbiguousError, Source, reading, require_room
from cslsm.io.formats.tiff import open_tiff

_SUFFIXES = (".tif", ".tiff", ".png", ".bmp")
_CHANNEL = re.compile(r"_channel(\d+)_")  # Micro-Manager's file names


def open_image(path: Path, name: str | None) -> Source:
    """Open a PNG or BMP. With a palette, its colours count and not its indices."""
    with Image.open(path, formats=["PNG", "BMP"]) as image:
        require_room(path, image.size, 4)
        if image.mode in ("P", "PA", "1", "LA"):
            return Source.of(np.asarray(image.convert("RGBA").convert("L")))
        pixels = np.asarray(image)
    if pixels.ndim == 3 and np.ptp(pixels[..., :3], axis=-1).any():
        return Source.of(pixels[..., :3], "YXC")
    return Source.of(pixels[..., 0] if pixels.ndim == 3 else pixels)


def open_folder(path: Path, name: str | None) -> Source:
    """Open the images of a folder as one stack, in natural order. Other files are passed over."""
    found = [p for p in path.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "."]
    files = _one_channel(path, [p for p in found if p.is_file()], name)
    files = natsorted(files, key=lambda p: p.stem, alg=ns.IGNORECASE | ns.COMPATIBILITYNORMALIZE)
    if not files:
        raise InputError(f"The folder {path} holds no TIFF, PNG or BMP images.")
    first = _open(files[0], alone=False)
    if len(files) > 1 and first.leading and first.shape != _open(files[0]).shape:
        return first  # one OME or Micro-Manager stack that spans the files

    opened = functools.lru_cache(maxsize=2)(_open)
    frame = first.shape[first.leading :]
    # Opening thousands of files takes a while, so one frame in the first stands for one in all.
    counts = [_frames(_open(file)) for file in files] if _frames(first) > 1 else [1] * len(files)
    ends = np.cumsum(counts)

    def read(index: tuple[int, ...]) -> np.ndarray:
        number = int(np.searchsorted(ends, index[0], side="right"))
        source = opened(files[number])
        if source.shape[source.leading :] != frame or _frames(source) != counts[number]:
            raise InputError(
                f"{files[number]} is {by(source.shape)}, but {files[0].name} is {by(first.shape)}. "
                "A folder must hold only the frames of one stack."
            )
        if source.dtype.newbyteorder("=") != first.dtype.newbyteorder("="):
            raise InputError(
                f"{files[number]} is {source.dtype}, but {files[0].name} is {first.dtype}."
            )
        within = index[0] - ends[number] + counts[number]
        with reading(files[number]):
            at = np.unravel_index(within, source.shape[: source.leading])
            return np.asarray(source.read(tuple(map(int, at))))

    axes = "Q" + first.axes[first.leading :]
    return Source((int(ends[-1]), *frame), first.dtype, axes, read, 1, first.spacing)


def _open(file: Path, alone: bool = True) -> Source:
    with reading(file):
        is_tiff = file.suffix.lower().startswith(".tif")
        return open_tiff(file, None, alone) if is_tiff else open_image(file, None)


def _frames(source: Source) -> int:
    return int(np.prod(source.shape[: source.leading]))


def _one_channel(folder: Path, files: list[Path], name: str | None) -> list[Path]:
    channels = sorted({f"channel{n}" for file in files for n in _CHANNEL.findall(file.name)})
    if len(channels) < 2:
        return files
    if name not in channels:
        raise AmbiguousError(
            f"{folder} holds several channels. Name one, as in {folder.name}:{channels[0]}",
            channels,
        )
    return [file for file in files if f"_{name}_" in file.name]
