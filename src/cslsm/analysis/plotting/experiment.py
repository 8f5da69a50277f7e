"""The figure of an experiment: one point for each fish, by group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

_SPREAD = 0.22  # of the points of a group, on either side of its middle
_LONGEST_LABEL = 24


def experiment_figure(rows: Sequence[Mapping[str, Any]]) -> Figure:
    """Draw the rate, its variability and the irregular beats of the rows of `summary.csv`."""
    groups = list(dict.fromkeys(row["group"] for row in rows))
    measured = [row for row in rows if row["beats"]]
    has_rates = all(row["beats_per_minute"] for row in measured)
    rate = "beats_per_minute" if has_rates else "volumes_per_beat"
    panels = {
        "Beats per minute" if has_rates else "Volumes per beat": lambda row: row[rate],
        "Variability of the beats' lengths (CV, %)": lambda row: 100 * (row["variability"] or 0),
        "Irregular beats (%)": lambda row: 100 * row["irregular_beats"] / row["beats"],
    }
    width = max(0.9 + 0.8 * len(groups), 2.8)
    figure = Figure(figsize=(min(3 * width, 30), 3.6), layout="constrained")
    labels = []
    for group in groups:
        count = sum(row["group"] == group for row in measured)
        total = sum(row["group"] == group for row in rows)
        name = group if len(group) <= _LONGEST_LABEL else f"{group[: _LONGEST_LABEL - 1]}…"
        labels.append(f"{name}\nn = {count}" + (f" of {total}" if count < total else ""))
    for axes, (title, value_of) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for place, group in enumerate(groups):
            members = [row for row in measured if row["group"] == group]
            _draw_group(axes, place, members, list(map(value_of, members)))
        axes.set_xticks(range(len(groups)), labels, parse_math=False)
        axes.set_xlim(-0.6, len(groups) - 0.4)
        axes.set_ylim(0, max(1.1 * axes.get_ylim()[1], 1))
        axes.set_ylabel(title)
        axes.spines[["top", "right"]].set_visible(False)
    keys = {"mean": Line2D([], [], color="black")}
    if any(row["checks"] == "failed" for row in measured):
        keys["failed a check"] = Line2D([], [], color="grey", ls="", marker="o", mfc="white")
    figure.legend(keys.values(), keys, loc="outside upper right", ncols=2, frameon=False)
    return figure


def _draw_group(
    axes: Any, place: int, rows: Sequence[Mapping[str, Any]], values: Sequence[float]
) -> None:
    if not rows:
        return
    colour = f"C{place % 10}"
    faces = ["white" if row["checks"] == "failed" else colour for row in rows]
    offsets = np.linspace(-_SPREAD, _SPREAD, len(rows) + 2)[1:-1]
    axes.scatter(place + offsets, values, c=faces, edgecolors=colour, clip_on=False, zorder=3)
    axes.hlines(np.mean(values), place - 1.4 * _SPREAD, place + 1.4 * _SPREAD, color="black")
