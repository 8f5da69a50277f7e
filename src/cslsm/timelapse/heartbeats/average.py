"""One beat, averaged from all the regular beats of a recording.

The volumes are first solved alone, and kept in a folder within the output store. Each phase is then
made from the volumes of all beats that lie nearest to it, by `coupling.averaged`.
"""

import math
import operator
import shutil
import uuid
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np

from cslsm._errors import AcquisitionWarning, InputError, listed
from cslsm._resources import require_memory
from cslsm._types import Floats, Progress, StrPath, no_checkpoint
from cslsm.acquisition.slice_timing import INSTANT
from cslsm.calibration.acquisition import measure
from cslsm.io.encoding import Dtype
from cslsm.io.provenance import average_label, read_record
from cslsm.solver.settings import Options, Settings, merge
from cslsm.timelapse.channels import Channel, calibrated_recording
from cslsm.timelapse.coupling import SolvedVolume, averaged
from cslsm.timelapse.heartbeats.beats import Beats
from cslsm.timelapse.heartbeats.rhythm import beats_of
from cslsm.timelapse.recording import Recording
from cslsm.timelapse.requirements import check_store_name
from cslsm.timelapse.tasks import (
    RawOf,
    RecordingJob,
    Stored,
    Submit,
    digest,
    fingerprint,
    solve_block,
    write,
)

PHASES = 40
MOST_PHASES = 1000
_REACH = 1 / 80  # of a beat: a volume this near a phase is used, even if it is not the nearest
_SOLVED = "solved"  # the folder of single volumes, until the store is complete
_BYTES_PER_VOXEL = 5  # of a single volume there, with its shots and their residual


def average_beat(
    shots: Any,
    masks: Any,
    output: StrPath,
    settings: Settings | None = None,
    phases: int = PHASES,
    *,
    times: range | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    dtype: Dtype = "float32",
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Any:
    """Reconstruct one heartbeat from all the regular beats of a recording, into an OME-Zarr store.

    For each phase, the beats are registered to their mean position by optical flow, and one volume
    is fitted to the shots of them all. What differs from beat to beat is lost, so the result never
    replaces a recording. Each slice's own time is allowed for. Irregular beats are left out, and a
    warning names them.

    Parameters
    ----------
    shots, masks, output, times, workers, scheduler, dtype, overwrite, progress
        As in `reconstruct_recording`. An unfinished store is resumed.
    settings, **options
        As in `reconstruct_recording`. `temporal` and `slice_timing` are not used.
    phases
        The number of volumes in the beat. Volume k is at the phase k / `phases` of `find_beats`.

    Returns
    -------
    dask.array.Array
        (phases, Z, Y, X), or with channels (phases, C, Z, Y, X), read when it is indexed.

    Examples
    --------
    >>> import cslsm
    >>> masks = cslsm.random_masks(5, (32, 32))
    >>> movie = [cslsm.heart_phantom((10, 32, 32), phase=n / 12) for n in range(55)]
    >>> shots = cslsm.simulate(movie, masks)
    >>> cslsm.average_beat(shots, masks, "beat.ome.zarr", phases=6, denoiser="tv").shape
    (6, 10, 32, 32)
    """
    check_average(Path(output), phases)
    channels = calibrated_recording(shots, masks, merge(settings, options))
    beats = beats_of(channels, times, no_checkpoint, None)
    how: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "dtype": dtype}
    average = AveragedBeat(channels, beats, phases, Path(output), overwrite=overwrite, **how)
    if beats.irregular.any():
        warnings.warn(average.describe(), AcquisitionWarning, stacklevel=2)
    return average.complete(progress)


def check_average(output: Path, phases: int) -> None:
    """Refuse, before the beats are sought, what `AveragedBeat` would refuse."""
    if not isinstance(phases, int | np.integer) or not 1 <= phases <= MOST_PHASES:
        raise InputError(f"phases must be a whole number from 1 to {MOST_PHASES}, not {phases!r}.")
    check_store_name(output)
    if (record := read_record(output.expanduser())) and not average_label(record):
        raise InputError(
            f"{output} holds a recording, which an averaged beat never replaces. Choose another "
            "name."
        )


