"""What `auto` takes from the scan that the shots show. `verification` then tests the outcome."""

import math
from typing import Any

from cslsm._findings import Finding
from cslsm.acquisition.estimates import Estimates
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.timing import Timeline
from cslsm.calibration.scan.cycle import shortest_cycle
from cslsm.calibration.scan.result import Scan

NO_TIMING = (
    "If they are a recording, it is too short, or the specimen is too dim or too even in depth to "
    "show the timing: give it (--period, --skip-slices)"
)
ROUGH_PERIOD = 0.03
"""The relative error of a period that rests on the specimen's likeness alone."""
_ROUGH_MULTIPLE = 0.1  # the same, for a multiple of a period that is too short to be measured
_LEAST_VOLUMES = 4  # of a file's own time axis, before the shots may overrule it
_ROUND = 2.5  # standard errors within which a whole number of slices or shots is preferred
_ROUND_IF_ASSUMED = 0.5  # slices


def is_evidence(scan: Scan, timeline: Timeline) -> bool:
    """Say whether a scan bears on the volumes into which the settings or the file divide it."""
    microscope = timeline.microscope
    given_cycle = timeline.period * (2 if microscope.bidirectional else 1)
    # Sweeps that are too short to be measured show as the first multiple that is long enough.
    multiple = math.ceil(shortest_cycle(timeline.ratio) / given_cycle)
    is_first_multiple = abs(scan.cycle / (multiple * given_cycle) - 1) < _ROUGH_MULTIPLE
    # A heartbeat can hide that multiple and show as a later one, so a file's own volumes stand.
    if multiple > 1 and (is_first_multiple or timeline.is_divided_by_file):
        return False
    # A specimen that is its own mirror image in depth looks like a two-way scan of its half.
    is_half = scan.bidirectional and abs(scan.cycle / timeline.period - 1) < ROUGH_PERIOD
    if is_half and scan.largest_residual(timeline.start, timeline.period / 2) < 1:
        return False
    return (
        timeline.count >= _LEAST_VOLUMES
        or not timeline.is_divided_by_file
        or (scan.bidirectional and not is_contradicted(scan, timeline.start, timeline.period))
    )


def is_contradicted(scan: Scan, start: float, period: float) -> bool:
    """Say whether the sweeps that were measured rule out a start and a period."""
    if scan.starts.are_assumed:
        return abs(scan.period / period - 1) > ROUGH_PERIOD
    return scan.deviation(start, period) is not None


def scan_estimates(scan: Scan, timeline: Timeline) -> Estimates:
    """Return the fields of the scan, around those that the user or the file fixes."""
    microscope = timeline.microscope
    is_open = microscope.estimates
    two_way = scan.bidirectional if is_open("bidirectional") else microscope.bidirectional
    period = None
    start = microscope.skip_slices
    suits_file = timeline.is_divided_by_file and not is_contradicted(
        scan, timeline.start, timeline.period
    )
    if not suits_file:
        fits_axis = not timeline.is_divided_by_file or 0.8 < scan.period / timeline.depth < 1.25
        if is_open("period") and not microscope.shots_per_volume and fits_axis:
            period = _period(scan, timeline)
        if is_open("skip_slices"):
            start = _start(scan, timeline, period or timeline.period)
    return Estimates(**_fields(scan, timeline, two_way, period, start))


def own_timing(scan: Scan, timeline: Timeline) -> dict[str, Any]:
    """Return the changes of the settings that would follow the scan in everything."""
    period = _period(scan, timeline)
    fields = _fields(scan, timeline, scan.bidirectional, period, _start(scan, timeline, period))
    changes = {name: fields[name] for name in ("period", "skip_slices")}
    changes |= {"bidirectional": scan.bidirectional or None, "shots_per_volume": None}
    is_reversed = scan.bidirectional != timeline.microscope.bidirectional
    if is_reversed and timeline.microscope.is_open("scan"):
        changes["scan"] = "sine" if scan.bidirectional else None
    return changes | {"scan_asymmetry": fields["scan_asymmetry"] or None}


