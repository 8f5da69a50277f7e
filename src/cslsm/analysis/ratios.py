"""The ratios of a study, and the curves that its rows lie on. It loads no solver."""

from collections.abc import Iterable, Mapping
from typing import Any

from cslsm._errors import InputError
from cslsm.solver.settings import Settings, title_of


def parse_ratios(text: str) -> list[int]:
    """Read compression ratios given as "2, 5, 10"."""
    parts = text.replace(",", " ").split()
    if not parts or not all(part.isdecimal() for part in parts):
        raise InputError(f"The ratios must be whole numbers, such as 2,5,10, not {text!r}.")
    return sorted(set(map(int, parts)))


def study_curves(
    rows: Iterable[Mapping[str, Any]],
) -> dict[tuple[str, str], list[Mapping[str, Any]]]:
    """Group the rows of a study by denoiser and model, each in order of ratio."""
    curves: dict[tuple[str, str], list[Mapping[str, Any]]] = {}
    for row in sorted(rows, key=lambda row: row["ratio"]):
        curves.setdefault((row["denoiser"], row["model"]), []).append(row)
    return curves


def curve_label(row: Mapping[str, Any]) -> str:
    """Return the legend entry of the curve that `row` lies on."""
    return f"{title_of(Settings(denoiser=row['denoiser'], weights=row['weights']))}, {row['model']}"
