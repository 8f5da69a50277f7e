"""The one reader of shots, masks and volumes."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from cslsm._arrays import load
from cslsm._errors import InputError, by
from cslsm._types import StrPath
from cslsm.io.formats.arrays import open_hdf5, open_mat, open_npy, open_npz
from cslsm.io.formats.folder import open_folder
from cslsm.io.formats.images import open_image
from cslsm.io.formats.source import MAX_FRAMES, AmbiguousError, Source, reading, require_room
from cslsm.io.formats.tiff import open_tiff
from cslsm.io.formats.zarr import is_zarr, open_zarr
from cslsm.io.names import parse_name

_OPENERS: dict[str, Callable[[Path, str | None], Source]] = {
    **dict.fromkeys([".tif", ".tiff", ".btf", ".tf8"], open_tiff),
    **dict.fromkeys([".png", ".bmp"], open_image),
    **dict.fromkeys([".h5", ".hdf5", ".hdf"], open_hdf5),
    ".npy": open_npy,
    ".npz": open_npz,
    ".mat": open_mat,
}
SUFFIXES = tuple(_OPENERS)


@dataclass(frozen=True)
class Stack:
    """Frames in a file, (N, Y, X) or (T, N, Y, X). It acts as an array, and reads when indexed."""

    data: da.Array
    source: str
    """What `read_stack` was given, as an absolute path."""
    pixel_size: tuple[float, float] | None
    """(y, x) in µm."""
    z_step: float | None
    """Between frames, in µm."""
    interval: float | None
    """Between time points, in seconds."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.data.dtype)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        block = self.data[index]
        require_room(Path(self.source), block.shape, self.dtype.itemsize)
        return load(block)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


def read_stack(path: StrPath) -> Stack:
    """Open a TIFF, PNG, BMP, .npy, .npz, MATLAB, HDF5 or Zarr file, or a folder of images.

    Name a stack inside a container as "file.mat:meas", and a channel as "file.tif:channel=1".
    No pixels need be read until the result is indexed or passed to `numpy.asarray`.
    """
    name = parse_name(os.fspath(path))
    if name is None:
        raise InputError(f"The file {path} does not exist.")
    with reading(name.file):
        source = _opener(name.file)(name.file, name.member)
        data = _arrange(name.file, source, name.channel)
    y, x = source.spacing.get("Y"), source.spacing.get("X")
    pixel_size = (y or x, x) if x else None
    return Stack(data, str(name), pixel_size, source.spacing.get("Z"), source.spacing.get("T"))


def _opener(file: Path) -> Callable[[Path, str | None], Source]:
    if file.is_dir():
        return open_zarr if is_zarr(file) else open_folder
    if file.suffix.lower() not in _OPENERS:
        raise InputError(
            f"{file} is not a kind of file that can be read. Use {', '.join(SUFFIXES)}, Zarr, or "
            "a folder of images."
        )
    return _OPENERS[file.suffix.lower()]


def _arrange(file: Path, source: Source, channel: str | None) -> da.Array:
    """Return the source as (N, Y, X) or (T, N, Y, X), trusting its shape over its tags."""
    if source.dtype.kind not in "buif" or 0 in source.shape:
        raise InputError(f"{file} holds {by(source.shape)} of {source.dtype}, not real images.")
    if math.prod(source.shape[: source.leading]) > MAX_FRAMES:
        raise InputError(f"{file} claims to be {by(source.shape)}: over {MAX_FRAMES:,} frames.")
    require_room(file, source.shape[source.leading :], source.dtype.itemsize)
    if "Y" not in source.axes or "X" not in source.axes:
        source = replace(source, axes="YX".rjust(len(source.shape), "Q"))
    data, axes = _lazily(file, source), source.axes

    if axes.endswith("S") and data.shape[-1] > 1:
        frames = math.prod(data.shape[:-3])
        first = load(data[(0,) * (data.ndim - 3)])
        if not np.ptp(first[..., :3].astype(float), axis=-1).any() and channel is None:
            data = data.map_blocks(_grey, file, chunks=(*data.chunks[:-1], 1), meta=data._meta)
        elif frames > 1:
            axes = axes[:-1] + "C"
    data = da.moveaxis(data, (axes.index("Y"), axes.index("X")), (-2, -1))
    leading = [a for a in axes if a not in "YX"]
    leading = [a for a, size in zip(leading, data.shape, strict=False) if size > 1]
    data = data[tuple(0 if size == 1 else slice(None) for size in data.shape[:-2])]

    # A lone axis of "channels" is a stack that a program named wrongly.
    if channel not in (None, "all") or (channel is None and "C" in leading and len(leading) > 1):
        axis = next((leading.index(a) for a in "CS" if a in leading), None)
        count = 1 if axis is None else data.shape[axis]
        if channel is None or channel not in map(str, range(count)):
            raise AmbiguousError(
                f"{file} has {count} channel(s), numbered from 0. Name one, as in "
                f"{file.name}:channel=0, or use :channel=all if they are really frames.",
                [f"channel={choice}" for choice in [*range(count), "all"]],
            )
        data = data if axis is None else da.take(data, int(channel), axis)
    if data.ndim > 4:
        raise InputError(f"{file} is {by(data.shape)}, but at most (T, N, Y, X) can be used.")
    return data[None] if data.ndim == 2 else data


def _lazily(file: Path, source: Source) -> da.Array:
    dtype, leading = source.dtype.newbyteorder("="), source.leading

    def read(block_id: tuple[int, ...]) -> np.ndarray:
        with reading(file):
            block = np.asarray(source.read(block_id[:leading]), dtype)
            return block.reshape((1,) * leading + source.shape[leading:])

    chunks = [(1,) * size if axis < leading else (size,) for axis, size in enumerate(source.shape)]
    meta = np.empty((0,) * len(chunks), dtype)
    return da.map_blocks(read, chunks=tuple(chunks), meta=meta, name=f"read-{os.urandom(8).hex()}")


def _grey(block: np.ndarray, file: Path) -> np.ndarray:
    if (block[..., :3] != block[..., :1]).any():
        raise InputError(f"{file} is in colour. Name a channel, as in {file.name}:channel=0")
    return block[..., :1]
