"""The voxel size and the time step of a result. Python, the command and the window all ask here."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from cslsm._findings import Finding
from cslsm.acquisition.estimates import AnySettings
from cslsm.acquisition.microscope import Microscope

SIZES = "voxel_size", "volume_rate", "depth_range"
"""The fields of the settings that only label a result, and change none of its voxels."""
ASSUMED_VOXELS = "voxel-size"
"""The code of the finding that the voxels were taken for cubes."""

_SAME_INTERVAL = 0.005  # within this, a nominal interval is the more precise
_STEADY = 0.4, 0.66  # timestamps are steady if they are within this of the median, this often


class Spacing(NamedTuple):
    """What the shots' file or layer says of its sizes. Each is None if it is unknown."""

    pixel_size: tuple[float, float] | None = None
    """(y, x) in µm."""
    z_step: float | None = None
    """The distance between frames, in µm."""
    interval: float | None = None
    """The seconds between volumes if the shots have a time axis, and otherwise between frames."""
    has_time_axis: bool = False

    @classmethod
    def of(cls, data: Any) -> Self:
        """Return the spacing of an array. Only one from `read_stack` has any."""
        return cls(
            getattr(data, "pixel_size", None),
            getattr(data, "z_step", None),
            _interval_of(data),
            len(np.shape(data) if isinstance(data, list | tuple) else data.shape) == 4,
        )


def with_spacing(
    settings: AnySettings, spacing: Spacing, ratio: int = 1, depth: int | None = None
) -> AnySettings:
    """Fill in the voxel size and the rate, for frames of `ratio` slices and volumes of `depth`.

    What the settings give outranks the `spacing`, and a depth range outranks any other Z step. If
    only the pixel size or only the Z step is known, the voxels are taken for cubes.
    """
    z = spacing.z_step and spacing.z_step / ratio
    plane = spacing.pixel_size
    if settings.voxel_size:
        z = settings.voxel_size[0]
        plane = settings.voxel_size[1:]
    if settings.depth_range and depth:
        z = settings.depth_range / depth
        plane = plane or (z, z)
    if plane:
        settings = settings.replace(voxel_size=(z or plane[0], *plane))
    if spacing.interval and not settings.volume_rate:
        frames = settings.period / ratio if settings.period else settings.shots_per_volume
        if frames := 1 if spacing.has_time_axis else frames:
            settings = settings.replace(volume_rate=1 / (spacing.interval * frames))
    return settings


def check_spacing(settings: Microscope, spacing: Spacing) -> list[Finding]:
    """Warn if `with_spacing` will take the voxels for cubes."""
    if settings.voxel_size:
        return []
    if spacing.pixel_size and not (spacing.z_step or settings.depth_range):
        text = "The shots' file has no z step, so voxels are saved as cubes."
        return [Finding(ASSUMED_VOXELS, text, "Give the range of the sweep in µm (--depth-range)")]
    if settings.depth_range and not spacing.pixel_size:
        text = "The shots have no pixel size, so voxels are saved as cubes of the z step."
        return [Finding(ASSUMED_VOXELS, text, "Give their size (--voxel-size)")]
    return []


def _interval_of(data: Any) -> float | None:
    """Return the time step of an array. Its frames' own times outrank a nominal interval."""
    nominal: float | None = getattr(data, "interval", None)
    times = getattr(data, "frame_times", None)
    if times is None or len(times) != math.prod(data.shape[:-2]):
        return nominal
    measured = _usual_interval(times[:: data.shape[1]] if len(data.shape) == 4 else times)
    if nominal and (not measured or abs(measured / nominal - 1) < _SAME_INTERVAL):
        return nominal
    return measured


def _usual_interval(times: np.ndarray) -> float | None:
    """Return the time between frames, whatever frames are lost or stamped late or in bursts."""
    if len(times) < 2 or not np.isfinite(times).all():
        return None
    intervals = np.diff(times)
    median = float(np.median(intervals))
    tolerance, share = _STEADY
    is_usual = np.abs(intervals - median) <= tolerance * median
    if median > 0 and is_usual.mean() > share:
        return float(intervals[is_usual].mean())
    lag = max(len(times) // 3, 1)
    return max(float(np.median(times[lag:] - times[:-lag])) / lag, 0) or None
