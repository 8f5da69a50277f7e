"""Single files that grow: TIFF and Zarr. What cannot be read yet is not there yet."""

import array
import contextlib
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import tifffile
from PIL import Image

from cslsm._errors import InputError, by
from cslsm.io.formats.series import KINDS
from cslsm.io.formats.tiff_pages import check_page, strictly

# A second page whose link is not yet written also looks like a second plain frame.
_LEAST_PLAIN_FRAMES = 3


class Growing(Protocol):
    """Frames on a disk. Both methods may raise anything while the camera is writing."""

    def count(self) -> int:
        """Look again, and return the number of frames. The last ones may be unfinished."""

    def read(self, frames: range) -> list[np.ndarray]:
        """Return some of the counted frames."""


class CannotFollowError(InputError):
    """Waiting will not make this file readable."""


def growing_image(path: Path) -> Growing:
    """Return the reader of a TIFF, PNG or BMP file."""
    kind = KINDS.get(path.suffix.lower())
    if kind is None:
        raise CannotFollowError(
            f"{path} cannot be followed while it is written. Watch a TIFF, a Zarr store or a "
            "folder of images, or preview this file once it is finished."
        )
    return GrowingTiff(path) if kind == "tif" else _Picture(path)


class _Picture:
    def __init__(self, path: Path) -> None:
        self._path = path

    def count(self) -> int:
        return 1

    def read(self, frames: range) -> list[np.ndarray]:
        with Image.open(self._path) as picture:
            return [np.asarray(picture)]


class GrowingTiff:
    """Follows the chain of pages from where it last ended.

    Some writers add the pages only when they close the file. Until then, the frames are a plain run
    of bytes after the first page.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._offsets = array.array("q")
        self._plain_frames = 0

    def count(self) -> int:
        with self._opened() as tiff:
            first = tiff.pages.first
            size = tiff.filehandle.size
            if not self._offsets or self._offsets[0] != first.offset or self._offsets[-1] >= size:
                self._offsets = array.array("q", [first.offset])
            while later := _next_page(tiff, self._offsets[-1]):
                self._offsets.append(later)
            end = self._offsets[1] if len(self._offsets) > 1 else size
            plain = int(end - first.dataoffsets[0]) // first.nbytes if first.is_contiguous else 0
            self._plain_frames = plain if plain >= _LEAST_PLAIN_FRAMES else 0
            return max(len(self._offsets), self._plain_frames)

    def read(self, frames: range) -> list[np.ndarray]:
        with self._opened() as tiff:
            return [self._frame(tiff, number) for number in frames]

    def _frame(self, tiff: tifffile.TiffFile, number: int) -> np.ndarray:
        page = first = tiff.pages.first
        if number < self._plain_frames:
            tiff.filehandle.seek(first.dataoffsets[0] + number * first.nbytes)
            dtype = np.dtype(first.dtype).newbyteorder(tiff.byteorder)
            return np.frombuffer(tiff.filehandle.read(first.nbytes), dtype).reshape(first.shape)
        if number:
            tiff.filehandle.seek(self._offsets[number])
            page = tifffile.TiffPage(tiff, index=number)
        check_page(page)
        return np.asarray(page.asarray(maxworkers=1))

    @contextlib.contextmanager
    def _opened(self) -> Iterator[tifffile.TiffFile]:
        # These kinds would have tifffile read every page.
        plain = {"is_scanimage": False, "is_lsm": False, "is_ndpi": False}
        with strictly(self._path), tifffile.TiffFile(self._path, **plain) as tiff:  # type: ignore[arg-type]
            yield tiff


def _next_page(tiff: tifffile.TiffFile, offset: int) -> int:
    """Return the offset of the page after the one at `offset`, or 0 if none has been written."""
    layout = tiff.tiff

    def number_at(place: int, form: str) -> int:
        if place + struct.calcsize(form) > tiff.filehandle.size:
            return 0
        tiff.filehandle.seek(place)
        return int(struct.unpack(form, tiff.filehandle.read(struct.calcsize(form)))[0])

    tags = number_at(offset, layout.tagnoformat)
    later = number_at(offset + layout.tagnosize + tags * layout.tagsize, layout.offsetformat)
    return later if later > offset and number_at(later, layout.tagnoformat) else 0


class GrowingZarr:
    """An array that is appended to, or filled in. Of a group, it is the largest one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._array: Any = None

    def count(self) -> int:
        import zarr

        if self._array is None:
            node = zarr.open(self._path, mode="r")
            if isinstance(node, zarr.Group):
                members = (member for _, member in node.members(max_depth=None))
                arrays = [x for x in members if isinstance(x, zarr.Array) and x.ndim > 2]
                node = max(arrays, key=lambda each: math.prod(each.shape[-2:]))
            self._path /= node.path
        self._array = zarr.open_array(self._path, mode="r")
        leading = self._array.shape[:-2]
        if sum(size > 1 for size in leading) > 2:
            raise CannotFollowError(
                f"{self._path} is {by(self._array.shape)}. Only one channel can be watched, as "
                "(N, Y, X) or (T, N, Y, X)."
            )
        return math.prod(leading)

    def read(self, frames: range) -> list[np.ndarray]:
        *leading, rows, columns = self._array.shape
        axis = next((n for n in reversed(range(len(leading))) if leading[n] > 1), 0)
        found: list[np.ndarray] = []
        while len(found) < len(frames):
            first = np.unravel_index(frames[len(found)], leading)
            index: list[Any] = list(map(int, first))
            index[axis] = slice(index[axis], index[axis] + len(frames) - len(found))
            found += list(self._array[tuple(index)].reshape(-1, rows, columns))
        fill = self._array.fill_value
        return [
            np.zeros_like(frame) if fill and (frame == fill).all() else frame for frame in found
        ]
