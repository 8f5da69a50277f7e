"""The tasks of a recording, the same in this process and on a worker."""

import functools
import hashlib
import itertools
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cslsm._errors import AcquisitionWarning, InputError
from cslsm._resources import map_in_order
from cslsm._types import Checkpoint, Floats, no_checkpoint
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.slice_timing import at_one_instant
from cslsm.acquisition.timing import Timeline
from cslsm.calibration.acquisition import Acquisition, measure
from cslsm.calibration.correction import Calibration
from cslsm.io.stacks import Stack, read_stack
from cslsm.io.store import Store
from cslsm.solver.iterative import solve_slices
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
    """The store's record when the job began."""
    times: range
    timeline: Timeline
    calibration: Calibration
    settings: Settings
    channel: int
    checkpoint: Checkpoint = no_checkpoint
    """Lets a job be cancelled. Only one that runs in this process has it."""

    def block(self, time: int) -> range:
        """Return the volumes that are solved together with `time`."""
        return self.timeline.block(time, self.calibration.usable.size)

    def check_store(self) -> Store:
        """Return the store. On a shared cluster, a task outlives a command that is stopped."""
        store = Store(self.output, "r+")
        if store.record != self.record:
            raise InputError(f"{self.output} was replaced by another run in the meantime.")
        return store


class Stored(NamedTuple):
    """What a task has written."""

    indices: list[int]
    device: str
    clipped: int
    """Voxels that did not fit in 16 bits."""


class Cut(NamedTuple):
    """The part of a solved block that holds one volume."""

    measurement: Measurement
    slices: Floats
    raw: Floats
    device: str


class _Solved(NamedTuple):
    """A volume before coupling."""

    volume: SolvedVolume
    shots_digest: int
    device: str


class _Coupled(NamedTuple):
    """A volume after any coupling, and before slice timing correction."""

    volume: Floats
    digests: dict[int, int]
    """The digest of the shots of each time point that it was made from."""
    device: str


RawOf = Callable[[range], Any]
"""Returns the shots of some volumes, or None if the worker is to read them."""
Submit = Callable[..., Any]
"""Runs `function(job, *arguments)`, now or on a cluster, and returns its value or its future."""


def tasks(
    job: RecordingJob,
    indices: Sequence[int],
    submit: Submit,
    raw_of: RawOf,
) -> Iterator[Any]:
    """Yield, as each is asked for, a task that stores some of the rising `indices`.

    Each block of the stream is solved once, and its volumes are cut out of it.
    """
    if reach_of(job.settings):
        yield from _tasks_with_neighbours(job, indices, submit, raw_of)
        return
    for block, some in _by_block(job, indices):
        yield submit(_store_block, block, some, raw_of(block))


def reach_of(settings: Settings) -> int:
    """Return how many time points on each side of a volume go into it."""
    return settings.temporal + settings.slice_timing


def _tasks_with_neighbours(
    job: RecordingJob, indices: Sequence[int], submit: Submit, raw_of: RawOf
) -> Iterator[Any]:
    """Yield the `tasks` of a job with coupling, slice timing correction, or both in that order.

    Each solved volume, step of the optical flow and coupled volume is found once, and is released
    when the last task that needs it has been submitted.
    """
    around = job.timeline.around
    reach = reach_of(job.settings)
    needed = {time for index in indices for time in around(job.times[index], reach)}
    solved: dict[int, Any] = {}
    steps: dict[int, Any] = {}
    coupled_volumes: dict[int, Any] = {}

    def submit_block(block: range) -> None:
        wanted = [time for time in block if time in needed]
        volumes = submit(_solve_volumes, block, wanted, raw_of(block))
        solved.update({time: submit(_pick, volumes, time) for time in wanted})

    def submit_coupling(time: int) -> Any:
        near = around(time, job.settings.temporal)
        for other in near:
            if other not in solved:
                submit_block(job.block(other))
        for other in near[:-1]:
            if other not in steps:
                steps[other] = submit(_follow, solved[other], solved[other + 1])
        return submit(_couple, time, [solved[n] for n in near], [steps[n] for n in near[:-1]])

    for index in indices:
        earliest = job.times[index] - reach
        for held in (solved, steps, coupled_volumes):
            for time in [time for time in held if time < earliest]:
                del held[time]
        near = around(job.times[index], int(job.settings.slice_timing))
        for time in near:
            if time not in coupled_volumes:
                coupled_volumes[time] = submit_coupling(time)
        yield submit(_store_volume, index, [coupled_volumes[time] for time in near])


