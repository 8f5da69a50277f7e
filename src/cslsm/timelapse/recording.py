"""Reconstructing a whole recording, resumably."""

import contextlib
import functools
import math
import uuid
import warnings
import weakref
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np

from cslsm._arrays import as_array, as_stack
from cslsm._errors import AcquisitionWarning, InputError
from cslsm._resources import core_count, require_disk
from cslsm._types import Checkpoint, Progress, StrPath, no_checkpoint
from cslsm.acquisition.timing import require_volumes
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.timing.reconcile import NO_TIMING
from cslsm.denoisers.function import DenoiseFunction
from cslsm.denoisers.registry import load_denoiser
from cslsm.denoisers.signature import is_same, signature_of
from cslsm.io.atomic import check_apart, claiming, replacing, writing
from cslsm.io.encoding import Dtype, Encoding, is_16_bit
from cslsm.io.provenance import migrated, read_record, record_of
from cslsm.io.stacks import Stack
from cslsm.io.store import Store
from cslsm.solver.api import calibrated
from cslsm.solver.resolve import resolve_for
from cslsm.solver.settings import UNSET, OtherOptions, Settings, Unset, merge, with_time_axis
from cslsm.timelapse.tasks import RecordingJob, Stored, digest, fingerprint, overlapped, tasks

_FREE_TO_CHANGE = {"threads", "device"}
_DEFAULTS = Settings().model_dump(mode="json", exclude_none=True)  # for fields that old stores lack
_HEADROOM = 2  # of 16 bits, over the brightest pixel of the sampled shots
# Of a compressed store, as float32 and as uint16; see "Results as uint16" in docs/files.md.
_BYTES_PER_VOXEL = {False: 3.4, True: 1.1}
_SAME_TIMING = 0.2  # slices
HOW_TO_RESUME = "Finished volumes are kept. Run the same again, without --overwrite, to resume."


class OtherJobError(InputError):
    """The store that exists is not from this job, so it cannot be resumed."""


def reconstruct_recording(
    shots: Any,
    masks: Any,
    output: StrPath,
    settings: Settings | None = None,
    *,
    denoiser: str | DenoiseFunction | Unset = UNSET,
    rho: float | Unset | None = UNSET,
    lam: float | Unset | None = UNSET,
    gamma: float | Unset | None = UNSET,
    max_iter: int | Unset | None = UNSET,
    binning: Literal[1, 2] | Unset = UNSET,
    auto: bool | Unset = UNSET,
    dark: Any = UNSET,
    align: bool | Unset = UNSET,
    times: range | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    dtype: Dtype = "float32",
    overwrite: bool = False,
    progress: Progress | None = None,
    **overrides: Unpack[OtherOptions],
) -> Any:
    """Reconstruct every volume of a recording into an OME-Zarr store, and return it lazily.

    A store that the same call left unfinished is resumed. One made from other data or settings is
    refused, unless `overwrite` is set. One that another run is writing is always refused.

    Parameters
    ----------
    masks, settings, denoiser, rho, lam, gamma, max_iter, binning, auto, dark, align, **overrides
        As in `reconstruct`.
    shots
        (T, N, Y, X), or one long stack with `auto`, a `period` or `shots_per_volume`. Pass the
        result of `read_stack`, and each worker reads its own shots.
    output
        A path that ends in ".ome.zarr".
    times
        The time points to reconstruct. By default, all.
    workers, scheduler
        Start this many processes, or join the Dask cluster at this address. With neither, the
        work is done in this process.
    dtype
        "uint16" takes a third of the space or less. The gain is recorded, the returned array and
        `read_stack` give the original units, and clipped voxels are reported.
    overwrite
        Replace a store that exists, instead of resuming it.
    progress
        Called with (finished, total) after each volume.

    Returns
    -------
    dask.array.Array
        (T, Z, Y, X), read from the store when it is indexed.

    Examples
    --------
    >>> import cslsm
    >>> masks = cslsm.random_masks(5, (32, 32))
    >>> movie = [cslsm.heart_phantom((10, 32, 32), phase=n / 8) for n in range(3)]
    >>> shots = cslsm.simulate(movie, masks)
    >>> cslsm.reconstruct_recording(shots, masks, "heart.ome.zarr", denoiser="tv").shape
    (3, 10, 32, 32)
    """
    settings = merge(
        settings,
        overrides,
        denoiser=denoiser,
        rho=rho,
        lam=lam,
        gamma=gamma,
        max_iter=max_iter,
        binning=binning,
        auto=auto,
        dark=dark,
        align=align,
    )
    acquisition, settings = calibrated(
        shots, masks, with_time_axis(settings, as_array(shots, "shots").shape)
    )
    if acquisition.timeline.count == 1 and settings.estimates("period") and not settings.period:
        raise InputError(f"No sweeps repeat in the shots. {NO_TIMING}")
    recording = Recording(
        acquisition,
        masks,
        settings,
        times,
        Path(output),
        overwrite,
        workers,
        scheduler,
        dtype=dtype,
    )
    with contextlib.closing(recording):
        for _ in recording.run():
            if progress:
                progress(recording.finished, len(recording.times))
    if recording.clipped:
        warnings.warn(describe_clipping(recording.clipped), AcquisitionWarning, stacklevel=2)
    return Store(recording.output).view()


