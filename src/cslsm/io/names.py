"""How a stack is named: "file", "file:name", and either with ":channel=1" or ":position=0"."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

PICKS = {"position": "P", "view": "V", "channel": "CcS"}
"""The axes of which one entry can be picked, and their letters in `Source.axes`."""


class StackName(NamedTuple):
    """A file or folder, and the part of it that is meant."""

    file: Path
    member: str | None
    picks: Mapping[str, str]

    def __str__(self) -> str:
        picks = (f"{axis}={entry}" for axis, entry in self.picks.items())
        return ":".join(filter(None, (str(self.file.absolute()), self.member, *picks)))


def parse_name(text: str) -> StackName | None:
    """Split a name. The file is the longest part that exists, colons and all, if any does."""
    parts = text.split(":")
    for count in range(len(parts), 0, -1):
        file = Path(":".join(parts[:count])).expanduser()
        if parts[0] and os.path.exists(file):  # noqa: PTH110 - Path.exists raises on long names
            rest = parts[count:]
            picks: dict[str, str] = {}
            while rest and rest[-1].startswith(tuple(f"{axis}=" for axis in PICKS)):
                axis, _, entry = rest.pop().partition("=")
                picks.setdefault(axis, entry)
            return StackName(file, ":".join(rest) or None, picks)
    return None
