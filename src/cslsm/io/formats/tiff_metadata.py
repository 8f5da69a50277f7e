"""What the descriptions in a TIFF say: the planned shape, the axes and the voxel size."""

import json
from typing import Any

import tifffile

from cslsm.io.formats.metadata import micrometres, seconds
from cslsm.io.formats.ndtiff import summary_spacing
from cslsm.io.formats.source import Index, Spacing

_LETTERS = {**dict.fromkeys("RMJKP", "P"), "A": "V", "E": "C", **{a: a for a in "TCZYXS"}}
_TIFFFILES_IMAGEJ = "1.11a"  # the version that tifffile claims; its default mode is composite
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_COARSEST_PIXEL = 50  # µm; in inches or centimetres, more is a screen's or a printer's default
_PRINTERS = (600, 1200)  # dots per inch


def ome_images(tiff: tifffile.TiffFile) -> list[dict[str, Any]]:
    """Return the OME metadata of each image."""
    if not tiff.is_ome:
        return []
    return _listed(tifffile.xml2dict(tiff.ome_metadata or "").get("OME", {}).get("Image"))


def ome_planes(image: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the OME metadata of each plane of an image."""
    return _listed(image.get("Pixels", {}).get("Plane"))


def planned(tiff: tifffile.TiffFile, images: list[dict[str, Any]]) -> tuple[Index, str] | None:
    """Return the shape and axes of the pages, as a file with one image in it describes them."""
    page = tiff.pages.first
    if tiff.is_ome:
        pixels = images[0].get("Pixels", {}) if len(images) == 1 else {}
        if not pixels or page.samplesperpixel > 1:
            return None
        axes = pixels["DimensionOrder"][:1:-1]
        return tuple(int(pixels[f"Size{axis}"]) for axis in axes), axes
    if imagej := tiff.imagej_metadata:
        sizes = {"T": "frames", "Z": "slices", "C": "channels"}
        axes = str(imagej.get("order", "czt")).upper().replace("XY", "")[::-1]
        axes = axes if sorted(axes) == sorted(sizes) else "TZC"
        shape = tuple(int(imagej.get(sizes[axis], 1)) for axis in axes)
        return (shape, axes) if max(shape) > 1 else ((int(imagej.get("images", 1)),), "Q")
    if (description := page.shaped_description or "").startswith("{"):
        fields = json.loads(description)
        shape = tuple(fields["shape"])
        count = len(fields["shape"]) - len(page.shape)
        if shape[count:] == page.shape:
            return shape[:count], fields.get("axes", "Q" * count)[:count]
    return None


def letters(tiff: tifffile.TiffFile, image: dict[str, Any], axes: str) -> str:
    """Return tifffile's `axes` as a `Source` spells them."""
    channels = _listed(image.get("Pixels", {}).get("Channel"))
    telling = {"Name", "EmissionWavelength", "ExcitationWavelength", "Fluor"}
    named = any(telling & channel.keys() for channel in channels)
    imagej = tiff.imagej_metadata or {}
    is_chosen = imagej.get("ImageJ") != _TIFFFILES_IMAGEJ or "LUTs" in imagej
    composite = is_chosen and imagej.get("mode") in ("composite", "color")
    canonical_name = "".join(_LETTERS.get(axis, "Q") for axis in axes)
    # Given a plain stack, tifffile and others call its frames channels.
    return (
        canonical_name
        if named or composite or tiff.is_mmstack
        else canonical_name.replace("C", "c")
    )


def channel_names(tiff: tifffile.TiffFile, image: dict[str, Any]) -> tuple[str, ...]:
    """Return the names of the channels from OME, Micro-Manager or ImageJ's labels, if any has."""
    summary = (tiff.micromanager_metadata or {}).get("Summary", {})
    imagej = tiff.imagej_metadata or {}
    labels = imagej.get("Labels")
    count = imagej.get("channels", 1)
    name_channels = isinstance(labels, list) and labels[count:] == labels[:-count]
    names = [channel.get("Name", "") for channel in _listed(image.get("Pixels", {}).get("Channel"))]
    names = names or summary.get("ChNames") or (labels[:count] if labels and name_channels else [])
    return tuple(map(str, names))


def spacing_of(tiff: tifffile.TiffFile, image: dict[str, Any], page: Any, axes: str) -> Spacing:
    """Return the spacing from the best source that gives it: OME, Micro-Manager, then the tags."""
    pixels = image.get("Pixels", {})
    ome = {
        axis: micrometres(
            pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm")
        )
        for axis in "ZYX"
    }
    ome["T"] = seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    summary = summary_spacing((tiff.micromanager_metadata or {}).get("Summary", {}), axes)
    tags = {} if tiff.is_ome else _tagged_spacing(tiff.imagej_metadata or {}, page)
    return {axis: ome[axis] or summary.get(axis) or tags.get(axis) for axis in "TZYX"}


def _tagged_spacing(imagej: dict[str, Any], page: Any) -> Spacing:
    interval = seconds(imagej.get("finterval"), imagej.get("tunit", "s"))
    unit = imagej.get("unit") or _RESOLUTION_UNITS.get(page.resolutionunit)
    x, y = page.resolution
    width = micrometres(x and 1 / x, unit)
    on_paper = micrometres(1, unit) in (25400, 10000)
    if not width or (on_paper and (width > _COARSEST_PIXEL or round(25400 / width) in _PRINTERS)):
        return {"T": interval}
    is_calibrated_stack = "unit" in imagej and imagej.get("slices", 1) > 1
    step = imagej.get("spacing", 1 if is_calibrated_stack else None)  # ImageJ leaves out a 1
    return {
        "T": interval,
        "Z": micrometres(step, imagej.get("zunit", unit)),
        "Y": micrometres(y and 1 / y, imagej.get("yunit", unit)),
        "X": width,
    }


def _listed(value: Any) -> list[dict[str, Any]]:
    return [each for each in (value if isinstance(value, list) else [value]) if each]