def asymmetry_from(scan: Scan, start: float) -> tuple[float, ...]:
    """Return the scan's asymmetry, if the sweep that begins at `start` is the forward one."""
    sweep = round((start - scan.starts.line[0]) / scan.period)
    terms = enumerate(scan.sweeps.asymmetry, start=1)
    return tuple(round(size * (-1) ** (k * sweep % 2), 4) for k, size in terms)


def describe_timing(scan: Scan, timeline: Timeline) -> str:
    """Say which scan the shots show, as in "a two-way scan with a period of …"."""
    timing = own_timing(scan, timeline)
    return (
        f"a {'two' if scan.bidirectional else 'one'}-way scan with a period of "
        f"{timing['period']:.8g} slices, starting at slice {timing['skip_slices']:g}"
    )


def scan_notes(scan: Scan, given: Microscope, timeline: Timeline) -> list[Finding]:
    """Say what `auto` found of the scan, and what it had to assume."""
    filled = timeline.microscope
    precision = ""
    if math.isfinite(scan.error):
        precision = f". Each sweep's start is known to about {scan.error:.2f} slices"
    notes = [Finding.note("scan", f"The shots show {describe_timing(scan, timeline)}{precision}.")]
    if filled.scan_asymmetry and given.estimates("scan_asymmetry"):
        text = f"{describe_asymmetry(filled.scan_asymmetry, timeline)} That was undone."
        notes.append(Finding.note("scan-asymmetry", text))
    assumed = ["the first whole sweep runs from the top down"]
    if not filled.waveform:
        assumed.append(
            f"the waveform is {filled.scan} (a distortion that all sweeps share does not show, so "
            "give a measured waveform if you have one: --waveform)"
        )
    if not scan.bidirectional and given.estimates("skip_slices") and math.isfinite(scan.error):
        assumed.append(
            "the sharpest jump between slices is the flyback (if the volumes look cut in two, "
            "give --skip-slices)"
        )
    text = f"Assumed, since shots cannot show it: {', and '.join(assumed)}."
    return [*notes, Finding.note("assumptions", text)]


def describe_asymmetry(asymmetry: tuple[float, ...], timeline: Timeline) -> str:
    """Say by how much forward and backward sweeps differ."""
    slices = math.sqrt(2) * math.hypot(*asymmetry) * timeline.period
    return f"Forward and backward sweeps differ by about {slices:.1f} slices."


def _fields(
    scan: Scan, timeline: Timeline, two_way: bool, period: float | None, start: float
) -> dict[str, Any]:
    return {
        "bidirectional": two_way,
        "scan": "sine" if two_way else "linear",
        "scan_asymmetry": asymmetry_from(scan, start + timeline.rows.first_row_delay),
        "period": period,
        "skip_slices": start,
    }


def _period(scan: Scan, timeline: Timeline) -> float:
    """Return the period with no more digits than matter, or a whole one if that fits as well."""
    sweeps = timeline.shots * timeline.ratio / scan.period
    whole = round(scan.period)
    if abs(whole - scan.period) * sweeps / 2 < _tolerance(scan):
        return whole
    return round(scan.period, 2 + math.ceil(math.log10(max(sweeps, 1))))


def _start(scan: Scan, timeline: Timeline, period: float) -> float:
    """Return the slices before the first whole sweep, or the first forward one if that is known."""
    microscope = timeline.microscope
    is_lopsided = microscope.waveform or not microscope.is_open("scan_asymmetry")
    repeat = 2 * period if is_lopsided and scan.bidirectional else period
    tolerance = _tolerance(scan)
    start = scan.start_for(period) - timeline.rows.first_row_delay
    start = (start + tolerance) % repeat - tolerance
    in_step = timeline.ratio * round(start / timeline.ratio)
    if period % timeline.ratio == 0 and abs(start - in_step) < tolerance:
        return in_step
    return max(round(start, 2), 0)


def _tolerance(scan: Scan) -> float:
    return min(_ROUND * scan.error, _ROUND_IF_ASSUMED)
