"""Where the focus was when each slice was taken, and which shots saw each volume.

A recording is one stream of slices, numbered in the order of time. Time is counted in slices, which
are mask periods. The solver recovers blocks of the stream, and `resample` then cuts out each sweep
at even steps of depth.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslsm._arrays import stack_shape
from cslsm._errors import InputError, by
from cslsm._resources import require_memory
from cslsm._types import Floats, Shape
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.rows import RowTiming
from cslsm.acquisition.waveform import Waveform

Positions = NDArray[np.float64]
_VOLUMES_IN_MEMORY = 8  # float32, at the peak of a reconstruction; see benchmarks/speed.py
# A block's overlap with its neighbours is about three shots, a tenth of this at R = 15. These two
# decide which shots are solved together, so they must not depend on the machine.
_BLOCK_SLICES = 480
_BLOCK_VOXELS = 80_000_000
_PURE = 0.1  # a slice with less than this share from beyond a flyback counts as the sweep's own


class Region(NamedTuple):
    """A block of a volume. It indexes the volume as it stands: `volume[region]`."""

    z: slice = slice(None)
    y: slice = slice(None)
    x: slice = slice(None)


def stream_frames(
    count: int, dropped: Collection[int], repeated: Collection[int]
) -> NDArray[np.int64]:
    """Return the frame of each shot in a file of `count`, and −1 for a shot that was dropped."""
    frames = np.insert(np.arange(count), np.array(list(dropped), int), -1)
    return np.asarray(frames[~np.isin(frames, list(repeated))])


@dataclass(frozen=True)
class Timeline:
    """How a stack of shots divides into volumes."""

    microscope: Microscope
    ratio: int
    shots: int
    """The number of shots: the file's frames, without repeated and with dropped ones."""
    depth: int
    """Slices in each finished volume."""
    period: float
    """Slices taken during each sweep."""
    is_divided_by_file: bool = False
    """Whether the volumes are those of the file's own time axis."""

    @classmethod
    def of(cls, shape: tuple[int, ...], ratio: int, microscope: Microscope) -> "Timeline":
        """Lay out shots of `shape`, which is (Y, X), (N, Y, X) or (T, N, Y, X)."""
        leading = [size for size in shape[:-2] if size != 1]
        if len(shape) < 2 or len(leading) > 2 or 0 in shape:
            raise InputError(
                f"The shots must be (N, Y, X) or (T, N, Y, X), but their shape is {by(shape)}."
            )
        shots = math.prod(leading)
        per_volume = microscope.shots_per_volume
        if max((*microscope.dropped_frames, *microscope.repeated_frames), default=0) >= shots:
            raise InputError(f"A dropped or repeated frame lies beyond the file's {shots} frames.")
        shots += len(microscope.dropped_frames) - len(set(microscope.repeated_frames))
        has_axis = per_volume is None and (len(leading) == 2 or len(shape) == 4) and shape[-3] > 1
        if has_axis:
            per_volume = shape[-3]
        if per_volume is not None:
            depth = per_volume * ratio
        else:
            depth = round(microscope.period or shots * ratio - microscope.skip_slices)
        if microscope.period and not 0.8 < microscope.period / depth < 1.25:
            raise InputError(
                f"A period of {microscope.period:g} slices is far from the {depth} slices of a "
                "volume. The period counts slices, not shots."
            )
        period = microscope.period or depth
        timeline = cls(microscope, ratio, shots, depth, period, has_axis and len(leading) == 2)
        if depth < 1 or timeline.count < 1:
            raise InputError(
                f"The {shots} shots hold {shots * ratio} slices, which is less than one volume "
                f"after {microscope.skip_slices:g} are skipped. Check the shots per volume, the "
                "period and the skipped slices."
            )
        return timeline

    @property
    def count(self) -> int:
        """The number of complete volumes."""
        return math.floor((self.recorded + 0.5) / self.period)

    @property
    def is_divided(self) -> bool:
        """Whether the settings or the file say how long a volume is."""
        microscope = self.microscope
        return bool(self.is_divided_by_file or microscope.period or microscope.shots_per_volume)

    @property
    def is_in_step(self) -> bool:
        """Whether every sweep begins with a shot."""
        return not (self.period % self.ratio or self.microscope.skip_slices % self.ratio)

    @cached_property
    def rows(self) -> RowTiming:
        """When the rows are exposed."""
        return self.microscope.row_timing

    @cached_property
    def waveform(self) -> Waveform:
        """How the focus moves."""
        return self.microscope.focus_waveform

    @property
    def start(self) -> float:
        """When the first sweep begins, counted from the start of slice 0."""
        return self.microscope.skip_slices + self.rows.first_row_delay

    @property
    def recorded(self) -> float:
        """The slices from the start of the first sweep to the end of the shots."""
        return self.shots * self.ratio - self.microscope.skip_slices

    def describe(self) -> str:
        """Say what was understood, as in "24 shots × 5 masks → 120 slices"."""
        volumes = f"{self.count} volumes of " if self.count > 1 else ""
        shots = "1 shot" if self.shots == 1 else f"{self.shots} shots"
        return f"{shots} × {self.ratio} masks → {volumes}{self.depth} slices"

    def around(self, time: int, reach: int) -> range:
        """Return the volumes within `reach` of `time`, itself included."""
        return range(max(time - reach, 0), min(time + reach + 1, self.count))

    def box(self, frame: tuple[int, ...]) -> tuple[range, range]:
        """Return the rows and the columns that are asked for, of shots of (…, Y, X)."""
        top, bottom, left, right = self.microscope.crop or (0, frame[-2], 0, frame[-1])
        return range(top, bottom), range(left, right)

    def voxel_box(self, frame: tuple[int, ...]) -> tuple[range, range]:
        """Return the `box` in voxels. With binning, they are those of the whole frame."""
        binning = self.microscope.binning
        rows, columns = (range(s.start // binning, s.stop // binning) for s in self.box(frame))
        return rows, columns

    def volume_shape(self, frame: tuple[int, ...]) -> Shape:
        """Return the shape of a finished volume, for shots of (…, Y, X)."""
        rows, columns = self.voxel_box(frame)
        return self.depth, len(rows), len(columns)

    def block(self, time: int, pixels: int) -> range:
        """Return the volumes that are solved together with `time`, for frames of `pixels`.

        Where no shot sees two sweeps, there is nothing to share, and each is solved alone.
        """
        slices = min(_BLOCK_SLICES, _BLOCK_VOXELS / pixels)
        alone = self.is_in_step and not self.rows.last_row_delay(self.ratio)
        size = 1 if alone else max(1, round(slices / self.period))
        return range(first := time - time % size, min(first + size, self.count))

    def shots_of(self, times: range) -> range:
        """Return the shots that saw some consecutive volumes."""
        return range(self.window(times[0])[0].start, self.window(times[-1])[0].stop)

    def frames(self, shots: range) -> NDArray[np.int64]:
        """Return the number in the file of each shot, and −1 for one that was dropped."""
        return self._frames[shots.start : shots.stop]

    @cached_property
    def _frames(self) -> NDArray[np.int64]:
        dropped = self.microscope.dropped_frames
        repeated = set(self.microscope.repeated_frames)
        return stream_frames(self.shots - len(dropped) + len(repeated), dropped, repeated)

    def volumes_of(self, shots: NDArray[np.int64]) -> list[int]:
        """Return the volumes that some shots saw, or would have seen."""
        late = self.rows.readout if self.rows.rolling_shutter else 0
        ends = (shots[:, None] + [1e-6, 1 + late - 1e-6]) * self.ratio - self.microscope.skip_slices
        spans = np.floor(ends / self.period).astype(int).tolist()
        seen = {time for first, last in spans for time in range(first, last + 1)}
        return sorted(seen.intersection(range(self.count)))

    def own_slices(self, time: int) -> slice:
        """Return the slices of the `window` that volume `time` may be interpolated from.

        Beyond a turn lie the same depths again. Beyond a flyback lies the other end of the volume.
        """
        start = self.start + time * self.period
        start -= self.window(time)[0].start * self.ratio
        first = math.ceil(start - _PURE)
        end = math.floor(start + self.period + _PURE)
        return slice(None) if self.microscope.bidirectional or end <= first else slice(first, end)

    def window(self, time: int) -> tuple[range, Positions]:
        """Return the shots that saw volume `time`, and where its even depths fall in them."""
        start = self.microscope.skip_slices + time * self.period
        ends = np.sort(self.waveform.phase_within(time, [0, 1])) * self.period + start
        # Late rows of the shot before still see this volume's first slices.
        lead = self.ratio - 1 if self.rows.rolling_shutter else 0
        first = max(0, math.floor((ends[0] - lead + 1e-6) / self.ratio))
        stop = min(self.shots, math.ceil((ends[1] - 1e-6) / self.ratio))
        positions = start + self.slice_times(time) * self.period - 0.5 - first * self.ratio
        return range(first, stop), positions + self.rows.first_row_delay

    def slice_times(self, time: int) -> Positions:
        """Return when each slice of a volume was taken, in sweeps from the start of its own."""
        return self.waveform.phase_within(time, (np.arange(self.depth) + 0.5) / self.depth)

    def flybacks(self, slices: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the places in `slices` before which the focus jumped back to the top."""
        jumps = np.diff(self.focus(slices)[0]) * (not self.microscope.bidirectional)
        return np.flatnonzero(jumps) + 1

    def focus(self, slices: np.ndarray) -> tuple[NDArray[np.int64], Positions]:
        """Return the volume that each slice belongs to, and its depth in even slices."""
        time, depth = self.waveform.focus((slices + 0.5 - self.start) / self.period)
        return time, depth * self.depth - 0.5


def resample(slices: Floats, positions: Positions, average: bool = False) -> Floats:
    """Return a new volume with `slices` interpolated at `positions`, by a cubic spline."""
    positions = np.clip(positions, 0, len(slices) - 1)
    nearest = np.rint(positions).astype(np.intp)
    if np.allclose(positions, nearest, rtol=0, atol=1e-6):
        return slices[nearest]
    from scipy.interpolate import CubicSpline

    from cslsm.acquisition.mixing import mix_slices  # numba is slow to import

    spline = CubicSpline(np.arange(len(slices)), np.eye(len(slices)), bc_type="natural")
    # Where the scan dwelt, several slices fall on one depth, and their mean has less error.
    spare = (
        np.maximum(np.abs(np.gradient(positions)) - 1, 0) if average and len(positions) > 1 else 0
    )
    points = positions + np.linspace(-1, 1, 9)[:, None] * spare
    weights = spline(np.clip(points, 0, len(slices) - 1)).mean(axis=0).astype(np.float32)
    weights[np.abs(weights) < 1e-7] = 0
    return mix_slices(weights, slices)


def timeline_for(
    shots: tuple[int, ...], masks: tuple[int, ...], microscope: Microscope
) -> Timeline:
    """Check that shots and masks of these shapes make a job that fits, and lay it out in time."""
    ratio, rows, columns = stack_shape(masks, "masks")
    timeline = Timeline.of(shots, ratio, microscope)
    frame = tuple(shots[-2:])
    transposed = frame == (columns, rows)
    larger = all(a >= b for a, b in zip(sorted((rows, columns)), sorted(frame), strict=True))
    if min(frame) < microscope.binning:
        raise InputError(f"Frames of {by(frame)} pixels are too small to bin.")
    if any(side.stop > size for side, size in zip(timeline.box(frame), frame, strict=True)):
        raise InputError(
            f"The crop {microscope.crop} reaches beyond the frames of {by(frame)} pixels. It is "
            "top, bottom, left and right.",
            changes={"crop": None},
        )
    registers = microscope.align or microscope.estimates("align")
    if microscope.mirror_size and not registers:
        raise InputError(
            "A mirror size is for mask registration: turn that on (--align).",
            changes={"align": True},
        )
    if frame != (rows, columns) and not (registers and (larger or microscope.mirror_size)):
        advice = (
            "They look transposed: turn on mask registration (--align)."
            if transposed
            else "If the camera read a window of the masks, turn on mask registration (--align)."
            if larger
            else "Both must be (frames, Y, X), from the same region of the camera."
        )
        if not transposed:
            advice += " For masks at the DMD's own resolution, give --align and --mirror-size."
        raise InputError(
            f"The shots are {by(frame)} pixels, but the masks are {by((rows, columns))}. {advice}",
            changes={"align": True} if larger else None,
        )
    if not microscope.auto or microscope.period:  # otherwise the volume is not yet known
        advice = (
            "If the shots are a recording, have its timing estimated (--auto), or give the shots "
            "per volume. Otherwise crop them."
        )
        try:
            require_volumes(1, timeline.volume_shape(frame), advice)
        except InputError as error:
            error.changes = {"auto": True}
            raise
    return timeline


def require_volumes(count: int, shape: tuple[int, ...], advice: str) -> None:
    """Refuse to reconstruct `count` volumes of `shape` at once if they do not fit in memory."""
    what = f"Reconstructing {'a volume' if count == 1 else f'{count} volumes'} of {by(shape)}"
    require_memory(count * _VOLUMES_IN_MEMORY * 4 * math.prod(shape), what, advice)
