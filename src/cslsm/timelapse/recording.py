"""The store of a recording: creating or resuming it, and filling in what it lacks."""

import contextlib
import math
import uuid
import warnings
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cslsm._arrays import as_stack
from cslsm._errors import AcquisitionWarning
from cslsm._findings import Finding
from cslsm._resources import core_count, require_disk
from cslsm._types import Checkpoint, Progress, no_checkpoint
from cslsm.acquisition.slice_timing import WHEN_TO_CORRECT
from cslsm.calibration.acquisition import solved_box
from cslsm.denoisers.signature import signature_of
from cslsm.io import slice_times
from cslsm.io.atomic import check_apart, claiming, discard, put_in_place, replacing, writing
from cslsm.io.encoding import Dtype, Encoding, is_16_bit
from cslsm.io.provenance import record_of, recorded_findings
from cslsm.io.stacks import Stack, source_name
from cslsm.io.store import Store, crop_offset
from cslsm.solver.resolve import resolve_for
from cslsm.solver.settings import Settings
from cslsm.timelapse import resuming
from cslsm.timelapse.channels import Channel, shared_settings
from cslsm.timelapse.replacement import Replacement
from cslsm.timelapse.requirements import check_can_run, check_store_name, checked_times
from cslsm.timelapse.resuming import OtherJobError
from cslsm.timelapse.tasks import (
    RawOf,
    RecordingJob,
    Stored,
    Submit,
    digest,
    fingerprint,
    overlapped,
    reach_of,
    tasks,
)

_HEADROOM = 2  # of 16 bits, over the brightest pixel of the sampled shots
# Of a compressed store, as float32 and as uint16; see "Results as uint16" in docs/files.md.
_BYTES_PER_VOXEL = {False: 3.4, True: 1.1}
HOW_TO_RESUME = "Finished volumes are kept. Run the same again, without --overwrite, to resume."


def describe_clipping(count: int) -> str:
    """Say that some voxels did not fit in 16 bits."""
    return (
        f"{count:,} voxels lay beyond the range of uint16, and were clipped. If they matter, store "
        "the result as float32."
    )


