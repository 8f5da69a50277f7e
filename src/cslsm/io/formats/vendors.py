"""The formats of microscope and camera makers, through readers that a user may install."""

from pathlib import Path
from typing import Any

import numpy as np

from cslsm._arrays import load
from cslsm._errors import InputError
from cslsm.io.formats.metadata import micrometres
from cslsm.io.formats.problems import choose
from cslsm.io.formats.source import Source

READERS = {
    ".czi": "bioio-czi",
    ".lif": "bioio-lif",
    ".nd2": "bioio-nd2",
}
"""The package that bioio needs for each."""
_LETTERS = {**dict(zip("TCZYXS", "TCZYXS", strict=True)), "M": "P"}


def open_dcimg(path: Path, name: str | None) -> Source:
    """Open a recording from a Hamamatsu camera, for which bioio has no reader."""
    try:
        import dcimg
    except ImportError:
        raise InputError(
            f"{path} is read by dcimg, which is not installed. Run `pip install dcimg`, or export "
            "the data as TIFF."
        ) from None
    file = dcimg.DCIMGFile(path)
    shape = tuple(map(int, file.shape))
    return Source.of_pages(shape, np.dtype(file.dtype), "QYX", 1, lambda at: np.array(file[at[0]]))


def open_with_bioio(path: Path, name: str | None) -> Source:
    """Open one scene. They are numbered from 0."""
    image = _image(path)
    if len(image.scenes) > 1 or name is not None:
        shapes = {}
        for number in range(len(image.scenes)):
            image.set_scene(number)
            shapes[str(number)] = tuple(image.dask_data.shape)
        image.set_scene(int(choose(path, shapes, name)))
    data, sizes = image.dask_data, image.physical_pixel_sizes
    axes = "".join(_LETTERS.get(axis, "V") for axis in image.dims.order)
    chunks = tuple(
        size if axis in "YXS" else chunk
        for axis, size, chunk in zip(axes, data.shape, data.chunksize, strict=True)
    )
    spacing = {axis: micrometres(getattr(sizes, axis, None), "um") for axis in "ZYX"}
    interval = getattr(image, "time_interval", None)
    spacing["T"] = (interval.total_seconds() or None) if interval else None
    return Source(data.shape, data.dtype, axes, lambda block: load(data[block]), chunks, spacing)


def _image(path: Path) -> Any:
    suffix = path.suffix.lower()
    advice = f"`pip install bioio {READERS[suffix]}`, or export the data as OME-TIFF."
    try:
        import bioio
    except ImportError:
        raise InputError(f"{path} is read by bioio, which is not installed. Run {advice}") from None
    try:
        # Stitching would blend tiles, each of which was taken through the masks.
        return bioio.BioImage(path, reconstruct_mosaic=False)
    except Exception as error:
        raise InputError(
            f"{path} could not be opened by bioio ({type(error).__name__}). If its reader of "
            f"{suffix} files is installed, the file is not whole. If not, run {advice}"
        ) from error
