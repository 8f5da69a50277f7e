"""Planning comparisons and studies: their runs, their time and their curves. It loads no solver."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cslsm._errors import InputError
from cslsm._resources import core_count
from cslsm.denoisers.registry import BUILT_IN, check_name, entry_of
from cslsm.solver.settings import Settings, title_of

MODELS = ("slice-based", "axial-coupled")


def candidates(base: Settings, denoisers: Iterable[str], models: Sequence[str]) -> list[Settings]:
    """Return the settings of each denoiser in each model, fastest first.

    The volumetric prior sees depth whatever γ is, so it runs once, with its own weights.
    """
    found = []
    for name in dict.fromkeys(base.replace(denoiser=name).denoiser for name in denoisers):
        check_name(str(name))
        settings = base.replace(denoiser=name)
        if name == "volumetric":
            found.append(settings.replace(preset=None, weights=None))
            continue
        if name not in BUILT_IN:
            settings = settings.replace(preset=None)
        found += [
            settings.replace(gamma=base.gamma or None if m == MODELS[1] else 0) for m in models
        ]
    if not found:
        raise InputError("There is nothing to compare. Choose at least one denoiser and one model.")
    return sorted(found, key=lambda settings: estimate_seconds(settings, (1000, 1000)))


def estimate_seconds(settings: Settings, shape: Sequence[int]) -> float:
    """Return roughly how long a reconstruction of `shape` takes on a CPU."""
    settings, entry = settings.resolved(), entry_of(settings.denoiser)
    cost = entry.published_cost if settings.weights == "published" else entry.cost
    cores = min(settings.threads or core_count(), 8)  # more cores rarely keep up
    return cost * (settings.max_iter or 0) * math.prod(shape) / 1e6 / cores


def forecast(seconds: float) -> str | None:
    """Return a sentence for work that takes a minute or more."""
    minutes = round(seconds / 60)
    return f"This will take about {minutes} minute{'s' * (minutes > 1)}." if seconds >= 45 else None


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
