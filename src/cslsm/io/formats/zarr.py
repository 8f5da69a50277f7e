"""Zarr arrays and groups, and OME-Zarr images."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import zarr

from cslsm._arrays import load
from cslsm.io.formats.source import Source, choose, micrometres, seconds
from cslsm.io.store import Store


def is_zarr(path: Path) -> bool:
    """Say whether a folder is a Zarr store."""
    return any((path / marker).is_file() for marker in ("zarr.json", ".zarray", ".zgroup"))


def open_zarr(path: Path, name: str | None) -> Source:
    """Open an array, the full resolution of an OME-Zarr image, or one member of a group."""
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        choose(path, {"": root.shape}, None)
        return Source.of(root)
    if name is None and (image := _image(root)):
        if "cslsm" in root.attrs:  # ours, which may hold part of an unfinished time point
            view = Store(path).view()
            return replace(image, read=lambda index: load(view[index]))
        return image
    images, arrays = {}, {}
    for key, member in root.members(max_depth=None):
        if isinstance(member, zarr.Array):
            arrays[key] = member
        elif image := _image(member):
            images[key] = image
    loose = {k: a for k, a in arrays.items() if k == name or k.rpartition("/")[0] not in images}
    name = choose(path, {key: item.shape for key, item in (images | loose).items()}, name)
    return images.get(name) or Source.of(loose[name])


def _image(group: zarr.Group) -> Source | None:
    attributes: Any = group.attrs.get("ome", group.attrs)
    if "multiscales" not in attributes:
        return None
    image = attributes["multiscales"][0]
    level = image["datasets"][0]
    array: Any = group[level["path"]]
    axes = image.get("axes", "tczyx"[-array.ndim :])
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in axes]
    scale = [1.0] * len(axes)
    for holder in (level, image):
        for transform in holder.get("coordinateTransformations", []):
            scale = [
                a * b for a, b in zip(scale, transform.get("scale", [1] * len(axes)), strict=True)
            ]
    letters = "".join("C" if a.get("type") == "channel" else a["name"][0].upper() for a in axes)
    spacing = {
        letter: (seconds if letter == "T" else micrometres)(size, axis.get("unit"))
        for letter, size, axis in zip(letters, scale, axes, strict=True)
    }
    return Source.of(array, letters[:-2].replace("Y", "Q").replace("X", "Q") + "YX", **spacing)
