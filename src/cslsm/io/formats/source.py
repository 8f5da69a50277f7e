"""What every format hands to the reader."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from cslsm._errors import InputError
from cslsm._types import no_checkpoint
from cslsm.io.formats.problems import AmbiguousError

__all__ = [
    "AmbiguousError",
    "Index",
    "Joined",
    "Source",
    "Spacing",
    "Stamps",
    "letter_of",
    "named_axes",
    "plain_axes",
]

Index = tuple[int, ...]
Spacing = Mapping[str, float | None]
"""The steps that a file gives: along Z, Y and X in µm, and along T in seconds."""

_AXIS_NAMES = {
    "X": "x|col|column|width",
    "Y": "y|row|height",
    "Z": "z|depth|slice|plane",
    "T": "t|time|timepoint|volume",
    "C": "c|ch|chan|channel|wavelength|lambda|laser|camera|band",
    "S": "rgba?|colou?r",
    "P": "p|pos|position|scene|series|well|tile|field|fov|site",
    "V": "v|view|angle|illumination",
}


class Stamps(NamedTuple):
    """What a file records of each frame, along its first axes. NaN stands for an absent value."""

    times: np.ndarray | None = None
    """The time of each frame in seconds, from any origin."""
    numbers: np.ndarray | None = None
    """The camera's frame counter."""


class Joined(NamedTuple):
    """The files of a folder that were read as one stack."""

    names: tuple[str, ...]
    firsts: tuple[int, ...]
    """The number of each file's first frame."""
    is_confirmed: bool
    """Whether the user has said that they belong together."""


@dataclass(frozen=True)
class Source:
    """An array in a file, as it is stored."""

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: str
    """A letter for each axis. T, Z, Y, X; C for channels, P for positions and V for views; c for
    "channels" by a tag that programs write unasked; S for a pixel's colours; Q for other frames."""
    read: Callable[[tuple[slice, ...]], Any]
    """Returns the block at these slices, one for each axis."""
    chunks: tuple[int, ...]
    """The block that is read at once. It holds whole frames."""
    spacing: Spacing = field(default_factory=dict)
    stored: np.ndarray | None = None
    """Which entries of the first axes the file really holds, if it may lack some that it plans."""
    check: Callable[[], None] = no_checkpoint
    """Looks for absent data. It is put off until the shape is known to be within the limits."""
    stamps: Callable[[], Stamps] = Stamps
    """Reads the frames' times and numbers, which may take a pass over the file."""
    channel_names: tuple[str, ...] = ()
    joined: Joined | None = None

    @classmethod
    def of(cls, array: Any, axes: str | None = None, **fields: Any) -> Self:
        """Wrap anything that can be sliced like an array, and that may have `chunks`."""
        shape = tuple(array.shape)
        axes = axes or plain_axes(array.shape)
        # In an array without chunks, the axes after a row or column are interleaved with it.
        first = min(axes.index("Y"), axes.index("X"))
        stored = getattr(array, "chunks", None) or (1,) * first + shape[first:]
        chunks = tuple(
            size if axis in "YXS" else min(chunk, size)
            for axis, size, chunk in zip(axes, shape, stored, strict=True)
        )
        return cls(shape, array.dtype, axes, array.__getitem__, chunks, **fields)

    @classmethod
    def of_parts(
        cls, leading: Index, axes: str, like: "Source", part: Callable[[Index], "Source"]
    ) -> Self:
        """Put parts that are `like` this one side by side, along new `axes` of shape `leading`."""
        count = len(leading)

        def read(block: tuple[slice, ...]) -> Any:
            return part(tuple(each.start for each in block[:count])).read(block[count:])

        shape = leading + like.shape
        chunks = (1,) * count + like.chunks
        return cls(shape, like.dtype, axes + like.axes, read, chunks, like.spacing)

    @classmethod
    def of_pages(
        cls, shape: Index, dtype: np.dtype, axes: str, leading: int, page: Callable[[Index], Any]
    ) -> Self:
        """Wrap a function that returns the whole page at an index into the `leading` axes."""

        def read(block: tuple[slice, ...]) -> np.ndarray:
            pixels = page(tuple(each.start for each in block[:leading]))
            return np.reshape(pixels, shape[leading:])[block[leading:]]

        return cls(shape, dtype, axes, read, (1,) * leading + shape[leading:])

    def converted(self, dtype: Any, convert: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Return the source with `convert` applied to what is read, which gives `dtype`."""

        def read(block: tuple[slice, ...]) -> np.ndarray:
            return convert(np.asarray(self.read(block)))

        return replace(self, dtype=np.dtype(dtype), read=read)

    def tied_to(self, path: Path) -> Self:
        """Return the source, refusing to read on once another file has taken the place of `path`.

        No file is held open between reads, so the old layout would be applied to the new file.
        """
        file = path.absolute()
        before = file.stat()

        def read(block: tuple[slice, ...]) -> Any:
            now = file.stat()
            # A growing file keeps its inode, and some network drives renumber an unchanged one.
            if now.st_ino != before.st_ino and now.st_mtime_ns != before.st_mtime_ns:
                raise InputError(f"{path} was replaced after it was opened. Open it again.")
            return self.read(block)

        return replace(self, read=read)

    def unsigned(self) -> Self:
        """Return the source as the unsigned integers that its signed ones stand for."""
        dtype = np.dtype(f"u{self.dtype.itemsize}")
        return self.converted(dtype, lambda x: x.astype(dtype)) if self.dtype.kind == "i" else self

    def calibrated(self, offset: float, gain: float) -> Self:
        """Return `offset + gain * source`."""
        return self.converted("f4", lambda x: (offset + gain * x.astype("f8")).astype("f4"))


def plain_axes(shape: tuple[int, ...]) -> str:
    """Name the axes of an array that has no names: frames first, unless the last is tiny."""
    if len(shape) >= 3 and shape[-1] in (1, 3, 4) and min(shape[-3:-1]) > 4:
        return "YXS".rjust(len(shape), "Q")
    return "YX".rjust(len(shape), "Q")


def named_axes(names: Iterable[object], shape: tuple[int, ...]) -> str:
    """Return the letters of axes with these names. Those that say nothing are judged by shape."""
    axes = "".join(map(letter_of, names))
    plain = plain_axes(shape)
    if len(axes) != len(shape) or set(axes) == {"Q"}:
        return plain
    for letter in "XY":  # the last axes that have no name are the frame
        if letter not in axes and "Q" in axes:
            axes = letter.join(axes.rsplit("Q", 1))
    return axes if axes.count("Y") == axes.count("X") == 1 else plain


def letter_of(name: object) -> str:
    """Return the letter of an axis that is named as in "time", "Channels" or "x (µm)"."""
    word = re.split("[^a-z]", str(name).strip().lower())[0]
    found = (key for key, words in _AXIS_NAMES.items() if re.fullmatch(f"({words})s?", word))
    return next(found, "Q")
