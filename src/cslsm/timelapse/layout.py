"""Whether shots are one volume or a recording. The commands and the window all ask here."""

from cslsm.acquisition.estimates import AnySettings
from cslsm.acquisition.timing import Timeline


def with_time_axis(settings: AnySettings, shape: tuple[int, ...]) -> AnySettings:
    """Take (T, 1, Y, X) for T volumes of one shot, unless the settings divide it otherwise."""
    is_divided = settings.auto or settings.period or settings.shots_per_volume
    is_single_shots = len(shape) == 4 and shape[1] == 1 < shape[0]
    return settings.replace(shots_per_volume=1) if is_single_shots and not is_divided else settings


def is_recording(timeline: Timeline, shape: tuple[int, ...]) -> bool:
    """Say whether the result of shots of `shape` has a time axis, even if that has one point."""
    return timeline.count > 1 or len(shape) == 4 or bool(timeline.microscope.shots_per_volume)
