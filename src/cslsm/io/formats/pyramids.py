"""Imaris and BigDataViewer: HDF5 files with a pyramid for each time point and channel."""

import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from cslsm._errors import InputError, by
from cslsm.io.formats.datasets import ClosedDataset, open_file
from cslsm.io.formats.metadata import micrometres, seconds, text_of
from cslsm.io.formats.problems import choose, damaged, require_few_frames
from cslsm.io.formats.source import Index, Source, Spacing

_IMARIS_FULL_SIZE = "DataSet/ResolutionLevel 0"


def is_imaris(file: h5py.File) -> bool:
    """Say whether a file is laid out as Imaris does."""
    return _IMARIS_FULL_SIZE in file


def open_imaris(path: Path, file: h5py.File, name: str | None) -> Source:
    """Open the full resolution as (T, C, Z, Y, X), or the one dataset that is named."""
    image = _texts(file, "DataSetInfo/Image")

    def volume(file: h5py.File, key: str) -> Source:
        dataset = file[key]
        own = _texts(file, dataset.parent.name)
        whole = image if _IMARIS_FULL_SIZE in dataset.name else {}
        # The dataset is padded to whole chunks.
        shape = tuple(
            int(own.get(f"ImageSize{axis}") or whole.get(axis) or padded)
            for axis, padded in zip("ZYX", dataset.shape, strict=True)
        )
        if np.greater(shape, dataset.shape).any():
            raise damaged(path, f"{key} is {by(dataset.shape)}, and should hold {by(shape)}")
        return replace(_volume(file, key, shape), spacing=_imaris_spacing(image, shape))

    if name is not None:
        return volume(
            file, _named(path, file, name, f"{_IMARIS_FULL_SIZE}/TimePoint 0/Channel 0/Data")
        )
    keys: dict[Index, str] = {
        (time, channel): f"{_IMARIS_FULL_SIZE}/{point}/{group}/Data"
        for time, point in _numbered(file[_IMARIS_FULL_SIZE], "TimePoint ").items()
        for channel, group in _numbered(file[_IMARIS_FULL_SIZE][point], "Channel ").items()
    }
    source = _assemble(path, file, keys, "TC", volume)
    return replace(source, spacing={**source.spacing, "T": _imaris_interval(file, source.shape[0])})


def is_bdv(file: h5py.File) -> bool:
    """Say whether a file is laid out as BigDataViewer does."""
    setups = _numbered(file, "s").values()
    return any(
        f"{point}/{s}/0/cells" in file for point in _numbered(file, "t").values() for s in setups
    )


def open_bdv(path: Path, file: h5py.File, name: str | None) -> Source:
    """Open the full resolution of one setup as (T, Z, Y, X), or the one dataset that is named."""
    points = _numbered(file, "t")
    setups = _numbered(file, "s").values()

    def volume(file: h5py.File, key: str) -> Source:
        _, setup, level, _ = key.split("/")
        source = _volume(file, key, file[key].shape)
        factors = file.get(f"{setup}/resolutions", np.ones((int(level) + 1, 3)))[int(level)]
        source = replace(source, spacing=_bdv_spacing(path, int(setup[1:]), factors))
        # Unless a setup names its type, it is 16-bit unsigned, which Java can only store as signed.
        stated = _texts(file, setup).get("dataType", "uint16" if source.dtype.itemsize == 2 else "")
        return source.unsigned() if stated.startswith("uint") else source

    if name is not None and name.strip("/") not in setups:
        return volume(file, _named(path, file, name, next(iter(setups))))
    keys: dict[str, dict[Index, str]] = {
        s: {(time,): f"{point}/{s}/0/cells" for time, point in points.items()} for s in setups
    }
    present = {s: [key for key in keys[s].values() if key in file] for s in setups}
    shapes = {s: (len(found), *file[found[0]].shape) for s, found in present.items() if found}
    return _assemble(path, file, keys[choose(path, shapes, name)], "T", volume)


def _assemble(
    path: Path,
    file: h5py.File,
    keys: Mapping[Index, str],
    axes: str,
    open_: Callable[[h5py.File, str], Source],
) -> Source:
    """Put volumes side by side. Each is checked when it is first read."""
    places = np.array(list(keys)).reshape(-1, len(axes))
    places -= places.min(axis=0)
    places //= np.maximum(np.gcd.reduce(places), 1)  # every fifth time point is no gap
    leading = tuple((places.max(axis=0) + 1).tolist())
    require_few_frames(path, leading)
    placed = dict(zip(map(tuple, places.tolist()), keys.values(), strict=True))
    stored = np.zeros(leading, bool)
    stored[tuple(places.T)] = [key in file for key in placed.values()]
    first = open_(file, next(key for key in placed.values() if key in file))
    absolute = path.absolute()

    @functools.lru_cache(maxsize=4)
    def part(index: Index) -> Source:
        with open_file(absolute) as reopened:
            source = open_(reopened, placed[index])
        if (source.shape, source.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"In {path}, {placed[index]} is {by(source.shape)} of {source.dtype}, and the "
                f"first volume {by(first.shape)} of {first.dtype}. Name one dataset at a time."
            )
        source.check()
        return source

    return replace(Source.of_parts(leading, axes, first, part), stored=stored)


def _volume(file: h5py.File, key: str, shape: Index) -> Source:
    closed = ClosedDataset(Path(file.filename), key, file[key])
    source = Source.of(closed, "ZYX", check=functools.partial(closed.check, shape))
    return replace(source, shape=shape, chunks=tuple(map(min, source.chunks, shape)))


def _named(path: Path, file: h5py.File, name: str, example: str) -> str:
    if not isinstance(item := file.get(name), h5py.Dataset) or item.ndim != 3:
        raise InputError(f"{path} holds no volume {name!r}. Name none, or one such as {example}")
    return name.strip("/")


def _numbered(group: h5py.Group, prefix: str) -> dict[int, str]:
    keys = (key for key in group if re.fullmatch(rf"{prefix}\d+", key))
    return dict(sorted((int(key.removeprefix(prefix)), key) for key in keys))


def _texts(file: h5py.File, key: str) -> dict[str, str]:
    return {k: text_of(value) for k, value in file[key].attrs.items()} if key in file else {}


def _imaris_spacing(image: Mapping[str, str], shape: Index) -> Spacing:
    spacing = {}
    for number, (axis, size) in enumerate(zip("XYZ", shape[::-1], strict=True)):
        low = float(image.get(f"ExtMin{number}") or 0)
        high = float(image.get(f"ExtMax{number}") or 0)
        spacing[axis] = micrometres((high - low) / size, image.get("Unit") or "um")
    return spacing


def _imaris_interval(file: h5py.File, count: int) -> float | None:
    stamps = _texts(file, "DataSetInfo/TimeInfo")
    try:
        first, last = (datetime.fromisoformat(stamps[f"TimePoint{n}"]) for n in (1, count))
    except (KeyError, ValueError):
        return None
    return seconds((last - first).total_seconds() / max(count - 1, 1), "s")


def _bdv_spacing(path: Path, setup: int, factors: np.ndarray) -> Spacing:
    """The voxel size is in the XML file beside the data."""
    try:
        root = ElementTree.parse(path.with_suffix(".xml"))
    except (OSError, ElementTree.ParseError):
        return {}
    view = f".//ViewSetup[id='{setup}']/voxelSize"
    sizes = root.findtext(f"{view}/size", "").split()
    unit = root.findtext(f"{view}/unit")
    steps = zip("XYZ", sizes, factors, strict=False)
    return {axis: micrometres(float(size) * factor, unit) for axis, size, factor in steps}
