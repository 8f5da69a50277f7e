"""Work in a napari thread worker, that can be paused, steered and stopped at any moment."""

import atexit
import threading
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

from napari.qt.threading import create_worker
from qtpy.QtCore import QCoreApplication, QObject, QTimer, Signal

Handler = Callable[..., object]
_POLL_MS = 25


class Cancelled(BaseException):
    """Unwinds a stopped job. Like Ctrl-C, it passes through `except Exception`."""


class Job:
    """What a task and the window share. It holds no Qt object, so either may outlive the other."""

    def __init__(self) -> None:
        self.cancelled = self.paused = self.ended = False
        self.error: BaseException | None = None
        self._changed = threading.Condition()
        self._messages: deque[tuple[Handler, tuple[Any, ...]]] = deque()
        self._steering: Any = None

    def checkpoint(self) -> None:
        """In the task: wait while paused, and raise `Cancelled` if stopped."""
        with self._changed:
            self._changed.wait_for(lambda: self.cancelled or not self.paused)
        if self.cancelled:
            raise Cancelled

    def post(self, handler: Handler, *arguments: Any) -> None:
        """In the task: have the window call `handler(*arguments)`."""
        with self._changed:
            self._messages.append((handler, arguments))

    def post_latest(self, handler: Handler, *arguments: Any) -> None:
        """Like `post`, but replace an earlier call that still waits, so that nothing piles up."""
        with self._changed:
            self._messages = deque(m for m in self._messages if m[0] != handler)
            self._messages.append((handler, arguments))

    def wait_for_window(self) -> None:
        """In the task: wait until the window has made the calls posted so far."""
        made = threading.Event()
        self.post(self.post, made.set)  # a turn later, so after the drawing that they cause
        while not made.wait(_POLL_MS / 1000):
            self.checkpoint()

    def take_messages(self) -> deque[tuple[Handler, tuple[Any, ...]]]:
        """In the window: return the calls that wait."""
        with self._changed:
            messages, self._messages = self._messages, deque()
        return messages

    def exchange(self, steering: Any = None) -> Any:
        """Leave new settings for the task, or with no argument take those that were left."""
        with self._changed:
            old, self._steering = self._steering, steering
        return old

    def pause(self, paused: bool) -> None:
        with self._changed:
            self.paused = paused
            self._changed.notify_all()

    def cancel(self) -> None:
        self.cancelled = True
        self.pause(False)


_JOBS: "weakref.WeakSet[Job]" = weakref.WeakSet()


@atexit.register
def _cancel_all() -> None:
    """Qt waits for its threads before the process ends, so none may go on, or stay paused."""
    _cancel(list(_JOBS))


def _cancel(jobs: list[Job]) -> None:
    for job in jobs:
        job.cancel()


class Runner(QObject):
    """Runs one job at a time for a dock, and delivers its messages in the window's thread."""

    busy_changed = Signal(bool)
    ended = Signal(object)
    """With the job, whose `error` and `cancelled` say how."""

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._current: list[Job] = []
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MS)
        self._timer.timeout.connect(self._deliver)
        current = self._current  # the slot must not refer to the object that is being destroyed
        parent.destroyed.connect(lambda: _cancel(current))
        QCoreApplication.instance().aboutToQuit.connect(_cancel_all)

    @property
    def job(self) -> Job | None:
        """The job that is running, if any."""
        return self._current[0] if self._current else None

    def start(self, task: Callable[[Job], object]) -> None:
        """Run `task(job)` in a thread, unless a job is running."""
        if self._current:
            return
        job = Job()
        _JOBS.add(job)
        self._current.append(job)
        self.busy_changed.emit(True)
        create_worker(_work, task, job, _start_thread=True)
        self._timer.start()

    def stop(self) -> None:
        """Ask the job to stop at its next checkpoint."""
        _cancel(self._current)

    def _deliver(self) -> None:
        if (job := self.job) is None:
            return
        ended = job.ended  # read first: all messages are posted before it is set
        for handler, arguments in job.take_messages():
            try:
                handler(*arguments)
            except Exception as error:  # the task may be waiting for a later call
                job.error = error
                job.cancel()
        if ended and self.job is job:
            self._timer.stop()
            self._current.clear()
            self.busy_changed.emit(False)
            self.ended.emit(job)


def _work(task: Callable[[Job], object], job: Job) -> None:
    try:
        task(job)
    except Cancelled:
        pass
    except BaseException as error:  # a user's denoiser may raise anything, even SystemExit
        job.error = error
    finally:
        job.ended = True
