"""The machine's memory and cores."""

import contextlib
import ctypes
import functools
import itertools
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import TypeVar

import psutil

from cslsm._errors import InputError

GPU_WORKERS = "CSLSM_GPU_WORKERS"
"""The environment variable that tells a worker how many share its GPU's memory."""
Item = TypeVar("Item")
Value = TypeVar("Value")

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_M_TRIM_THRESHOLD = -1  # from glibc's malloc.h
_M_MMAP_THRESHOLD = -3  # from glibc's malloc.h
_NO_LIMIT = 2**62  # cgroup v1 writes "no limit" as a number just under 2**63


def require_memory(size: float, what: str, advice: str = "Crop it, or use fewer shots.") -> None:
    """Refuse work that needs `size` bytes when fewer are free."""
    machine = psutil.virtual_memory().available, ""
    free, limit = min([machine, *_left_by_ulimit(), *_left_by_cgroups()])
    if size > free:
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and {max(free, 0) / 1e9:.1f} GB "
            f"is free{limit}. {advice}"
        )


def require_disk(path: Path, size: float) -> None:
    """Refuse to write about `size` bytes at `path` when its disk has fewer free."""
    folder = next(folder for folder in path.absolute().parents if folder.exists())
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{path} needs about {size / 1e9:,.1f} GB, and its disk has {free / 1e9:,.1f} GB free. "
            "Choose another disk or fewer time points, or write less (--dtype uint16, --binning 2)."
        )


def _left_by_ulimit() -> Iterator[tuple[int, str]]:
    """Yield the bytes that each of the process's own limits leaves it."""
    if not psutil.LINUX:  # other systems have no such limits, or do not enforce them
        return
    process = psutil.Process()
    for kind, use, flag in ((psutil.RLIMIT_AS, "vms", "-v"), (psutil.RLIMIT_DATA, "data", "-d")):
        limit = process.rlimit(kind)[0]
        if limit != psutil.RLIM_INFINITY:
            used = getattr(process.memory_info(), use)
            yield limit - used, f" under this process's limit (ulimit {flag})"


def _left_by_cgroups() -> Iterator[tuple[int, str]]:
    """Yield the bytes that each control group leaves, as SLURM and containers set them."""
    for folder, limit_file, use_file, prefix in _memory_cgroups(_OWN_CGROUPS, _CGROUPS):
        with contextlib.suppress(OSError, ValueError):  # cgroup v2 writes "no limit" as "max"
            if (limit := int((folder / limit_file).read_text())) < _NO_LIMIT:
                used = int((folder / use_file).read_text()) - _file_cache(folder, prefix)
                yield limit - used, " under the limit of this job or container (cgroup)"


def _file_cache(folder: Path, prefix: str) -> int:
    """Return the bytes of cached files, which count as used but are given up on demand."""
    try:
        counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
    except OSError:
        return 0
    return sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))


@functools.cache
def _memory_cgroups(membership: Path, root: Path) -> list[tuple[Path, str, str, str]]:
    """Return this process's groups and all above them, with how each names its figures."""
    groups = []
    with contextlib.suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:
                top = root
                names = "memory.max", "memory.current", ""
            elif "memory" in controllers.split(","):
                top = root / "memory"
                names = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
            else:
                continue
            own = Path(group.lstrip("/"))
            groups += [(top / folder, *names) for folder in (own, *own.parents)]
    return [group for group in groups if (group[0] / group[1]).is_file()]


def return_freed_memory() -> None:
    """Hand back the holes in the heap, which glibc would keep. Other allocators do so unasked."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@functools.cache
def keep_freed_memory() -> None:
    """Undo the MALLOC_TRIM_THRESHOLD_ that Dask gives its workers, in a process that has started.

    With it, glibc hands every layer's memory back and faults it in again, which doubles the time of
    the default denoiser. The values are those at which glibc's own adjustment ends.
    """
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and (option := getattr(library, "mallopt", None)):
        option(_M_MMAP_THRESHOLD, 32 * 2**20)
        option(_M_TRIM_THRESHOLD, 64 * 2**20)


def core_count() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def shares(numbers: range, count: int) -> list[range]:
    """Split `numbers` into `count` runs of nearly equal length, or into single ones."""
    count = min(count, len(numbers))
    edges = [len(numbers) * n // count for n in range(1, count + 1)]
    return [numbers[first:end] for first, end in itertools.pairwise([0, *edges])]


def map_in_order(
    work: Callable[[Item], Value], items: Sequence[Item], threads: int
) -> Iterator[Value]:
    """Yield the `work` of each item in order, with no more than `threads` of them done ahead."""
    done: dict[int, Value] = {}
    for first in range(0, len(items), threads):
        batch = range(len(items))[first : first + threads]
        for_each(lambda n: done.setdefault(n, work(items[n])), batch, threads)
        yield from map(done.pop, batch)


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

    pool = _pool(os.getpid())
    helpers = [pool.submit(drain) for _ in range(min(threads, len(items)) - 1)]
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
