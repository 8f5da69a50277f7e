"""The numbers in a series of file names: signs, decimals and dates included."""

import contextlib
import itertools
import re
import unicodedata
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

_TIME = r"(?:[ _t-]+(?:at )?\d\d?[-_.:h]?\d\d(?:[-_.:m]?\d\d(?:[._]\d+)?)?(?!\d))?"
_YEAR = r"(?:19|20)\d\d"
_DATE = re.compile(
    rf"(?<!\d)(?:(?P<y>{_YEAR})(?P<s>[-_.]?)(?P<m>[01]\d)(?P=s)(?P<d>[0-3]\d)"
    rf"|(?P<a>\d\d?)(?P<t>[-_.])(?P<b>\d\d?)(?P=t)(?P<year>{_YEAR}))(?!\d)(?P<time>{_TIME})"
)
_DECIMAL = r"\d+(?:[.,]\d+(?![.,]?\d)|p\d+(?=[uμmn]?[ms](?![a-z])))?"


class Field(NamedTuple):
    """One number of the names, with its value in each."""

    label: str
    """The letters before it."""
    values: list[float]

    @property
    def is_counter(self) -> bool:
        """Whether the names, in some order, count up by 1."""
        return all(b - a == 1 for a, b in itertools.pairwise(sorted(self.values)))


def plain(stem: str) -> str:
    """Return a name without case, and with each accent and minus sign spelt in one way."""
    return unicodedata.normalize("NFKD", stem.casefold()).replace("−", "-")


def fields_of(stems: Sequence[str]) -> list[Field] | None:
    """Return the numbers that differ between the names, or None if they do not line up.

    A date with its time is one number, labelled "date".
    """
    names = list(map(plain, stems))
    dates = _dates(names)
    if dates:
        names = [
            _DATE.sub(f" date{rank} ", name, 1) for name, rank in zip(names, dates, strict=True)
        ]
    # In run1.1 … run1.10 the point is no decimal point, which shows in a counter or in repeats.
    found = [fields for number in (_DECIMAL, r"\d+") if (fields := _split(names, number))]
    return max(found, key=_plausibility, default=None)


def _plausibility(fields: list[Field]) -> tuple[int, bool]:
    return len(set(keys_of(fields))), any(field.is_counter for field in fields)


def keys_of(fields: Sequence[Field]) -> list[tuple[float, ...]]:
    """Return the numbers of each name."""
    return list(zip(*(field.values for field in fields), strict=True))


def _split(names: Sequence[str], number: str) -> list[Field] | None:
    parts = [re.split(f"({number})", name) for name in names]
    if len({len(each) for each in parts}) > 1:
        return None
    columns = list(zip(*parts, strict=True))
    fields = []
    for befores, texts in zip(columns[::2], columns[1::2], strict=False):
        is_first = befores is columns[0]
        others = {before.removesuffix("+") for before in befores}
        signs = [-1 if _is_minus(before, others, is_first) else 1 for before in befores]
        sizes = [float(re.sub("[,p]", ".", text)) for text in texts]
        values = [sign * size for sign, size in zip(signs, sizes, strict=True)]
        if len(set(values)) > 1:
            label = re.findall(r"[^\W\d_]+", befores[0]) or [""]
            fields.append(Field(label[-1], values))
    return fields


def _is_minus(before: str, others: set[str], is_first: bool) -> bool:
    """A dash is a minus sign in z_-5, and in z-5 beside z5. In z-5 beside z-6 it is a hyphen."""
    if not before.endswith("-"):
        return False
    rest = before[:-1]
    if rest in others:
        return True
    return is_first if not rest else rest[-1] in "_=( " and len(others) == 1


def _dates(names: Sequence[str]) -> list[int] | None:
    """Return the rank in time of each name, if all have a date.

    The day comes before the month or after it, whichever puts the dates closer together.
    """
    matches = [match for name in names if (match := _DATE.search(name))]
    if len(matches) < len(names):
        return None
    readings = []
    for day, month in ("ab", "ba"):
        with contextlib.suppress(ValueError):
            parts = ((m["y"] or m["year"], m["m"] or m[month], m["d"] or m[day]) for m in matches)
            readings.append([date(*map(int, each)) for each in parts])
    if not readings:
        return None
    days = min(readings, key=lambda each: max(each) - min(each))
    times = (tuple(map(int, re.findall(r"\d+", match["time"]))) for match in matches)
    moments = list(zip(days, times, strict=True))
    ranks = {moment: rank for rank, moment in enumerate(sorted(set(moments)))}
    return [ranks[moment] for moment in moments]
