"""DCIMG, the raw recordings of Hamamatsu cameras.

Hamamatsu publishes no specification. The offsets are those that the `dcimg` package documents
(https://github.com/lens-biophotonics/dcimg), which itself fails under NumPy 2.4.

The camera overwrites the first 8 bytes of one row in each frame, and saves those pixels elsewhere.
"""

import struct
from dataclasses import replace
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from cslsm._errors import InputError
from cslsm.io.formats.problems import damaged, require_few_frames, warn_about_file
from cslsm.io.formats.source import Index, Source, Stamps

_OLD = 0x7
_NEW = 0x1000000
_NEWEST = 0x2000000
_MIDDLE_ROW = 1023  # of the sensor, where its readout starts
_CAMERA_LINK_FOOTER = 32  # bytes after each frame
_USB_FOOTER = 16  # bytes after each frame, of which none are pixels
_EXPORT = "Export it as TIFF from the program that recorded it."


class _Items(NamedTuple):
    """Where a file keeps one item for each frame."""

    start: int
    stride: int
    size: int

    def read(self, file: IO[bytes], number: int) -> bytes:
        return _bytes(file, self.start + number * self.stride, self.size)


class _Layout(NamedTuple):
    shape: Index
    itemsize: int
    frames: _Items
    numbers: _Items
    times: _Items
    """Seconds and microseconds."""
    saved_pixels: _Items | None
    saved_row: int


def open_dcimg(path: Path, name: str | None) -> Source:
    """Open a recording, with the pixels that the camera overwrote put back."""
    layout = _layout(path)
    absolute = path.absolute()
    dtype = np.dtype(f"<u{layout.itemsize}")
    count, height, width = layout.shape

    def page(index: Index) -> np.ndarray:
        with absolute.open("rb") as file:
            rows = np.frombuffer(layout.frames.read(file, index[0]), "u1").reshape(height, -1)
            saved = layout.saved_pixels.read(file, index[0]) if layout.saved_pixels else b""
        frame = rows[:, : width * dtype.itemsize].copy().view(dtype)
        if any(saved) and 0 <= layout.saved_row < height:  # zeros mean that none were saved
            pixels = np.frombuffer(saved, dtype)
            pixels = pixels[: min(width, len(pixels) if pixels[4:].any() else 4)]
            frame[layout.saved_row, : len(pixels)] = pixels
        return frame

    def stamps() -> Stamps:
        with absolute.open("rb", buffering=0) as file:
            numbers, times = (
                np.frombuffer(b"".join(items.read(file, n) for n in range(count)), "<u4")
                for items in (layout.numbers, layout.times)
            )
        whole, micro = times.reshape(-1, 2).T.astype(float)
        return Stamps(whole - whole[0] + 1e-6 * (micro - micro[0]), numbers)

    source = Source.of_pages(layout.shape, dtype, "QYX", 1, page)
    return replace(source, stamps=stamps).tied_to(path)


def _layout(path: Path) -> _Layout:
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(5) != b"DCIMG":
            raise InputError(f"{path} is not a DCIMG file: it does not begin with those letters.")
        version, sessions, start = _fields(file, 8, "I20xI4xI")
        if version not in (_OLD, _NEW, _NEWEST):
            problem = "too new to be read" if version > _NEW else "not known"
            raise InputError(
                f"{path} is DCIMG version {version:#x}, which is {problem} here. "
                f"Versions {_OLD:#x}, {_NEW:#x} and {_NEWEST:#x} are read. {_EXPORT}"
            )
        if version == _OLD:
            layout = _old_layout(path, file, start)
        else:
            layout = _new_layout(path, file, start, version, size)
    for items in filter(None, (layout.frames, layout.times, layout.saved_pixels)):
        if (short := items.start + (layout.shape[0] - 1) * items.stride + items.size - size) > 0:
            raise damaged(path, f"at least {short} bytes are missing")
    if sessions > 1:
        warn_about_file(f"{path} holds {sessions} recording sessions. Only the first is read.")
    return layout


def _old_layout(path: Path, file: IO[bytes], start: int) -> _Layout:
    """The frames follow one another, and one footer holds the tables of all else."""
    count, itemsize, width, row, height, size, data, end = _fields(file, start, "32xII4xIIII8xIQ")
    _check_frames(path, (count, height, width), itemsize, row, size)
    footer = start + end
    directory, footer_size = _fields(file, footer, "8xQ24xI")
    table, place = _fields(file, footer + directory, "88xQ4xI")
    each = next((n for n in (4 * itemsize, 8) if footer_size == table + n * count), 0)
    return _Layout(
        (count, height, width),
        itemsize,
        frames=_Items(start + data, size, size),
        numbers=_Items(footer + 272, 4, 4),
        times=_Items(footer + 272 + 4 * count, 8, 8),
        saved_pixels=_Items(footer + table, each, each) if each else None,
        saved_row=place // row,
    )


def _new_layout(path: Path, file: IO[bytes], start: int, version: int, file_size: int) -> _Layout:
    """Return the layout of a newer file, in which each frame has a footer of its own."""
    count, itemsize, width, height, row, size, data = _fields(file, start, "60xII4xIIII8xQ")
    _check_frames(path, (count, height, width), itemsize, row, size)
    first = start + data
    (footer,) = _fields(file, start, "124xI")
    if not footer:
        is_usb = 0 <= file_size - first - count * (size + _USB_FOOTER) < count * _USB_FOOTER
        has_stated_size = _fields(file, 48, "Q") == (file_size,)
        footer = _USB_FOOTER if is_usb and has_stated_size else _CAMERA_LINK_FOOTER
    saved_row = 0
    if version == _NEW and footer >= _CAMERA_LINK_FOOTER:
        sensor_width, top = _fields(file, start + 712, "2xHH")
        saved_row = (_MIDDLE_ROW - top) // max(1, sensor_width // width)
    stride = size + footer
    end = first + size
    return _Layout(
        (count, height, width),
        itemsize,
        frames=_Items(first, stride, size),
        numbers=_Items(end, stride, 4),
        times=_Items(end + 4, stride, 8),
        saved_pixels=_Items(end + 12, stride, 8) if footer >= _CAMERA_LINK_FOOTER else None,
        saved_row=saved_row,
    )


def _check_frames(path: Path, shape: Index, itemsize: int, row: int, size: int) -> None:
    count, height, width = shape
    if not count:
        raise InputError(f"{path} lists no frames, as if its recording was never finished.")
    require_few_frames(path, (count,))
    if itemsize not in (1, 2) or not 0 < width * itemsize <= row or not 0 < size == row * height:
        raise InputError(
            f"{path} has a DCIMG layout that is not known here: pixel type {itemsize}, and "
            f"{height}×{width} pixels in {size} bytes. Grey frames of 8 or 16 bits are read. "
            f"{_EXPORT}"
        )


def _fields(file: IO[bytes], offset: int, layout: str) -> tuple[int, ...]:
    return struct.unpack(f"<{layout}", _bytes(file, offset, struct.calcsize(f"<{layout}")))


def _bytes(file: IO[bytes], offset: int, size: int) -> bytes:
    file.seek(offset)
    if len(data := file.read(size)) < size:
        raise damaged(Path(file.name), f"it ends before byte {offset + size:,}")
    return data
