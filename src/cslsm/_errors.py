"""The package's errors and warnings, and helpers that format messages."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_LONGEST_LIST = 5  # of consecutive numbers: more are spelt as a range


class InputError(ValueError):
    """An array, file or setting cannot be used. The message names the cause."""

    def __init__(self, *message: object, changes: Mapping[str, Any] | None = None) -> None:
        super().__init__(*message)
        self.changes = dict(changes or {})
        """The fields of `Settings` that would mend it, if those are known."""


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


def listed(noun: str, numbers: Sequence[int], most: int = 12) -> str:
    """Spell rising numbers as in "frame 3", "frames 3, 4 and 9" or "frames 3 to 40 and 90"."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    words: list[str] = []
    for run in runs:
        words += [f"{run[0]} to {run[-1]}"] if len(run) > _LONGEST_LIST else map(str, run)
    if len(words) > most:
        words[most:] = ["others"]
    last = words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"
    return f"{noun} {last}" if len(numbers) == 1 else f"{noun}s {last}"


def by(shape: Iterable[object]) -> str:
    """Format a shape as 120×200×200."""
    return "×".join(map(str, shape)) or "a single number"