def overlapped(job: RecordingJob, indices: Sequence[int], raw_of: RawOf) -> Iterator[Stored]:
    """Do the `tasks` here, reading the next block and writing the last while a GPU solves one."""
    blocks = _by_block(job, indices)
    writing: list[Future[Stored]] = []
    with ThreadPoolExecutor(2) as files:
        reading = files.submit(raw_of, blocks[0][0])
        for number, (block, some) in enumerate(blocks, 1):
            raw = reading.result()
            if number < len(blocks):
                reading = files.submit(raw_of, blocks[number][0])
            cuts = solve_block(job, block, [job.times[index] for index in some], raw)
            yield from (future.result() for future in writing)
            writing = [files.submit(_store_cuts, job, some, cuts)]
        yield writing[0].result()


def _by_block(job: RecordingJob, indices: Sequence[int]) -> list[tuple[range, list[int]]]:
    groups = itertools.groupby(indices, lambda index: job.block(job.times[index]))
    return [(block, list(some)) for block, some in groups]


def fingerprint(digests: Sequence[int]) -> int:
    """Return the mark of a volume, from the `digest` of the shots of each that it was made from."""
    return digests[0] if len(digests) == 1 else digest(list(digests))


def solve_block(
    job: RecordingJob, block: range, times: Sequence[int], raw: Floats | None
) -> list[Cut]:
    """Solve a block of a job, whose shots are read here unless they are given."""
    if raw is None:
        raw = Acquisition(_open(job.source, job.name), job.timeline, job.calibration).raw(block)
    return solve_stream(
        raw, block, times, job.timeline, job.calibration, job.settings, job.checkpoint
    )


def solve_stream(
    raw: Floats,
    block: range,
    times: Sequence[int],
    timeline: Timeline,
    calibration: Calibration,
    settings: Settings,
    checkpoint: Checkpoint,
) -> list[Cut]:
    """Solve the `raw` shots of a block, and cut out the slices of each of its `times`."""
    stream = measure(raw, block.start, timeline, calibration)
    slices, device = solve_slices(stream, settings, checkpoint)
    first = timeline.shots_of(block).start
    cuts = []
    for time in times:
        window = timeline.window(time)[0]
        own = raw[window.start - first : window.stop - first]
        measurement = measure(own, time, timeline, calibration)
        first_slice = (window.start - first) * timeline.ratio
        part = slices[first_slice : first_slice + measurement.model.shape[0]]
        cuts.append(Cut(measurement, part, own, device))
    return cuts


def _store_block(job: RecordingJob, block: range, indices: list[int], raw: Floats | None) -> Stored:
    cuts = solve_block(job, block, [job.times[index] for index in indices], raw)
    return _store_cuts(job, indices, cuts)


def _store_cuts(job: RecordingJob, indices: list[int], cuts: list[Cut]) -> Stored:
    def store(number: int) -> int:
        measurement, slices, raw, _ = cuts[number]
        return write(job, indices[number], measurement.arrange(slices), digest(raw))

    clipped = sum(map_in_order(store, range(len(cuts)), job.settings.threads or 1))
    return Stored(indices, cuts[0].device, clipped)


def _solve_volumes(
    job: RecordingJob, block: range, times: list[int], raw: Floats | None
) -> dict[int, _Solved]:
    solved = {}
    for time, cut in zip(times, solve_block(job, block, times, raw), strict=True):
        volume = SolvedVolume.of(cut.measurement, cut.slices)
        solved[time] = _Solved(volume, digest(cut.raw), cut.device)
    return solved


def _pick(job: RecordingJob, volumes: dict[int, Any], time: int) -> Any:
    return volumes[time]


def _follow(job: RecordingJob, first: _Solved, second: _Solved) -> Floats:
    return flow_between(first.volume, second.volume)


def _couple(job: RecordingJob, time: int, near: list[_Solved], steps: list[Floats]) -> _Coupled:
    times = job.timeline.around(time, job.settings.temporal)
    window = {other - time: each.volume for other, each in zip(times, near, strict=True)}
    flows = dict(enumerate(steps, times.start - time))
    volume = coupled(window, flows, job.settings.threads, job.checkpoint)
    digests = {other: each.shots_digest for other, each in zip(times, near, strict=True)}
    return _Coupled(volume, digests, near[0].device)


def _store_volume(job: RecordingJob, index: int, near: list[_Coupled]) -> Stored:
    """Store a volume. With slice timing correction, `near` has its neighbours too."""
    time = job.times[index]
    if job.settings.slice_timing:
        times = job.timeline.around(time, 1)
        volumes = {other: each.volume for other, each in zip(times, near, strict=True)}
        volume = at_one_instant(volumes, job.timeline, time)
    else:
        volume = near[0].volume
    digests = {other: value for each in near for other, value in each.digests.items()}
    mark = fingerprint([digests[other] for other in sorted(digests)])
    return Stored([index], near[0].device, write(job, index, volume, mark))


def write(job: RecordingJob, index: int, volume: Floats, mark: int) -> int:
    """Store a volume with its `fingerprint`, and return how many voxels were clipped."""
    return job.check_store().write(index, volume, mark, job.channel)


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
