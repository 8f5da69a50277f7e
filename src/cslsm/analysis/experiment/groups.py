"""The group of each recording: its folder's name, unless a table gives another."""

import csv
import io
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from cslsm._errors import InputError
from cslsm._findings import Finding
from cslsm._text import decoded

_MOST_BYTES = 5_000_000
_COLUMNS = "file", "group"


def groups_of(files: Sequence[Path], table: Path | None) -> tuple[list[str], list[Finding]]:
    """Return the group of each file, and warnings about the files and rows that have no partner.

    A row names a file by the end of its path, with or without the suffix. The longest one counts.
    """
    groups = [file.parent.name for file in files]
    if table is None:
        return groups, []
    rows = _read(table)
    used = set()
    unlisted = []
    for number, file in enumerate(files):
        names = [name for name in rows if _is_named(file, name)]
        if not names:
            unlisted.append(file.name)
            continue
        longest = max(names, key=lambda name: (name.count("/"), len(name)))
        groups[number] = rows[longest]
        used.update(names)
    findings = []
    if unlisted:
        text = f"{table} does not list {', '.join(unlisted)}, so the folder's name is the group."
        findings.append(Finding("groups", text))
    if unused := [name for name in rows if name not in used]:
        findings.append(Finding("groups", f"No file is {', '.join(unused)}, as listed in {table}."))
    return groups, findings


def _read(table: Path) -> dict[str, str]:
    """Return the groups by `_plain` names."""
    if not table.is_file() or table.stat().st_size > _MOST_BYTES:
        raise InputError(f"The table of groups {table} must be a CSV file of at most 5 MB.")
    data = table.read_bytes()
    if data.startswith(b"PK"):
        raise InputError(f"{table} is a spreadsheet. Save it as CSV.")
    text = decoded(data)
    if "\N{REPLACEMENT CHARACTER}" in text:  # Excel's plain CSV
        text = data.decode("cp1252", errors="replace")
    for delimiter in ",;\t":
        try:
            reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
            lines = [[cell.strip() for cell in line] for line in reader]
        except csv.Error:
            continue
        for number, line in enumerate(lines):
            header = [cell.casefold() for cell in line]
            if set(_COLUMNS) <= set(header):
                return _by_name(table, header, lines[number + 1 :])
    raise InputError(f"The table of groups {table} needs a header with the columns file and group.")


def _by_name(table: Path, header: list[str], lines: list[list[str]]) -> dict[str, str]:
    groups: dict[str, str] = {}
    for line in lines:
        cells = dict(zip(header, line, strict=False))
        file = cells.get("file", "")
        group = cells.get("group", "")
        if not (file or group) or line[0].startswith("#"):
            continue
        if not (file and group):
            raise InputError(
                f"In {table}, {file or group} lacks its {'group' if file else 'file'}."
            )
        if groups.setdefault(_plain(file), group) != group:
            raise InputError(f"In {table}, {file} is in two groups.")
    return groups


def _plain(path: str) -> str:
    """Return a path without case, with forward slashes, and with accents spelt in one way."""
    parts = unicodedata.normalize("NFC", path).casefold().replace("\\", "/").split("/")
    return "/".join(part for part in parts if part not in ("", ".", ".."))


def _is_named(file: Path, name: str) -> bool:
    whole = f"/{_plain(str(file))}"
    bare = whole.removesuffix(file.suffix.casefold())
    return any(path.endswith(f"/{name}") for path in (whole, bare, bare.removesuffix(".ome")))
