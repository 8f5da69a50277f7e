"""The package's errors and warnings, and helpers that format messages."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An array, file or setting cannot be used. The message names the cause."""


class DivergenceError(InputError):
    """The iteration diverged with these settings."""


class AcquisitionWarning(UserWarning):
    """The data can be reconstructed, but something about it will harm the result."""


def check_seed(seed: int) -> None:
    """Raise an `InputError` unless `seed` fits in 32 unsigned bits, as Optuna requires."""
    if not 0 <= seed < 2**32:
        raise InputError(f"The seed must be from 0 to 2³² − 1, not {seed}.")


def explain(error: BaseException) -> str:
    """Return one message for a user, with no traceback."""
    kind = "" if isinstance(error, InputError | OSError) else f"{type(error).__name__}: "
    return " ".join([f"{kind}{error}", *getattr(error, "__notes__", ())])


def suggest(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" for a near miss, and nothing otherwise."""
    matches = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {matches[0]!r}?" if matches else ""


def plural(count: int, noun: str) -> str:
    """Return "1 frame" or "2 frames"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def by(shape: Iterable[object]) -> str:
    """Format a shape as 120×200×200."""
    return "×".join(map(str, shape)) or "a single number"
