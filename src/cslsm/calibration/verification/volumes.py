"""The second test: neighbouring volumes agree in depth, along the whole recording.

Every sweep is located by itself, and must begin where the timing in use says. A value is advised
only if it passes the same test.
"""

import math
from collections.abc import Mapping

import numpy as np

from cslsm._errors import listed
from cslsm._findings import Finding
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.timing import Timeline
from cslsm.calibration.scan.reconcile import (
    NO_TIMING,
    asymmetry_from,
    describe_asymmetry,
    describe_timing,
    is_contradicted,
    own_timing,
)
from cslsm.calibration.scan.result import Scan

# A standard error at which the volumes visibly hop: in slices, and of the correlation time.
_VAGUE = 0.3, 0.08
_DEEPEST = 400  # slices: a stack that is deeper is more likely a recording than a volume
_MOST_DRIFT = 2  # slices, over the whole recording: a heart may move so far in depth by itself
_LEAST_AGREEMENT = 0.5  # the correlation between the detail of neighbouring volumes


def verify_volumes(scan: Scan, given: Microscope, timeline: Timeline) -> list[Finding]:
    """Test the `timeline` that will be used, which has the estimates for what was not `given`."""
    if not timeline.is_divided:
        text = (
            "The shots are taken as one volume, but they repeat like a recording: "
            f"{describe_timing(scan, timeline)}."
        )
        return [_with_own_timing("undivided", text, scan, timeline)]
    findings = [
        *_timing(scan, timeline),
        *_unmended_gaps(scan, timeline.microscope),
        *_interruptions(scan, timeline),
    ]
    if not findings and scan.sweeps.agreement < _LEAST_AGREEMENT:
        text = (
            "Neighbouring volumes agree poorly from frame 0 on, under any timing: their "
            f"correlation is {scan.sweeps.agreement:.2f}. The specimen may move much within a "
            "sweep, the scan may be unsteady, or the number of masks may be wrong."
        )
        advice = "Check the masks and the scan's drive, and record a still specimen"
        findings.append(Finding("volumes-disagree", text, advice, frames=(0,)))
    if not findings and scan.starts.are_assumed and not timeline.is_divided_by_file:
        findings.append(_without_flybacks(scan, timeline))
    if not findings:
        text = "Checked: neighbouring volumes agree in depth throughout."
        findings.append(Finding.note("volumes-checked", text))
    if given.estimates("skip_slices") and not timeline.is_divided_by_file:
        findings += _uncertainty(scan, timeline)
    return findings


def without_scan(given: Microscope, timeline: Timeline) -> list[Finding]:
    """Say what follows from shots that show no scan."""
    if timeline.is_divided:
        if given.estimates("skip_slices") and not timeline.is_divided_by_file:
            text = (
                "The shots do not show the scan: they are too few, or the specimen is too dim or "
                "too even in depth. The first sweep was assumed to start at slice 0."
            )
            return [Finding("no-scan", text, "Give the start if you know it (--skip-slices)")]
        text = "The shots do not show the scan, so its timing could not be checked."
        return [Finding.note("no-scan", text)] if timeline.count > 1 else []
    if not given.auto:
        return []
    text = f"No sweeps repeat in the shots, so they are one volume of {timeline.depth} slices."
    if timeline.depth <= _DEEPEST:
        return [Finding.note("no-scan", text)]
    return [Finding("no-scan", text, NO_TIMING)]


def undecided_gaps(
    suspected: Mapping[int, int], scan: Scan | None, timeline: Timeline
) -> list[Finding]:
    """Name the gaps in the timestamps that the shots neither confirm nor rule out."""
    microscope = timeline.microscope
    if not microscope.estimates("dropped_frames"):
        return []
    decided = {*microscope.dropped_frames, *(scan.gaps.refuted if scan else ())}
    frames = [
        frame
        for frame in suspected
        if frame not in decided and not _begins_volume(frame, timeline)  # which is a pause
    ]
    if not frames:
        return []
    text = (
        f"The timestamps jump before {listed('frame', frames)}, but the shots do not show whether "
        "frames were dropped there. None was put in."
    )
    advice = "If they were, later volumes are shifted: give them (--dropped-frames)"
    return [Finding("timestamp-gap", text, advice, frames=tuple(frames))]


def _begins_volume(frame: int, timeline: Timeline) -> bool:
    shot = int(np.argmax(timeline.frames(range(timeline.shots)) == frame))
    return (shot * timeline.ratio - timeline.microscope.skip_slices) % timeline.period == 0


