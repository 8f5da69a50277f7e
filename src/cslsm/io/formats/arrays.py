"""NumPy, MATLAB and HDF5 files."""

import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO

import h5py
import numpy as np
import scipy.io

from cslsm._errors import InputError
from cslsm.io.formats.source import Source, choose, micrometres, require_room

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def open_npy(path: Path, name: str | None) -> Source:
    """Open a .npy file. It is mapped anew for each frame, so that what was read is released."""
    with path.open("rb") as file:
        if _header(file)[1].hasobject:
            raise InputError(f"{path} holds pickled Python objects, which are never loaded.")
    mapped = np.load(path, mmap_mode="r")
    choose(path, {"": mapped.shape}, None)
    return replace(Source.of(mapped), read=lambda at: np.array(np.load(path, mmap_mode="r")[at]))


def open_npz(path: Path, name: str | None) -> Source:
    """Open one array of a .npz file."""
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _header(file)
        name = choose(
            path, {k: shape for k, (shape, t) in headers.items() if t.kind in "buifc"}, name
        )
        require_room(path, headers[name][0], headers[name][1].itemsize)
        with archive.open(f"{name}.npy") as file:
            return Source.of(np.lib.format.read_array(file, allow_pickle=False))


def open_mat(path: Path, name: str | None) -> Source:
    """Open one variable of a MATLAB file, stored as (Y, X, frame) or (Y, X, frame, time)."""
    if h5py.is_hdf5(path):  # version 7.3, whose axes read in reverse
        dataset = _dataset(path, name)
        return replace(
            Source.of(dataset, "YX".rjust(dataset.ndim, "Q")), axes="XY".rjust(dataset.ndim, "Q")
        )
    shapes = {
        k: shape for k, shape, kind in scipy.io.whosmat(path) if kind.startswith(_MATLAB_NUMBERS)
    }
    name = choose(path, shapes, name)
    require_room(path, shapes[name], 8)
    array = scipy.io.loadmat(path, variable_names=[name])[name]
    return Source.of(array.T.swapaxes(-2, -1), "YX".rjust(array.ndim, "Q"))


def open_hdf5(path: Path, name: str | None) -> Source:
    """Open one dataset of an HDF5 file, with the voxel size that Fiji and ilastik write."""
    dataset = _dataset(path, name)
    sizes = np.ravel(dataset.attrs.get("element_size_um", []))[::-1]
    spacing = {axis: micrometres(size, "um") for axis, size in zip("XYZ", sizes, strict=False)}
    return Source.of(dataset, None, **spacing)


def _dataset(path: Path, name: str | None) -> h5py.Dataset:
    """The file stays open for as long as the dataset is in use."""
    file, shapes = h5py.File(path, "r"), {}

    def visit(key: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "buif" and key[0] != "#":
            shapes[key] = item.shape or ()

    file.visititems(visit)
    return file[choose(path, shapes, name)]


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype
