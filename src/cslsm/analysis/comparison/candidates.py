"""Planning a comparison or a study of the compression ratio. It loads no solver."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from cslsm._errors import InputError, plural
from cslsm._resources import core_count
from cslsm.denoisers.registry import BUILT_IN, check_name, info_of
from cslsm.denoisers.weights import is_adapted
from cslsm.solver.settings import Settings, title_of

if TYPE_CHECKING:
    from cslsm.timelapse.recording import Recording

MODELS = ("slice-based", "axial-coupled")
QUICK = 0.1
"""A `cost_of` between that of the classical kernels and that of the networks."""


def candidates(base: Settings, denoisers: Iterable[str], models: Sequence[str]) -> list[Settings]:
    """Return the settings of each denoiser in each model, fastest first.

    The volumetric denoiser is three-dimensional whatever γ is, so it runs once. The paper has no
    parameters or weights for it, so it always uses this package's. Fine-tuned weights are compared
    with the bundled ones, and runs with `temporal` with runs without.
    """
    runs = []
    adapted = is_adapted(base.weights)
    for name in dict.fromkeys(base.replace(denoiser=name).denoiser for name in denoisers):
        check_name(str(name))
        settings = base.replace(denoiser=name)
        if name == "volumetric":
            weights = None if base.weights == "published" else base.weights
            if adapted:
                runs.append(settings.replace(preset=None, weights=None))
            runs.append(settings.replace(preset=None, weights=weights))
            continue
        if adapted:
            settings = settings.replace(weights=None)
        if name not in BUILT_IN:
            settings = settings.replace(preset=None)
        gammas = dict(zip(MODELS, (0, base.gamma or None), strict=True))
        runs += [settings.replace(gamma=gammas[model]) for model in models]
    if not runs:
        raise InputError("There is nothing to compare. Choose at least one denoiser and one model.")
    runs += [settings.replace(temporal=0) for settings in runs if settings.temporal]
    return sorted(runs, key=lambda settings: estimate_seconds(settings, (1000, 1000)))


def cost_of(settings: Settings) -> float:
    """Return the core-seconds of one iteration over a million voxels, roughly."""
    entry = info_of(settings.denoiser)
    return entry.published_cost if settings.resolved().weights == "published" else entry.cost


def estimate_seconds(settings: Settings, shape: Sequence[int]) -> float:
    """Return roughly how long a reconstruction of `shape` takes on a CPU."""
    cores = min(settings.threads or core_count(), 8)  # more cores add little speed
    iterations = (settings.resolved().max_iter or 0) * (1 + 2 * settings.temporal)
    return cost_of(settings) * iterations * math.prod(shape) / 1e6 / cores


def forecast(runs: Iterable[Settings], shape: Sequence[int]) -> str | None:
    """Return a sentence if these runs, on a volume of `shape`, take a minute or more."""
    seconds = sum(estimate_seconds(run, shape) for run in runs)
    minutes = round(seconds / 60)
    return f"This will take about {plural(minutes, 'minute')}." if seconds >= 45 else None


def recording_forecast(recording: "Recording", on_cpu: bool = True) -> str | None:
    """Return the time and the space that a long run is expected to take."""
    # With `temporal` each block is still solved once, and each neighbour adds about half of that.
    alone = recording.settings.replace(temporal=0, threads=None)
    seconds = estimate_seconds(alone, [round(recording.expected_voxels)])
    seconds *= 1 + recording.settings.temporal / 2
    size = f"{recording.expected_bytes / 1e9:.2g} GB on the disk"
    if seconds < 30 and recording.expected_bytes < 1e8:
        return None
    if not on_cpu or recording.own_device != "cpu":
        return f"Expected: about {size}. The time left shows after the first block."
    minutes = max(round(seconds / 60), 1)
    time = f"{minutes / 60:.1f} hours" if minutes > 120 else plural(minutes, "minute")
    return f"Expected: about {time} on this CPU, and {size}."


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
