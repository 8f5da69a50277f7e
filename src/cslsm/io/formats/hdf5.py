"""HDF5 files, netCDF-4 among them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from cslsm._errors import InputError
from cslsm.io.formats.datasets import ClosedDataset, open_file
from cslsm.io.formats.metadata import described
from cslsm.io.formats.problems import choose
from cslsm.io.formats.pyramids import is_bdv, is_imaris, open_bdv, open_imaris
from cslsm.io.formats.source import Source


def open_hdf5(path: Path, name: str | None) -> Source:
    """Open one dataset."""
    with open_file(path) as file:
        return _source(path, file, name).tied_to(path)


def _source(path: Path, file: h5py.File, name: str | None) -> Source:
    if is_imaris(file):
        return open_imaris(path, file, name)
    if is_bdv(file):
        return open_bdv(path, file, name)
    dataset: Any = _follow(path, file, name) if name else None
    if not _is_numbers(dataset):
        found = dict(_datasets(path, file, "", set()))
        name = choose(path, {key: item.shape for key, item in found.items()}, name)
        dataset = found[name]
    choose(path, {dataset.name: dataset.shape}, None)
    # netCDF names an axis by the dataset of its coordinates.
    names = [Path(axis[0].name or "").name if len(axis) else "" for axis in dataset.dims]
    closed = ClosedDataset(path, str(name), dataset)
    return described(closed, dataset.attrs, names, check=closed.check)


def _datasets(
    path: Path, group: h5py.Group, prefix: str, seen: set[object]
) -> Iterator[tuple[str, h5py.Dataset]]:
    """Yield each dataset once, through links to other files too, which `visititems` leaves out."""
    seen.add(group)
    for key in group:
        item = _follow(path, group, key)
        if item in seen:
            continue
        if isinstance(item, h5py.Group):
            yield from _datasets(path, item, f"{prefix}{key}/", seen)
        elif _is_numbers(item):
            seen.add(item)
            yield prefix + key, item


def _follow(path: Path, group: h5py.Group, key: str) -> Any:
    item = group.get(key)
    if item is None and isinstance(link := group.get(key, getlink=True), h5py.ExternalLink):
        raise InputError(
            f"In {path}, {key} is a link to {link.filename}:{link.path}, which is missing. Put "
            "that file beside this one, or name another dataset."
        )
    return item


def _is_numbers(item: object) -> bool:
    return isinstance(item, h5py.Dataset) and item.dtype.kind in "buifc" and item.shape is not None
