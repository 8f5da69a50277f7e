"""The errors and warnings of the package, and how they are put to a user."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An array, file or setting cannot be used. The message names the cause."""


class DivergenceError(InputError):
    """The iteration blew up with these settings."""


class AcquisitionWarning(UserWarning):
    """The data can be reconstructed, but something about it will harm the result."""


def explain(error: BaseException) -> str:
    """Return one message for a user, with no traceback."""
    kind = "" if isinstance(error, InputError | OSError) else f"{type(error).__name__}: "
    return " ".join([f"{kind}{error}", *getattr(error, "__notes__", ())])


def suggest(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" for a near miss, and nothing otherwise."""
    matches = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {matches[0]!r}?" if matches else ""


def by(shape: Iterable[object]) -> str:
    """Spell a shape as 120×200×200."""
    return "×".join(map(str, shape)) or "a single number"
