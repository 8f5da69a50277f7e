"""Tables for spreadsheets, figures for papers, masks for a DMD, and plain OME images."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr
from PIL import Image

from cslsm._arrays import load
from cslsm._errors import InputError, by
from cslsm._types import StrPath
from cslsm.io.atomic import check_writable, replacing

_OME_TYPES = {"bool": "u1", "float16": "f4"}
_OME_AXES = {"T": ("time", "second"), "C": ("channel", "")}


def write_table(path: StrPath, rows: Sequence[Mapping[str, object]], *, overwrite: bool) -> None:
    """Write rows as CSV, with the first row's keys as the header."""
    with replacing(path, overwrite) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)


def write_text(path: StrPath, text: str, *, overwrite: bool) -> None:
    """Write a page as UTF-8. A file name that is not valid text is written as escapes."""
    with replacing(path, overwrite) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_figure(path: StrPath, figure: Any, *, overwrite: bool) -> None:
    """Write a matplotlib figure as PNG, PDF or SVG, in which text stays text."""
    import matplotlib as mpl

    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"A figure's name must end in .png, .pdf or .svg, unlike {path}.")
    with (
        replacing(path, overwrite) as draft,
        mpl.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42, "font.size": 8}),
    ):
        figure.savefig(draft, dpi=200)


def write_masks(folder: StrPath, masks: np.ndarray, *, overwrite: bool) -> list[Path]:
    """Write binary masks as 1-bit BMPs, white where open, and return their paths."""
    if np.any((masks != 0) & (masks != masks.max())):
        raise InputError("Only binary masks can be exported for a DMD, and these are grey.")
    names = [f"mask_{number:02d}.bmp" for number in range(len(masks))]
    if stale := [p.name for p in Path(folder).glob("mask_*.bmp") if p.name not in names]:
        raise InputError(
            f"{folder} holds masks of a longer set, such as {stale[0]}. Choose another."
        )
    paths = [check_writable(Path(folder) / name, overwrite) for name in names]
    for path, mask in zip(paths, masks, strict=True):
        with replacing(path, overwrite) as draft:
            Image.fromarray(mask > 0).save(draft)
    return paths


def write_image(
    path: StrPath,
    data: Any,
    axes: str,
    steps: Mapping[str, float | None],
    origin: Mapping[str, float],
    *,
    overwrite: bool,
) -> None:
    """Write any image, which may be lazy, as OME-TIFF or OME-Zarr, and keep its values exactly.

    `axes` has letters of "TCZYX" in that order, and then "S" for colours. By those letters, `steps`
    and `origin` are in µm and seconds; an axis with no step is counted in pixels.
    """
    if len(axes) != len(data.shape) or data.dtype.kind not in "buif":
        raise InputError(f"OME cannot hold an image of {by(data.shape)} and {data.dtype}.")
    with replacing(path, overwrite) as draft:
        write = _write_zarr if draft.suffix.lower() == ".zarr" else _write_tiff
        write(draft, data, axes, steps, origin)


def _write_tiff(
    path: Path, data: Any, axes: str, steps: Mapping[str, float | None], origin: Mapping[str, float]
) -> None:
    dtype = np.dtype(_OME_TYPES.get(data.dtype.name, data.dtype.name))
    if data.dtype.kind in "iu" and data.dtype.itemsize == 8:
        largest = max(-int(load(data.min())), int(load(data.max())))
        if largest > 2**53:
            raise InputError("OME-TIFF has no 64-bit integers. Save this layer as .ome.zarr.")
        dtype = np.dtype("i4" if largest < 2**31 else "f8")
    leading = data.shape[: axes.index("Y")]
    metadata = {f"PhysicalSize{axis}": steps.get(axis) for axis in "ZYX" if axis in axes}
    metadata["TimeIncrement"] = steps.get("T") if "T" in axes else None
    large = math.prod(data.shape) * dtype.itemsize > 4e9
    with tifffile.TiffWriter(path, ome=True, bigtiff=large) as tiff:
        tiff.write(
            (load(data[index]).astype(dtype) for index in np.ndindex(leading)),
            shape=data.shape,
            dtype=dtype,
            photometric="rgb" if "S" in axes else "minisblack",
            metadata={"axes": axes} | {key: value for key, value in metadata.items() if value},
        )


def _write_zarr(
    path: Path, data: Any, axes: str, steps: Mapping[str, float | None], origin: Mapping[str, float]
) -> None:
    if "S" in axes:
        if "C" in axes:
            raise InputError("OME-Zarr cannot hold both channels and colours. Use .ome.tif.")
        place = int("T" in axes)
        data, axes = np.moveaxis(data, -1, place), f"{axes[:place]}C{axes[place:-1]}"
    group = zarr.create_group(path, zarr_format=2)
    array = group.create_array(
        "0",
        shape=data.shape,
        chunks=(1,) * (len(axes) - 2) + tuple(data.shape[-2:]),
        dtype=data.dtype,
        chunk_key_encoding={"name": "v2", "separator": "/"},
        config={"write_empty_chunks": True},  # so that a missing one is known for a loss
    )
    for index in np.ndindex(data.shape[:-2]):
        array[index or ...] = load(data[index])
    named: list[Any] = []
    for axis in axes:
        kind, unit = _OME_AXES.get(axis, ("space", "micrometer"))
        named.append(
            {"name": axis.lower(), "type": kind} | ({"unit": unit} if steps.get(axis) else {})
        )
    placed = [
        {"type": "scale", "scale": [steps.get(axis) or 1.0 for axis in axes]},
        {"type": "translation", "translation": [origin.get(axis, 0.0) for axis in axes]},
    ]
    level: Any = {"path": "0", "coordinateTransformations": placed}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": named, "datasets": [level]}]


def _inert(value: object) -> object:
    """Keep a spreadsheet from running a user's text as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
