"""The figures of an assessment, a calibration and an adaptation."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from cslsm._arrays import as_stack
from cslsm._types import Floats, VoxelSize
from cslsm.analysis.assessment.measure import SIGMAS
from cslsm.analysis.assessment.result import Assessment
from cslsm.analysis.plotting.views import busiest_slice, contrast_limits
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.regression import amplitude, densest_window, high_pass, smooth

_PANEL_STYLE: Any = {"font.size": 9, "axes.titlesize": 9, "text.parse_math": False}
_ZOOM = 64  # pixels of an overlay


@mpl.rc_context(_PANEL_STYLE)
def volume_figure(volumes: dict[str, Floats], voxel_size: VoxelSize | None) -> Figure:
    """Draw a row for each volume: a slice, a section in depth, and both projections."""
    first, (dz, dy, dx) = next(iter(volumes.values())), voxel_size or (1, 1, 1)
    figure = Figure((10, 2.6 * len(volumes) + 0.2), layout="constrained")
    limits = contrast_limits(first)
    for axes, (name, volume) in zip(
        figure.subplots(len(volumes), 4, squeeze=False), volumes.items(), strict=True
    ):
        z, y = busiest_slice(volume), busiest_slice(volume.swapaxes(0, 1))
        views = {
            f"Slice {z}": (volume[z], dy / dx),
            "Projection along depth": (volume.max(axis=0), dy / dx),
            f"XZ section at y = {y}": (volume[:, y], dz / dx),
            "XZ projection": (volume.max(axis=1), dz / dx),
        }
        for ax, (title, (image, aspect)) in zip(axes, views.items(), strict=True):
            _show(ax, image, limits, aspect, title)
        axes[0].set_ylabel(name, fontweight="bold")
    return figure


@mpl.rc_context(_PANEL_STYLE)
def gain_figure(volumes: dict[str, Floats], voxel_size: VoxelSize | None) -> Figure:
    """Draw the same slice, and then the same section in depth, of a truth and its results."""
    truth, (dz, dy, dx) = next(iter(volumes.values())), voxel_size or (1, 1, 1)
    z, y, limits = busiest_slice(truth), busiest_slice(truth.swapaxes(0, 1)), contrast_limits(truth)
    figure = Figure((10, 2.1), layout="constrained")
    slices, sections = figure.subplots(1, 2 * len(volumes)).reshape(2, -1)
    for number, (name, volume) in enumerate(volumes.items()):
        _show(slices[number], volume[z], limits, dy / dx, name)
        _show(sections[number], volume[:, y], limits, dz / dx, f"{name}, XZ")
    return figure


@mpl.rc_context(_PANEL_STYLE)
def probes_figure(found: Assessment) -> Figure:
    """Draw the projections of the first crop's probes, as planted and as they came back."""
    injections, (dz, dy, dx) = found.crops[0].injections, found.settings.voxel_size or (1, 1, 1)
    depth, rows, columns = found.crops[0].volume.shape
    heights = np.clip([rows * dy / dx / columns, depth * dz / dx / columns], 0.15, 1.5).repeat(2)
    figure = Figure((10, 2.35 * heights.sum() + 0.7), layout="constrained")
    grid = figure.subplots(4, len(injections), height_ratios=heights.tolist())
    for axes, (sigma, injection) in zip(grid.T, injections.items(), strict=True):
        views = [
            (np.sqrt(np.maximum(volume.max(axis=axis), 0)), aspect)
            for axis, aspect in ((0, dy / dx), (1, dz / dx))
            for volume in (injection.injected, injection.response)
        ]
        for ax, (image, aspect) in zip(axes, views, strict=True):
            _show(ax, image, (0, np.sqrt(found.typical.peak)), aspect, "")
        axes[0].set_title("Like the specimen's own" if sigma is None else f"σ = {sigma:g} voxels")
    for ax, label in zip(
        grid[:, 0], ("Planted", "Recovered", "Planted,\nXZ", "Recovered,\nXZ"), strict=True
    ):
        ax.set_ylabel(label, rotation=0, ha="right", va="center")
    return figure


