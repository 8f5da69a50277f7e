"""From an array as it is stored to (N, Y, X) or (T, N, Y, X)."""

import functools
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import dask.array as da
import numpy as np

from cslsm._arrays import load
from cslsm._errors import InputError, by
from cslsm.io.formats.problems import (
    AmbiguousError,
    reading,
    require_few_frames,
    require_memory_for,
    warn_about_file,
)
from cslsm.io.formats.source import Index, Source, Stamps
from cslsm.io.names import PICKS

_CACHE_BYTES = 2**28
"""The most that is read at once, or kept for the next read, of a file whose chunks span frames."""
_BIT_PLANES = " If it is masks for a DMD, packed as bit planes, save each as an image of its own."


@dataclass(frozen=True)
class _Frames:
    """Frames with a letter for each axis before (Y, X), and which of them the file holds."""

    data: da.Array
    axes: str
    stored: np.ndarray
    places: np.ndarray
    """The number of each among all the frames of the source."""

    def __getitem__(self, index: tuple[int | slice, ...]) -> Self:
        axes = (axis for axis, at in zip(self.axes, index, strict=True) if isinstance(at, slice))
        stored = np.asarray(self.stored[index])
        places = np.asarray(self.places[index])
        return type(self)(self.data[index], "".join(axes), stored, places)

    def reordered(self, order: list[int]) -> Self:
        data = self.data.transpose([*order, -2, -1])
        axes = "".join(self.axes[n] for n in order)
        return type(self)(data, axes, self.stored.transpose(order), self.places.transpose(order))


def arrange(
    file: Path, source: Source, picks: Mapping[str, str]
) -> tuple[da.Array, Callable[[], Stamps]]:
    """Return the stack that is meant, lazily, or ask which channel, position or view that is.

    The function that comes with it reads the stamps of its frames, in their order.
    """
    if source.dtype.kind not in "buif" or 0 in source.shape:
        raise InputError(f"{file} holds {by(source.shape)} of {source.dtype}, not real images.")
    if "Y" not in source.axes or "X" not in source.axes:
        source = replace(source, axes="YX".rjust(len(source.shape), "Q"))
    sizes = list(zip(source.axes, source.shape, strict=True))
    require_few_frames(file, tuple(size for axis, size in sizes if axis not in "YX"))
    require_memory_for(
        file, tuple(size for axis, size in sizes if axis in "YXS"), source.dtype.itemsize
    )
    source.check()

    frames = _frames(file, source, "channel" in picks)
    is_picture = source.axes[-1] in "CS" and source.shape[-1] in (3, 4) and source.dtype == np.uint8
    for name in PICKS:
        advice = _BIT_PLANES if name == "channel" and is_picture else ""
        frames = _pick(file, frames, name, picks.get(name), advice)
    frames = frames.reordered(sorted(range(len(frames.axes)), key=lambda n: frames.axes[n] != "T"))
    frames = _whole_part(file, frames)
    data = frames.data
    if data.ndim > 4:
        raise InputError(f"{file} is {by(data.shape)}, but at most (T, N, Y, X) can be used.")
    stamps = functools.partial(_stamps, file, source, frames.places.ravel())
    return data[None] if data.ndim == 2 else data, stamps


def _stamps(file: Path, source: Source, places: np.ndarray) -> Stamps:
    """Return the stamps at `places`. Those with gaps, or with one value throughout, say nothing."""
    shape = [size for axis, size in zip(source.axes, source.shape, strict=True) if axis not in "YX"]

    def chosen(values: np.ndarray | None, dtype: type) -> np.ndarray | None:
        if values is None:
            return None
        values = _spread(values, tuple(shape)).ravel()[places]
        is_usable = np.isfinite(values).all() and (len(values) == 1 or np.ptp(values) > 0)
        return values.astype(dtype) if is_usable else None

    with reading(file):
        times, numbers = source.stamps()
    return Stamps(chosen(times, np.float64), chosen(numbers, np.int64))


def _spread(values: np.ndarray, shape: Index) -> np.ndarray:
    """Repeat what is known along the first axes of `shape` along the others."""
    return np.broadcast_to(values[(..., *[None] * (len(shape) - values.ndim))], shape)


