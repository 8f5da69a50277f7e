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
from cslsm.io.atomic import check_writable, claiming, replacing
from cslsm.io.provenance import record_of
from cslsm.io.store import Store
from cslsm.solver.result import Result
from cslsm.solver.settings import Settings

SUFFIXES = (".ome.tif", ".ome.tiff", ".tif", ".tiff", ".ome.zarr", ".zarr", ".npy")


def save_result(result: Result, path: StrPath, *, overwrite: bool = False) -> None:
    """Write a result as OME-TIFF (.ome.tif), ImageJ TIFF (.tif), OME-Zarr (.ome.zarr) or .npy.

    All but .npy keep the settings, among them `voxel_size`, and the versions of the software.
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
            _write_tiff(draft, data, settings, notes, offset, ome=".ome." in name)


def _volumes(data: Any) -> Iterator[np.ndarray]:
    return map(load, data if data.ndim == 4 else [data])


def _write_tiff(
    path: Path, data: Any, settings: Settings, notes: str | None, offset: VoxelSize, ome: bool
) -> None:
    z, y, x = settings.voxel_size or (None, None, None)
    interval = 1 / settings.volume_rate if settings.volume_rate and data.ndim == 4 else None
    metadata: dict[str, Any] = {"axes": "TZYX"[-data.ndim :]}
    if ome:
        metadata |= {"PhysicalSizeZ": z, "PhysicalSizeY": y, "PhysicalSizeX": x}
        metadata |= {"TimeIncrement": interval, "Description": notes}
        if z and any(offset):
            depths = offset[0] + z * np.arange(data.shape[-3])
            planes = np.resize(depths, math.prod(data.shape[:-2])).tolist()
            metadata["Plane"] = [
                {"PositionZ": at, "PositionY": offset[1], "PositionX": offset[2]}
                | {f"Position{axis}Unit": "µm" for axis in "ZYX"}
                for at in planes
            ]
    else:
        metadata |= {"spacing": z, "unit": z and "um", "finterval": interval, "Info": notes}
        # ImageJ gives the pixel at which the world's origin lies.
        origins = zip("zyx", offset, settings.voxel_size or (1, 1, 1), strict=True)
        metadata |= {f"{axis}origin": -at / size for axis, at, size in origins if at}
    large = math.prod(data.shape) * data.dtype.itemsize > 4e9
    with tifffile.TiffWriter(path, ome=ome, imagej=not ome, bigtiff=ome and large) as tiff:
        tiff.write(
            (image for volume in _volumes(data) for image in volume),
            shape=data.shape,
            dtype=data.dtype,
            photometric="minisblack",
            resolution=(1 / x, 1 / y) if x and y and not ome else None,
            metadata={key: value for key, value in metadata.items() if value is not None},
        )
