"""The two tests of a calibration, which need not know the cause of a fault."""

from collections.abc import Sequence

from cslsm._findings import Finding

_PASSED = {"masks-checked", "volumes-checked"}
# These warnings say nothing against the masks or the timing.
_BESIDE_THE_TESTS = {
    *("bad-frames", "bad-pixels", "dark-frames", "dropped-frames", "repeated-frames"),
    *("flat-field", "incomplete-volume", "no-scan", "scale", "voxel-size"),
}
# These say that the shots show too little to test the timing.
_UNDECIDED = {"start-assumed", "timing-vague"}


def outcome_of(channels: Sequence[Sequence[Finding]]) -> str:
    """Return "passed", "failed" or "incomplete", from the findings of each channel."""
    findings = [finding for channel in channels for finding in channel]
    codes = {each.code for each in findings}
    warnings = {each.code for each in findings if each.is_warning}
    if warnings - _BESIDE_THE_TESTS - _UNDECIDED:
        return "failed"
    return "passed" if codes >= _PASSED and not codes & _UNDECIDED else "incomplete"
