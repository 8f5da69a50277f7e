"""What can be wrong with a file, and how it is put to a user."""

import contextlib
import errno
import math
import os
import warnings
from collections.abc import Container, Iterator, Mapping
from pathlib import Path

import numpy as np

from cslsm._errors import AcquisitionWarning, InputError, by, suggest
from cslsm._resources import require_memory

MAX_FRAMES = 2_000_000
"""A file that claims more is refused: over a quarter of an hour at 2,000 shots a second."""
_SYSTEM_FAULTS = (errno.EIO, errno.ESTALE, errno.EMFILE, errno.ENFILE, errno.ETIMEDOUT)


class AmbiguousError(InputError):
    """The file can be read in several ways. Each of `choices`, after a colon, settles it."""

    def __init__(self, message: str, choices: list[str] | None = None) -> None:
        super().__init__(message)
        self.choices = choices or []


def choose(path: Path, shapes: Mapping[str, tuple[int, ...]], name: str | None) -> str:
    """Return the name of the stack that is meant, among the arrays of a container."""
    stacks = {key: shape for key, shape in shapes.items() if sum(size > 1 for size in shape) >= 2}
    if name is None and len(stacks) == 1:
        return next(iter(stacks))
    if name is not None and name.strip("/") in stacks:
        return name.strip("/")
    if name is not None and name in shapes:
        raise InputError(f"{path}:{name} is {by(shapes[name])}, not an image or a stack.")
    if not stacks:
        raise InputError(f"{path} holds no image or stack of numbers.")
    listed = ", ".join(f"{key} ({by(shape)})" for key, shape in list(stacks.items())[:20])
    problem = "several stacks" if name is None else f"no stack {name!r}"
    raise AmbiguousError(
        f"{path} holds {problem}.{suggest(name or '', stacks)} It has {listed}. "
        f"Name one, as in {path.name}:{next(iter(stacks))}",
        list(stacks),
    )


def require_memory_for(path: Path, shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse to read a block that the file says is larger than the free memory."""
    require_memory(2 * math.prod(shape) * itemsize, f"Reading {by(shape)} from {path}")


def require_few_frames(path: Path, leading: tuple[int, ...]) -> None:
    """Refuse a file whose axes of frames have this shape, if that is beyond belief."""
    if math.prod(leading) > MAX_FRAMES:
        raise InputError(f"{path} claims {by(leading)} frames: over {MAX_FRAMES:,} frames.")


def check_chunks(
    where: str, shape: tuple[int, ...], chunks: tuple[int, ...], stored: Container[tuple[int, ...]]
) -> None:
    """Speak up for chunks that are not `stored`, which libraries fill in without a word.

    Nothing in a file tells a lost chunk from one that its writer left out for being blank, so only
    an array with no chunk at all is refused.
    """
    grid = tuple(-(-size // chunk) for size, chunk in zip(shape, chunks, strict=True))
    absent = np.fromiter((index not in stored for index in np.ndindex(grid)), bool)
    if absent.all():
        raise InputError(f"{where} holds no data: none of its chunks was written, or copied here.")
    if absent.any():
        first = (np.array(np.unravel_index(absent.argmax(), grid)) * chunks).tolist()
        warn_about_file(
            f"{where} is missing {absent.sum():,} of its {absent.size:,} chunks, the first at "
            f"{first}, and they read as blank. That is right if its writer left out blank chunks, "
            "and wrong if the acquisition or a copy was cut short."
        )


def warn_about_file(message: str) -> None:
    """Warn that a file can be read, but perhaps not as its owner expects."""
    warnings.warn(message, AcquisitionWarning, stacklevel=2)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a file into one clear error."""
    try:
        yield
    except (InputError, Warning):  # a warning is raised only if the user asked for that
        raise
    except Exception as error:
        if isinstance(error, PermissionError):
            cause = "permission was denied"
        elif isinstance(error, FileNotFoundError):
            cause = f"a file is missing ({error})"
        elif isinstance(error, MemoryError):
            cause = "there is too little memory"
        elif isinstance(error, BlockingIOError) or "already open for write" in str(error):
            cause = "a program has it open for writing, or ended without closing it"
        elif isinstance(error, OSError) and error.errno in _SYSTEM_FAULTS:
            cause = f"the system reports: {os.strerror(error.errno)}"
        elif isinstance(error, NotImplementedError | ImportError):
            cause = f"it uses a feature that the installed reader lacks ({str(error)[:200]})"
        else:
            raise damaged(path, f"{error}"[:200] or type(error).__name__) from error
        raise InputError(f"{path} could not be read: {cause}.") from error


def damaged(path: Path, detail: str) -> InputError:
    """Return the error for a file that is not whole."""
    return InputError(f"{path} could not be read: it is damaged or cut short ({detail}).")