def _timing(scan: Scan, timeline: Timeline) -> list[Finding]:
    """Compare the direction, the start, the period and the waveform with the sweeps."""
    microscope = timeline.microscope
    if drift := scan.deviation(*scan.starts.line):
        frame = _frame_at(drift.first_time, timeline)
        text = (
            f"The scan does not keep one period. From about frame {frame}, sweeps begin up to "
            f"{drift.largest:.1f} slices early or late, so volumes are shifted in depth. The scan "
            "may wander, or frames may be missing."
        )
        advice = "Split the file into shorter ones, or lock the scan to the camera's clock"
        return [Finding("scan-wanders", text, advice, frames=(frame,))]
    is_reversed = scan.bidirectional != microscope.bidirectional
    if is_reversed or is_contradicted(scan, timeline.start, timeline.period):
        deviation = None if is_reversed else scan.deviation(timeline.start, timeline.period)
        frame = _frame_at(deviation.first_time, timeline) if deviation else 0
        text = (
            f"The shots contradict the timing that was given, from frame {frame} on. They show "
            f"{describe_timing(scan, timeline)}."
        )
        return [_with_own_timing("timing", text, scan, timeline, frame)]
    asymmetry = asymmetry_from(scan, timeline.start)
    if asymmetry and not microscope.scan_asymmetry:
        text = f"{describe_asymmetry(asymmetry, timeline)} The volumes hop in depth by as much."
        changes = {"scan_asymmetry": asymmetry}
        return [Finding("scan-asymmetry", text, "Undo that", changes, is_estimable=True)]
    return []


def _without_flybacks(scan: Scan, timeline: Timeline) -> Finding:
    """Compare the period with the specimen's repeat, which is all that such shots show."""
    drift = abs(scan.period - timeline.period) * (timeline.count - 1)
    if drift <= _MOST_DRIFT:
        text = "No flyback shows, so the period was checked, but not where each sweep begins."
        return Finding.note("start-unchecked", text)
    text = (
        f"The specimen repeats every {scan.period:.5g} slices, so it moves by {drift:.0f} slices "
        "in depth from the first volume to the last. It may drift, or the period may be wrong."
    )
    changes = {"period": round(scan.period, 4), "shots_per_volume": None}
    return Finding("volumes-drift", text, "If it did not drift, give that", changes, (0,))


def _with_own_timing(
    code: str, text: str, scan: Scan, timeline: Timeline, frame: int = 0
) -> Finding:
    """Return a finding that advises the timing of the scan, if that passes the test itself."""
    if scan.lost_at is not None or scan.deviation(*scan.starts.line):
        advice = "No one timing fits all the frames, so split the file into shorter ones"
        return Finding(code, text, advice, frames=(frame,))
    changes = own_timing(scan, timeline)
    for name, frames in _gaps(scan).items():
        if len(frames) > len(getattr(timeline.microscope, name)):
            changes[name] = frames
    return Finding(code, text, "Give that", changes, (frame,), is_estimable=True)


def _gaps(scan: Scan) -> dict[str, tuple[int, ...]]:
    return {"dropped_frames": scan.gaps.dropped, "repeated_frames": scan.gaps.repeated}


def _unmended_gaps(scan: Scan, microscope: Microscope) -> list[Finding]:
    places = "a frame was dropped before", "there is a repeat at"
    return [
        Finding(
            name.replace("_", "-"),
            f"The scan shows that {place} {listed('frame', sorted(set(frames)))}, which shifts "
            "every later volume.",
            "Give that",
            {name: frames},
            frames,
            is_estimable=True,
        )
        for place, (name, frames) in zip(places, _gaps(scan).items(), strict=True)
        if len(frames) > len(getattr(microscope, name))
    ]


def _interruptions(scan: Scan, timeline: Timeline) -> list[Finding]:
    findings = []
    # Between the time points of a file, a specimen may well change, and no sweep can be missing.
    if scan.breaks and (scan.bidirectional or not timeline.is_divided_by_file):
        text = (
            f"Neighbouring volumes disagree across {listed('frame', scan.breaks)}. The specimen "
            "may have jumped. Or whole sweeps are missing, and later volumes may be upside down."
        )
        advice = "Look at the volumes on either side, and split the file there if need be"
        findings.append(Finding("volumes-jump", text, advice, frames=scan.breaks))
    if scan.lost_at is not None:
        text = (
            f"From about frame {scan.lost_at} the scan is out of step with the earlier frames, and "
            "no dropped frame explains it, so later volumes may be wrong."
        )
        findings.append(
            Finding("out-of-step", text, "Split the file there", frames=(scan.lost_at,))
        )
    return findings


def _uncertainty(scan: Scan, timeline: Timeline) -> list[Finding]:
    if math.isinf(scan.error):
        text = (
            "The specimen does not show exactly where a sweep begins, as happens when both ends "
            f"of the volume are empty. Slice {timeline.microscope.skip_slices:g} was assumed, so "
            "the volumes may be shifted in depth, and may drift."
        )
        advice = "Give the start and the period if you know them (--skip-slices, --period)"
        return [Finding("start-assumed", text, advice)]
    if scan.error > max(_VAGUE[0], _VAGUE[1] * scan.correlation_time):
        text = (
            f"The specimen shows the timing only to about {scan.error:.1f} slices, and perhaps not "
            "the shutter, so the volumes may be shifted in depth."
        )
        advice = "Calibrate on a specimen with more detail in depth, and use those settings"
        return [Finding("timing-vague", text, advice)]
    return []


def _frame_at(time: float, timeline: Timeline) -> int:
    """Return the frame of the file that was being taken at a time, in slices."""
    shot = int(np.clip(time // timeline.ratio, 0, timeline.shots - 1))
    return int(timeline.frames(range(shot + 1)).max())
