"""Reconstructing a whole recording, resumably."""

import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cslsm._arrays import as_stack
from cslsm._errors import InputError
from cslsm._resources import core_count
from cslsm._types import Checkpoint, Progress, StrPath, carry_on
from cslsm.acquisition.layout import require_volumes
from cslsm.acquisition.measurement import Acquisition
from cslsm.denoisers.registry import get_denoiser
from cslsm.io.atomic import check_apart, replacing
from cslsm.io.provenance import check_version, read_record, record_of
from cslsm.io.stacks import Stack
from cslsm.io.store import Store
from cslsm.solver.settings import Settings, merge
from cslsm.timelapse.job import Job, digest, run_time_point

_FREE_TO_CHANGE = {"threads", "device"}


def reconstruct_recording(
    shots: Any,
    masks: Any,
    output: StrPath,
    settings: Settings | None = None,
    *,
    times: range | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **overrides: Any,
) -> Any:
    """Reconstruct every volume of a recording into an OME-Zarr store, and return it lazily.

    A store that the same call left unfinished is resumed. One made from other data or settings is
    refused, unless `overwrite` is set.

    Parameters
    ----------
    shots
        (T, N, Y, X), or one long stack with `shots_per_volume`. Pass the result of `read_stack`,
        and each worker reads its own shots.
    output
        A path that ends in ".ome.zarr".
    times
        The time points to reconstruct. By default, all.
    workers, scheduler
        Start this many processes, or join the Dask cluster at this address. With neither, the
        work is done in this process.
    progress
        Called with (finished, total) after each volume.

    Returns
    -------
    A Dask array, (T, Z, Y, X).
    """
    settings = merge(settings, overrides)
    if isinstance(shots, Stack):
        settings = shots.fill_in(settings, len(as_stack(masks, "masks")))
    acquisition = Acquisition.of(shots, masks, settings)
    acquisition.calibration.warn(stacklevel=2)
    recording = Recording(acquisition, masks, settings, times, Path(output), overwrite)
    for _ in recording.run(workers, scheduler):
        if progress:
            progress(recording.finished, len(recording.times))
    return Store(recording.output).view()


class Recording:
    """An output store, new or resumed, and the time points that it still lacks."""

    def __init__(
        self,
        acquisition: Acquisition,
        masks: Any,
        settings: Settings,
        times: range | None,
        output: Path,
        overwrite: bool = False,
        checkpoint: Checkpoint = carry_on,
    ) -> None:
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
        self._acquisition, self._checkpoint = acquisition, checkpoint
        self.settings = settings.replace(
            scale=settings.scale or acquisition.calibration.scale
        ).resolved()
        # Fail on a missing denoiser or weights now, before there is a store.
        get_denoiser(settings.denoiser, weights=self.settings.weights, device="cpu")

        dark = getattr(settings.dark, "image", None)
        sizes = [acquisition.timeline.shots, self.times.start, self.times.stop]
        inputs = f"{digest(as_stack(masks, 'masks'), dark, sizes):016x}"
        record = record_of(self.settings, first_time_point=self.times.start, inputs=inputs)
        if overwrite or not self.output.exists():
            shape = len(self.times), acquisition.timeline.depth, *acquisition.shots.shape[-2:]
            with replacing(self.output, overwrite) as draft:
                Store.create(draft, shape, self.settings, record)
        self._pending = self._check_store(record)

    @property
    def finished(self) -> int:
        """How many time points are in the store."""
        return len(self.times) - len(self._pending)

    def run(self, workers: int | None = None, scheduler: str | None = None) -> Iterator[int]:
        """Reconstruct what is lacking, and yield the index of each volume as it is stored."""
        if (workers is not None and workers < 1) or (workers and scheduler):
            raise InputError("Give either a number of workers, at least 1, or a scheduler.")
        if not self._pending:
            return
        for index in self._run(workers, scheduler):
            self._pending.discard(index)
            yield index

    def _run(self, workers: int | None, scheduler: str | None) -> Iterator[int]:
        data, indices = self._acquisition, sorted(self._pending)
        # A cluster runs a task in each of its threads, so there a task takes only one.
        share = 1 if scheduler else max(1, core_count() // (workers or 1))
        settings = self.settings.replace(threads=self.settings.threads or share)
        source = data.shots.source if isinstance(data.shots, Stack) else None
        job = Job(
            uuid.uuid4().hex,
            source,
            self.output,
            self.times,
            data.timeline,
            data.calibration,
            settings,
        )
        if not (workers or scheduler):
            for index in indices:
                yield run_time_point(job, index, data.raw(self.times[index]), self._checkpoint)
            return
        from cslsm.timelapse.cluster import run_on_cluster

        def raw_of(index: int) -> Any:
            return None if source else data.raw(self.times[index])

        require_volumes(workers or 0, Store(self.output).shape[1:], "Use fewer workers.")
        yield from run_on_cluster(job, indices, raw_of, workers, scheduler, self._checkpoint)

    def _check_store(self, record: dict[str, Any]) -> set[int]:
        """Return the unfinished indices, if the store is from this very job."""

        def refuse(cause: str) -> InputError:
            return InputError(
                f"{self.output} already exists, and {cause}. Choose another output, or use "
                "--overwrite to start again."
            )

        found = read_record(self.output)
        if found is None or "inputs" not in found:
            raise refuse("is not a recording that can be resumed")
        check_version(found.get("format_version"), self.output)
        old, new = found["settings"], record["settings"]
        changed = sorted(
            k
            for k in old.keys() | new.keys()
            if old.get(k) != new.get(k) and k not in _FREE_TO_CHANGE
        )
        if found["inputs"] != record["inputs"] or changed == ["scale"]:
            raise refuse("was made from other inputs, time points or scale")
        if changed:
            raise refuse(f"was made with other settings ({', '.join(changed)})")
        marks = Store(self.output).marks()
        for index in np.flatnonzero(marks):
            self._checkpoint()
            if marks[index] != digest(self._acquisition.raw(self.times[index])):
                raise refuse(f"its time point {self.times[index]} was made from other shots")
        return set(np.flatnonzero(marks == 0).tolist())
