"""What calibration found, as data. The command and the window word it each in their own way."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self


@dataclass(frozen=True)
class Finding:
    """One fact about the shots. `str` gives it as the command prints it."""

    code: str
    """Names the kind of finding, such as "dark-frames". It stays the same if the text changes."""
    text: str
    advice: str = ""
    """What to try, as a sentence without its full stop."""
    changes: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """The fields of `Settings` that would mend it. None unsets one."""
    frames: tuple[int, ...] = ()
    """The frames of the file that it concerns."""
    is_warning: bool = True
    is_estimable: bool = False
    """Whether `auto` would make the `changes`, were those fields left open."""

    @classmethod
    def note(cls, code: str, text: str) -> Self:
        """Return a finding that is no fault."""
        return cls(code, text, is_warning=False)

    def of_channel(self, name: str) -> Self:
        """Return the finding with the name of a channel in front, unless that is empty."""
        return replace(self, text=f"{name}: {self.text}") if name else self

    def __str__(self) -> str:
        if not self.advice:
            return self.text
        settable = {name: value for name, value in self.changes.items() if value is not None}
        flags = " ".join(_flag(name, value) for name, value in settable.items())
        advice = f"{self.advice} ({flags})" if flags else self.advice
        alternative = ", or leave it to be estimated (--auto)" if self.is_estimable else ""
        return f"{self.text} {advice}{alternative}."


def warnings_in(findings: Iterable[Finding]) -> tuple[str, ...]:
    """Return the messages of the findings that are faults, each once."""
    return tuple(dict.fromkeys(str(each) for each in findings if each.is_warning))


def notes_in(findings: Iterable[Finding]) -> tuple[str, ...]:
    """Return the messages of the findings that are no faults, each once."""
    return tuple(dict.fromkeys(str(each) for each in findings if not each.is_warning))


def _flag(name: str, value: Any) -> str:
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{flag}" if value else _flag(f"no_{name}", True)
    parts = value if isinstance(value, tuple) else (value,)
    words = (part if isinstance(part, str) else f"{part:.10g}" for part in parts)
    separator = "," if name == "mask_order" else " "
    return f"--{flag} {separator.join(words)}"
