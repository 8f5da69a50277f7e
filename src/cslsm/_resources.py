"""The machine's memory and cores."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import psutil

from cslsm._errors import InputError

Item = TypeVar("Item")


def require_memory(size: float, what: str, advice: str = "Crop it, or use fewer shots.") -> None:
    """Refuse work that needs `size` bytes when fewer are free."""
    free = psutil.virtual_memory().available
    if size > free:
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is free. "
            + advice
        )


def core_count() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def shares(numbers: range, count: int) -> list[range]:
    """Split `numbers` into `count` runs of nearly equal length, or into single ones."""
    count = min(count, len(numbers))
    return [
        numbers[len(numbers) * n // count : len(numbers) * (n + 1) // count] for n in range(count)
    ]


def for_each(work: Callable[[Item], object], items: Sequence[Item], threads: int) -> None:
    """Call `work` on every item, on up to `threads` threads of which the caller's is one.

    The kernels are serial and release the GIL, because numba's own `parallel=True` aborts the
    process when two threads enter it at once (numba#8563).
    """
    queue = iter(items)

    def drain() -> None:
        try:
            for item in queue:
                work(item)
        finally:
            list(queue)  # after a failure, leave nothing for the other threads

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(min(threads, len(items)) - 1)]
    try:
        drain()
    finally:
        wait(helpers)
    for helper in helpers:
        helper.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads are made as needed and kept. A forked child inherits none, so it gets a new pool."""
    return ThreadPoolExecutor(1024, thread_name_prefix="cslsm")
