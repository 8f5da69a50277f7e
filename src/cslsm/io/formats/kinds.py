"""Which module opens a file. What the file begins with counts for more than its suffix."""

from collections.abc import Callable
from pathlib import Path

from cslsm._errors import InputError
from cslsm.io.formats.arrays import open_npy, open_npz
from cslsm.io.formats.dcimg import open_dcimg
from cslsm.io.formats.folder import open_folder
from cslsm.io.formats.hdf5 import open_hdf5
from cslsm.io.formats.images import open_lone_image
from cslsm.io.formats.matlab import open_mat
from cslsm.io.formats.ndtiff import INDEX, open_ndtiff
from cslsm.io.formats.source import Source
from cslsm.io.formats.tiff import open_tiff
from cslsm.io.formats.vendors import open_lif, open_with_bioio
from cslsm.io.formats.zarr import is_zarr, open_zarr

Opener = Callable[[Path, str | None], Source]

OPENERS: dict[str, Opener] = {
    **dict.fromkeys([".tif", ".tiff", ".btf", ".tf8"], open_tiff),
    **dict.fromkeys([".png", ".bmp"], open_lone_image),
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".ims", ".nc"], open_hdf5),
    ".npy": open_npy,
    ".npz": open_npz,
    ".mat": open_mat,
    ".dcimg": open_dcimg,
    ".lif": open_lif,
    **dict.fromkeys([".czi", ".nd2"], open_with_bioio),
}
_SIGNATURES: dict[bytes, Opener] = {
    **dict.fromkeys([b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"], open_tiff),
    b"\x89PNG": open_lone_image,
    b"\x93NUMPY": open_npy,
    b"PK\3\4": open_npz,
    b"MATLAB ": open_mat,
    b"DCIMG": open_dcimg,
}
_OCTAVE = "is in one of Octave's own formats. Save it again with `save -v7`."
_OTHER_KINDS = {
    b"# Created by Octave": _OCTAVE,
    b"# name: ": _OCTAVE,
    b"Octave-1-": _OCTAVE,
    b"\x1f\x8b": "is compressed with gzip. Unpack it, or in Octave save it with `save -v7`.",
    b"\xff\xd8\xff": "is a JPEG picture, which does not keep the camera's counts. Use TIFF.",
    b"\x0e\x03\x13\x01": "is HDF4. Convert it to HDF5.",
    b"CDF": "is netCDF-3. Save it as netCDF-4.",
    b"version https://git-lfs": "is only Git LFS's pointer to the data. Run `git lfs pull`.",
    **{bytes([0x80, n]): "is pickled Python objects, which are never loaded." for n in range(2, 6)},
}


def opener_of(path: Path) -> Opener:
    """Return the function that opens a file or folder, or say what it is instead."""
    if path.is_dir():
        return _opener_of_folder(path)
    if path.suffix.lower() not in OPENERS:
        raise InputError(
            f"{path} is not a kind of file that can be read. Use {', '.join(OPENERS)}, Zarr, or "
            "a folder of images."
        )
    opener = OPENERS[path.suffix.lower()]
    if opener in (open_lif, open_with_bioio):
        return opener
    with path.open("rb") as file:
        start = file.read(128)
    for signature, other in _SIGNATURES.items():
        if start.startswith(signature):
            return other
    for signature, what in _OTHER_KINDS.items():
        if start.startswith(signature):
            raise InputError(f"{path} {what}")
    if not start:
        raise InputError(f"{path} is empty.")
    if opener is open_mat and start.isascii() and b"\0" not in start and len(start) == 128:
        raise InputError(f"{path} is text, as `save -ascii` writes. Save it again with `save -v7`.")
    return opener


def _opener_of_folder(path: Path) -> Opener:
    if is_zarr(path):
        return open_zarr
    if (path / INDEX).is_file():
        return open_ndtiff
    if (full := path / "Full resolution" / INDEX).is_file():  # NDTiff 2, and pyramids
        return lambda _, name: open_ndtiff(full.parent, name)
    if path.suffix.lower() == ".n5" or (path / "attributes.json").is_file():
        raise InputError(
            f"{path} is an N5 store, which is not read. Export it as OME-Zarr or HDF5."
        )
    if path.suffix.lower() == ".zarr":
        raise InputError(
            f"{path} has no zarr.json, .zgroup or .zarray. The last two are hidden files, which a "
            "copy may have left behind."
        )
    return open_folder
