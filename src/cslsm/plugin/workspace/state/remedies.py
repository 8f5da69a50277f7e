"""What a button can do about a finding."""

from collections.abc import Container
from typing import Any, NamedTuple

from cslsm._errors import InputError, explain
from cslsm._findings import Finding

_LABELS = {
    "align": "Register the masks",
    "dark": "Subtract it",
    "period": "Use that timing",
    "rolling_shutter": "Use that shutter",
    "mask_order": "Use that order",
    "shots_per_volume": "Take it for time",
    "scale": "Estimate it",
    "weights": "Use the bundled ones",
}


class Remedy(NamedTuple):
    """Fields to change, where None unsets one. `auto` stands for Calibrate."""

    label: str
    changes: dict[str, Any]


BY_CALIBRATION = Remedy("Calibrate", {"auto": True})


def remedy_for(finding: Finding, typed: Container[str]) -> Remedy | None:
    """Return a finding's remedy, unless it needs a number that only the user knows.

    Calibrate would not overrule the fields that are `typed`, so there the values are set instead.
    """
    changes = dict(finding.changes)
    is_open = finding.is_estimable and not any(name in typed for name in changes)
    if is_open or changes == BY_CALIBRATION.changes:
        return BY_CALIBRATION
    return Remedy(_LABELS.get(next(iter(changes)), "Apply that"), changes) if changes else None


def finding_of(error: BaseException) -> Finding:
    """Return an error as a finding, with the changes that would mend it."""
    changes = error.changes if isinstance(error, InputError) else {}
    return Finding("error", explain(error), changes=changes)
