"""ScanImage's TIFFs, whose pages cycle through the saved channels."""

import re
from typing import Any

import tifffile

from cslsm.io.formats.source import Index

_SETTING = re.compile(r"(?:^|[\r\n])\s*(?:state\.\w+\.|scanimage\.SI|SI\.\w)")
_LARGE = 2**31  # bytes, beyond which versions up to 2015 write invalid offsets


def header_of(tiff: tifffile.TiffFile) -> str | None:
    """Return the settings in a file that ScanImage wrote, or None for any other file."""
    page = tiff.pages.first
    text = f"{page.software}\n{page.description}"
    return text if not (tiff.is_imagej or tiff.is_ome) and _SETTING.search(text) else None


def page_axes(header: str, pages: int) -> tuple[Index, str]:
    """Return the shape and axes of so many pages. The last frame may lack some channels."""
    if listed := re.search(r"\.channels?Save *= *([^\r\n]*)", header):
        channels = len(re.findall(r"\d+", listed[1]))
    elif counted := re.search(r"\.numberOfChannelsSave *= *(\d+)", header):
        channels = int(counted[1])
    else:
        channels = len(re.findall(r"\.savingChannel\d *= *1", header))
    channels = max(channels, 1)
    frames = -(-pages // channels)
    repeated = re.search(r"hStackManager\.framesPerSlice *= *([1-9]\d*)", header)
    if repeated and frames > (repeats := int(repeated[1])) > 1:
        return (-(-frames // repeats), repeats, channels), "ZTC"
    return (frames, channels), "QC"


def stride_if_large(tiff: tifffile.TiffFile) -> int | None:
    """Return the bytes from page to page, in a file whose later offsets cannot be trusted."""
    if tiff.is_bigtiff or tiff.filehandle.size < _LARGE or not tiff.pages.first.is_contiguous:
        return None
    pages: list[Any] = [tiff.pages[number] for number in range(3)]
    first, second, third = (page.dataoffsets[0] for page in pages)
    return second - first if second - first == third - second else None
