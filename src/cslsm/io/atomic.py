"""Writing a file or folder so that it is either whole or absent."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from cslsm._errors import InputError
from cslsm._types import StrPath
from cslsm.io.names import parse_name


def check_writable(path: StrPath, overwrite: bool) -> Path:
    """Refuse, before any work is done, a target that could not or may not be written."""
    target = Path(path).expanduser()
    if target.exists() and not overwrite:
        raise InputError(
            f"{target} already exists. Choose another name, or ask to replace it (--overwrite)."
        )
    if target.is_dir() and any(target.iterdir()) and not _is_store(target):
        raise InputError(f"{target} is a folder of other files, and will not be replaced.")
    parent = next(folder for folder in target.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{target} cannot be written: {parent} is not a writable folder.")
    return target


def check_apart(output: Path, *inputs: object) -> None:
    """Refuse an output that is, or holds, one of `inputs`, which are names for `read_stack`."""
    for name in filter(None, inputs):
        found = parse_name(str(name))
        if found and found.file.resolve().is_relative_to(output.expanduser().resolve()):
            raise InputError(f"The output {output} would replace the input {name}. Choose another.")


@contextlib.contextmanager
def replacing(path: StrPath, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path of the same name, and move it to `path` if all goes well."""
    target = check_writable(path, overwrite)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".cslsm-", dir=target.parent))
    try:
        draft = scratch / target.name
        yield draft
        check_writable(target, overwrite)  # it may have appeared in the meantime
        if target.is_dir() or (draft.is_dir() and target.exists()):
            target.rename(scratch / f"{target.name}.old")
        draft.replace(target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _is_store(folder: Path) -> bool:
    return (folder / ".zgroup").is_file() or (folder / "zarr.json").is_file()
