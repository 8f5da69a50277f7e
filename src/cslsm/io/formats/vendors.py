"""The formats of microscope makers, through readers that a user may install."""

import contextlib
import importlib
import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cslsm._arrays import load
from cslsm._errors import InputError
from cslsm.io.formats.metadata import micrometres, seconds
from cslsm.io.formats.problems import choose, damaged, warn_about_file
from cslsm.io.formats.source import Index, Source

_PACKAGES = {".czi": ("bioio", "bioio-czi"), ".nd2": ("bioio", "bioio-nd2"), ".lif": ("liffile",)}
_BIOIO_LETTERS = {**dict(zip("TCZYXS", "TCZYXS", strict=True)), "M": "P"}
# By Leica's numbers, outermost first: mosaic tile, rotation, loop, time, excitation and emission
# wavelength, two kinds of time slice, and space.
_LIF_LETTERS = dict(zip((10, 6, 11, 4, 9, 5, 8, 7, 3, 2, 1), "PVTTCCQQZYX", strict=True))

# These log a warning with a traceback for each optional field that a file lacks.
for _library in ("bioio", "bioio_base", "bioio_czi", "bioio_nd2", "liffile"):
    if logging.getLogger(_library).level == logging.NOTSET:
        logging.getLogger(_library).setLevel(logging.ERROR)


def open_with_bioio(path: Path, name: str | None) -> Source:
    """Open one scene of a CZI or ND2 file. They are numbered from 0."""
    bioio = _import_reader(path)
    with _through_reader(path):
        # Stitching would blend tiles, each of which was taken through the masks.
        image = bioio.BioImage(path.absolute(), reconstruct_mosaic=False)
        if len(image.scenes) > 1 or name is not None:
            shapes = {}
            for number in range(len(image.scenes)):
                image.set_scene(number)
                shapes[str(number)] = tuple(image.dask_data.shape)
            image.set_scene(int(choose(path, shapes, name)))
        data = image.dask_data
        order = image.dims.order
    if path.suffix.lower() == ".czi" and (count := _czi_scenes(path)) > len(image.scenes):
        warn_about_file(
            f"{path} holds {count} scenes, and lists only {len(image.scenes)} in its metadata. "
            "The others cannot be read."
        )
    axes = "".join(_BIOIO_LETTERS.get(axis, "V") for axis in order)
    chunks = tuple(
        size if axis in "YXS" else chunk
        for axis, size, chunk in zip(axes, data.shape, data.chunksize, strict=True)
    )
    spacing: dict[str, float | None] = {}
    with contextlib.suppress(Exception):  # the pixels are of use without their spacing
        sizes = image.physical_pixel_sizes
        spacing |= {axis: micrometres(getattr(sizes, axis), "um") for axis in "ZYX"}
    with contextlib.suppress(Exception):
        spacing["T"] = image.time_interval.total_seconds() or None

    names: tuple[str, ...] = ()
    with contextlib.suppress(Exception):
        names = tuple(map(str, image.channel_names))

    def read(block: tuple[slice, ...]) -> np.ndarray:
        with _through_reader(path):
            return load(data[block])

    source = Source(data.shape, data.dtype, axes, read, chunks, spacing, channel_names=names)
    return source.tied_to(path)


def _czi_scenes(path: Path) -> int:
    """Count the scenes that have pixels. bioio goes by the metadata alone."""
    with contextlib.suppress(Exception):
        from aicspylibczi import CziFile

        with path.open("rb") as file:
            spans = [sizes["S"] for sizes in CziFile(file).get_dims_shape()]
        return sum(stop - start for start, stop in spans)
    return 1


class _LifAxis(NamedTuple):
    letter: str
    size: int
    stride: int
    """The bytes from one entry of the axis to the next."""
    step: float | None


def open_lif(path: Path, name: str | None) -> Source:
    """Open one image of a Leica file, in whatever order it was scanned."""
    liffile = _import_reader(path)
    with _through_reader(path), liffile.LifFile(path) as file:
        images = {str(number): image for number, image in enumerate(file.images)}
        image = images[choose(path, {key: each.shape for key, each in images.items()}, name)]
        if image.is_flim:
            raise InputError(f"{path} holds photon arrival times (FLIM). Export its intensities.")
        description = image.xml_element.find("./Data/Image/ImageDescription")
        axes = _lif_axes(description)
        dtype = image.dtype
        start = image.memory_block.offset
        channels = sorted(
            (int(channel.get("ChannelTag")), int(channel.get("BytesInc")))  # red comes first
            for channel in description.iterfind("Channels/ChannelDescription")
        )
        end = min(start + image.memory_block.size, path.stat().st_size)
    letters = "".join(axis.letter for axis in axes)
    if not letters.endswith("YX"):
        raise InputError(f"{path} is a scan along {', '.join(letters)}, and has no frames in XY.")
    shape = tuple(a.size for a in axes)
    strides = tuple(a.stride for a in axes)
    starts = [start + offset for _, offset in channels]
    absolute = path.absolute()
    last = max(starts) + sum((axis.size - 1) * axis.stride for axis in axes)
    if (short := last + dtype.itemsize - end) > 0:
        raise damaged(path, f"{short} bytes are missing")

    def page(index: Index) -> np.ndarray:
        mapped = np.memmap(absolute, mode="r")  # for this frame only, so that it is released
        return np.array(np.ndarray(shape, dtype, mapped, starts[index[0]], strides)[index[1:]])

    source = Source.of_pages((len(starts), *shape), dtype, "C" + letters, len(shape) - 1, page)
    return replace(source, spacing={axis.letter: axis.step for axis in axes}).tied_to(path)


def _lif_axes(description: Any) -> list[_LifAxis]:
    """Return the axes that are longer than 1, with (Y, X) last."""
    ranks = {code: rank for rank, code in enumerate(_LIF_LETTERS)}
    axes = []
    found = description.findall("Dimensions/DimensionDescription")
    for axis in sorted(found, key=lambda each: ranks.get(int(each.get("DimID")), -1)):
        letter = _LIF_LETTERS.get(int(axis.get("DimID")), "V")
        if (size := int(axis.get("NumberOfElements"))) > 1:
            convert = seconds if letter == "T" else micrometres
            step = convert(float(axis.get("Length", math.nan)) / (size - 1), axis.get("Unit"))
            axes.append(_LifAxis(letter, size, int(axis.get("BytesInc")), step))
    return axes


def _import_reader(path: Path) -> Any:
    """Import all the packages that a file needs, and return the first."""
    packages = _PACKAGES[path.suffix.lower()]
    try:
        modules = [importlib.import_module(package.replace("-", "_")) for package in packages]
    except ImportError as error:
        raise InputError(
            f"{path} needs a reader that is not installed ({error}). Run "
            f"`pip install {' '.join(packages)}`, or export the data as OME-TIFF."
        ) from None
    return modules[0]


@contextlib.contextmanager
def _through_reader(path: Path) -> Iterator[None]:
    """Report what a reader raises. It may as well be the reader's fault as the file's."""
    try:
        yield
    except (InputError, Warning, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        reader = _PACKAGES[path.suffix.lower()][-1]
        said = " ".join(str(error).split())[:200]
        # bioio's own text for this only advises installing the reader, which is installed.
        said = "" if type(error).__name__ == "UnsupportedFileFormatError" else f": {said}"
        raise InputError(
            f"{path} could not be read by {reader} ({type(error).__name__}{said}). It may use a "
            "feature that this reader lacks, or be incomplete. If the microscope's software opens "
            f"it, upgrade {reader} or export the data as OME-TIFF."
        ) from error
