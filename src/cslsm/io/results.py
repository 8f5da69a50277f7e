"""Writing volumes, with their voxel size and settings."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from cslsm._arrays import load
from cslsm._errors import InputError
from cslsm._types import StrPath, VoxelSize
from cslsm.io import ome
from cslsm.io.atomic import check_writable, claiming, replacing
from cslsm.io.provenance import record_of
from cslsm.io.store import Store, steps_of
from cslsm.solver.result import Result
from cslsm.solver.settings import Settings

SUFFIXES = (".ome.tif", ".ome.tiff", ".tif", ".tiff", ".ome.zarr", ".zarr", ".npy")


def save_result(result: Result, path: StrPath, *, overwrite: bool = False) -> None:
    """Write a reconstructed volume to a file.

    Every format but .npy also records the settings, including the voxel size, and the software
    versions. `load_settings` reads the settings back.

    Parameters
    ----------
    result
        The `Result` of `reconstruct`.
    path
        Its ending selects the format: OME-TIFF (.ome.tif), ImageJ TIFF (.tif), OME-Zarr (.ome.zarr)
        or NumPy (.npy).
    overwrite
        Replace `path` if it exists.

    Examples
    --------
    >>> import cslsm
    >>> masks = cslsm.random_masks(5, (32, 32))
    >>> shots = cslsm.simulate(cslsm.heart_phantom((10, 32, 32)), masks)
    >>> result = cslsm.reconstruct(shots, masks, denoiser="tv")
    >>> cslsm.save_result(result, "volume.ome.tif")
    >>> cslsm.load_settings("volume.ome.tif").denoiser
    'tv'
    """
    write_volume(path, result.volume, result.settings, overwrite=overwrite)


def check_output(path: StrPath, overwrite: bool) -> Path:
    """Refuse a name that `write_volume` would refuse, before the work is done."""
    if not Path(path).name.lower().endswith(SUFFIXES):
        raise InputError(f"The output {path} must end in .ome.tif, .tif, .ome.zarr or .npy.")
    return check_writable(path, overwrite)


def write_volume(
    path: StrPath, data: Any, settings: Settings, *, overwrite: bool, **details: Any
) -> None:
    """Write (Z, Y, X) or (T, Z, Y, X), which may be lazy, one volume at a time.

    The `details` are those of `write_claimed`.
    """
    with claiming(check_output(path, overwrite)):
        write_claimed(path, data, settings, overwrite=overwrite, **details)


def write_claimed(
    path: StrPath,
    data: Any,
    settings: Settings,
    *,
    overwrite: bool,
    is_result: bool = True,
    offset: VoxelSize = (0, 0, 0),
    time: int | None = None,
) -> None:
    """Do as `write_volume`, for a caller that has been `claiming` the path since it began.

    Of data that is not a result, such as shots, only the voxel size and the rate are recorded.
    `offset` places the first voxel, in the units of the voxel size, and `time` is its time point.
    """
    name, record = check_output(path, overwrite).name.lower(), record_of(settings)
    record |= {"offset": list(offset)} if any(offset) else {}
    record |= {} if time is None else {"first_time_point": time}
    with replacing(path, overwrite) as draft:
        if name.endswith(".zarr"):
            Store.create(draft, data.shape, settings, record)
            store = Store(draft, "r+")
            store.move(offset)
            for index, volume in enumerate(_volumes(data)):
                store.write(index, volume)
        elif name.endswith(".npy"):
            with draft.open("wb") as file:
                header = {"descr": data.dtype.str, "fortran_order": False, "shape": data.shape}
                np.lib.format.write_array_header_1_0(file, header)
                for volume in _volumes(data):
                    file.write(np.ascontiguousarray(volume).data)
        else:
            notes = json.dumps({"cslsm": record}) if is_result else None
            write = _write_ome_tiff if ".ome." in name else _write_imagej_tiff
            write(draft, data, steps_of(settings), notes, offset)


def _volumes(data: Any) -> Iterator[np.ndarray]:
    return map(load, data if data.ndim == 4 else [data])


def _planes(data: Any) -> Iterator[np.ndarray]:
    return (plane for volume in _volumes(data) for plane in volume)


def _write_ome_tiff(
    path: Path, data: Any, steps: ome.Steps, notes: str | None, offset: VoxelSize
) -> None:
    positions = None
    if (z := steps["Z"]) and any(offset):
        depths = offset[0] + z * np.arange(data.shape[-3])
        positions = [
            {"PositionZ": depth, "PositionY": offset[1], "PositionX": offset[2]}
            | {f"Position{axis}Unit": "µm" for axis in "ZYX"}
            for depth in np.resize(depths, math.prod(data.shape[:-2])).tolist()
        ]
    axes = "TZYX"[-data.ndim :]
    ome.write_tiff(
        path, _planes(data), data.shape, data.dtype, axes, steps, Description=notes, Plane=positions
    )


def _write_imagej_tiff(
    path: Path, data: Any, steps: ome.Steps, notes: str | None, offset: VoxelSize
) -> None:
    z, y, x = (steps[axis] for axis in "ZYX")
    metadata: dict[str, Any] = {
        "axes": "TZYX"[-data.ndim :],
        "spacing": z,
        "unit": "um" if z else None,
        "finterval": steps["T"] if data.ndim == 4 else None,
        "Info": notes,
    }
    # ImageJ gives the pixel at which the world's origin lies.
    origins = zip("zyx", offset, (z, y, x), strict=True)
    metadata |= {f"{axis}origin": -at / (size or 1) for axis, at, size in origins if at}
    with tifffile.TiffWriter(path, ome=False, imagej=True) as tiff:
        tiff.write(
            _planes(data),
            shape=data.shape,
            dtype=data.dtype,
            photometric="minisblack",
            resolution=(1 / x, 1 / y) if x and y else None,
            metadata={key: value for key, value in metadata.items() if value is not None},
        )
