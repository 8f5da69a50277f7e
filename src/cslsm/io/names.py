"""How a stack is named: "file", "file:name", and either with ":channel=1"."""

import os
from pathlib import Path
from typing import NamedTuple


class StackName(NamedTuple):
    """A file or folder, and the part of it that is meant."""

    file: Path
    member: str | None
    channel: str | None

    def __str__(self) -> str:
        parts = str(self.file.absolute()), self.member, self.channel and f"channel={self.channel}"
        return ":".join(filter(None, parts))


def parse_name(text: str) -> StackName | None:
    """Split a name. The file is the longest part that exists, colons and all, if any does."""
    parts = text.split(":")
    for count in range(len(parts), 0, -1):
        file = Path(":".join(parts[:count])).expanduser()
        if parts[0] and os.path.exists(file):  # noqa: PTH110 - Path.exists raises on long names
            rest = parts[count:]
            channel = rest.pop()[8:] if rest and rest[-1].startswith("channel=") else None
            return StackName(file, ":".join(rest) or None, channel)
    return None
