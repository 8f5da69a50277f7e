"""What every format hands to the reader."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cslsm._errors import InputError, by, suggest
from cslsm._resources import require_memory

MAX_FRAMES = 2_000_000
"""A file that claims more is refused: over a quarter of an hour at 2,000 shots a second."""

_MICROMETRES = {
    **dict.fromkeys(["å", "angstrom"], 1e-4),
    **dict.fromkeys(["nm", "nanometer", "nanometre"], 1e-3),
    **dict.fromkeys(["µm", "μm", "\\u00b5m", "um", "micron", "micrometer", "micrometre"], 1.0),
    **dict.fromkeys(["mm", "millimeter", "millimetre"], 1e3),
    **dict.fromkeys(["cm", "centimeter", "centimetre"], 1e4),
    **dict.fromkeys(["in", "inch"], 25400.0),
    **dict.fromkeys(["m", "meter", "metre"], 1e6),
}
_SECONDS = {
    **dict.fromkeys(["µs", "us", "microsecond"], 1e-6),
    **dict.fromkeys(["ms", "msec", "millisecond"], 1e-3),
    **dict.fromkeys(["s", "sec", "second"], 1.0),
    **dict.fromkeys(["min", "minute"], 60.0),
}


@dataclass(frozen=True)
class Source:
    """An array in a file, as it is stored."""

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: str
    """A letter for each axis: Y and X, C for channels, S for colours, and any other for frames."""
    read: Callable[[tuple[int, ...]], Any]
    """Returns the block at an index into the first `leading` axes."""
    leading: int
    spacing: Mapping[str, float | None] = field(default_factory=dict)
    """Along Z, Y and X in µm, and along T in seconds, where the file gives it."""

    @classmethod
    def of(cls, array: Any, axes: str | None = None, **spacing: float | None) -> "Source":
        """Wrap anything that can be indexed like an array, to be read one frame at a time."""
        axes = axes or plain_axes(array.shape)
        return cls(array.shape, array.dtype, axes, array.__getitem__, axes.index("Y"), spacing)


def plain_axes(shape: tuple[int, ...]) -> str:
    """Name the axes of an array that has no names: frames first, unless the last is tiny."""
    if len(shape) >= 3 and shape[-1] in (1, 3, 4) and min(shape[-3:-1]) > 4:
        return "YXS".rjust(len(shape), "Q")
    return "YX".rjust(len(shape), "Q")


def micrometres(value: Any, unit: Any) -> float | None:
    """Convert a length, or return None if it or its unit makes no sense."""
    return _convert(value, unit, _MICROMETRES)


def seconds(value: Any, unit: Any) -> float | None:
    """Convert a time, or return None if it or its unit makes no sense."""
    return _convert(value, unit, _SECONDS)


def _convert(value: Any, unit: Any, table: Mapping[str, float]) -> float | None:
    name = str(unit).strip().lower()
    try:
        converted = float(value) * table.get(name, table.get(name.removesuffix("s"), 0))
    except (TypeError, ValueError):
        return None
    return converted if 0 < converted < math.inf else None


def choose(path: Path, shapes: Mapping[str, tuple[int, ...]], name: str | None) -> str:
    """Return the name of the stack that is meant, among the arrays of a container."""
    stacks = {key: shape for key, shape in shapes.items() if sum(size > 1 for size in shape) >= 2}
    if name is None and len(stacks) == 1:
        return next(iter(stacks))
    if name is not None and name.strip("/") in stacks:
        return name.strip("/")
    if not stacks:
        raise InputError(f"{path} holds no image or stack of numbers.")
    listed = ", ".join(f"{key} ({by(shape)})" for key, shape in list(stacks.items())[:20])
    problem = "several stacks" if name is None else f"no stack {name!r}"
    raise AmbiguousError(
        f"{path} holds {problem}.{suggest(name or '', stacks)} It has {listed}. "
        f"Name one, as in {path.name}:{next(iter(stacks))}",
        list(stacks),
    )


class AmbiguousError(InputError):
    """The file can be read in several ways. Each of `choices`, after a colon, settles it."""

    def __init__(self, message: str, choices: list[str] | None = None) -> None:
        super().__init__(message)
        self.choices = choices or []


def require_room(path: Path, shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse to read a block that the file says is larger than the free memory."""
    require_memory(2 * math.prod(shape) * itemsize, f"Reading {by(shape)} from {path}")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one clear error."""
    try:
        yield
    except (InputError, Warning):  # a warning is raised only if the user asked for that
        raise
    except PermissionError:
        raise InputError(f"{path} could not be read: permission was denied.") from None
    except Exception as error:
        raise damaged(path, f"{error}"[:200] or type(error).__name__) from error


def damaged(path: Path, detail: str) -> InputError:
    """Return the error for a file that is not whole."""
    return InputError(f"{path} could not be read: it is damaged or cut short ({detail}).")
