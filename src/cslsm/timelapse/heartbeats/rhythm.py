"""Finding the beats of a recording.

thumbnails → parts that beat, each with its phase → intervals → Beats
"""

import warnings
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from cslsm._errors import AcquisitionWarning, InputError, listed, plural
from cslsm._types import Checkpoint, Progress, no_checkpoint
from cslsm.solver.settings import Options, Settings, merge
from cslsm.timelapse.channels import Channel, calibrated_recording
from cslsm.timelapse.heartbeats.alignment import Values
from cslsm.timelapse.heartbeats.beats import Beats, Kymograph, Location, OtherPart
from cslsm.timelapse.heartbeats.evidence import Cells
from cslsm.timelapse.heartbeats.intervals import FEWEST_BEATS, intervals_of
from cslsm.timelapse.heartbeats.model import Sampling
from cslsm.timelapse.heartbeats.parts import Part, find_parts
from cslsm.timelapse.heartbeats.thumbnails import Crop, Thumbnails, thumbnails_of
from cslsm.timelapse.requirements import checked_times, require_sweeps

__all__ = ["Beats", "beats_of", "find_beats"]

_SHORTEST_BEAT = 6  # volumes
_FAINT = 0.02  # of the motion: the cells that hold this much together lie outside the region
_CROP_MARGIN = 2  # cells
_SMALL = 0.5  # of the field's area