@mpl.rc_context(_PANEL_STYLE)
def recovery_figure(found: Assessment) -> Figure:
    """Plot the share of its peak that each probe keeps, against its brightness, for each size."""
    figure = Figure((6.5, 3.4), layout="constrained")
    ax = figure.subplots()
    for sigma in SIGMAS:
        probes = [probe for probe in found.probes if probe.sigma == sigma]
        points = [probe.brightness for probe in probes], [probe.peak_recovery for probe in probes]
        ax.plot(*points, "o-", label=f"σ = {sigma:g} voxels")
    ax.plot(
        found.typical.peak,
        found.peak_recovery,
        "k*",
        markersize=13,
        label="Like the specimen's own",
    )
    ax.set(xscale="log", xlabel="Peak, in the units of the volume", ylabel="Peak kept")
    peaks = sorted({probe.brightness for probe in found.probes})
    ax.set_xticks(peaks, [f"{peak:.3g}" for peak in peaks])
    ax.minorticks_off()
    ax.set_ylim(min(0, ax.get_ylim()[0]), max(1.05, ax.get_ylim()[1]))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


@mpl.rc_context(_PANEL_STYLE)
def calibration_figure(overlays: Sequence["Overlay"]) -> Figure:
    """Draw the masks over the shots as given and as calibrated, whole and enlarged."""
    figure = Figure((10, 3), layout="constrained")
    axes, part = figure.subplots(1, 4), densest_window(overlays[1].image[..., 0], (_ZOOM, _ZOOM))
    for number, (name, overlay) in enumerate(
        zip(("As given", "Calibrated"), overlays, strict=True)
    ):
        _show(
            axes[2 * number], overlay.image, (0, 1), 1, f"{name}: correlation {overlay.match:.2f}"
        )
        _show(axes[2 * number + 1], overlay.image[part], (0, 1), 1, f"{name}, enlarged")
    figure.supxlabel(LEGEND, fontsize=9)
    return figure


def as_png(figure: Figure) -> bytes:
    """Return a figure for a screen."""
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    return buffer.getvalue()


def _show(ax: Axes, image: Floats, limits: tuple[float, float], aspect: float, title: str) -> None:
    ax.imshow(image, "gray", vmin=limits[0], vmax=limits[1], aspect=aspect, interpolation="nearest")
    ax.set(xticks=[], yticks=[], title=title, frame_on=False)


LEGEND = (
    "The grain of the shots is magenta, and that of the masks green. Where they match, it is grey."
)


class Overlay(NamedTuple):
    image: Floats
    """(Y, X, 3), from 0 to 1."""
    match: float
    """The correlation of the two grains, over the lit part of the frame."""


def overlays(acquisition: Acquisition, given: object) -> tuple[Overlay, Overlay]:
    """Return the overlays of the `given` masks, with the middles matched, and of the calibrated."""
    calibration = acquisition.calibration
    shot = calibration.correct(acquisition.raw(0))[0].mean(axis=0)
    total = as_stack(given, "masks").sum(axis=0)
    short = np.maximum(np.subtract(shot.shape, total.shape), 0)
    total = np.pad(total, [(n // 2, n - n // 2) for n in short], "mean")
    top, left = np.subtract(total.shape, shot.shape) // 2
    total = total[top : top + shot.shape[0], left : left + shot.shape[1]]
    return _overlay(shot, total), _overlay(shot, calibration.masks.sum(axis=0))


def _overlay(shot: Floats, total: Floats) -> Overlay:
    seen, sent = (grain / amplitude(grain) for grain in map(high_pass, (shot, total)))
    light = np.sqrt(np.clip(smooth(shot, 3) / (np.quantile(shot, 0.9) + 1e-30), 0, 1))
    both, first, second = (np.sum(light * x) for x in (seen * sent, seen**2, sent**2))
    image = np.clip(0.5 + 0.25 * np.stack([seen, sent, seen], -1), 0, 1) * (
        0.3 + 0.7 * light[..., None]
    )
    return Overlay(image.astype(np.float32), float(both / (np.sqrt(first * second) + 1e-30)))
