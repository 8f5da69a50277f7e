"""The work on one time point, the same in this process and on a worker."""

import functools
import hashlib
import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cslsm._errors import AcquisitionWarning, InputError
from cslsm._types import Checkpoint, Floats, carry_on
from cslsm.acquisition.scan import Timeline
from cslsm.calibration.acquisition import Acquisition, measure
from cslsm.calibration.record import Calibration
from cslsm.io.stacks import Stack, read_stack
from cslsm.io.store import Store
from cslsm.solver.admm import ADMM
from cslsm.solver.settings import Settings


@dataclass(frozen=True)
class Job:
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


def run_time_point(
    job: Job, index: int, raw: Floats | None, checkpoint: Checkpoint = carry_on
) -> int:
    """Reconstruct `job.times[index]` into the store, and return `index`."""
    time = job.times[index]
    if raw is None:
        raw = Acquisition(_open(job.source, job.name), job.timeline, job.calibration).raw(time)
    measurement = measure(raw, time, job.timeline, job.calibration)
    volume = ADMM(measurement, job.settings, checkpoint=checkpoint).run().volume
    store = Store(job.output, "r+")
    if store.record != job.record:  # on a shared cluster, a task outlives a command that is stopped
        raise InputError(f"{job.output} was replaced by another run while this one was at work.")
    store.write(index, volume, digest(raw))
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
