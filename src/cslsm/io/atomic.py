"""Writing a file or folder so that it is either whole or absent, and by one run at a time."""

import contextlib
import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

from cslsm._errors import InputError
from cslsm._types import StrPath
from cslsm.io.names import parse_name

_NO_ROOM = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "your disk quota is full",
    errno.EFBIG: "the file is larger than the disk's format or `ulimit -f` allows",
}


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
    # Not mkdtemp: on Windows, what is made in its folder keeps that folder's owner-only rights.
    scratch = target.with_name(f".cslsm-{uuid.uuid4().hex[:12]}")
    draft = scratch / target.name
    try:
        with writing(target):
            scratch.mkdir(parents=True)
            yield draft
        check_writable(target, overwrite)  # it may have appeared in the meantime
        if target.is_dir() or (draft.is_dir() and target.exists()):
            target.rename(scratch / f"{target.name}.old")
        draft.replace(target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextlib.contextmanager
def claiming(path: StrPath) -> Iterator[None]:
    """Keep other runs from writing `path`, and refuse if one is at it.

    The lock is the operating system's, so it ends with its process however that ends. The file
    that a killed run leaves behind holds nobody up.
    """
    target = check_writable(path, overwrite=True)
    real = target.resolve()
    file = real.with_name(f".{real.name}.lock")
    lock = filelock.FileLock(file, blocking=False, thread_local=False)
    with writing(target):
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another run is writing {target}. Wait for it to end, stop it, or choose another "
                "output."
            ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # on Windows, releasing removes the file
            file.unlink()
        lock.release()


@contextlib.contextmanager
def writing(target: Path) -> Iterator[None]:
    """Name a full disk as the cause of a failed write, and the target that it hit."""
    try:
        yield
    except OSError as error:
        # NumPy reports a short write in words alone.
        short = error.errno is None and re.search(r"requested and \d+ written", str(error))
        code = errno.ENOSPC if short else error.errno
        if code is None or code not in _NO_ROOM:
            raise
        cause = f"{target} could not be written: {_NO_ROOM[code]} ({os.strerror(code)})."
        raise OSError(code, f"{cause} Free some space.") from error


def _is_store(folder: Path) -> bool:
    return (folder / ".zgroup").is_file() or (folder / "zarr.json").is_file()