def describe_clipping(count: int) -> str:
    """Say that some voxels did not fit in 16 bits."""
    return (
        f"{count:,} voxels lay beyond the range of uint16, and were clipped. If they matter, store "
        "the result as float32."
    )


class Recording:
    """An output store, new or resumed, and the time points that it still lacks.

    No other run can write the store from now until `run` ends, or `close` is called.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        masks: Any,
        settings: Settings,
        times: range | None,
        output: Path,
        overwrite: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
        checkpoint: Checkpoint = no_checkpoint,
        dtype: Dtype = "float32",
        copies: int = 1,
    ) -> None:
        """`copies` counts the store and the files that will be made of it, for the disk's sake."""
        count = acquisition.timeline.count
        self.times = range(count) if times is None else times
        if not self.times or self.times.step != 1 or self.times[0] < 0 or self.times[-1] >= count:
            raise InputError(
                f"The time points {self.times.start}:{self.times.stop} must be a range within "
                f"the recording's 0:{count}, in steps of 1."
            )
        if output.suffix.lower() != ".zarr":
            raise InputError(
                f"A recording is written as OME-Zarr, so {output} must end in .ome.zarr."
            )
        check_apart(output, *(getattr(data, "source", None) for data in (acquisition.shots, masks)))
        self.output = output.expanduser().absolute()
        if not overwrite and not settings.edition and _is_of_format_1(self.output):
            # It is finished as it was begun: with that release's weights, defaults and calibration.
            settings = settings.replace(
                **migrated(settings.model_dump(include={"denoiser", "weights"}), 1, self.output)
                | {"denoiser": settings.denoiser}
            )
            acquisition = Acquisition.of(acquisition.shots, masks, settings)
        if not overwrite and settings.auto:
            acquisition = _timed_as_stored(acquisition, self.output)
        self._acquisition, self._checkpoint = acquisition, checkpoint
        self._workers, self._scheduler = workers, scheduler
        self._devices, self.clipped = set[str](), 0
        self.settings = resolve_for(acquisition.calibration.conditions, settings)
        volume = acquisition.timeline.volume_shape(acquisition.shots.shape)
        self._check_can_run(volume)

        dark = getattr(settings.dark, "image", None)
        sizes = [acquisition.timeline.shots, self.times.start, self.times.stop]
        inputs = f"{digest(as_stack(masks, 'masks'), dark, sizes):016x}"
        record = record_of(self.settings, first_time_point=self.times.start, inputs=inputs)
        if signature := signature_of(settings.denoiser, volume[1:], self.settings.sigma):
            record["signature"] = signature
        if is_16_bit(dtype):
            peak = _HEADROOM * acquisition.calibration.peak
            record["encoding"] = Encoding.covering(0, peak, self.settings.scale)._asdict()
        self._volume_bytes = math.prod(volume) * _BYTES_PER_VOXEL[is_16_bit(dtype)]
        file_bytes = len(self.times) * math.prod(volume) * (2 if is_16_bit(dtype) else 4)
        exported = (copies - 1) * file_bytes  # at worst, not compressed
        with contextlib.ExitStack() as claim:
            claim.enter_context(claiming(self.output))
            if overwrite or not self.output.exists():
                require_disk(self.output, len(self.times) * self._volume_bytes + exported)
                with replacing(self.output, overwrite) as draft:
                    Store.create(draft, (len(self.times), *volume), self.settings, record)
            self._pending = self._check_store(record)
            require_disk(self.output, self.expected_bytes + exported)
            self._release = weakref.finalize(self, claim.pop_all().close)

    @property
    def finished(self) -> int:
        """How many time points are in the store."""
        return len(self.times) - len(self._pending)

    def run(self) -> Iterator[int]:
        """Reconstruct what is lacking, and yield the index of each volume as it is stored."""
        try:
            with writing(self.output):
                for indices, device, clipped in self._run() if self._pending else ():
                    self._devices.add(device)
                    self.clipped += clipped
                    for index in indices:
                        self._pending.discard(index)
                        yield index
                self._conclude()
        except (KeyboardInterrupt, OSError) as error:
            error.add_note(HOW_TO_RESUME)
            raise
        finally:
            self.close()

    @property
    def expected_bytes(self) -> float:
        """Roughly what the volumes that are lacking will take on the disk."""
        return len(self._pending) * self._volume_bytes

    @property
    def expected_voxels(self) -> float:
        """Roughly how many voxels are still to be solved, with the overlaps of the blocks."""
        timeline, pixels = self._acquisition.timeline, self._acquisition.calibration.usable.size
        blocks = {timeline.block(self.times[index], pixels) for index in self._pending}
        late = 1 if timeline.microscope.is_rolling else 0
        shots = sum(len(timeline.shots_of(block)) + late for block in blocks)
        return shots * timeline.ratio * pixels / self.settings.binning**2

    @property
    def device(self) -> str:
        """Where the volumes were solved so far, as in "cpu" or "cpu, cuda"."""
        return ", ".join(sorted(self._devices))

    def _conclude(self) -> None:
        """Record the devices and the clipping of all runs on this store."""
        store = Store(self.output, "r+")
        self._devices.update(filter(None, str(store.record.get("device", "")).split(", ")))
        self.clipped += store.record.get("clipped", 0)
        store.annotate(device=self.device, **{"clipped": self.clipped} if self.clipped else {})

    def close(self) -> None:
        """Leave the store to other runs."""
        self._release()

    def _run(self) -> Iterator[Stored]:
        data, indices = self._acquisition, sorted(self._pending)
        workers, scheduler = self._workers, self._scheduler
        # A cluster runs a task in each of its threads, so there a task takes only one.
        share = 1 if scheduler else max(1, core_count() // (workers or 1))
        job = RecordingJob(
            name=uuid.uuid4().hex,
            source=data.shots.source if isinstance(data.shots, Stack) else None,
            output=self.output,
            record=Store(self.output).record,
            times=self.times,
            timeline=data.timeline,
            calibration=data.calibration,
            settings=self.settings.replace(
                threads=self.settings.threads or share,
                weights=_weights_file(self.settings) or self.settings.weights,
            ),
        )
        if not (workers or scheduler):
            job = replace(job, checkpoint=self._checkpoint)
            if self.own_device != "cpu" and not self.settings.temporal:
                yield from overlapped(job, indices, data.raw)
            else:
                yield from tasks(job, indices, lambda work, *values: work(job, *values), data.raw)
            return
        from cslsm.timelapse.cluster import run_on_cluster

        def raw_of(block: range) -> Any:
            return None if job.source else data.raw(block)

        yield from run_on_cluster(job, indices, raw_of, workers, scheduler, self._checkpoint)

    def _check_can_run(self, volume: tuple[int, ...]) -> None:
        """Fail now, before an old store has been replaced."""
        workers, scheduler, settings = self._workers, self._scheduler, self.settings
        if (workers is not None and workers < 1) or (workers and scheduler):
            raise InputError("Give either a number of workers, at least 1, or a scheduler.")
        timeline = self._acquisition.timeline
        block = timeline.shots_of(timeline.block(0, self._acquisition.calibration.usable.size))
        stream = max(len(block) * timeline.ratio, volume[0]), *volume[1:]
        advice = "Use fewer workers." if workers else "Crop the frames, or bin them (--binning 2)."
        require_volumes(0 if scheduler else workers or 1, stream, advice)
        if settings.temporal:  # each worker holds a window of results beside its own work
            shares = (workers or 1) * (2 + settings.temporal // 4)
            require_volumes(shares, volume, "Use fewer workers, or a lower `temporal`.")
        # This process must not take a share of a card that its workers need.
        device = "cpu" if workers or scheduler else settings.device
        self.own_device = load_denoiser(settings.denoiser, settings.weights, device).device
        if scheduler:
            from cslsm.timelapse.cluster import check_scheduler

            check_scheduler(scheduler)

    def _check_store(self, record: dict[str, Any]) -> set[int]:
        """Return the unfinished indices, if the store is from this very job."""

        def refuse(cause: str) -> InputError:
            return OtherJobError(
                f"{self.output} already exists, and {cause}. Choose another output, or start "
                "again (--overwrite)."
            )

        found = read_record(self.output)
        if found is None or "inputs" not in found:
            raise refuse("is not a recording that can be resumed")
        old = migrated(found["settings"], found.get("format_version"), self.output)
        new = record["settings"]
        old = {key: value for key, value in _DEFAULTS.items() if key in new} | old
        if _is_of_format_1(self.output):  # it records none of these
            old |= {"temporal": 0} | {key: new.get(key) for key in ("checksum", "calibration")}
        changed = sorted(
            key
            for key in (old.keys() | new.keys()) - _FREE_TO_CHANGE
            if old.get(key) != new.get(key)
        )
        if ("encoding" in found) != ("encoding" in record):
            raise refuse("was made with another dtype")
        if found["inputs"] != record["inputs"] or changed == ["scale"]:
            raise refuse("was made from other inputs, time points or scale")
        if named := [key for key in changed if key != "checksum"]:
            raise refuse(f"was made with other settings ({', '.join(named)})")
        if not is_same(found.get("signature"), record.get("signature"), self.settings.denoiser):
            raise refuse("its denoiser cannot be shown to be this one, though they share a name")
        weights = _weights_file(self.settings)  # format 1 kept a digest in place of the checksum
        now = weights and f"{digest(np.fromfile(weights, np.uint8)):016x}"
        if changed or found.get("weights_file") not in (None, now):
            raise refuse(f"was made with other weights than {self.settings.weights} now holds")
        store, data = Store(self.output), self._acquisition
        marks, digest_of = store.marks(), functools.cache(lambda time: digest(data.raw(time)))
        for index in np.flatnonzero(marks):
            self._checkpoint()
            near = data.timeline.around(self.times[index], self.settings.temporal)
            if marks[index] != store.mark_of(fingerprint(list(map(digest_of, near)))):
                raise refuse(f"its time point {self.times[index]} was made from other shots")
        return set(np.flatnonzero(marks == 0).tolist())


def _timed_as_stored(acquisition: Acquisition, store: Path) -> Acquisition:
    """Estimates differ in their last digits between machines, and a store keeps to its own."""
    stored, timeline = (read_record(store) or {}).get("settings", {}), acquisition.timeline
    period, start = stored.get("period"), stored.get("skip_slices")
    if not (
        stored.get("auto") and isinstance(period, float | int) and isinstance(start, float | int)
    ):
        return acquisition
    drift = abs(period - timeline.period) * timeline.count
    if drift + abs(start - timeline.microscope.skip_slices) > _SAME_TIMING:
        return acquisition
    return acquisition.retimed(period=period, skip_slices=start)


def _is_of_format_1(store: Path) -> bool:
    return (read_record(store) or {}).get("format_version") == 1


def _weights_file(settings: Settings) -> Path | None:
    """Return a user's own weights by their absolute path, since workers run in other folders."""
    if settings.weights is None or settings.weights in ("bundled", "first", "published"):
        return None
    return Path(settings.weights).expanduser().absolute()
