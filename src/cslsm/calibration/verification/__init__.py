"""The two tests of a calibration, which need not know the cause of a fault."""

from collections.abc import Sequence

from cslsm._findings import Finding

_PASSED = {"masks-checked", "volumes-checked"}
# These warnings say nothing against the masks or the timing.
_BESIDE_THE_TESTS = {
    *("bad-frames", "bad-pixels", "dark-frames", "dropped-frames", "repeated-frames"),
    *("flat-field", "incomplete-volume", "no-scan", "scale", "voxel-size"),
}


def outcome_of(channels: Sequence[Sequence[Finding]]) -> str:
    """Return "passed", "failed" or "incomplete", from the findings of each channel."""
    findings = [finding for channel in channels for finding in channel]
    if any(each.is_warning and each.code not in _BESIDE_THE_TESTS for each in findings):
        return "failed"
    return "passed" if {each.code for each in findings} >= _PASSED else "incomplete"