def _lazily(file: Path, source: Source) -> da.Array:
    """Return the source in blocks of whole frames that follow its chunks, so each is read once."""
    dtype = source.dtype.newbyteorder("=")
    block = list(source.chunks)
    for number, axis in enumerate(source.axes):
        while (
            axis not in "YXS"
            and block[number] > 1
            and math.prod(block) * dtype.itemsize > _CACHE_BYTES
        ):
            block[number] = -(-block[number] // 2)

    def read(block_id: Index) -> np.ndarray:
        spans = zip(block_id, block, source.shape, strict=True)
        at = tuple(slice(n * step, min((n + 1) * step, size)) for n, step, size in spans)
        with reading(file):
            pixels = np.asarray(source.read(at), dtype).reshape([s.stop - s.start for s in at])
        pixels.flags.writeable = False  # it may be kept, or be a view of an array in memory
        return pixels

    # A recording is read a few frames at a time, so the next read often wants the same block.
    spans_frames = any(
        n > 1 for axis, n in zip(source.axes, block, strict=True) if axis not in "YXS"
    )
    kept = max(1, _CACHE_BYTES // (math.prod(block) * dtype.itemsize)) if spans_frames else 0
    cached = functools.lru_cache(kept)(read)
    return da.map_blocks(
        lambda block_id: cached(block_id),
        chunks=da.core.normalize_chunks(tuple(block), source.shape),
        meta=np.empty((0,) * len(block), dtype),
        name=f"read-{os.urandom(8).hex()}",
    )


def _frames(file: Path, source: Source, channel_is_named: bool) -> _Frames:
    """Put (Y, X) last, drop the axes of length 1, and settle what a pixel's colours are."""
    data = _lazily(file, source)
    axes = source.axes
    if "S" in axes and data.shape[at := axes.index("S")] > 1:
        interleaved = axes.endswith("S")
        first = load(da.moveaxis(data, at, -1)[(0,) * (data.ndim - 3)])
        is_grey = (first[..., :3] == first[..., :1]).all()
        # Planes of colour are what tifffile makes of any 3 or 4 frames, blank ones too.
        if is_grey and not channel_is_named and (interleaved or first.min() < first.max()):
            chunks = (*data.chunks[:at], 1, *data.chunks[at + 1 :])
            data = data.map_blocks(_grey, at, file, chunks=chunks, meta=data._meta)
        elif interleaved and (math.prod(data.shape[:-3]) > 1 or _is_colour_picture(first)):
            axes = axes[:-1] + "C"
    data = da.moveaxis(data, (axes.index("Y"), axes.index("X")), (-2, -1))
    stored = _spread(np.asarray(True if source.stored is None else source.stored), data.shape[:-2])
    every = [size for axis, size in zip(axes, source.shape, strict=True) if axis not in "YX"]
    places = np.arange(math.prod(every), dtype=np.int32).reshape(every)
    places = np.asarray(places[tuple(map(slice, stored.shape))])  # grey has only its first colour
    frames = _Frames(data, axes.replace("Y", "").replace("X", ""), stored, places)
    frames = frames[tuple(0 if size == 1 else slice(None) for size in stored.shape)]
    # A lone axis of doubtful channels is a stack that a program named wrongly.
    if sum(axis not in "PV" for axis in frames.axes) > 1:
        return replace(frames, axes=frames.axes.replace("c", "C"))
    return frames


def _is_colour_picture(pixels: np.ndarray) -> bool:
    """Tell a picture from a stack of 3 or 4, which is deeper than 8 bits, or binary masks."""
    has_blank_colour = not pixels[..., :3].any(axis=(0, 1)).all()
    return has_blank_colour or (pixels.dtype == np.uint8 and len(np.unique(pixels)) > 2)


def _grey(block: np.ndarray, axis: int, file: Path) -> np.ndarray:
    red, *others = np.split(block, block.shape[axis], axis)[:3]
    if any((other != red).any() for other in others):
        raise InputError(f"{file} is in colour. Name a channel, as in {file.name}:channel=0")
    return red


def _pick(file: Path, frames: _Frames, name: str, entry: str | None, advice: str) -> _Frames:
    """Take one channel, position or view. Several axes of one kind are counted through."""
    sure = PICKS[name][0]
    if entry == "all" or (entry is None and sure not in frames.axes):
        return frames
    letter = next((letter for letter in PICKS[name] if letter in frames.axes), sure)
    sizes = {n: frames.data.shape[n] for n, axis in enumerate(frames.axes) if axis == letter}
    count = math.prod(sizes.values())
    if entry is None or entry not in map(str, range(count)):
        raise AmbiguousError(
            f"{file} has {count} {name}(s), numbered from 0. Name one, as in "
            f"{file.name}:{name}=0, or use :{name}=all if they are really frames.{advice}",
            [f"{name}={choice}" for choice in [*range(count), "all"]],
        )
    indices = np.unravel_index(int(entry), [*sizes.values()] or [1])
    at = dict(zip(sizes, map(int, indices), strict=False))
    return frames[tuple(at.get(n, slice(None)) for n in range(len(frames.axes)))]


def _whole_part(file: Path, frames: _Frames) -> _Frames:
    """Leave out what an acquisition that stopped early never took. Refuse a hole."""
    stored = frames.stored
    if stored.all():
        return frames
    count = int(stored.sum())
    taken = np.argwhere(stored)
    if not count:
        raise InputError(f"{file} holds no frames of that channel or position.")
    box = stored[tuple(slice(0, end + 1) for end in taken.max(axis=0))]
    whole = box.reshape(len(box), -1).all(axis=1)
    kept = len(box) if whole.all() else int(whole.argmin())
    if not kept or kept < len(box) - 1:
        raise InputError(
            f"{file} is missing frames in its midst: it holds {count} of {by(stored.shape)}, and "
            f"lacks that at {np.argwhere(~box)[0].tolist()}."
        )
    frames = frames[(slice(0, kept), *map(slice, box.shape[1:]))]
    warn_about_file(
        f"{file} holds {count} of {stored.size} frames, as if the acquisition stopped early. "
        f"What is complete is read: {by(frames.data.shape)}."
    )
    return frames
