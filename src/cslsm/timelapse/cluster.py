"""Running time points on dask.distributed."""

import asyncio
import contextlib
import itertools
import logging
import math
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

import dask
from distributed import Client, Future, KilledWorker, LocalCluster, Worker, WorkerPlugin, wait
from distributed.comm.core import CommClosedError

from cslsm._errors import InputError
from cslsm._resources import GPU_WORKERS, keep_freed_memory
from cslsm._types import Checkpoint, no_checkpoint
from cslsm.timelapse.tasks import RecordingJob, Stored, Submit

_PATIENCE = 15  # seconds for a scheduler to answer
_QUIET_WAIT = 3  # seconds without any worker before that is said
_CONFIG = {
    # A job holds the masks, which exceed Dask's idea of a large task. It is sent only once.
    "distributed.admin.large-graph-warning-threshold": "1GB",
    # With Dask's 64 kB, glibc hands every layer's memory back, and faults it in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # These two wake every process 150 times a second, for a dashboard that we do not serve.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


def run_on_cluster(
    job: RecordingJob,
    tasks: Callable[[Submit], Iterator[Any]],
    workers: int | None,
    scheduler: str | None,
    checkpoint: Checkpoint,
) -> Iterator[Stored]:
    """Yield what each task has stored. Only a few tasks for each worker are submitted at a time."""
    with (
        _interrupts_held() as interrupt,
        _connect(workers, scheduler) as client,
        _failures_explained(client, scheduler),
    ):
        if workers and job.settings.device != "cpu":
            client.register_plugin(_OwnCard(_cards(), workers))
        # As a task, unlike scattered data, the job can be made again if its worker dies.
        shared = client.submit(_identity, job, key=f"job-{job.name}")
        numbers = itertools.count()

        def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
            number = next(numbers)
            key = f"{function.__name__.strip('_')}-{job.name}-{number}"
            return client.submit(
                _on_worker, function, shared, *arguments, key=key, priority=-number
            )

        waiting = tasks(submit)
        running: set[Future[Stored]] = set()
        idle_since = time.monotonic()
        try:
            while True:
                threads = sum(client.nthreads().values())
                if threads:
                    idle_since = time.monotonic()
                elif time.monotonic() - idle_since > _QUIET_WAIT:
                    warnings.warn(_no_workers(scheduler), RuntimeWarning, stacklevel=1)
                    idle_since = math.inf  # once for each wait
                room = 2 * max(1, threads) - len(running)
                running.update(itertools.islice(waiting, max(room, 0)))
                if not running:
                    return
                interrupt()
                checkpoint()
                with contextlib.suppress(TimeoutError), client.as_current():
                    wait(running, timeout=0.5, return_when="FIRST_COMPLETED")
                for future in [future for future in running if future.done()]:
                    running.remove(future)
                    yield future.result()
        finally:
            if client.status == "running":
                client.cancel(list(running))


def _on_worker(function: Callable[..., Any], *arguments: Any) -> Any:
    keep_freed_memory()
    return function(*arguments)


def _no_workers(scheduler: str | None) -> str:
    where = f"The Dask scheduler at {scheduler}" if scheduler else "The local cluster"
    return (
        f"{where} has no workers, so the run is waiting for some to join. On a batch system, check "
        "that their jobs have left the queue. Finished volumes are kept."
    )


def check_scheduler(address: str) -> None:
    """Refuse an address at which no scheduler answers."""
    with _interrupts_held(), _connect(None, address):
        pass


@dataclass
class _OwnCard(WorkerPlugin):
    """Deals the GPUs out to local workers, which are named 0, 1, 2… and keep that on a restart."""

    cards: list[str]
    workers: int

    def setup(self, worker: Worker) -> None:
        os.environ[GPU_WORKERS] = str(math.ceil(self.workers / max(len(self.cards), 1)))
        if len(self.cards) > 1:
            card = self.cards[int(str(worker.name)) % len(self.cards)]
            os.environ["CUDA_VISIBLE_DEVICES"] = card


def _cards() -> list[str]:
    """Return the GPUs that this process may use, as CUDA_VISIBLE_DEVICES names them."""
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [card.strip() for card in visible.split(",") if card.strip()]
    torch = sys.modules.get("torch")  # the denoiser has been loaded, and torch if it needs it
    return list(map(str, range(torch.cuda.device_count()))) if torch else []


@contextlib.contextmanager
def _failures_explained(client: Client, scheduler: str | None) -> Iterator[None]:
    """Say what became of the cluster. Dask reports a lost scheduler in many ways."""
    try:
        yield
    except KilledWorker:
        raise InputError(
            "Workers keep dying on the same volume, most likely for want of memory. Use fewer "
            "workers; the same command then resumes."
        ) from None
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise ConnectionError(
            f"The connection to the Dask scheduler{f' at {scheduler}' if scheduler else ''} was "
            "lost: it was stopped or restarted, or the network failed. Start it again."
        ) from error


@contextlib.contextmanager
def _connect(workers: int | None, scheduler: str | None) -> Iterator[Client]:
    """Start `workers` processes on loopback, or join the cluster at `scheduler`."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(_CONFIG))
        logger = logging.getLogger("distributed.client")
        logger.addFilter(_is_news)
        stack.callback(logger.removeFilter, _is_news)
        address = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=0,  # the need was checked beforehand, and nothing here can spill
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = Client(address, set_as_default=False, timeout=_PATIENCE)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
        stack.enter_context(client)
        if not scheduler:  # Ctrl-C reaches every process of a terminal; this one closes the others
            client.run(_ignore_interrupts)
        yield client


@contextlib.contextmanager
def _interrupts_held() -> Iterator[Checkpoint]:
    """Hold a first Ctrl-C back until the yielded checkpoint, or the end. A second acts at once.

    Raised inside Dask, it leaves objects half made, which then fail loudly as they are collected.
    """
    usual = signal.default_int_handler
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not usual:
        yield no_checkpoint
        return
    pressed = threading.Event()

    def hold(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, usual)

    def interrupt() -> None:
        if pressed.is_set():
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, hold)
    try:
        yield interrupt
    finally:
        signal.signal(signal.SIGINT, usual)
        interrupt()


def _is_news(record: logging.LogRecord) -> bool:
    """A client that is closed while it seeks a lost scheduler logs a traceback about that."""
    return not (record.exc_info and record.exc_info[0] is asyncio.CancelledError)


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _identity(job: RecordingJob) -> RecordingJob:
    return job
