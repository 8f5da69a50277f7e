"""Setting the estimated scan against the given one: what `auto` fills in, and what is said."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.timing import Timeline
from cslsm.calibration.timing.periodicity import shortest_cycle
from cslsm.calibration.timing.scan import Scan

# A given timing is contradicted beyond so many slices and standard errors. An error of 0.3 slices
# costs the heart about 1 dB. A flyback is located less well than a turn (empirical).
_TWO_WAY_TOLERANCE, _ONE_WAY_TOLERANCE = (0.3, 3.5), (0.6, 6)
_ROUGH_PERIOD = 0.03  # the relative error of a period that rests on the specimen's likeness alone
_ROUGH_MULTIPLE = 0.1  # the same, for a multiple of a period that is too short to be measured
_VAGUE = 0.5  # slices: a standard error at which the volumes visibly hop
_DEEPEST = 400  # slices: a stack that is deeper is more likely a recording than a volume
_AUTO = "or have the timing estimated (--auto)"


class Reconciled(NamedTuple):
    estimates: dict[str, Any]
    """Fields of `Microscope`. Those that the user gave are ignored."""
    findings: list[str]
    warnings: list[str]


def reconcile(scan: Scan | None, timeline: Timeline, has_time_axis: bool) -> Reconciled:
    """Compare a `scan` with a `timeline` that was laid out from the settings and the shape."""
    microscope = timeline.microscope
    is_divided = bool(microscope.period or microscope.shots_per_volume or has_time_axis)
    if scan is None:
        return _without_scan(timeline, is_divided, has_time_axis)
    if is_divided and (_is_symmetric_specimen(scan, timeline) or _is_multiple(scan, timeline)):
        return Reconciled({}, [], [])
    estimates = _estimates(scan, timeline, has_time_axis) if microscope.auto else {}
    filled = microscope.with_estimates(**estimates)
    warnings = []
    if not (is_divided or microscope.auto):
        warnings.append(
            f"The shots are taken as one volume, but they repeat like a recording: "
            f"{_describe(scan)}. Give that ({_flags(scan)}), {_AUTO}."
        )
    elif _is_contradicted(scan, filled, filled.period or timeline.period):
        remedy = "or leave it to --auto" if microscope.auto else _AUTO
        warnings.append(
            f"The shots contradict the timing that was given. They show {_describe(scan)}. "
            f"Give that ({_flags(scan)}), {remedy}."
        )
    if is_divided or microscope.auto:
        warnings += _unmended_gaps(scan, filled)
    if scan.lost_at is not None and (is_divided or microscope.auto):
        warnings.append(
            f"From about frame {scan.lost_at} the scan is out of step with the earlier frames, and "
            "no dropped frame explains it, so later volumes may be wrong. Split the file there."
        )
    if math.isinf(scan.error) and microscope.estimates("skip_slices") and not has_time_axis:
        warnings.append(
            "The specimen does not show exactly where a sweep begins, as happens when both ends "
            f"of the volume are empty. Slice {filled.skip_slices:g} was assumed, so "
            "the volumes may be shifted in depth, and may drift. Give the start and the period if "
            "you know them (--skip-slices, --period)."
        )
    elif _VAGUE < scan.error < math.inf and microscope.estimates("skip_slices"):
        warnings.append(
            f"The specimen shows the timing only to about {scan.error:.1f} slices, and perhaps not "
            "the shutter, so the volumes may be shifted in depth. Calibrate on a specimen with "
            "more detail in depth, and use those settings."
        )
    return Reconciled(estimates, _findings(scan, microscope, filled), warnings)


def describe_gaps(timeline: Timeline) -> list[str]:
    """Name the frames that were dropped or repeated, and the volumes that lack data."""
    microscope, found = timeline.microscope, []
    if dropped := microscope.dropped_frames:
        times = timeline.volumes_of(np.flatnonzero(timeline.frames(range(timeline.shots)) < 0))
        count = "A frame was" if len(dropped) == 1 else f"{len(dropped)} frames were"
        lacking = f" Data is missing from {listed('volume', times)}." if times else ""
        found.append(
            f"{count} dropped, before {listed('frame', sorted(set(dropped)))} of the file. The "
            f"later volumes were kept in step.{lacking}"
        )
    if repeated := microscope.repeated_frames:
        found.append(
            f"Left out as a repeat of the one before: {listed('frame', repeated)} of the file. The "
            "later volumes were kept in step."
        )
    return found


def listed(noun: str, numbers: Sequence[int], most: int = 12) -> str:
    """Spell numbers as in "frame 3", or "frames 3, 4 and 9"."""
    words = list(map(str, numbers[:most]))
    if len(numbers) > most:
        words.append(f"{len(numbers) - most} more")
    return (
        f"{noun} {words[0]}"
        if len(words) == 1
        else f"{noun}s {', '.join(words[:-1])} and {words[-1]}"
    )


def _estimates(scan: Scan, timeline: Timeline, has_time_axis: bool) -> dict[str, Any]:
    microscope = timeline.microscope
    two_way = (
        scan.bidirectional if microscope.estimates("bidirectional") else microscope.bidirectional
    )
    found: dict[str, Any] = {"bidirectional": two_way, "scan": "sine" if two_way else "linear"}
    found |= {"dropped_frames": scan.dropped_frames, "repeated_frames": scan.repeated_frames}
    if has_time_axis and not _is_contradicted(scan, microscope.replace(**found), timeline.period):
        return found
    fits_axis = not has_time_axis or 0.8 < scan.period / timeline.depth < 1.25
    if microscope.estimates("period") and not microscope.shots_per_volume and fits_axis:
        return found | {"period": scan.period, "skip_slices": scan.start}
    return found | {"skip_slices": scan.start_for(timeline.period)}


def _without_scan(timeline: Timeline, is_divided: bool, has_time_axis: bool) -> Reconciled:
    microscope = timeline.microscope
    if not microscope.auto or has_time_axis:
        return Reconciled({}, [], [])
    if is_divided:
        unknown = (
            "The shots do not show the scan: they are too few, or the specimen is too dim or too "
            "even in depth. The first sweep was assumed to start at slice 0. Give the start if you "
            "know it (--skip-slices)."
        )
        return Reconciled({}, [], [unknown] if microscope.estimates("skip_slices") else [])
    text = f"No sweeps repeat in the shots, so they are one volume of {timeline.depth} slices."
    if timeline.depth <= _DEEPEST:
        return Reconciled({}, [text], [])
    return Reconciled({}, [], [f"{text} {NO_TIMING}"])


NO_TIMING = (
    "If they are a recording, it is too short, or the specimen is too dim or too even in depth to "
    "show the timing: give it (--period, --skip-slices)."
)


def _is_symmetric_specimen(scan: Scan, timeline: Timeline) -> bool:
    """A specimen that is its own mirror image in depth looks like a two-way scan of its half."""
    microscope = timeline.microscope
    if not scan.bidirectional or (microscope.estimates("period") and microscope.period):
        return False
    return scan.deviation(microscope.skip_slices, timeline.period / 2) < 1


def _is_multiple(scan: Scan, timeline: Timeline) -> bool:
    """Sweeps that are too short to be measured show as the first multiple that is long enough."""
    given = timeline.period * (2 if timeline.microscope.bidirectional else 1)
    count = math.ceil(shortest_cycle(timeline.ratio) / given)
    return count > 1 and abs(scan.cycle / (count * given) - 1) < _ROUGH_MULTIPLE


def _is_contradicted(scan: Scan, microscope: Microscope, period: float) -> bool:
    if scan.bidirectional != microscope.bidirectional:
        return True
    if math.isinf(scan.error):
        return abs(scan.period / period - 1) > _ROUGH_PERIOD
    slices, errors = _TWO_WAY_TOLERANCE if scan.bidirectional else _ONE_WAY_TOLERANCE
    return scan.deviation(microscope.skip_slices, period) > max(slices, errors * scan.error)


def _unmended_gaps(scan: Scan, microscope: Microscope) -> list[str]:
    found = []
    for name, place in (
        ("dropped", "a frame was dropped before"),
        ("repeated", "there is a repeat at"),
    ):
        frames, given = (getattr(each, f"{name}_frames") for each in (scan, microscope))
        if len(frames) > len(given):
            flag = f"--{name}-frames {' '.join(map(str, frames))}"
            found.append(
                f"The scan shows that {place} {listed('frame', sorted(set(frames)))}, which shifts "
                f"every later volume. Give that ({flag}), {_AUTO}."
            )
    return found


def _findings(scan: Scan, given: Microscope, filled: Microscope) -> list[str]:
    if not given.auto:
        return []
    assumed = ["the first whole sweep runs from the top down"]
    if given.estimates("scan"):
        assumed.append(f"the focus follows {'a sine' if filled.scan == 'sine' else 'a ramp'}")
    if not scan.bidirectional and given.estimates("skip_slices") and math.isfinite(scan.error):
        assumed.append(
            "the sharpest jump between slices is the flyback (if the volumes look cut in two, "
            "give --skip-slices)"
        )
    error = f", to about {scan.error:.2f} slices" if math.isfinite(scan.error) else ""
    return [
        f"The shots show {_describe(scan)}{error}.",
        f"Assumed, since shots cannot show it: {', and '.join(assumed)}.",
    ]


def _describe(scan: Scan) -> str:
    way = "two-way" if scan.bidirectional else "one-way"
    return (
        f"a {way} scan with a period of {scan.period:.8g} slices, starting at slice {scan.start:g}"
    )


def _flags(scan: Scan) -> str:
    way = " --bidirectional --scan sine" if scan.bidirectional else ""
    return f"--period {scan.period:.8g} --skip-slices {scan.start:g}{way}"
