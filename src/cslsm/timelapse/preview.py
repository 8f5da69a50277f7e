"""A recording at a quarter of the resolution, computed when it is looked at."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from cslsm._errors import InputError
from cslsm._resources import core_count, for_each, require_memory
from cslsm._types import Checkpoint, Floats, Progress, no_checkpoint
from cslsm.acquisition.coarse import FrameEstimator, finish_volume
from cslsm.acquisition.linear import CELL
from cslsm.acquisition.slice_timing import at_one_instant
from cslsm.acquisition.timing import Timeline
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.frames import read_counts
from cslsm.io.provenance import recorded_findings
from cslsm.solver.settings import Options, Settings, merge
from cslsm.timelapse.channels import Channel, calibrated_recording, shared_settings

_BATCH_PIXELS = 7_000_000  # of the shots that are estimated together
_BATCH_SHOTS = 128


def preview(
    shots: Any, masks: Any, settings: Settings | None = None, **options: Unpack[Options]
) -> "Preview":
    """Return a quick estimate of every volume of a recording, at a quarter of the resolution.

    The shots are calibrated now. A volume is computed when it is indexed, and nothing is written.
    Each voxel estimates the mean of 4×4 voxels of the full result.

    Parameters
    ----------
    shots, masks
        As in `reconstruct_recording`.
    settings, **options
        The microscope's settings, such as `auto=True`. The denoiser and `binning` play no part.

    Returns
    -------
    array-like
        (T, Z, Y // 4, X // 4), or with channels (T, C, Z, Y // 4, X // 4), in the units of the
        shots. Index it, or pass it to `numpy.asarray`.

    Examples
    --------
    >>> import cslsm
    >>> masks = cslsm.random_masks(5, (32, 32))
    >>> movie = [cslsm.heart_phantom((10, 32, 32), phase=n / 8) for n in range(3)]
    >>> volumes = cslsm.preview(cslsm.simulate(movie, masks), masks)
    >>> volumes.shape, volumes[1].shape
    ((3, 10, 8, 8), (10, 8, 8))
    """
    channels = calibrated_recording(shots, masks, merge(settings, options))
    return Preview(list(map(Previewer.of, channels)))


def write_preview(
    path: Path,
    channels: Sequence[Channel],
    times: range,
    overwrite: bool,
    progress: Progress,
    projected: bool = False,
) -> None:
    """Save some time points of the preview like a result, or if `projected`, only their MIPs."""
    from cslsm.io.results import write_volume
    from cslsm.io.stacks import source_name

    if path.suffix.lower() == ".npy":
        raise InputError(
            f"{path} could not record that it is a preview. Use .ome.tif or .ome.zarr."
        )

    def reported(volume: Floats, block_id: tuple[int, ...]) -> Floats:
        progress(block_id[0] + 1, len(times))
        return volume

    volumes = Preview(list(map(Previewer.of, channels))).as_dask()[times.start : times.stop]
    volumes = volumes.map_blocks(reported, meta=volumes._meta)
    own = [channel.settings.replace(binning=1) for channel in channels]
    settings = shared_settings(own)
    named = {
        channel.name: each for channel, each in zip(channels, own, strict=True) if channel.name
    }
    top, _, left, _ = settings.crop or (0, 0, 0, 0)
    _, height, width = settings.voxel_size or (1, 1, 1)
    middle = (CELL - 1) / 2  # of the first cell, in pixels
    if projected:  # as two equal slices, since the reader would drop an axis of length 1
        volumes = volumes.max(axis=-3, keepdims=True).repeat(2, axis=-3)
    write_volume(
        path,
        volumes,
        settings,
        overwrite=overwrite,
        offset=(0, (top + middle) * height, (left + middle) * width),
        time=times.start,
        channels=named,
        preview=CELL,
        source=source_name(channels[0].acquisition.shots, part=not named),
        findings=recorded_findings(each for channel in channels for each in channel.findings),
    )


class Previewer:
    """Computes the preview of one channel."""

    def __init__(self, acquisition: Acquisition, estimator: FrameEstimator, threads: int) -> None:
        self._acquisition = acquisition
        self._estimator = estimator
        self._threads = threads
        self.timeline = acquisition.timeline
        self.volume_shape = self.timeline.depth, *estimator.shape
        shots = min(_BATCH_PIXELS / acquisition.calibration.usable.size, _BATCH_SHOTS)
        self._batch = math.ceil(shots * self.timeline.ratio / self.timeline.period)

    @classmethod
    def of(cls, channel: Channel, checkpoint: Checkpoint = no_checkpoint) -> "Previewer":
        """Prepare the preview of a calibrated channel."""
        threads = channel.settings.threads or core_count()
        estimator = estimator_for(channel.acquisition, threads, checkpoint)
        return cls(channel.acquisition, estimator, threads)

    def batches(self, times: range) -> Iterator[range]:
        """Divide consecutive time points into runs that are quick to `fill`, in little memory."""
        return (times[first : first + self._batch] for first in range(0, len(times), self._batch))

    def volumes(self, times: range) -> Floats:
        """Return the volumes of consecutive time points."""
        volumes = np.empty((len(times), *self.volume_shape), np.float32)
        self.fill(times, volumes)
        return volumes

    def fill(self, times: range, volumes: Floats) -> None:
        """Compute the `volumes` of consecutive time points in place."""
        timeline = self.timeline
        if not timeline.microscope.slice_timing:
            self.fill_as_taken(times, volumes)
            return
        near = range(timeline.around(times[0], 1).start, timeline.around(times[-1], 1).stop)
        taken = np.empty((len(near), *self.volume_shape), np.float32)
        self.fill_as_taken(near, taken)
        by_time = dict(zip(near, taken, strict=True))
        for volume, time in zip(volumes, times, strict=True):
            volume[...] = at_one_instant(by_time, timeline, time)

    def fill_as_taken(self, times: range, volumes: Floats) -> None:
        """Write the volumes of some `times` into an array, without slice timing correction."""
        timeline = self.timeline
        calibration = self._acquisition.calibration
        positions = np.array([_positions(timeline, time) for time in times])
        wanted = self._estimator.shots_for(int(positions.min()), int(positions.max()) + 1)
        shots = range(max(wanted.start, 0), min(wanted.stop, timeline.shots))
        frames = calibration.screening.sound(timeline.frames(shots))
        raw = read_counts(self._acquisition.shots, frames)
        slices = self._estimator.slices(raw, calibration.dark, shots.start, frames >= 0)
        positions -= shots.start * timeline.ratio

        def finish(number: int) -> None:
            finish_volume(slices, positions[number], volumes[number])

        for_each(finish, range(len(times)), self._threads)


def estimator_for(
    acquisition: Acquisition, threads: int, checkpoint: Checkpoint = no_checkpoint
) -> FrameEstimator:
    """Return the estimator that suits the masks, the rows and the crop of calibrated shots."""
    calibration = acquisition.calibration
    timeline = acquisition.timeline
    box = timeline.box(calibration.usable.shape)
    return FrameEstimator(
        calibration.masks, timeline.rows, calibration.usable, box, threads, checkpoint
    )


def _positions(timeline: Timeline, time: int) -> np.ndarray:
    """Return where the even depths of a volume fall among the slices of the whole stream."""
    window, positions = timeline.window(time)
    first = window.start * timeline.ratio
    own = range(first, timeline.shots * timeline.ratio)[timeline.own_slices(time)]
    return np.asarray(np.clip(first + positions, own[0], own[-1]))


class Preview:
    """The volumes of one channel, (T, Z, y, x), or of several, (T, C, Z, y, x), as a lazy array."""

    dtype = np.dtype(np.float32)

    def __init__(self, channels: Sequence[Previewer]) -> None:
        self._channels = channels
        first = channels[0]
        of_channels = (len(channels),) if len(channels) > 1 else ()
        self.shape = first.timeline.count, *of_channels, *first.volume_shape
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)
        # A viewer asks for the same time point once for each slice and projection.
        self._time_point = functools.lru_cache(maxsize=2)(lambda time: self._computed([time])[0])

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"Preview(shape={self.shape})"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> Floats:
        first, *others = (index if isinstance(index, tuple) else (index,)) or (...,)
        if first is ... or first is None:
            return np.asarray(self[:][index])
        if isinstance(first, int | np.integer):
            time = range(len(self))[operator.index(first)]
            return np.array(self._time_point(time)[tuple(others)])
        times = np.arange(len(self))[first]
        if times.size == 1:
            volumes = self._time_point(times.item())[None].copy()
        else:
            volumes = self._computed(times.ravel().tolist())
        if isinstance(first, slice):
            return volumes[:, *others]
        return volumes[np.arange(times.size).reshape(times.shape), *others]

    def as_dask(self) -> Any:
        """Internal: return it as a Dask array, with a chunk for each time point."""
        import dask.array as da

        nothing = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, (1, *self.shape[1:]), name=False, fancy=False, meta=nothing)

    def _computed(self, times: list[int]) -> Floats:
        shape = len(times), len(self._channels), *self.shape[-3:]
        require_memory(4 * math.prod(shape), "The preview", "Take fewer time points at once.")
        volumes = np.empty(shape, np.float32)
        for offset, run in itertools.groupby(range(len(times)), lambda n: times[n] - n):
            places = list(run)
            consecutive = range(places[0] + offset, places[-1] + offset + 1)
            for channel, previewer in enumerate(self._channels):
                for batch in previewer.batches(consecutive):
                    part = slice(batch.start - offset, batch.stop - offset)
                    previewer.fill(batch, volumes[part, channel])
        return volumes.reshape(len(times), *self.shape[1:])
