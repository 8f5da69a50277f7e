"""Writing a file or folder so that it is either whole or absent, and by one run at a time."""

import contextlib
import errno
import itertools
import json
import os
import re
import shutil
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock
import psutil

from cslsm._errors import InputError
from cslsm._types import StrPath
from cslsm.io.names import parse_name

NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, 524)
"""How a file system says that it has no locks. 524 is the kernel's ENOTSUPP, as on Cray's DVS."""
_RETRY_WAITS = (0.05, 0.1, 0.25, 0.5, 1.0)  # seconds; virus scanners and indexers soon let go
_HEARTBEAT = 10  # seconds between the refreshes of a claim
_EXPIRY = 120  # seconds after which a claim that was not refreshed has ended
_NO_ROOM = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "your disk quota is full",
    errno.EFBIG: "the file is larger than the disk's format or `ulimit -f` allows",
}


class WriteError(OSError):
    """An output could not be written. The message names it, and the cause."""

    def __str__(self) -> str:
        return str(self.strerror)


def check_writable(path: StrPath, overwrite: bool) -> Path:
    """Refuse, before any work is done, a target that could not or may not be written."""
    target = Path(path).expanduser()
    if target.exists() and not overwrite:
        raise InputError(
            f"{target} already exists. Choose another name, or ask to replace it (--overwrite)."
        )
    if target.is_dir() and any(target.iterdir()) and not _is_store(target):
        raise InputError(f"{target} is a folder of other files, and will not be replaced.")
    if store := enclosing_store(target):
        raise InputError(f"{target} lies inside the store {store}. To resume, name the store.")
    parent = next(folder for folder in target.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{target} cannot be written: {parent} is not a writable folder.")
    return target


def enclosing_store(path: Path) -> Path | None:
    """Return the result store that `path` lies in, if there is one."""
    stores = (
        folder for folder in path.absolute().parents if (folder / "finished/.zarray").exists()
    )
    return next(stores, None)


def check_apart(output: Path, *inputs: object) -> None:
    """Refuse an output that is, or holds, one of `inputs`, which are names for `read_stack`."""
    for name in filter(None, inputs):
        found = parse_name(str(name))
        if found and found.file.resolve().is_relative_to(output.expanduser().resolve()):
            raise InputError(f"The output {output} would replace the input {name}. Choose another.")


@contextlib.contextmanager
def replacing(path: StrPath, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path of the same name, and move it to `path` if all goes well.

    If that move fails, what was at `path` stays, and the error says where the new one is kept.
    """
    target = check_writable(path, overwrite)
    # Not mkdtemp: on Windows, what is made in its folder keeps that folder's owner-only rights.
    scratch = _hidden_beside(target)
    draft = scratch / target.name
    try:
        with writing(target):
            scratch.mkdir(parents=True)
            yield draft
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    try:
        put_in_place(draft, target, overwrite)
    finally:
        with contextlib.suppress(OSError):
            scratch.rmdir()  # only if it is empty


def put_in_place(draft: Path, target: Path, overwrite: bool) -> None:
    """Rename a whole file or store. If that fails, both are kept, and the error says where."""
    old = _hidden_beside(target, f"-{target.name}.old")
    try:
        check_writable(target, overwrite)  # it may have appeared in the meantime
        if target.is_dir() or (draft.is_dir() and target.exists()):
            _move(target, old)
        _move(draft, target)
    except BaseException as error:
        whereabouts = _rescue(draft, old, target)
        if not isinstance(error, OSError):
            error.add_note(whereabouts)
            raise
        raise OSError(
            f"{target} could not be put in place ({error.strerror or error}). Another program may "
            f"have it open. {whereabouts}"
        ) from error
    _remove(old)


def write_file(path: Path, content: bytes | memoryview) -> None:
    """Write one of the files of a store, so that a reader finds the old content or the new."""
    draft = _hidden_beside(path)
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
    try:
        draft.write_bytes(content)
        _move(draft, path)
    except BaseException:
        _remove(draft)
        raise


def discard(store: Path) -> None:
    """Delete a store if that is possible. It is renamed first, so no part is left to be resumed."""
    hidden = _hidden_beside(store)
    with contextlib.suppress(OSError):
        _move(store, hidden)
    _remove(hidden)


def _hidden_beside(path: Path, ending: str = "") -> Path:
    return path.with_name(f".cslsm-{uuid.uuid4().hex[:12]}{ending}")


def _move(source: Path, target: Path) -> None:
    """Rename, and wait a little for a program that has either one open."""
    for wait in _RETRY_WAITS:
        try:
            source.replace(target)
        except FileNotFoundError:
            raise
        except OSError:
            time.sleep(wait)
        else:
            return
    source.replace(target)


def _rescue(draft: Path, old: Path, target: Path) -> str:
    """Put the old one back and the new one beside it, delete neither, and say where they are."""
    notes = []
    if old.exists():
        with contextlib.suppress(OSError):
            _move(old, target)
    if old.exists():
        notes.append(f"The old one is kept as {old}.")
    if draft.exists():
        ending = "".join(re.findall(r"(?i)(?:\.ome)?\.[^.]*$", target.name))
        stem = target.name.removesuffix(ending)
        names = (f"{stem}-new{n if n > 1 else ''}{ending}" for n in itertools.count(1))
        spare = next(path for path in map(target.with_name, names) if not os.path.lexists(path))
        with contextlib.suppress(OSError):
            draft.rename(spare)
        notes.append(f"The new one is kept as {draft if draft.exists() else spare}.")
    return " ".join(notes)


@contextlib.contextmanager
def claiming(path: StrPath) -> Iterator[None]:
    """Keep other runs from writing `path`, and refuse if one is at it.

    The lock is the operating system's, so it ends with its process however that ends. The file
    that a killed run leaves behind holds nobody up. Where there are no locks, see `_marking`.
    """
    target = check_writable(path, overwrite=True)
    real = target.resolve()
    file = real.with_name(f".{real.name}.lock")
    lock = filelock.FileLock(file, blocking=False, thread_local=False, fallback_to_soft=False)
    with contextlib.ExitStack() as claim:
        with writing(target):
            try:
                lock.acquire()
            except filelock.Timeout:
                raise InputError(_busy(target)) from None
            except OSError as error:
                if error.errno not in NO_LOCKS:
                    raise
                _remove(file)
                claim.enter_context(_marking(target, file.with_suffix(".owner")))
            else:
                claim.callback(lock.release)
                claim.callback(_remove, file)  # on Windows, releasing removes the file
        yield


@contextlib.contextmanager
def _marking(target: Path, marker: Path) -> Iterator[None]:
    """Claim `target` by a file that names this process, and keep that file's time fresh."""
    owner = json.dumps([socket.gethostname(), os.getpid(), psutil.Process().create_time()])
    if _is_abandoned(marker):
        _remove(marker)
    try:
        with marker.open("x", encoding="utf-8") as file:
            file.write(owner)
    except FileExistsError:
        raise InputError(
            f"{_busy(target)} If that run was killed, delete {marker}, or wait "
            f"{_EXPIRY // 60} minutes for it to expire."
        ) from None
    ended = threading.Event()

    def refresh() -> None:
        while not ended.wait(_HEARTBEAT):
            with contextlib.suppress(OSError):
                os.utime(marker)

    threading.Thread(target=refresh, name="cslsm-claim", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        with contextlib.suppress(OSError):
            if marker.read_text("utf-8") == owner:  # another run may have taken over
                marker.unlink()


def _is_abandoned(marker: Path) -> bool:
    """Judge a marker of this computer by its process, and any other by its age."""
    try:
        age = time.time() - marker.stat().st_mtime
        text = marker.read_bytes()
    except OSError:
        return False
    try:
        host, pid, started = json.loads(text)
        if host == socket.gethostname():
            process = psutil.Process(pid)
            # A process that started at another time has only inherited the number.
            is_same = abs(process.create_time() - started) < 2
            return not is_same or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except (psutil.Error, TypeError, ValueError):
        pass
    return age > _EXPIRY


def _busy(target: Path) -> str:
    return (
        f"Another run is writing {target}. Wait for it to end, stop it, or choose another output."
    )


def _remove(path: Path) -> None:
    """Delete a file or a folder, as far as that is possible."""
    with contextlib.suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


@contextlib.contextmanager
def writing(target: Path) -> Iterator[None]:
    """Turn the system's error into a message that names the cause and the target."""
    try:
        yield
    except OSError as error:
        # NumPy reports a short write in words alone.
        is_short = error.errno is None and re.search(r"requested and \d+ written", str(error))
        code = errno.ENOSPC if is_short else error.errno
        if code is None:
            raise
        if code in _NO_ROOM:
            cause = f"{_NO_ROOM[code]} ({os.strerror(code)}). Free some space."
        elif isinstance(error, WriteError):
            raise
        else:
            place = f", at {error.filename}" if error.filename else ""
            cause = f"{error.strerror}{place}."
        raise WriteError(code, f"{target} could not be written: {cause}") from error


def _is_store(folder: Path) -> bool:
    return (folder / ".zgroup").is_file() or (folder / "zarr.json").is_file()
