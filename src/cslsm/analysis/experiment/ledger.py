"""What an experiment's folder holds, so that a later run takes up where this one ends."""

import contextlib
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from cslsm._errors import InputError
from cslsm.io.exports import write_text
from cslsm.io.names import parse_name

NAME = "batch.json"
FORMAT_VERSION = 1
_LONGEST_NAME = 120


class Entry(BaseModel):
    """One recording."""

    name: str
    """The stem of its outputs. It stays the same whatever other files come."""
    identity: str = ""
    """The sizes and times of its files when the `row` was made."""
    row: dict[str, Any] = {}
    record: dict[str, Any] = {}
    """The settings and the versions that were used, as a result records them."""
    has_beats: bool = False
    has_volumes: bool = False
    may_replace: bool = False
    """Whether the user has asked for its old store to be replaced, which is yet to be done."""


class Ledger(BaseModel):
    """The job, and its recordings by their paths from the experiment's folder."""

    format_version: int = FORMAT_VERSION
    job: dict[str, Any]
    """All that must be the same for every recording."""
    entries: dict[str, Entry] = {}

    @classmethod
    def read(cls, folder: Path) -> "Ledger | None":
        """Return the ledger of a folder, if it has one."""
        path = folder / NAME
        if not path.exists():
            return None
        try:
            ledger = cls.model_validate(json.loads(path.read_bytes()))
        except (ValidationError, ValueError):
            raise InputError(f"{path} is damaged. Delete it, and use --overwrite.") from None
        if ledger.format_version > FORMAT_VERSION:
            raise InputError(f"{path} is from a later release. Upgrade napari-cslsm.")
        if any(entry.name != _safe(entry.name) for entry in ledger.entries.values()):
            raise InputError(f"{path} names an output outside its folder.")
        return ledger

    def write(self, folder: Path) -> None:
        """Replace the ledger of a folder."""
        write_text(folder / NAME, json.dumps(self.model_dump(), indent=1), overwrite=True)

    def start_again(self, job: dict[str, Any]) -> None:
        """Forget what was done, and take up a `job` whose results replace the old ones."""
        self.job = job
        for entry in self.entries.values():
            entry.row = {}
            entry.may_replace = True

    def entry_of(self, source: str, folder: Path) -> Entry:
        """Return the entry of some shots. New ones get a name that no other has."""
        key = source
        with contextlib.suppress(ValueError):  # on Windows, another drive has no relative path
            key = os.path.relpath(source, folder.resolve())
        if key not in self.entries:
            taken = {entry.name.casefold() for entry in self.entries.values()}
            self.entries[key] = Entry(name=_unused(_stem_of(source), taken))
        return self.entries[key]


def identity_of(source: str) -> str:
    """Return what changes whenever the files of some shots do."""
    name = parse_name(source)
    if name is None:
        return ""
    files: Iterable[Path] = name.file.rglob("*") if name.file.is_dir() else [name.file]
    found = [file.stat() for file in files if file.is_file()]
    size = sum(each.st_size for each in found)
    return f"{size} bytes, written at {max((each.st_mtime_ns for each in found), default=0)} ns"


def _stem_of(source: str) -> str:
    path = Path(source)
    name = parse_name(source)
    file = name.file if name else path
    stem = re.sub(r"(?i)(\.ome)?\.[a-z][a-z0-9]{1,4}$", "", file.name)
    return _safe(f"{file.parent.name}_{stem}{source.removeprefix(str(file))}")


def _safe(name: str) -> str:
    """Return a name that every file system takes."""
    return re.sub(r"[^\w.+-]+", "_", name)[-_LONGEST_NAME:].lstrip("._-") or "shots"


def _unused(stem: str, taken: set[str]) -> str:
    name = stem
    number = 1
    while name.casefold() in taken:
        number += 1
        name = _safe(f"{stem}_{number}")
    return name
