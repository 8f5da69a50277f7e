"""The figures of a comparison of denoisers, and of a study of the compression ratio."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from cslsm._types import Floats, VoxelSize
from cslsm.analysis.comparison.candidates import MODELS, curve_label, study_curves
from cslsm.analysis.comparison.run import Outcome
from cslsm.analysis.plotting.views import Focus, bar_length, contrast_limits, figure_style, profiles

_TILE = 1.9  # inches
_STYLE = figure_style(font_size=8)
_BOX = "#ff5c5c"
_LINE = "#ffd84d"


@mpl.rc_context(_STYLE)
def comparison_figure(
    outcomes: Sequence[Outcome],
    truth: Floats | None,
    voxel_size: VoxelSize | None,
    focus: Focus | None = None,
) -> Figure:
    """Draw a row for each denoiser, with its slice and MIP in each model, and profiles below."""
    reference = outcomes[-1].volume if truth is None else truth
    focus = focus or Focus.find(reference)
    limits = contrast_limits(reference)
    models = [model for model in MODELS if any(outcome.model == model for outcome in outcomes)]
    rows: dict[str, dict[str, tuple[Floats, str]]] = {}
    if truth is not None:
        rows["Ground truth"] = dict.fromkeys(models, (truth, ""))
    for outcome in outcomes:
        score = "" if outcome.psnr is None else f"{outcome.psnr:.1f} dB"
        rows.setdefault(outcome.name, {})[outcome.model] = outcome.volume, score

    _, dy, dx = voxel_size or (1, 1, 1)
    height = _TILE * np.clip(reference.shape[1] * dy / (reference.shape[2] * dx), 0.6, 1.6)
    size = 2 * len(models) * _TILE + 0.4, len(rows) * height + 2.5
    figure = Figure(size, layout="constrained")
    above, below = figure.subfigures(2, 1, False, height_ratios=[size[1] - 2.2, 2.2])[:, 0]
    grid = above.subplots(len(rows), 2 * len(models), squeeze=False)
    columns = [(view, model) for view in (f"slice {focus.z}", "MIP") for model in models]
    for axes, (name, row) in zip(grid, rows.items(), strict=True):
        for ax, (view, model) in zip(axes, columns, strict=True):
            ax.set(xticks=[], yticks=[], frame_on=False)
            if model in row:
                volume, score = row[model]
                picture = volume.max(axis=0) if view == "MIP" else volume[focus.z]
                _tile(ax, picture, limits, dy / dx, focus, score if view != "MIP" else "")
            else:
                why = "3D only" if "Volumetric" in name else "not run"
                ax.text(0.5, 0.5, why, color="grey", ha="center", transform=ax.transAxes)
        axes[0].set_ylabel(textwrap.fill(name, round(12 * height)), fontweight="bold")
    for ax, (view, model) in zip(grid[0], columns, strict=True):
        ax.set_title(f"{model.capitalize()}, {view}")
    first = next(ax for ax in grid[0] if ax.images)
    first.plot(*np.array(focus.line).T[::-1], color=_LINE, linewidth=0.8)
    _scale_bar(first, reference.shape[2], dx, "µm" if voxel_size else "px")
    _profiles(
        below.subplots(1, len(models), squeeze=False, sharey=True)[0],
        models,
        rows,
        focus,
        voxel_size,
    )
    return figure


@mpl.rc_context(_STYLE)
def study_figure(rows: Sequence[Mapping[str, Any]]) -> Figure:
    """Draw PSNR and SSIM against R, with a colour for each denoiser and dashes for slice-based."""
    figure = Figure((7.5, 3), layout="constrained")
    denoisers = list(dict.fromkeys(row["denoiser"] for row in rows))
    for ax, (key, title) in zip(
        figure.subplots(1, 2), [("psnr", "PSNR (dB)"), ("ssim", "SSIM")], strict=True
    ):
        for (denoiser, model), curve in study_curves(rows).items():
            style = "o--" if model == MODELS[0] else "o-"
            label = curve_label(curve[0]) if key == "psnr" else None
            ratios, values = ([row[column] for row in curve] for column in ("ratio", key))
            ax.plot(ratios, values, style, color=f"C{denoisers.index(denoiser)}", label=label, ms=3)
        ax.set(
            xlabel="Compression ratio R", ylabel=title, xticks=sorted({r["ratio"] for r in rows})
        )
        ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _tile(
    ax: Axes, picture: Floats, limits: tuple[float, float], aspect: float, focus: Focus, text: str
) -> None:
    style: dict[str, Any] = {
        "cmap": "gray",
        "clim": limits,
        "aspect": aspect,
        "interpolation": "none",
    }
    ax.imshow(picture, **style)
    rows, columns = focus.box
    corner = columns.start - 0.5, rows.start - 0.5
    size = columns.stop - columns.start, rows.stop - rows.start
    ax.add_patch(Rectangle(corner, *size, fill=False, edgecolor=_BOX, linewidth=0.7))
    # The inset takes the right-hand corner that the box is farther from.
    low = rows.start + rows.stop < len(picture)
    inset = ax.inset_axes((0.62, 0.01 if low else 0.62, 0.37, 0.37), xticks=[], yticks=[])
    inset.imshow(picture[focus.box], **style)
    inset.spines[:].set_color(_BOX)
    ax.text(0.03, 0.97, text, color="white", va="top", transform=ax.transAxes)


def _scale_bar(ax: Axes, columns: int, pixel: float, unit: str) -> None:
    length = bar_length(columns * pixel)
    end = 0.04 + length / (columns * pixel)
    ax.plot([0.04, end], [0.05, 0.05], color="white", linewidth=2, transform=ax.transAxes)
    ax.text(0.04, 0.08, f"{length:g} {unit}", color="white", transform=ax.transAxes)


def _profiles(
    axes: Sequence[Axes],
    models: Sequence[str],
    rows: Mapping[str, Mapping[str, tuple[Floats, str]]],
    focus: Focus,
    voxel_size: VoxelSize | None,
) -> None:
    keys = [(name, model) for name, row in rows.items() for model in row]
    pictures = [rows[name][model][0][focus.z] for name, model in keys]
    distance, curves = profiles(pictures, focus.line, (voxel_size or (1, 1, 1))[1:])
    handles = {}
    for (name, model), curve in zip(keys, curves, strict=True):
        colour = "black" if name == "Ground truth" else f"C{list(rows).index(name)}"
        (handles[name],) = axes[models.index(model)].plot(
            distance, curve, color=colour, linewidth=1
        )
    for ax, model in zip(axes, models, strict=True):
        ax.set_title(f"{model.capitalize()}, along the yellow line")
        ax.set_xlabel(f"Distance ({'µm' if voxel_size else 'pixels'})")
    axes[0].set_ylabel("Normalised intensity")
    axes[-1].legend(
        handles.values(),
        handles,
        frameon=False,
        fontsize=7,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
    )
