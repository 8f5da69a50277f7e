"""NumPy's files."""

import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from cslsm._errors import InputError
from cslsm.io.formats.problems import choose, require_memory_for
from cslsm.io.formats.source import Source


def open_npy(path: Path, name: str | None) -> Source:
    """Open a .npy file. It is mapped anew for each frame, so that what was read is released."""
    with path.open("rb") as file:
        _refuse_objects(str(path), _header(file)[1])
    mapped = np.load(path, mmap_mode="r")
    choose(path, {"": mapped.shape}, None)
    file_name = path.absolute()
    source = replace(Source.of(mapped), read=lambda at: np.array(np.load(file_name, "r")[at]))
    return source.tied_to(path)


def open_npz(path: Path, name: str | None) -> Source:
    """Open one array of a .npz file."""
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _header(file)
        shapes = {key: shape for key, (shape, dtype) in headers.items() if dtype.kind in "buifc"}
        for key, (_, dtype) in headers.items():
            if key == name or not shapes:
                _refuse_objects(f"{path}:{key}", dtype)
        name = choose(path, shapes, name)
        require_memory_for(path, headers[name][0], headers[name][1].itemsize)
        with archive.open(f"{name}.npy") as file:
            return Source.of(np.lib.format.read_array(file, allow_pickle=False))


def _refuse_objects(where: str, dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError(f"{where} holds pickled Python objects, which are never loaded.")


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype
