"""The one reader of shots, masks and volumes."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from cslsm._arrays import load
from cslsm._errors import InputError
from cslsm._types import StrPath
from cslsm.io.arrangement import arrange
from cslsm.io.formats.kinds import OPENERS, opener_of
from cslsm.io.formats.problems import reading, require_room
from cslsm.io.names import parse_name

SUFFIXES = tuple(OPENERS)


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
        return np.require(load(block), requirements="W")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


def read_stack(path: StrPath) -> Stack:
    """Open a TIFF, PNG, BMP, .npy, .npz, MATLAB, HDF5, Imaris or Zarr file, or a folder of images.

    With the `vendors` extra, it also opens .czi, .dcimg, .lif and .nd2. Name a stack inside a
    container as "file.mat:meas", and a channel, position or view as "file.tif:channel=1".
    No pixels need be read until the result is indexed or passed to `numpy.asarray`.
    """
    name = parse_name(os.fspath(path))
    if name is None:
        raise InputError(f"The file {path} does not exist.")
    with reading(name.file):
        source = opener_of(name.file)(name.file, name.member)
        data = arrange(name.file, source, name.picks)
    y, x = source.spacing.get("Y"), source.spacing.get("X")
    pixel_size = (y or x, x) if x else None
    return Stack(data, str(name), pixel_size, source.spacing.get("Z"), source.spacing.get("T"))
