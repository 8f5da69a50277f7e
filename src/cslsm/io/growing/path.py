"""Following the newest acquisition at a path: a file, a Zarr store, or a folder of either."""

import bisect
import os
import time
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cslsm._errors import InputError
from cslsm.io.formats.zarr import is_zarr
from cslsm.io.growing.feed import Arrived
from cslsm.io.growing.files import CannotFollowError, Growing, GrowingZarr, growing_image
from cslsm.io.growing.folder import GrowingFolder, acquisition_of, is_image

_IDLE = 0.25  # seconds without a frame, after which another acquisition is looked for
_UNFINISHED = 4  # of the newest frames: several threads may be writing them


class _Place(NamedTuple):
    """Where an acquisition is being written."""

    path: Path
    series: str | None = None
    """In a folder of images, what the names of its files share."""


class PathFeed:
    """A feed of the files that a camera writes."""

    def __init__(self, path: Path, ignored: Collection[Path] = ()) -> None:
        """The files that are `ignored`, such as the masks, are never taken for an acquisition."""
        self._path = path.expanduser().absolute()
        self._ignored = {each.expanduser().absolute() for each in ignored}
        if not self._path.parent.is_dir():
            raise InputError(f"The folder {self._path.parent} does not exist.")
        self._place: _Place | None = None
        self._source: Growing | None = None
        self._first: np.ndarray | None = None
        self._count = 0
        self._acquisition = 0
        self._next_search = 0.0

    def poll(self, wanted: int) -> Arrived:
        before = self._count
        self._update()
        if self._count > before:
            self._next_search = time.monotonic() + _IDLE
        elif (began := time.monotonic()) >= self._next_search:
            if (newest := self._newest(self._path)) and newest != self._place:
                self._begin(newest)
                self._update()
            # A search looks at every file, so it may take only a small share of the time.
            self._next_search = time.monotonic() + max(_IDLE, 4 * (time.monotonic() - began))
        return Arrived(range(self._count), self._acquisition)

    def read(self, frames: range) -> np.ndarray:
        """Return some frames. One that cannot be read is 0."""
        assert self._first is not None
        blank = np.zeros_like(self._first)
        found = self._tried(frames)
        if not found:
            singly = (self._tried(range(n, n + 1)) for n in frames)
            found = [each[0] if each else blank for each in singly]
        shots = np.zeros((len(frames), *self._first.shape), self._first.dtype.newbyteorder("="))
        for shot, frame in zip(shots, found, strict=True):
            if frame.shape == shot.shape:
                shot[...] = frame
        return shots

    def close(self) -> None:
        """No file is held open."""

    def _begin(self, place: _Place) -> None:
        self._acquisition += self._first is not None
        self._place = place
        self._first = None
        self._count = 0
        if place.series is not None:
            names = [each.name for each in self._ignored if each.parent == place.path]
            self._source = GrowingFolder(place.path, place.series, names)
        elif place.path.is_dir():
            self._source = GrowingZarr(place.path)
        else:
            self._source = growing_image(place.path)

    def _update(self) -> None:
        """Count the whole frames. If the first one has changed, the files were written anew."""
        if self._source is None or self._place is None:
            return
        try:
            count = self._source.count()
            first = self._source.read(range(1))[0] if count else None
        except CannotFollowError:
            raise
        except FileNotFoundError:
            count = 0
            first = None
        except Exception:  # the writer is in the middle of it
            return
        if self._first is not None and not _is_same(first, self._first):
            self._begin(self._place)
        elif first is not None and (self._first is not None or _is_begun(first)):
            if first.ndim != 2:
                raise CannotFollowError(f"{self._place.path} holds colour pictures, not counts.")
            self._first = first
            whole = self._whole_frames(count)
            if whole < self._count // 2:
                self._begin(self._place)
            else:
                self._count = max(whole, self._count)

    def _whole_frames(self, count: int) -> int:
        """Return how many of `count` frames are finished. A file may be laid out in advance."""
        if self._count == count and self._is_whole(count - 1):
            return count
        if not self._is_whole(count - 1):
            count = bisect.bisect_left(range(count), True, key=lambda n: not self._is_whole(n))
        newest = range(max(count - _UNFINISHED, self._count), count - 1)
        return next((number for number in newest if not self._is_whole(number)), count)

    def _is_whole(self, number: int) -> bool:
        """A camera's last row is never all 0. Simulated shots may have it so in every frame."""
        assert self._first is not None
        frames = self._tried(range(number, number + 1))
        part = np.s_[-1] if _has_values(self._first[-1]) else np.s_[:]
        return frames is not None and _has_values(frames[0][part])

    def _tried(self, frames: range) -> list[np.ndarray] | None:
        assert self._source is not None
        try:
            return self._source.read(frames)
        except Exception:  # each library has errors of its own for a file that is cut short
            return None

    def _newest(self, path: Path) -> _Place | None:
        """Return the acquisition at or below `path` that was written to last."""
        if not path.is_dir():
            return _Place(path) if path.exists() else None
        if is_zarr(path):
            return _Place(path)
        try:
            entries = [
                (entry.stat().st_mtime_ns, entry.name, entry.is_dir())
                for entry in os.scandir(path)
                if is_image(entry.name) or (entry.is_dir() and not entry.name.startswith("."))
            ]
        except OSError:  # a file was renamed meanwhile
            return self._place
        for _, name, is_folder in sorted(entries, reverse=True):
            if path / name in self._ignored:
                continue
            found = self._newest(path / name) if is_folder else _Place(path, acquisition_of(name))
            if found:
                return found
        return None


def _has_values(pixels: np.ndarray) -> bool:
    return bool(np.nan_to_num(pixels).any())


def _is_begun(first: np.ndarray) -> bool:
    """Say whether the first frame has been written. Only a simulated one can be all 0."""
    return _has_values(first) or first.dtype.kind == "f"


def _is_same(frame: np.ndarray | None, other: np.ndarray) -> bool:
    return frame is not None and np.array_equal(frame, other, equal_nan=other.dtype.kind == "f")
