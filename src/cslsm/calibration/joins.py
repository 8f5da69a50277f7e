"""Whether the files of a folder continue each other, as the parts of one recording do."""

from typing import Any

from cslsm._errors import InputError
from cslsm._findings import Finding
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.timing import Timeline
from cslsm.calibration.scan.result import Scan

# A file with fewer sweeps may be a time point of a slow time-lapse, in which much can change.
_LEAST_SWEEPS = 3


def check_joins(
    shots: Any, scan: Scan | None, given: Microscope, timeline: Timeline
) -> list[Finding]:
    """Say which files were joined, and refuse them if the scan is interrupted where they meet."""
    joined = getattr(shots, "joined", None)
    if joined is None:
        return []
    names = joined.names
    text = f"{len(names)} files were joined, from {names[0]} to {names[-1]}."
    if scan is None:
        return [
            Finding.note("joined", f"{text} The shots do not show whether they belong together.")
        ]
    sweep = scan.period / timeline.ratio
    gaps = {*scan.gaps.dropped, *scan.gaps.repeated}
    gaps -= {*timeline.microscope.repeated_frames, *given.dropped_frames}
    interruptions = {*gaps, *scan.breaks, *filter(None, [scan.lost_at])}
    for number in range(1, len(names)):
        before, first = joined.firsts[number - 1 : number + 1]
        is_recording = first - before >= _LEAST_SWEEPS * sweep
        is_interrupted = any(abs(frame - first) <= sweep + 1 for frame in interruptions)
        if is_recording and is_interrupted and not joined.is_confirmed:
            raise InputError(
                f"{names[number]} does not continue {names[number - 1]}: the scan or the specimen "
                f"jumps where they meet, at frame {first}. If they are separate recordings, open "
                "one, or use `cslsm batch`. To join them anyway, add :all to the folder's name."
            )
    return [Finding.note("joined", text)]
