"""A folder that fills with images. Their names tell which of them belong to one acquisition."""

import bisect
import contextlib
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from natsort import natsort_keygen

from cslsm.io.formats.series import KINDS
from cslsm.io.growing.files import Growing, growing_image

# A date with its time is one number, and so is a number with decimals.
_MOMENT = r"\d{4}[-_.]?\d\d[-_.]?\d\d[-_ t]\d\d[-_.h]?\d\d[-_.m]?\d\d(\.\d+)?"
_NUMBER = re.compile(rf"{_MOMENT}|\d+(\.\d+)?")
_COUNTS_FRAMES = re.compile(
    r"(?<![a-z])(t|tp|tm|time|timepoint|vol|volume|frame|shot)[-_ ]?$|^img_$"
)
_NAMES_ACQUISITION = re.compile(r"(fish|embryo|larva|sample|run|acq|exp|rec|pos|position)[-_ ]?$")
_CHANNEL = re.compile(r"(?<![a-z])(?:c|ch|channel|cam|camera)[-_]?\d+")
_CLOCK_STEP = 2  # seconds: that of the file times on FAT drives
_in_natural_order = natsort_keygen()


def acquisition_of(name: str) -> str:
    """Return what the names of one acquisition's files share: all but the numbers that count."""
    stem, suffix = os.path.splitext(name.casefold())  # noqa: PTH122 - it is called for every file
    numbers = [
        number
        for number in _NUMBER.finditer(stem)
        if not _NAMES_ACQUISITION.search(stem[: number.start()])
        and not any(number.end() == channel.end() for channel in _CHANNEL.finditer(stem))
    ]
    if not numbers:
        return f"{stem.removesuffix('.ome')}{suffix}"
    labelled = (number for number in numbers if _COUNTS_FRAMES.search(stem[: number.start()]))
    counter = next(labelled, numbers[-1])
    rest = stem[counter.end() :].removesuffix(".ome")
    words = _CHANNEL.findall(rest) + re.findall("[a-z]+", rest)
    return f"{stem[: counter.start()].rstrip('_- ')}{''.join(words)}{suffix}"


def is_image(name: str) -> bool:
    """Say whether a file is a visible TIFF, PNG or BMP."""
    return not name.startswith(".") and name[name.rfind(".") :].lower() in KINDS


class GrowingFolder:
    """The files of one acquisition, in the order of their names."""

    def __init__(self, folder: Path, acquisition: str, ignored: Collection[str]) -> None:
        self._folder = folder
        self._acquisition = acquisition
        self._passed = set(ignored)
        """The names that have been looked at."""
        self._names: list[str] = []
        self._stale: list[str] = []
        """Names that come next, but are still the files of an earlier acquisition."""
        self._began = 0.0
        self._blocks: list[Growing] = []
        """The first files, if those hold several frames. Each later file is one frame."""
        self._starts = [0]
        self._has_single_frames = False

    def count(self) -> int:
        known = self._names[-1:]
        modified = self._folder.stat().st_mtime_ns
        self._list()
        if not self._has_single_frames:
            self._count_blocks()
        if not self._has_single_frames:
            return self._starts[-1]
        if self._folder.stat().st_mtime_ns == modified:
            return len(self._names)
        # Of the files that are made during a listing, it may miss any, and show later ones.
        return bisect.bisect(self._names, self._order(known[0]), key=self._order) if known else 0

    def read(self, frames: range) -> list[np.ndarray]:
        if self._has_single_frames:
            return [self._open(number).read(range(1))[0] for number in frames]
        found: list[np.ndarray] = []
        while len(found) < len(frames):
            frame = frames[len(found)]
            block = bisect.bisect_right(self._starts, frame) - 1
            start, end = self._starts[block : block + 2]
            found += self._blocks[block].read(range(frame - start, min(frames.stop, end) - start))
        return found

    def _open(self, number: int) -> Growing:
        return growing_image(self._folder / self._names[number])

    def _list(self) -> None:
        new = [name for name in os.listdir(self._folder) if name not in self._passed]  # noqa: PTH208
        self._passed.update(new)
        own = [name for name in new if is_image(name) and acquisition_of(name) == self._acquisition]
        waiting = self._stale + sorted(own, key=self._order)
        if waiting and not self._names:
            self._began = (self._folder / waiting[0]).stat().st_mtime - _CLOCK_STEP
        self._stale = []
        for place, name in enumerate(waiting):
            with contextlib.suppress(FileNotFoundError):
                if (self._folder / name).stat().st_mtime < self._began:
                    self._stale = waiting[place:]
                    return
                bisect.insort(self._names, name, key=self._order)

    def _count_blocks(self) -> None:
        """Count the newest block again, and any after it."""
        for number in range(max(len(self._blocks) - 1, 0), len(self._names)):
            block = self._blocks[number] if number < len(self._blocks) else self._open(number)
            try:
                frames = block.count()
            except Exception:
                if number + 1 == len(self._names):
                    return
                frames = 0  # the writer has gone on, so this file will stay damaged
            self._blocks[number:] = [block]
            self._starts[number + 1 :] = [self._starts[number] + frames]
            if self._starts == [0, 1, 2]:
                self._has_single_frames = True
                return

    @staticmethod
    def _order(name: str) -> Any:
        """The suffixes are left out, so that run.ome.tif comes before run_1.ome.tif."""
        return _in_natural_order(re.sub(r"(\.ome)?\.\w+$", "", name.casefold()))