def find_beats(
    shots: Any,
    masks: Any,
    settings: Settings | None = None,
    *,
    times: range | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Beats:
    """Find the cardiac phase of every volume of a recording, and the length of each beat.

    It aligns a template of one beat to the preview, by dynamic programming. Beats are counted from
    the first volume, whatever the heart is doing then. Dark, blank and dropped frames are left out.
    If two parts beat at different rates, the slower is measured, and a warning gives both.

    Parameters
    ----------
    shots, masks
        As in `reconstruct_recording`. Of several channels, the first that beats is used.
    settings, **options
        The microscope's settings, such as `auto=True`. The denoiser plays no part.
    times
        The time points to use. By default, all.
    progress
        Called with (finished, total) volumes.

    Returns
    -------
    Beats
        With `phase` for each volume, in beats since the first; and for each whole beat `periods`,
        in volumes, and `irregular`. Given a `volume_rate`, `mean_rate` is the beats per minute over
        all beats, and `rate` over the regular ones. `summary()` puts it all in words.

    Raises
    ------
    InputError
        If the specimen does not beat or beats too fast, or there are fewer than three beats.

    Examples
    --------
    >>> import cslsm
    >>> masks = cslsm.random_masks(5, (32, 32))
    >>> movie = [cslsm.heart_phantom((10, 32, 32), phase=n / 12) for n in range(55)]
    >>> beats = cslsm.find_beats(cslsm.simulate(movie, masks), masks, volume_rate=30)
    >>> beats.periods.round().tolist(), round(beats.mean_rate, -1)
    ([12.0, 12.0, 12.0, 12.0], 150.0)
    """
    channels = calibrated_recording(shots, masks, merge(settings, options))
    beats = beats_of(channels, times, no_checkpoint, progress)
    for text in beats.warnings():
        warnings.warn(text, AcquisitionWarning, stacklevel=2)
    return beats


def beats_of(
    channels: Sequence[Channel],
    times: range | None,
    checkpoint: Checkpoint,
    progress: Progress | None,
) -> Beats:
    """Return the beats of the first calibrated channel that shows any."""
    timeline = require_sweeps(list(channels))[0].acquisition.timeline
    times = checked_times(times, timeline.count)
    fewest_volumes = FEWEST_BEATS * _SHORTEST_BEAT
    if len(times) < fewest_volumes:
        advice = " If they are a recording, have its timing estimated (--auto)."
        raise InputError(
            f"The shots give {plural(len(times), 'volume')}, too few for three beats of at least "
            f"{_SHORTEST_BEAT} volumes each.{advice if timeline.count == 1 else ''}"
        )
    lacking = ""
    for channel in channels:
        thumbnails = thumbnails_of(channel, times, checkpoint, progress)
        sampling = Sampling.of(timeline, thumbnails.is_recorded)
        if left_out := _left_out(times, sampling):
            lacking = f" Left out as dark, blank or faulty: {listed('volume', left_out)}."
        if sampling.recorded < fewest_volumes:
            continue
        if parts := find_parts(thumbnails.volumes, sampling, checkpoint):
            return _beats(parts, thumbnails, sampling, times, channel.settings.volume_rate)
    raise InputError(
        f"No heartbeat was found in these {len(times)} volumes. The specimen is not beating, or "
        f"the recording lacks three beats of {_SHORTEST_BEAT} volumes or more, or the beat is too "
        "faint to tell from errors that recur with the masks."
        f"{lacking}"
    )


def _beats(
    parts: list[Part],
    thumbnails: Thumbnails,
    sampling: Sampling,
    times: range,
    volume_rate: float | None,
) -> Beats:
    """Measure the slowest part that has enough beats. In a block, that is the ventricle."""
    all_intervals = [intervals_of(part, sampling) for part in parts]
    chosen = int(np.argmax([len(each.periods) >= FEWEST_BEATS for each in all_intervals]))
    part = parts[chosen]
    intervals = all_intervals[chosen]
    if sampling.beat_length(part.phase) < _SHORTEST_BEAT:
        raise InputError(
            f"The specimen beats too fast for this volume rate: a beat must last at least "
            f"{_SHORTEST_BEAT} volumes. Record more volumes per second."
        )
    if len(intervals.periods) < FEWEST_BEATS:
        raise InputError(
            f"The {len(times)} volumes hold only {plural(len(intervals.periods), 'whole beat')}, "
            "and three are needed to tell a rhythm. Record for longer."
        )
    other_parts = (
        OtherPart(
            sampling.recorded / sampling.beats_in(each.phase),
            thumbnails.crop_of(_moving_cells(each.motion)),
        )
        for each in parts
        if each is not part
    )
    region = thumbnails.crop_of(_moving_cells(part.motion))
    return Beats(
        part.phase,
        intervals.periods,
        intervals.irregular,
        times,
        volume_rate,
        _kymograph(part, thumbnails),
        Location(thumbnails.projection, thumbnails.field, region),
        starts=times.start + intervals.starts,
        numbers=intervals.numbers,
        left_out=_left_out(times, sampling),
        crop=_offered_crop(parts, thumbnails),
        other_parts=tuple(other_parts),
    )


def _kymograph(part: Part, thumbnails: Thumbnails) -> Kymograph:
    """Return the row that moves most, across the part."""
    line = int(part.motion.sum(axis=1).argmax())
    crop = thumbnails.crop_of(_moving_cells(part.motion), margin=1)
    columns = np.linspace(*thumbnails.field[2:], thumbnails.lines.shape[-1], endpoint=False)
    is_inside = (columns >= crop[2]) & (columns < crop[3])
    return Kymograph(thumbnails.lines[:, line, is_inside], thumbnails.rows[line])


def _left_out(times: range, sampling: Sampling) -> tuple[int, ...]:
    return tuple(times[index] for index in np.flatnonzero(~sampling.is_recorded))


def _moving_cells(motion: Values) -> Cells:
    """Return the cells that hold nearly all of some `motion`."""
    rising = np.sort(motion, axis=None)
    least = rising[np.searchsorted(rising.cumsum(), _FAINT * rising.sum())]
    return np.asarray(motion >= least)


def _offered_crop(parts: list[Part], thumbnails: Thumbnails) -> Crop | None:
    """Return the pixels round all parts, if those are a small part of the field."""
    cells = np.any([_moving_cells(part.motion) for part in parts], axis=0)
    crop = thumbnails.crop_of(cells, _CROP_MARGIN)
    return crop if _area(crop) < _SMALL * _area(thumbnails.field) else None


def _area(crop: Crop) -> int:
    top, bottom, left, right = crop
    return (bottom - top) * (right - left)
