"""Background jobs: one worker thread at a time, which can be paused, updated and stopped."""

import atexit
import threading
import weakref
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

from psygnal import EmitLoopError, Signal

from cslsm._errors import explain

POLL_SECONDS = 0.025
"""How often `JobRunner.deliver` should be called."""
_COMPILING = "Compiling for this computer. That takes up to a minute, and is needed only once…"


class Cancelled(BaseException):
    """Unwinds a stopped job. Like Ctrl-C, it passes through `except Exception`."""


class Status(NamedTuple):
    """The status line and the progress bar. Any job may report one."""

    text: str = ""
    done: int = 0
    total: int = 0
    error: BaseException | None = None

    @property
    def failed(self) -> bool:
        """Whether the text is that of an error."""
        return self.error is not None


class _DrawBarrier(NamedTuple):
    reached: threading.Event
    waited: bool = False


class Job:
    """The channel between a worker and the workspace: reports go out, and settings come in."""

    def __init__(self, kind: str, needs: Collection[object] = ()) -> None:
        self.kind = kind
        self.needs = needs
        self.cancelled = self.abandoned = self.paused = False
        self.error: BaseException | None = None
        self.final_message: str | None = None
        self.finished = threading.Event()
        self._changed = threading.Condition()
        self._reports: list[object] = []
        self._queued_settings: Any = None

    def checkpoint(self) -> None:
        """In the worker: wait while paused, and raise `Cancelled` if stopped."""
        with self._changed:
            self._changed.wait_for(lambda: self.cancelled or not self.paused)
        if self.cancelled:
            raise Cancelled

    def report(self, value: object) -> None:
        """In the worker: queue a value for the main thread."""
        with self._changed:
            self._reports.append(value)

    def report_latest(self, value: object) -> None:
        """In the worker: queue a value in place of any of its type, so that nothing piles up."""
        with self._changed:
            self._reports = [old for old in self._reports if type(old) is not type(value)]
            self._reports.append(value)

    def wait_until_shown(self) -> None:
        """In the worker: wait until what was reported so far has been received and drawn."""
        self.report(barrier := _DrawBarrier(threading.Event()))
        while not barrier.reached.wait(POLL_SECONDS):
            self.checkpoint()

    def take_reports(self) -> list[object]:
        with self._changed:
            reports = self._reports
            self._reports = []
        return reports

    def exchange_settings(self, settings: Any = None) -> Any:
        """Queue new settings for the worker, and return those that were queued before."""
        with self._changed:
            old = self._queued_settings
            self._queued_settings = settings
        return old

    def pause(self, paused: bool) -> None:
        with self._changed:
            self.paused = paused
            self._changed.notify_all()

    def cancel(self) -> None:
        self.cancelled = True
        self.pause(False)


JobFunction = Callable[[Job], str | None]
"""Runs in the worker thread, and may return a message for the status line."""
Spawn = Callable[[Callable[[], None]], object]
"""Calls a function in another thread."""
_JOBS: "weakref.WeakSet[Job]" = weakref.WeakSet()


def _in_a_thread(work: Callable[[], None]) -> None:
    threading.Thread(target=work, daemon=True).start()


@atexit.register
def stop_all() -> None:
    """End every job, and wait for it, so that none is cut off while it writes."""
    for job in (jobs := list(_JOBS)):
        job.cancel()
    for job in jobs:
        job.finished.wait()


class JobRunner:
    """Runs one job at a time. Its reports arrive in whichever thread calls `deliver`."""

    started = Signal(Job)
    ended = Signal(Job)
    changed = Signal()
    """A job has started, paused, resumed or ended."""
    status_changed = Signal()
    """`status` has changed."""

    def __init__(self) -> None:
        self.job: Job | None = None
        self.status = Status()
        self.spawn: Spawn = _in_a_thread
        """A window puts napari's `thread_worker` here."""
        self._receive: Callable[[Any], object] | None = None

    @property
    def busy(self) -> bool:
        return self.job is not None

    def doing(self, *kinds: str) -> Job | None:
        """Return the running job, if it is of one of these kinds."""
        return self.job if self.job and self.job.kind in kinds else None

    def start(
        self,
        kind: str,
        work: JobFunction,
        receive: Callable[[Any], object] | None = None,
        needs: Collection[object] = (),
        message: str = "Starting…",
    ) -> None:
        """Run `work`, unless a job is running, and pass the values that it reports to `receive`.

        `needs` holds the keys of the inputs without which the job is pointless.
        """
        if self.job is not None:
            return
        job = self.job = Job(kind, needs)
        self._receive = receive
        self.spawn(partial(_run_worker, work, job))
        _JOBS.add(job)
        self.show_message(message)
        self.started.emit(job)
        self.changed.emit()

    def stop(self) -> None:
        """Ask the job to stop at its next checkpoint. What it has found so far still arrives."""
        if self.job is not None:
            self.job.cancel()

    def abandon(self) -> None:
        """Stop the job, and ignore its remaining reports."""
        if self.job is not None:
            self.job.abandoned = True
            self.job.cancel()
        self.show_message("")

    def forget(self, key: object) -> None:
        """Abandon the job that needs a deleted input, and clear the status line."""
        if self.job is None or key in self.job.needs:
            self.abandon()

    def toggle_pause(self) -> None:
        if self.job is not None:
            self.job.pause(not self.job.paused)
            self.changed.emit()

    def show_message(self, text: str) -> None:
        self._show(Status(text))

    def fail(self, error: BaseException) -> None:
        self._show(Status(explain(error), error=error))

    def deliver(self) -> None:
        """Pass on the reports that wait, and announce the job's end if it has come."""
        if (job := self.job) is None:
            return
        ended = job.finished.is_set()  # asked first, so that no report is left behind
        for value in job.take_reports():
            try:
                self._pass_on(job, value)
            except Exception as error:  # a job whose results cannot be shown is stopped
                job.error = error.__cause__ if isinstance(error, EmitLoopError) else error
                job.cancel()
        if ended and self.job is job:
            self.job = self._receive = None
            if job.error is not None and not job.abandoned:
                self.fail(job.error)
            elif not job.abandoned:
                self.show_message(job.final_message or ("Stopped." if job.cancelled else ""))
            self.ended.emit(job)
            self.changed.emit()

    def wait(self) -> None:
        """Deliver until no job is left. This stands in for a window's timer."""
        while self.job is not None:
            self.job.finished.wait(POLL_SECONDS)
            self.deliver()

    def _pass_on(self, job: Job, value: object) -> None:
        if job.abandoned:
            return
        if isinstance(value, Status):
            self._show(value)
        elif isinstance(value, _DrawBarrier) and value.waited:
            value.reached.set()
        elif isinstance(value, _DrawBarrier):  # the window draws between two deliveries
            job.report(value._replace(waited=True))
        elif self._receive is not None:
            self._receive(value)

    def _show(self, status: Status) -> None:
        if status != self.status:
            self.status = status
            self.status_changed.emit()


def _run_worker(work: JobFunction, job: Job) -> None:
    from cslsm._jit import announcing_compilation

    try:
        with announcing_compilation(lambda: job.report_latest(Status(_COMPILING))):
            job.final_message = work(job)
    except Cancelled:
        pass
    except BaseException as error:  # a user's denoiser may raise anything, even SystemExit
        job.error = error
    finally:
        job.finished.set()
