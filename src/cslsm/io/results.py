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
from cslsm.io.encoding import Dtype, Encoding, is_16_bit
from cslsm.io.provenance import record_of
from cslsm.io.store import Store, display_range, evenly, steps_of
from cslsm.solver.result import Result
from cslsm.solver.settings import Settings

SUFFIXES = (".ome.tif", ".ome.tiff", ".tif", ".tiff", ".ome.zarr", ".zarr", ".npy")


def save_result(
    result: Result, path: StrPath, *, overwrite: bool = False, dtype: Dtype = "float32"
) -> None:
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
    dtype
        "uint16" takes a third of the space or less. The gain is recorded, and `read_stack` gives
        the original units.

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
    write_volume(
        path, result.volume, result.settings, overwrite=overwrite, dtype=dtype, **notes_of(result)
    )


def notes_of(result: Result) -> dict[str, Any]:
    """Return what a saved result records beyond its settings."""
    return {"device": result.device} | ({} if result.reproducible else {"reproducible": False})


def check_output(path: StrPath, overwrite: bool, dtype: Dtype = "float32") -> Path:
    """Refuse a name that `write_volume` would refuse, before the work is done."""
    if not Path(path).name.lower().endswith(SUFFIXES):
        raise InputError(f"The output {path} must end in .ome.tif, .tif, .ome.zarr or .npy.")
    if is_16_bit(dtype) and Path(path).suffix.lower() == ".npy":
        raise InputError(f"{path} could not record the gain of uint16. Use .ome.zarr or .ome.tif.")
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
    dtype: Dtype = "float32",
    **notes: Any,
) -> None:
    """Do as `write_volume`, for a caller that has been `claiming` the path since it began.

    Of data that is not a result, such as shots, only the voxel size and the rate are recorded.
    `offset` places the first voxel, in the units of the voxel size, and `time` is its time point.
    `notes` go into the record.
    """
    name, record = check_output(path, overwrite, dtype).name.lower(), record_of(settings, **notes)
    record |= {"offset": list(offset)} if any(offset) else {}
    record |= {} if time is None else {"first_time_point": time}
    if is_16_bit(dtype) and "encoding" not in record:
        ends = np.array([(volume.min(), volume.max()) for volume in _volumes(data)], float)
        record["encoding"] = Encoding.covering(ends.min(), ends.max(), settings.scale)._asdict()
    with replacing(path, overwrite) as draft:
        if name.endswith(".zarr"):
            Store.create(draft, data.shape, settings, record)
            store = Store(draft, "r+")
            store.move(offset)
            for index, volume in enumerate(_volumes(data)):
                store.write(index, volume)
            store.annotate()
        elif name.endswith(".npy"):
            with draft.open("wb") as file:
                header = {"descr": data.dtype.str, "fortran_order": False, "shape": data.shape}
                np.lib.format.write_array_header_1_0(file, header)
                for volume in _volumes(data):
                    file.write(np.ascontiguousarray(volume).data)
        else:
            text = json.dumps({"cslsm": record}) if is_result else None
            write = _write_ome_tiff if ".ome." in name else _write_imagej_tiff
            write(draft, data, Encoding.of(record), steps_of(settings), text, offset)


def _volumes(data: Any) -> Iterator[np.ndarray]:
    return map(load, data if data.ndim == 4 else [data])


def _planes(data: Any, encoding: Encoding | None) -> Iterator[np.ndarray]:
    planes = (plane for volume in _volumes(data) for plane in volume)
    return (encoding.encode(plane)[0] for plane in planes) if encoding else planes


def _write_ome_tiff(
    path: Path,
    data: Any,
    encoding: Encoding | None,
    steps: ome.Steps,
    notes: str | None,
    offset: VoxelSize,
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
        path,
        _planes(data, encoding),
        data.shape,
        np.dtype(np.uint16 if encoding else data.dtype),
        axes,
        steps,
        encoding is not None,
        Description=notes,
        Plane=positions,
    )


def _write_imagej_tiff(
    path: Path,
    data: Any,
    encoding: Encoding | None,
    steps: ome.Steps,
    notes: str | None,
    offset: VoxelSize,
) -> None:
    z, y, x = (steps[axis] for axis in "ZYX")
    some = (data[n] for n in evenly(range(len(data)))) if data.ndim == 4 else [data]
    projections = (load(volume).max(axis=0) for volume in some)
    black, white = display_range(
        (encoding.encode(p)[0] if encoding else p for p in projections), encoding
    )
    metadata: dict[str, Any] = {
        "axes": "TZYX"[-data.ndim :],
        "min": black,
        "max": white,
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
            _planes(data, encoding),
            shape=data.shape,
            dtype=np.uint16 if encoding else data.dtype,
            **ome.COMPRESSION if encoding else {},
            photometric="minisblack",
            resolution=(1 / x, 1 / y) if x and y else None,
            metadata={key: value for key, value in metadata.items() if value is not None},
        )
