"""What a button can do about a warning. It is read from the flags that the warning names."""

import re
from collections.abc import Container
from typing import Any, NamedTuple

from cslsm.acquisition.microscope import GAPS, Microscope

_FLAG = re.compile(r"--([a-z][a-z-]*)((?: (?!-)[^ (),]+(?:,\d+)*)*)")
_SWITCHES = ("align", "bidirectional", "reverse_masks")
_ONE_WAY = {"bidirectional": None, "scan": None, "shots_per_volume": None}
_LABELS = {
    "align": "Register the masks",
    "dark": "Subtract it",
    "period": "Use that timing",
    "rolling_shutter": "Use that shutter",
    "mask_order": "Use that order",
    "shots_per_volume": "Take it for time",
}


class Remedy(NamedTuple):
    """Fields to change, where None unsets one. `auto` stands for Calibrate."""

    label: str
    changes: dict[str, Any]


BY_CALIBRATION = Remedy("Calibrate", {"auto": True})
_BY_PHRASE = {
    "Turn --reverse-masks off": Remedy("Turn it off", {"reverse_masks": None}),
    "a global one fits": Remedy("Turn it off", {"rolling_shutter": None, "readout": None}),
    "(--scale)": Remedy("Estimate it", {"scale": None}),
    "The bundled ones may do better": Remedy("Use the bundled ones", {"weights": None}),
}


def remedy_for(message: str, typed: Container[str]) -> Remedy | None:
    """Return a message's remedy, unless it needs a number that only the user knows.

    Calibrate would not overrule the fields that are `typed`, so there the values are set instead.
    """
    for phrase, remedy in _BY_PHRASE.items():
        if phrase in message:
            return remedy
    groups = map(_changes, re.findall(r"\((--[^()]*)\)", message))
    changes = next(filter(None, groups), {})
    if "(--auto)" in message and not any(name in typed for name in changes):
        return BY_CALIBRATION
    if not changes:
        return None
    label = _LABELS.get(next(iter(changes)), "Apply that")
    return Remedy(label, _ONE_WAY | changes if "period" in changes else changes)


def _changes(flags: str) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for flag, text in _FLAG.findall(flags):
        name, values = flag.replace("-", "_"), text.split()
        if name not in Microscope.model_fields or not (values or name in _SWITCHES):
            return {}
        changes[name] = values if name in GAPS else values[0] if values else True
    return changes
