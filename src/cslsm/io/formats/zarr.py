"""Zarr arrays and groups, and OME-Zarr images."""

import functools
import json
import math
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore, StorePath

from cslsm._errors import InputError
from cslsm._types import no_checkpoint
from cslsm.io.encoding import Encoding
from cslsm.io.formats.metadata import described, micrometres, seconds
from cslsm.io.formats.problems import check_chunks, choose
from cslsm.io.formats.source import Index, Source, named_axes
from cslsm.io.provenance import read_record
from cslsm.io.store import Store

_ABSENT = 2**64 - 1  # in the index of a shard
_MOST_CHECKED = 2000  # chunks of a result. In a longer one, a lost chunk is named when it is read.


def is_zarr(path: Path) -> bool:
    """Say whether a folder is a Zarr store."""
    return any((path / marker).is_file() for marker in ("zarr.json", ".zarray", ".zgroup"))


def open_zarr(path: Path, name: str | None) -> Source:
    """Open an array, the full resolution of an OME-Zarr image, or one member of a group."""
    root = _node(path)
    if isinstance(root, zarr.Array):
        choose(path, {"": root.shape}, None)
        return _array(path)
    if name is None and (level := _full_resolution(root)):
        image = replace(_array(path / level), channel_names=_channel_names(root))
        return _result(Store(path), image) if "cslsm" in root.attrs else image
    root = zarr.open_group(path, mode="r", use_consolidated=False)  # such a list may be partial
    members = dict(root.members(max_depth=None))
    levels = {key: _full_resolution(node) for key, node in members.items()}
    keys = {key: f"{key}/{level}" for key, level in levels.items() if level}
    for key, node in members.items():
        if isinstance(node, zarr.Array) and (key == name or not levels.get(key.rpartition("/")[0])):
            keys[key] = key
    shapes = {key: _node(path / inner).shape for key, inner in keys.items()}
    return _array(path / keys[choose(path, shapes, name)])


def _result(store: Store, image: Source) -> Source:
    """Return the `image` of one of our own stores, in which what is lacking reads as NaN."""
    image = replace(image, dtype=np.dtype(np.float32), read=store.read)
    if not store.finished().all():
        # Volumes may yet arrive, and blocks of single frames are not cached.
        frame = (1,) * (len(image.shape) - 2) + image.shape[-2:]
        return replace(image, chunks=frame, check=no_checkpoint)
    chunks = np.ceil(np.divide(image.shape, image.chunks)).prod()
    return replace(image, check=no_checkpoint) if chunks > _MOST_CHECKED else image


def _node(path: Path) -> Any:
    for header in filter(Path.is_file, (path / ".zarray", path / "zarr.json")):
        fields = json.loads(header.read_bytes())
        if (
            "pickle"
            in str([fields.get(key) for key in ("compressor", "filters", "codecs")]).lower()
        ):
            raise InputError(f"{path} holds pickled Python objects, which are never loaded.")
    try:
        return zarr.open(path, mode="r")
    except (KeyError, ValueError) as error:
        if "codec" not in f"{error!r}".lower():
            raise
        raise InputError(f"{path} needs a codec that is not installed: {error}") from None


def _multiscale(node: Any) -> Any:
    attributes = node.attrs.get("ome", node.attrs)
    return attributes["multiscales"][0] if "multiscales" in attributes else None


def _channel_names(group: Any) -> tuple[str, ...]:
    channels = group.attrs.get("ome", group.attrs).get("omero", {}).get("channels", [])
    return tuple(str(channel.get("label") or "") for channel in channels)


def _full_resolution(node: Any) -> str | None:
    image = _multiscale(node) if isinstance(node, zarr.Group) else None
    return image and image["datasets"][0]["path"]


def _array(path: Path) -> Source:
    array = _node(path)
    array = _with_true_separator(path, array)
    check = functools.partial(_check, path, array)
    names = getattr(array.metadata, "dimension_names", None) or ()
    source = described(array, array.attrs, names, check=check)
    for group in filter(is_zarr, path.absolute().parents[:2]):
        image = _multiscale(_node(group)) or {}
        for level in image.get("datasets", []):
            if group / level["path"] == path.absolute():
                return _decoded(path, _level(array, image, level, check=check))
    return source


def _decoded(path: Path, source: Source) -> Source:
    """Give the volumes or the MIP of a 16-bit result their original units."""
    records = map(read_record, filter(is_zarr, path.absolute().parents[:2]))
    encoding = Encoding.of(next(filter(None, records), None))
    return source.converted("f4", encoding.decode) if encoding and source.dtype == "u2" else source


def _level(array: Any, image: Any, level: Any, **fields: Any) -> Source:
    """Wrap one level of an OME-Zarr image."""
    axes = image.get("axes", "tczyx"[-array.ndim :])
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in axes]
    names = [a["type"] if a.get("type") in ("time", "channel") else a["name"] for a in axes]
    letters = named_axes(names, array.shape)
    scale = np.ones(len(axes))
    for holder in (level, image):
        for transform in holder.get("coordinateTransformations", []):
            scale *= transform.get("scale", 1)
    spacing = {
        letter: (seconds if letter == "T" else micrometres)(size, axis.get("unit"))
        for letter, size, axis in zip(letters, scale, axes, strict=True)
    }
    return Source.of(array, letters, spacing=spacing, **fields)


def _with_true_separator(path: Path, array: Any) -> Any:
    """Early writers nested their chunks in folders without saying so."""
    if array.metadata.zarr_format != 2:
        return array
    first = next((entry for entry in path.iterdir() if entry.name[0].isdigit()), None)
    separator = "/" if first and first.is_dir() else "."
    metadata = replace(array.metadata, dimension_separator=separator)
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(LocalStore(path, read_only=True))))


def _check(path: Path, array: Any) -> None:
    check_chunks(str(path), array.shape, array.chunks, set(_stored_chunks(path, array)))


def _stored_chunks(path: Path, array: Any) -> Iterator[Index]:
    for folder, _, names in os.walk(path, followlinks=True):
        for file in (Path(folder, name) for name in names):
            key = file.relative_to(path).as_posix()
            index = tuple(map(int, re.findall(r"\d+", key)))
            if len(index) == array.ndim and array.metadata.encode_chunk_key(index) == key:
                yield from _chunks_of_shard(file, index, array) if array.shards else [index]


def _chunks_of_shard(file: Path, shard: Index, array: Any) -> Iterator[Index]:
    """A shard's index holds an offset and a length for each chunk, and perhaps a checksum."""
    codec = array.metadata.codecs[0]
    grid = tuple(np.floor_divide(array.shards, array.chunks))
    size = 16 * math.prod(grid) + 4 * (len(codec.index_codecs) - 1)
    at_end = getattr(codec.index_location, "value", codec.index_location) == "end"
    start = file.stat().st_size - size if at_end else 0
    offsets = np.fromfile(file, "<u8", 2 * math.prod(grid), offset=start)[::2].reshape(grid)
    yield from map(tuple, (np.argwhere(offsets != _ABSENT) + np.multiply(shard, grid)).tolist())
