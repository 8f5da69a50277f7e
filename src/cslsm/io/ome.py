"""Writing OME-TIFF and OME-Zarr 0.4, for results and for any other image.

Axes are letters of "TCZYX" in that order, followed by "S" for colour samples.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from cslsm._arrays import load
from cslsm._errors import InputError
from cslsm.io import zarr_files

Steps = Mapping[str, float | None]
"""The spacing of each axis, in µm or seconds. An axis without one is counted in pixels."""

COMPRESSION = "zlib"
"""How a TIFF of integers is compressed. ImageJ before 1.53v would ignore a predictor."""
_CLASSIC_TIFF_BYTES = 4e9  # it ends at 4 GiB, and needs room for its metadata
_PAGE_BYTES = 400  # of the tags and the description of each plane
_TIFF_TYPES = {"bool": "u1", "float16": "f4"}  # replacements for types that OME-TIFF lacks
_TIFF_STEPS = {
    "Z": "PhysicalSizeZ",
    "Y": "PhysicalSizeY",
    "X": "PhysicalSizeX",
    "T": "TimeIncrement",
}
# The first two can be told apart with any kind of colour blindness.
_COLOURS = {
    "green": (0, 255, 0),
    "magenta": (255, 0, 255),
    "cyan": (0, 255, 255),
    "yellow": (255, 255, 0),
    "red": (255, 0, 0),
    "blue": (0, 0, 255),
}
_ZARR_AXES = {"T": ("time", "second"), "C": ("channel", "")}  # the others are space


def write_tiff(
    path: Path,
    planes: Iterable[np.ndarray],
    shape: tuple[int, ...],
    dtype: np.dtype,
    axes: str,
    steps: Steps,
    compressed: bool = False,
    **metadata: Any,
) -> None:
    """Write an OME-TIFF one plane at a time. `metadata` holds further OME fields, or None."""
    spacing = {
        key: steps[axis] for axis, key in _TIFF_STEPS.items() if axis in axes and axis in steps
    }
    fields = {"axes": axes} | spacing | metadata
    with tifffile.TiffWriter(path, ome=True, bigtiff=exceeds_classic_tiff(shape, dtype)) as tiff:
        tiff.write(
            iter(planes),
            shape=shape,
            dtype=dtype,
            compression=COMPRESSION if compressed else None,
            photometric="rgb" if "S" in axes else "minisblack",
            metadata={key: value for key, value in fields.items() if value},
        )


def exceeds_classic_tiff(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    """Say whether an image might not fit in a classic TIFF that has a page for each plane."""
    size = math.prod(shape) * dtype.itemsize + math.prod(shape[:-2]) * _PAGE_BYTES
    return size > _CLASSIC_TIFF_BYTES


def create_zarr_image(
    group: Any,
    shape: tuple[int, ...],
    axes: str,
    steps: Steps,
    *,
    name: str | None = None,
    **array_options: Any,
) -> Any:
    """Make a Zarr `group` an OME-Zarr image with one resolution, and return its empty array."""
    array = group.create_array(
        "0", shape=shape, chunk_key_encoding={"name": "v2", "separator": "/"}, **array_options
    )
    level = {"path": "0", "coordinateTransformations": []}
    header = {"version": "0.4", "name": name} if name else {"version": "0.4"}
    named = [{"name": axis.lower()} for axis in axes]
    set_zarr_steps(group, steps, {**header, "axes": named, "datasets": [level]})
    return array


def set_zarr_steps(group: Any, steps: Steps, image: dict[str, Any] | None = None) -> None:
    """Set the sizes and units of an OME-Zarr image, or of a new one with this description."""
    image = image or group.attrs["multiscales"][0]
    axes = [axis["name"].upper() for axis in image["axes"]]
    image["axes"] = []
    for axis in axes:
        kind, unit = _ZARR_AXES.get(axis, ("space", "micrometer"))
        described = {"name": axis.lower(), "type": kind}
        image["axes"].append(described | {"unit": unit} if steps.get(axis) else described)
    scale = {"type": "scale", "scale": [steps.get(axis) or 1.0 for axis in axes]}
    image["datasets"][0]["coordinateTransformations"][:1] = [scale]
    group.attrs["multiscales"] = [image]


def set_zarr_origin(group: Any, origin: Mapping[str, float]) -> None:
    """Set the position of an OME-Zarr image's first voxel, in the units of its steps."""
    (image,) = group.attrs["multiscales"]
    offsets = [origin.get(axis["name"].upper(), 0.0) for axis in image["axes"]]
    translation = {"type": "translation", "translation": offsets}
    image["datasets"][0]["coordinateTransformations"][1:] = [translation]
    group.attrs["multiscales"] = [image]


def set_zarr_windows(
    group: Any, limits: Sequence[tuple[float, float]], names: Sequence[str]
) -> None:
    """Set the range that viewers show each channel in. Channels with `names` get colours too."""
    channels = []
    for number, (low, high) in enumerate(limits):
        window = {"start": low, "end": high, "min": low, "max": low + 2 * (high - low)}
        channels.append({"active": True, "color": "FFFFFF", "window": window})
        if names:
            channels[-1] |= {"label": names[number], "color": bytes(rgb_of(number)).hex().upper()}
    model = "color" if names else "greyscale"
    group.attrs["omero"] = {"channels": channels, "rdefs": {"model": model}}


def colour_of(channel: int) -> str:
    """Return the name of a channel's colour in a composite."""
    return list(_COLOURS)[channel % len(_COLOURS)]


def rgb_of(channel: int) -> tuple[int, int, int]:
    """Return a channel's colour in a composite, as red, green and blue from 0 to 255."""
    return _COLOURS[colour_of(channel)]


def write_array_as_tiff(path: Path, data: Any, axes: str, steps: Steps) -> None:
    """Write an array, which may be lazy, as an OME-TIFF of a type that holds it exactly."""
    dtype = np.dtype(_TIFF_TYPES.get(data.dtype.name, data.dtype.name))
    if data.dtype.kind in "iu" and data.dtype.itemsize == 8:
        largest = max(-int(load(data.min())), int(load(data.max())))
        if largest > 2**53:
            raise InputError("OME-TIFF has no 64-bit integers. Save this layer as .ome.zarr.")
        dtype = np.dtype("i4" if largest < 2**31 else "f8")
    indices = np.ndindex(data.shape[: axes.index("Y")])
    planes = (load(data[index]).astype(dtype) for index in indices)
    write_tiff(path, planes, data.shape, dtype, axes, steps)


def write_array_as_zarr(
    path: Path, data: Any, axes: str, steps: Steps, origin: Mapping[str, float]
) -> None:
    """Write an array, which may be lazy, as OME-Zarr. Colour samples become channels."""
    if "S" in axes:
        if "C" in axes:
            raise InputError("OME-Zarr cannot hold both channels and colours. Use .ome.tif.")
        position = int("T" in axes)
        data = np.moveaxis(data, -1, position)
        axes = f"{axes[:position]}C{axes[position:-1]}"
    group = zarr_files.create_group(path)
    array = create_zarr_image(
        group,
        data.shape,
        axes,
        steps,
        chunks=(1,) * (len(axes) - 2) + tuple(data.shape[-2:]),
        dtype=data.dtype,
        config={"write_empty_chunks": True},  # so that a missing chunk always means data loss
    )
    set_zarr_origin(group, origin)
    for index in np.ndindex(data.shape[:-2]):
        array[index or ...] = load(data[index])