class Recording:
    """An output store, new or resumed, and the volumes that it still lacks.

    No other run can write the store from now until `run` ends, or `close` is called.
    """

    output: Path
    """The store that is being filled. Until it is complete, it lies beside any that it replaces."""

    def __init__(
        self,
        channels: Sequence[Channel],
        times: range | None,
        output: Path,
        overwrite: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
        checkpoint: Checkpoint = no_checkpoint,
        dtype: Dtype = "float32",
        copies: int = 1,
        source: str | None = None,
    ) -> None:
        """`copies` counts the store and the files that will be made of it, for the disk's sake.

        `source` names the shots, if their file does not.
        """
        count = channels[0].acquisition.timeline.count
        # A store that keeps its own estimate of the period may have another count.
        self._chosen_times = None if checked_times(times, count) == range(count) else times
        check_store_name(output)
        self._target = output.expanduser().absolute()
        self._replacement = Replacement(self._target)
        for _, acquisition, masks, _ in channels:
            inputs = [getattr(data, "source", None) for data in (acquisition.shots, masks)]
            check_apart(output, *inputs)
            check_apart(self._replacement.store, *inputs)
        self._checkpoint = checkpoint
        self._workers = workers
        self._scheduler = scheduler
        self._dtype = dtype
        self._copies = copies
        self._source = source
        self._devices: set[str] = set()
        self._is_blank_replacement = False
        self.clipped = 0
        """The voxels that did not fit in 16 bits: once the store is complete, those of all runs."""
        with contextlib.ExitStack() as claim:
            claim.enter_context(claiming(self._target))
            self._open(channels, overwrite)
            self._release = weakref.finalize(self, claim.pop_all().close)

    def _open(self, channels: Sequence[Channel], overwrite: bool) -> None:
        """Resume the output or its replacement, or else make one of the two."""
        if self._replacement.is_permitted():
            with contextlib.suppress(OtherJobError):
                self._resume(channels, self._replacement.store)
                return
        if not self._target.exists():
            self._create(channels, self._target)
        elif overwrite:
            self._create(channels, self._replacement.store)
        else:
            self._resume(channels, self._target)

    def _create(self, channels: Sequence[Channel], store: Path) -> None:
        record = self._plan(channels, store)
        self._pending = set(np.ndindex(len(self.channels), self.length))
        self._require_disk()
        channel_axis = [len(self.named)] if self.named else []
        is_replacement = store != self._target
        with replacing(store, overwrite=is_replacement) as draft:
            Store.create(draft, (self.length, *channel_axis, *self._volume), self.settings, record)
            if is_replacement:
                self._replacement.permit(draft)
        self._is_blank_replacement = is_replacement

    def _resume(self, channels: Sequence[Channel], store: Path) -> None:
        record = self._plan([resuming.as_begun(channel, store) for channel in channels], store)
        resuming.check_same_job(store, record, self.settings)
        self._pending = self._unfinished()
        self._require_disk()

    def _plan(self, channels: Sequence[Channel], store: Path) -> dict[str, Any]:
        """Settle the job, check that it can run, and return the record of its `store`."""
        self.output = store
        self.channels = [_resolved(channel) for channel in channels]
        self.settings = shared_settings([channel.settings for channel in self.channels])
        self._digests: dict[tuple[int, int], int] = {}
        first = self.channels[0].acquisition
        self._timeline = first.timeline
        self.times = checked_times(self._chosen_times, first.timeline.count)
        self._pixels = first.calibration.usable.size
        self._volume = first.timeline.volume_shape(first.shots.shape)
        self._solved_plane = tuple(map(len, solved_box(first.timeline, first.shots.shape)))
        self._check_can_run()

        source = self._source or source_name(first.shots, part=not self.named)
        record = self._record(source, self._dtype)
        record["derived"] = resuming.derived_fields(channels[0].settings, self.channels[0].settings)
        self.notes: list[Finding] = []
        """What a user of this result should be told, beyond what calibration found."""
        if "average" not in record:
            record["slice_times"] = slice_times.of_recording(self._timeline)
            if self.settings.bidirectional and not self.settings.slice_timing:
                self.notes.append(WHEN_TO_CORRECT)
        record["findings"] += recorded_findings(self.notes)
        return record

    def _require_disk(self) -> None:
        voxels = self.total * math.prod(self._volume)
        exported = (self._copies - 1) * voxels * np.dtype(self._dtype).itemsize  # not compressed
        require_disk(self.output, self.expected_bytes + exported)

    @property
    def named(self) -> dict[str, Settings]:
        """The settings of each channel by its name, or nothing if the shots have no channels."""
        return {channel.name: channel.settings for channel in self.channels if channel.name}

    @property
    def length(self) -> int:
        """The size of the store's first axis."""
        return len(self.times)

    @property
    def total(self) -> int:
        """How many volumes the store will hold, in all channels."""
        return self.length * len(self.channels)

    @property
    def finished(self) -> int:
        """How many volumes the store holds so far."""
        return self.total - len(self._pending)

    def run(self) -> Iterator[int]:
        """Reconstruct what is lacking, and yield the index of each volume as it is stored."""
        with contextlib.closing(self):
            try:
                with writing(self._target):
                    yield from self._fill()
                    self._conclude()
            except (KeyboardInterrupt, OSError) as error:
                if not self._is_blank_replacement:
                    error.add_note(HOW_TO_RESUME)
                raise
            if self.output != self._target:
                put_in_place(self.output, self._target, overwrite=True)
                self.output = self._target

    def _fill(self) -> Iterator[int]:
        for channel in sorted({channel for channel, _ in self._pending}):
            for stored in self._run(channel):
                self._is_blank_replacement = False
                self._devices.update(filter(None, [stored.device]))
                self.clipped += stored.clipped
                for index in stored.indices:
                    self._pending.discard((channel, index))
                    yield index

    def complete(self, progress: Progress | None) -> Any:
        """Run to the end for a public function, and return the store's lazy array."""
        with contextlib.closing(self):
            for _ in self.run():
                if progress:
                    progress(self.finished, self.total)
        if self.clipped:
            warnings.warn(describe_clipping(self.clipped), AcquisitionWarning, stacklevel=3)
        return Store(self.output).view()

    @property
    def expected_bytes(self) -> float:
        """Roughly what the volumes that are lacking will take on the disk."""
        voxels = len(self._pending) * math.prod(self._volume)
        return voxels * _BYTES_PER_VOXEL[is_16_bit(self._dtype)]

    @property
    def expected_voxels(self) -> float:
        """Roughly how many voxels are still to be solved, with the overlaps of the blocks."""
        timeline = self._timeline
        blocks = {
            (channel, timeline.block(time, self._pixels))
            for channel, index in self._pending
            for time in self._sources(index)
        }
        late = math.ceil(timeline.rows.last_row_delay(timeline.ratio) / timeline.ratio)
        shots = sum(len(timeline.shots_of(block)) + late for _, block in blocks)
        return shots * timeline.ratio * math.prod(self._solved_plane)

    @property
    def device(self) -> str:
        """Where the volumes were solved so far, as in "cpu" or "cpu, cuda"."""
        return ", ".join(sorted(self._devices))

    def close(self) -> None:
        """Leave the store to other runs. A replacement in which nothing was done is deleted."""
        if self._is_blank_replacement:
            self._is_blank_replacement = False
            with contextlib.suppress(OSError):
                if not Store(self.output).finished().any():
                    discard(self.output)
        self._release()

    def _sources(self, index: int) -> Sequence[int]:
        """Return the time points whose shots go into a volume of the store."""
        return self._timeline.around(self.times[index], reach_of(self.settings))

    def _digest(self, channel: int, time: int) -> int:
        if (channel, time) not in self._digests:
            self._checkpoint()
            self._digests[channel, time] = digest(self.channels[channel].acquisition.raw(time))
        return self._digests[channel, time]

    def _record(self, source: str | None, dtype: Dtype) -> dict[str, Any]:
        settings = self.channels[0].settings
        masks = (as_stack(channel.masks, "masks") for channel in self.channels)
        sizes = [self._timeline.shots, self.times.start, self.times.stop]
        record = record_of(
            self.settings,
            self.named,
            first_time_point=self.times.start,
            inputs=f"{digest(*masks, getattr(settings.dark, 'image', None), sizes):016x}",
            source=source,
            findings=recorded_findings(f for channel in self.channels for f in channel.findings),
            signature=signature_of(settings.denoiser, self._volume[1:], settings.sigma),
        )
        if any(offset := crop_offset(self.settings)):
            record["offset"] = list(offset)
        if is_16_bit(dtype):
            peak = _HEADROOM * max(each.acquisition.calibration.peak for each in self.channels)
            scales = (channel.settings.scale for channel in self.channels)
            record["encoding"] = Encoding.covering(0, peak, *scales)._asdict()
        return record

    def _conclude(self) -> None:
        """Record the devices and the clipping of all runs on this store."""
        store = Store(self.output, "r+")
        self._devices.update(filter(None, str(store.record.get("device", "")).split(", ")))
        self.clipped = store.clipped()
        store.conclude(device=self.device)

    def _run(self, channel: int) -> Iterator[Stored]:
        _, data, _, settings = self.channels[channel]
        indices = sorted(index for number, index in self._pending if number == channel)
        # A cluster runs a task in each of its threads, so there a task takes only one.
        share = 1 if self._scheduler else max(1, core_count() // (self._workers or 1))
        job = RecordingJob(
            name=uuid.uuid4().hex,
            source=data.shots.source if isinstance(data.shots, Stack) else None,
            output=self.output,
            record=Store(self.output).record,
            times=self.times,
            timeline=data.timeline,
            calibration=data.calibration,
            settings=settings.replace(
                threads=settings.threads or share,
                weights=resuming.weights_file(settings) or settings.weights,
            ),
            channel=channel,
        )
        if not (self._workers or self._scheduler):
            yield from self._run_here(replace(job, checkpoint=self._checkpoint), indices, data.raw)
            return
        from cslsm.timelapse.cluster import run_on_cluster

        def raw_of(block: range) -> Any:
            return None if job.source else data.raw(block)

        def submitted(submit: Submit) -> Iterator[Any]:
            return self._tasks(job, indices, submit, raw_of)

        yield from run_on_cluster(job, submitted, self._workers, self._scheduler, self._checkpoint)

    def _run_here(self, job: RecordingJob, indices: list[int], raw_of: RawOf) -> Iterator[Stored]:
        if self.own_device != "cpu" and all(len(self._sources(n)) == 1 for n in indices):
            return overlapped(job, indices, raw_of)
        return self._tasks(job, indices, lambda work, *values: work(job, *values), raw_of)

    def _tasks(
        self, job: RecordingJob, indices: list[int], submit: Submit, raw_of: RawOf
    ) -> Iterator[Any]:
        return tasks(job, indices, submit, raw_of)

    def _check_can_run(self) -> None:
        """Refuse a job that cannot run, before anything is written."""
        shape = self.channels[0].acquisition.shots.shape
        self.own_device = check_can_run(
            self._timeline, shape, self.settings, self._workers, self._scheduler
        )

    def _unfinished(self) -> set[tuple[int, ...]]:
        """Return each (channel, index) that is lacking, if the others came from these shots."""
        store = Store(self.output)
        marks = store.marks().reshape(len(self.channels), -1)
        for channel, index in np.argwhere(marks).tolist():
            digests = [self._digest(channel, time) for time in self._sources(index)]
            if marks[channel, index] != store.mark_of(fingerprint(digests)):
                number = self.times.start + index
                cause = f"its time point {number} was made from other shots"
                raise resuming.refusal(self.output, cause)
        return set(map(tuple, np.argwhere(marks == 0).tolist()))


def _resolved(channel: Channel) -> Channel:
    conditions = channel.acquisition.calibration.conditions
    return channel._replace(settings=resolve_for(conditions, channel.settings))
