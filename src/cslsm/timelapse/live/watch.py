"""A live view of a camera's frames."""

import contextlib
import math
import os
import time
import warnings
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Any, Unpack

from cslsm._arrays import as_stack
from cslsm._errors import AcquisitionWarning, InputError
from cslsm._findings import warnings_in
from cslsm._types import Checkpoint, Floats, StrPath, no_checkpoint
from cslsm.io.growing.feed import Feed
from cslsm.io.growing.iterable import IterableFeed
from cslsm.io.growing.path import PathFeed
from cslsm.io.names import parse_name
from cslsm.io.settings_files import with_dark_frame
from cslsm.io.stacks import read_stack
from cslsm.solver.settings import Options, Settings, merge
from cslsm.timelapse.live.follower import MOST_SLICES, Follower
from cslsm.timelapse.live.view import View

_PAUSE = 0.01  # seconds between two looks that found nothing new


def watch(
    source: StrPath | Iterable[Any],
    masks: Any,
    settings: Settings | None = None,
    timeout: float | None = None,
    **options: Unpack[Options],
) -> Iterator[View]:
    """Follow a camera, and yield a preview of the newest whole volume whenever there is one.

    With a `period` in the settings, as a saved calibration has, only the start of the sweeps is
    estimated. Otherwise the first frames are calibrated as by `auto`. Volumes are skipped if they
    come faster than they are taken. An `AcquisitionWarning` says when the step is lost.

    Parameters
    ----------
    source
        A folder that fills with images, a growing TIFF or Zarr store, or an iterable of frames,
        (Y, X). Files are only read. An iterable is run in a thread of its own.
    masks
        (R, Y, X), or the path of their file.
    settings, **options
        The microscope's settings. The denoiser plays no part.
    timeout
        End when no frame has come for this many seconds. An iterable also ends by itself.

    Returns
    -------
    iterator
        Each view has the `volume`, (Z, Y // 4, X // 4), its number `time`, whether it is `in_step`,
        the number of its `acquisition`, and the calibration's `findings`. To adjust the microscope
        by, it has `mask_blur` in pixels, a `blur_map` over the field, the `photons` at the
        brightest voxels, the `saturated` share of the pixels, the `mask_fit`, and `verdicts` on
        them in words.

    Examples
    --------
    >>> import cslsm
    >>> masks = cslsm.random_masks(5, (32, 32))
    >>> shots = cslsm.simulate(8 * [cslsm.heart_phantom((10, 32, 32))], masks)
    >>> *_, view = cslsm.watch(shots.reshape(-1, 32, 32), masks, shots_per_volume=2)
    >>> view.time, view.volume.shape
    (7, (10, 8, 8))
    """
    return _with_warnings(follow(source, masks, merge(settings, options), timeout))


def follow(
    source: Any,
    masks: Any,
    settings: Settings,
    timeout: float | None,
    checkpoint: Checkpoint = no_checkpoint,
) -> Generator[View | InputError, None, None]:
    """Check the arguments of `watch`, and return its views, or why there is none yet."""
    if timeout is not None and not timeout > 0:
        raise InputError(f"The timeout must be a positive number of seconds, not {timeout}.")
    masks = read_stack(masks) if isinstance(masks, str | os.PathLike) else masks
    stack = as_stack(masks, "masks")
    settings = with_dark_frame(settings)
    feed: Feed
    if isinstance(source, str | os.PathLike):
        others = (getattr(each, "source", None) for each in (masks, settings.dark))
        names = (parse_name(each) for each in others if each)
        feed = PathFeed(Path(source), [name.file for name in names if name])
    elif isinstance(source, Iterable) or hasattr(source, "__getitem__"):
        slices = max(MOST_SLICES, 10 * (settings.period or 0))
        shots = max(math.ceil(slices / len(stack)), 10 * (settings.shots_per_volume or 0))
        feed = IterableFeed(source, shots)
    else:
        kind = type(source).__name__
        raise InputError(f"The source must be a path or an iterable of frames, not {kind}.")
    return _views(feed, stack, settings, timeout or math.inf, checkpoint)


def _views(
    feed: Feed, masks: Floats, settings: Settings, timeout: float, checkpoint: Checkpoint
) -> Generator[View | InputError, None, None]:
    follower = Follower(masks, settings, 0, checkpoint)
    latest = None
    deadline = math.inf
    with contextlib.closing(feed):
        while True:
            checkpoint()
            arrived = feed.poll(follower.wanted)
            if arrived != latest:
                latest = arrived
                deadline = time.monotonic() + timeout
            if arrived.acquisition != follower.acquisition:
                follower = Follower(masks, settings, arrived.acquisition, checkpoint)
            is_last = arrived.has_ended or time.monotonic() > deadline
            known_problem = follower.problem
            view = follower.look(arrived.frames, feed.read, is_last)
            if view:
                yield view
            if is_last:
                break
            if follower.problem and follower.problem is not known_problem:
                yield follower.problem
            if not view:
                time.sleep(_PAUSE)
    if follower.problem:
        raise follower.problem


def _with_warnings(views: Generator[View | InputError, None, None]) -> Iterator[View]:
    """Warn of each fault when it appears."""
    before: tuple[str, ...] = ()
    with contextlib.closing(views):
        for view in views:
            now = warnings_in(view.findings) if isinstance(view, View) else (str(view),)
            for message in now:
                if message not in before:
                    warnings.warn(message, AcquisitionWarning, stacklevel=2)
            before = now
            if isinstance(view, View):
                yield view
