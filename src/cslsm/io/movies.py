"""Reading a recording as a series of images, and writing frames as MP4 or GIF."""

import itertools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from cslsm._arrays import load
from cslsm._errors import InputError
from cslsm._types import StrPath
from cslsm.io.atomic import check_writable, replacing
from cslsm.io.names import parse_name
from cslsm.io.provenance import kind_label, read_record
from cslsm.io.stacks import Stack, read_channels
from cslsm.io.store import Store

_MAX_FPS = {".mp4": 240, ".gif": 50}  # browsers play a faster GIF slowly


class ImageSeries(NamedTuple):
    """A picture for each time point, read when it is asked for."""

    picture: Callable[[int], np.ndarray]
    """Returns (Y, X), or (C, Y, X) if there are `channels`."""
    length: int
    first: int
    """The number, in the recording, of the first time point."""
    pixel_size: tuple[float, float] | None
    """(y, x) in µm."""
    interval: float | None
    """The seconds between time points."""
    caption: str = ""
    """What the pictures are, if they are not a recording."""
    channels: tuple[str, ...] = ()
    """The channels' names, if there are several."""


def open_series(path: StrPath, depth: int | None = None) -> ImageSeries:
    """Return the MIP of each time point in a file, or its slice number `depth`, in all channels."""
    stacks = read_channels(path)
    name = parse_name(os.fspath(path))
    assert name is not None  # it was opened
    record = read_record(name.file)
    first = record.get("first_time_point", 0) if record else 0
    pictures = [_pictures(stack, depth) for stack in stacks.values()]
    if record and name.file.is_dir():
        store = Store(name.file)
        require_finished(store)
        picked = name.picks.get("channel", "0")
        if depth is None and picked.isdecimal():  # the stored MIPs are far less to read
            numbers = range(int(picked), int(picked) + len(stacks))
            pictures = [store.view(True, number).reshape(pictures[0].shape) for number in numbers]
    channels = tuple(stacks) if len(stacks) > 1 else ()

    def picture(index: int) -> np.ndarray:
        found = np.array([load(each[index]) for each in pictures])
        if not np.isfinite(found).all():
            raise InputError(f"Time point {first + index} of {path} has NaN or infinite values.")
        return found if channels else np.asarray(found[0])

    stack = next(iter(stacks.values()))
    sizes = stack.pixel_size, stack.interval
    return ImageSeries(picture, len(pictures[0]), first, *sizes, kind_label(record), channels)


def _pictures(stack: Stack, depth: int | None) -> Any:
    """Return a lazy (T, Y, X) of the MIPs of a stack, or of its slices at a `depth`."""
    volumes = stack.data if stack.ndim == 4 else stack.data[None]
    if depth is None:
        return volumes.max(axis=1)
    if not 0 <= depth < volumes.shape[1]:
        raise InputError(f"The slice must be from 0 to {volumes.shape[1] - 1}, not {depth}.")
    return volumes[:, depth]


def require_finished(store: Store) -> None:
    """Refuse a recording that still lacks time points."""
    if not (markers := store.finished()).all():
        raise InputError(
            f"{store.path} is unfinished: it has {np.count_nonzero(markers)} of {len(markers)} "
            "volumes. Resume the reconstruction first."
        )


def is_movie(path: Path) -> bool:
    """Say whether a name has the suffix of a movie that can be written."""
    return path.suffix.lower() in _MAX_FPS


def check_movie(path: StrPath, fps: float, overwrite: bool) -> Path:
    """Refuse what `write_movie` would refuse, before the work is done."""
    if (max_fps := _MAX_FPS.get(Path(path).suffix.lower())) is None:
        raise InputError(f"A movie's name must end in .mp4 or .gif, unlike {path}.")
    if not 0.1 <= fps <= max_fps:
        raise InputError(f"{path} can play at 0.1 to {max_fps} frames per second, not at {fps:g}.")
    return check_writable(path, overwrite)


def write_movie(
    path: StrPath, frames: Iterator[np.ndarray], fps: float, *, overwrite: bool
) -> None:
    """Write 8-bit frames, grey or RGB, whose sides are even."""
    with replacing(check_movie(path, fps, overwrite), overwrite) as draft:
        (_write_gif if draft.suffix.lower() == ".gif" else _write_mp4)(draft, frames, fps)


def _write_gif(path: Path, frames: Iterator[np.ndarray], fps: float) -> None:
    images = map(Image.fromarray, frames)
    next(images).save(path, save_all=True, append_images=images, duration=1000 / fps, loop=0)


def _write_mp4(path: Path, frames: Iterator[np.ndarray], fps: float) -> None:
    import imageio_ffmpeg

    first = next(frames)
    count = 0
    encoder = imageio_ffmpeg.write_frames(
        str(path.absolute()),
        (first.shape[1], first.shape[0]),
        pix_fmt_in="rgb24" if first.ndim == 3 else "gray",
        fps=fps,
        codec="libx264",
        quality=7,
        macro_block_size=2,
        ffmpeg_log_level="error",
    )
    encoder.send(None)
    try:
        for frame in itertools.chain([first], frames):
            encoder.send(frame)
            count += 1
    finally:
        encoder.close()
    # The library does not look at how ffmpeg ended, so a full disk would pass unnoticed.
    try:
        written = imageio_ffmpeg.count_frames_and_secs(str(path.absolute()))[0]
    except RuntimeError:
        written = 0
    if written != count:
        raise OSError(f"ffmpeg wrote {written} of {count} frames of {path.name}. Is the disk full?")
