"""Frames from a Python iterable, which a thread takes as they come."""

import collections
import threading
import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from cslsm._arrays import as_array
from cslsm._errors import InputError, by
from cslsm.io.growing.feed import Arrived

_READY = 1e-4  # seconds: a frame that comes sooner was there already
_LEAST_WAITS = 8
_PATIENCE = 0.05  # seconds for which `poll` waits


class IterableFeed:
    """Keeps the newest frames of an iterable.

    A source that makes us wait is a camera, and is never held up. One that has its frames ready is
    a replay or a backlog. It is taken in steps that grow, so that a replay is seen, and a backlog
    is caught up with.
    """

    def __init__(self, source: Iterable[Any], capacity: int) -> None:
        self._newest: collections.deque[np.ndarray] = collections.deque(maxlen=capacity)
        self._count = 0
        self._waits = 0
        self._steps = 0
        self._wanted = 0
        self._allowed = 0
        self._has_ended = False
        self._is_closed = False
        self._error: BaseException | None = None
        self._polled: list[np.ndarray] = []
        self._first_polled = 0
        self._changed = threading.Condition()
        threading.Thread(target=self._take, args=(iter(source),), daemon=True).start()

    def poll(self, wanted: int) -> Arrived:
        with self._changed:
            if wanted != self._wanted:
                self._wanted = wanted
                self._allowed = wanted + self._steps
                self._steps += 1
                self._changed.notify_all()
            self._changed.wait_for(self._has_enough, _PATIENCE)
            if self._error is not None:
                raise self._error
            self._polled = list(self._newest)
            self._first_polled = self._count - len(self._polled)
            return Arrived(range(self._first_polled, self._count), has_ended=self._has_ended)

    def read(self, frames: range) -> np.ndarray:
        return np.stack([self._polled[number - self._first_polled] for number in frames])

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    @property
    def _is_camera(self) -> bool:
        return self._waits >= _LEAST_WAITS

    def _has_enough(self) -> bool:
        needed = self._wanted if self._is_camera else self._allowed
        return self._has_ended or self._count >= needed

    def _may_take(self) -> bool:
        return self._is_closed or self._is_camera or self._count < self._allowed

    def _take(self, source: Any) -> None:
        try:
            while self._wait_for_room():
                began = time.perf_counter()
                item = next(source)
                has_waited = time.perf_counter() - began > _READY
                self._add(self._frames_of(item), has_waited)
        except StopIteration:
            pass
        except BaseException as error:  # it is raised again in the thread that polls
            self._error = error
        with self._changed:
            self._has_ended = True
            self._changed.notify_all()

    def _wait_for_room(self) -> bool:
        with self._changed:
            self._changed.wait_for(self._may_take)
            return not self._is_closed

    def _frames_of(self, item: Any) -> np.ndarray:
        """Return a copy of a frame or a block of frames, since a camera reuses its buffers."""
        block = np.array(as_array(item, "frames"))
        if block.ndim not in (2, 3) or block.dtype.kind not in "buif" or not block.size:
            raise InputError(
                f"Each frame must be an image of numbers, (Y, X), but frame {self._count} is "
                f"{by(block.shape)} of {block.dtype}."
            )
        if self._newest and block.shape[-2:] != self._newest[-1].shape:
            raise InputError(
                f"Frame {self._count} has {by(block.shape[-2:])} pixels, and those before it "
                f"{by(self._newest[-1].shape)}."
            )
        return block.reshape(-1, *block.shape[-2:])

    def _add(self, frames: np.ndarray, has_waited: bool) -> None:
        with self._changed:
            self._newest.extend(frames)
            self._count += len(frames)
            self._waits += has_waited
            if self._has_enough():
                self._changed.notify_all()
