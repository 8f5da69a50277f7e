"""The tasks of a recording, the same in this process and on a worker."""

import functools
import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cslsm._errors import AcquisitionWarning, InputError
from cslsm._types import Checkpoint, Floats, no_checkpoint
from cslsm.acquisition.timing import Timeline
from cslsm.calibration.acquisition import Acquisition, measure
from cslsm.calibration.correction import Calibration
from cslsm.io.stacks import Stack, read_stack
from cslsm.io.store import Store
from cslsm.solver.settings import Settings
from cslsm.timelapse.coupling import SolvedVolume, coupled, flow_between


@dataclass(frozen=True)
class RecordingJob:
    """All that a worker needs to read, reconstruct and write any time point."""

    name: str
    """Unique to this run, so that a long-lived worker does not reuse a file that has changed."""
    source: str | None
    """The shots' file. Without one, each task brings its own shots."""
    output: Path
    record: dict[str, Any]
    """That of the store when the job began."""
    times: range
    timeline: Timeline
    calibration: Calibration
    settings: Settings
    checkpoint: Checkpoint = no_checkpoint
    """For work in this process."""


Submit = Callable[..., Any]
"""Runs `function(job, *arguments)`, now or on a cluster, and returns its value or its future."""


def tasks(
    job: RecordingJob,
    indices: Sequence[int],
    submit: Submit,
    raw_of: Callable[[int], Floats | None],
) -> Iterator[Any]:
    """Yield, as each is asked for, the task that stores one of the rising `indices`.

    With `temporal`, each volume and each step of the optical flow is found once, and is released
    when the last volume that needs it has been submitted.
    """
    solved: dict[int, Any] = {}
    steps: dict[int, Any] = {}
    for index in indices:
        time = job.times[index]
        if not job.settings.temporal:
            yield submit(_store_alone, index, raw_of(time))
            continue
        near = job.timeline.around(time, job.settings.temporal)
        solved = {n: solved[n] for n in near if n in solved}
        solved = {n: solved[n] if n in solved else submit(_solve, n, raw_of(n)) for n in near}
        steps = {
            n: steps[n] if n in steps else submit(_follow, solved[n], solved[n + 1])
            for n in near[:-1]
        }
        yield submit(_store_coupled, index, list(solved.values()), list(steps.values()))


def fingerprint(digests: Sequence[int]) -> int:
    """Return the mark of a volume, from the `digest` of the shots of each that it was made from."""
    return digests[0] if len(digests) == 1 else digest(list(digests))


def _solve(job: RecordingJob, time: int, raw: Floats | None) -> tuple[SolvedVolume, int]:
    if raw is None:
        raw = Acquisition(_open(job.source, job.name), job.timeline, job.calibration).raw(time)
    measurement = measure(raw, time, job.timeline, job.calibration)
    return SolvedVolume.alone(measurement, job.settings, job.checkpoint), digest(raw)


def _follow(
    job: RecordingJob, first: tuple[SolvedVolume, int], second: tuple[SolvedVolume, int]
) -> Floats:
    return flow_between(first[0], second[0])


def _store_alone(job: RecordingJob, index: int, raw: Floats | None) -> int:
    return _store_coupled(job, index, [_solve(job, job.times[index], raw)], [])


def _store_coupled(
    job: RecordingJob, index: int, near: list[tuple[SolvedVolume, int]], steps: list[Floats]
) -> int:
    (volumes, digests), time = zip(*near, strict=True), job.times[index]
    first = job.timeline.around(time, job.settings.temporal).start - time
    window, flows = dict(enumerate(volumes, first)), dict(enumerate(steps, first))
    volume = coupled(window, flows, job.settings.threads, job.checkpoint)
    store = Store(job.output, "r+")
    if store.record != job.record:  # on a shared cluster, a task outlives a command that is stopped
        raise InputError(f"{job.output} was replaced by another run while this one was at work.")
    store.write(index, volume, fingerprint(digests))
    return index


def digest(*parts: Any) -> int:
    """Return an odd 64-bit fingerprint of arrays and JSON values."""
    summary = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        summary.update(np.ascontiguousarray(part).data if is_array else json.dumps(part).encode())
    return int.from_bytes(summary.digest()[:8]) | 1


@functools.lru_cache(maxsize=1)
def _open(source: str, job_name: str) -> Stack:
    with warnings.catch_warnings(action="ignore", category=AcquisitionWarning):  # said already
        return read_stack(source)
