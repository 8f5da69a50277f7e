"""Writing volumes, with their voxel size and settings."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from cslsm._arrays import load
from cslsm._errors import InputError
from cslsm._types import StrPath, VoxelSize
from cslsm.io import ome, slice_times
from cslsm.io.atomic import check_writable, claiming, replacing
from cslsm.io.encoding import Dtype, Encoding, is_16_bit
from cslsm.io.provenance import channel_names, kind_label, record_of, recorded_findings
from cslsm.io.store import Store, axes_of, crop_offset, display_range, evenly, steps_of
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
    notes = notes_of({"": result})
    write_volume(path, result.volume, result.settings, overwrite=overwrite, dtype=dtype, **notes)


def notes_of(results: Mapping[str, Result]) -> dict[str, Any]:
    """Return what is saved beyond the settings, for the results of some channels by their names."""
    findings = (f.of_channel(name) for name, each in results.items() for f in each.findings)
    first = next(iter(results.values()))
    notes: dict[str, Any] = {"device": first.device, "findings": recorded_findings(findings)}
    if first.slice_times is not None:
        notes["slice_times"] = slice_times.of_volume(first.slice_times)
    if not all(each.reproducible for each in results.values()):
        notes["reproducible"] = False
    return notes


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
    """Write (Z, Y, X), after any axes of time and of channels, one volume at a time.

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
    offset: VoxelSize | None = None,
    time: int | None = None,
    dtype: Dtype = "float32",
    channels: Mapping[str, Settings] | None = None,
    **notes: Any,
) -> None:
    """Write a volume or a recording to a path that the caller has been `claiming`.

    Of data that is not a result, such as shots, only the voxel size and the rate are recorded.
    `offset` places the first voxel, in the units of the voxel size: by default, where the crop of
    the settings begins. `time` is the first time point.
    `channels` has the settings of each channel by its name. `notes` go into the record.
    """
    name = check_output(path, overwrite, dtype).name.lower()
    record = record_of(settings, channels, **notes)
    offset = offset or crop_offset(settings)
    record |= {"offset": list(offset)} if any(offset) else {}
    record |= {} if time is None else {"first_time_point": time}
    if is_16_bit(dtype) and "encoding" not in record:
        ends = np.array([(volume.min(), volume.max()) for volume in _volumes(data)], float)
        scales = (each.scale for each in (channels or {"": settings}).values())
        record["encoding"] = Encoding.covering(ends.min(), ends.max(), *scales)._asdict()
    with replacing(path, overwrite) as draft:
        if name.endswith(".zarr"):
            Store.create(draft, data.shape, settings, record)
            store = Store(draft, "r+")
            for index, volume in enumerate(_volumes(data)):
                time, channel = divmod(index, len(channels or [""]))
                store.write(time, volume, channel=channel)
            store.conclude()
        elif name.endswith(".npy"):
            with draft.open("wb") as file:
                header = {"descr": data.dtype.str, "fortran_order": False, "shape": data.shape}
                np.lib.format.write_array_header_1_0(file, header)
                for volume in _volumes(data):
                    file.write(np.ascontiguousarray(volume).data)
        else:
            text = json.dumps({"cslsm": record}) if is_result else None
            write = _write_ome_tiff if ".ome." in name else _write_imagej_tiff
            write(draft, data, record, steps_of(settings, record), text, offset)


def _volumes(data: Any) -> Iterator[np.ndarray]:
    return (load(data[index]) for index in np.ndindex(data.shape[:-3]))


def _planes(
    stacks: Iterable[Iterable[np.ndarray]], encoding: Encoding | None
) -> Iterator[np.ndarray]:
    planes = (plane for stack in stacks for plane in stack)
    return (encoding.encode(plane)[0] for plane in planes) if encoding else planes