class AveragedBeat(Recording):
    """An output store whose first axis is the phase of the beat."""

    def __init__(
        self, channels: Sequence[Channel], beats: Beats, phases: int, output: Path, **options: Any
    ) -> None:
        """The `options` are those of `Recording`."""
        check_average(output, phases)
        self._beats = beats
        self._regular = beats.numbers[~beats.irregular]
        if len(self._regular) < 2:
            raise InputError(f"Too few beats are regular to be averaged. {beats.summary()}")
        reach = min(_REACH, 0.5 / phases)
        self._members = [self._nearest(k / phases, reach) for k in range(operator.index(phases))]
        as_taken = {"temporal": 0, "slice_timing": False}  # the average allows for the times itself
        alone = [each._replace(settings=each.settings.replace(**as_taken)) for each in channels]
        super().__init__(alone, beats.times, output, **options)

    def describe(self) -> str:
        """Say which beats are averaged."""
        text = f"The result is an average of {len(self._regular)} beats."
        if left_out := self._beats.irregular_numbers:
            text += f" Left out as irregular: {listed('beat', left_out)}."
        return text

    @property
    def length(self) -> int:
        return len(self._members)

    @property
    def expected_bytes(self) -> float:
        needed = {time for _, index in self._pending for time in self._sources(index)}
        kept = sum(file.stat().st_size for file in (self.output / _SOLVED).glob("*.npz"))
        solved = len(needed) * math.prod(self._volume) * _BYTES_PER_VOXEL
        return super().expected_bytes + max(solved - kept, 0)

    def _nearest(self, phase: float, reach: float) -> dict[int, float]:
        """Return the time points that show a phase, each with how far it is past that."""
        members = {}
        is_left_out = np.isin(self._beats.times, self._beats.left_out)
        for beat in self._regular:
            offsets = np.where(is_left_out, np.inf, self._beats.phase - (beat + phase))
            for n in np.flatnonzero(np.abs(offsets) <= max(reach, np.abs(offsets).min())):
                members[self._beats.times[n]] = float(offsets[n])
        return members

    def _slice_phases(self, job: RecordingJob, time: int) -> np.ndarray:
        """Return by how much the phase of each slice of a volume is past that of the volume."""
        phase = self._beats.phase
        index = time - self._beats.times.start
        pace = np.diff(phase[max(index - 1, 0) : index + 2]).mean()
        return np.asarray(pace * (job.timeline.slice_times(time) - INSTANT))

    def _sources(self, index: int) -> Sequence[int]:
        return list(self._members[index])

    def _check_can_run(self) -> None:
        super()._check_can_run()
        volume = self._volume
        count = max(map(len, self._members))
        size = (self._workers or 1) * (2 * count + 12) * 4 * math.prod(volume)
        advice = "Use fewer time points (--times) or workers, or bin the frames (--binning 2)."
        require_memory(0 if self._scheduler else size, f"Averaging {count} volumes", advice)

    def _record(self, source: str | None, dtype: Dtype) -> dict[str, Any]:
        record = super()._record(source, dtype)
        beats = self._beats
        average = {
            "beats": len(self._regular),
            "left_out": beats.irregular_numbers,
            "time_points": [beats.times.start, beats.times.stop],
            "volumes_per_phase": beats.usual_period / self.length,
        }
        inputs = digest(record["inputs"], list(map(list, self._members)))
        return record | {"average": average, "first_time_point": 0, "inputs": f"{inputs:016x}"}

    def _run(self, channel: int) -> Iterator[Stored]:
        (self.output / _SOLVED).mkdir(exist_ok=True)
        yield from super()._run(channel)
        shutil.rmtree(self.output / _SOLVED)

    def _tasks(
        self, job: RecordingJob, indices: list[int], submit: Submit, raw_of: RawOf
    ) -> Iterator[Any]:
        needed = sorted({time for index in indices for time in self._sources(index)})
        digests = {time: self._digest(job.channel, time) for time in needed}
        lacking = [time for time in needed if not _file(job, time, digests[time]).exists()]
        solved = {}
        for block in dict.fromkeys(map(job.block, lacking)):
            wanted = [time for time in lacking if time in block]
            solved[block] = submit(_keep_block, block, wanted, raw_of(block))
            yield solved[block]
        for index in indices:
            members = [
                _Member(time, digests[time], offset + self._slice_phases(job, time))
                for time, offset in self._members[index].items()
            ]
            after = [solved.get(job.block(time)) for time in self._members[index]]
            yield submit(_store_phase, index, members, after)


class _Member(NamedTuple):
    """A volume that goes into one phase of the average."""

    time: int
    shots_digest: int
    offsets: np.ndarray
    """For each slice, how far it is past that phase, in beats."""


def _file(job: RecordingJob, time: int, shots: int) -> Path:
    """Return the file of a single volume. It is named by the digest of its `shots` too."""
    return job.output / _SOLVED / f"{job.channel}-{time}-{shots:016x}.npz"


def _keep_block(job: RecordingJob, block: range, times: list[int], raw: Floats | None) -> Stored:
    """Solve a block, and keep its volumes at some `times` as files."""
    cuts = solve_block(job, block, times, raw)
    job.check_store()
    for time, cut in zip(times, cuts, strict=True):
        solved = SolvedVolume.of(cut.measurement, cut.slices)
        file = _file(job, time, digest(cut.raw))
        draft = file.with_name(f"{uuid.uuid4().hex}.part")
        with draft.open("wb") as stream:
            np.savez(stream, raw=cut.raw, volume=solved.volume, residual=solved.residual)
        draft.replace(file)
    return Stored([], cuts[0].device, 0)


def _store_phase(job: RecordingJob, index: int, members: list[_Member], after: list[Any]) -> Stored:
    """Average and store the `members` of one phase. `after` makes a cluster wait for the blocks."""
    times, digests, offsets = zip(*members, strict=True)
    volumes = []
    for time, shots in zip(times, digests, strict=True):
        with np.load(_file(job, time, shots), allow_pickle=False) as kept:
            measurement = measure(kept["raw"], time, job.timeline, job.calibration)
            volumes.append(SolvedVolume(measurement, kept["volume"], kept["residual"]))
    volume = averaged(volumes, np.array(offsets), job.settings.threads, job.checkpoint)
    return Stored([index], "", write(job, index, volume, fingerprint(digests)))