def _write_ome_tiff(
    path: Path,
    data: Any,
    record: dict[str, Any],
    steps: ome.Steps,
    notes: str | None,
    offset: VoxelSize,
) -> None:
    positions = None
    if any(offset):
        depths = offset[0] + (steps["Z"] or 1) * np.arange(data.shape[-3])
        unit = "µm" if steps["Z"] else "pixel"
        positions = [
            {"PositionZ": depth, "PositionY": offset[1], "PositionX": offset[2]}
            | {f"Position{axis}Unit": unit for axis in "ZYX"}
            for depth in np.resize(depths, math.prod(data.shape[:-2])).tolist()
        ]
    encoding = Encoding.of(record)
    names = channel_names(record)
    colours = [int.from_bytes([*ome.rgb_of(n), 255], signed=True) for n in range(len(names))]
    ome.write_tiff(
        path,
        _planes(_volumes(data), encoding),
        data.shape,
        np.dtype(np.uint16 if encoding else data.dtype),
        axes_of(data.ndim, bool(names)),
        steps,
        encoding is not None,
        Name=kind_label(record),
        Channel=names and {"Name": names, "Color": colours},
        Description=notes,
        Plane=positions,
    )


def _write_imagej_tiff(
    path: Path,
    data: Any,
    record: dict[str, Any],
    steps: ome.Steps,
    notes: str | None,
    offset: VoxelSize,
) -> None:
    z, y, x = (steps[axis] for axis in "ZYX")
    encoding = Encoding.of(record)
    names = channel_names(record)
    axes = axes_of(data.ndim, bool(names))
    leading = [slice(None) if axis in axes else np.newaxis for axis in "TC"]
    movie = data[(*leading, ...)]
    ranges = []
    for channel in range(movie.shape[1]):
        projections = (load(movie[n, channel]).max(axis=0) for n in evenly(range(len(movie))))
        stored = (encoding.encode(p)[0] if encoding else p for p in projections)
        ranges.append(display_range(stored, encoding))
    # ImageJ has the channels of a slice next to each other.
    times = zip(*[_volumes(data)] * movie.shape[1], strict=True)
    slices = (planes for channels in times for planes in zip(*channels, strict=True))
    sizes = dict(zip(axes, data.shape, strict=True))
    axes = axes.replace("CZ", "ZC")
    metadata: dict[str, Any] = {
        "axes": axes,
        "min": ranges[0][0],
        "max": ranges[0][1],
        "spacing": z,
        "unit": "um" if z else None,
        "finterval": steps["T"] if "T" in axes else None,
        "Info": notes,
    }
    label = kind_label(record)
    if names or label:
        labels = [", ".join(filter(None, (name, label))) for name in names or [""]]
        metadata["Labels"] = labels * (len(movie) * sizes["Z"])
    if names:
        luts = [np.outer(ome.rgb_of(n), np.arange(256)) // 255 for n in range(len(names))]
        metadata |= {"mode": "composite", "Ranges": tuple(np.ravel(ranges).tolist())}
        metadata["LUTs"] = [lut.astype(np.uint8) for lut in luts]
    # ImageJ gives the pixel at which the world's origin lies.
    origins = zip("zyx", offset, (z, y, x), strict=True)
    metadata |= {f"{axis}origin": -at / (size or 1) for axis, at, size in origins if at}
    dtype = np.dtype(np.uint16 if encoding else data.dtype)
    # ImageJ reads no BigTIFF. It does read a larger classic one whose pixels are one plain block.
    is_large = ome.exceeds_classic_tiff(data.shape, dtype)
    with tifffile.TiffWriter(path, ome=False, imagej=True) as tiff:
        tiff.write(
            _planes(slices, encoding),
            shape=tuple(sizes[axis] for axis in axes),
            dtype=dtype,
            compression=ome.COMPRESSION if encoding and not is_large else None,
            truncate=is_large,
            photometric="minisblack",
            resolution=(1 / x, 1 / y) if x and y else None,
            metadata={key: value for key, value in metadata.items() if value is not None},
        )
