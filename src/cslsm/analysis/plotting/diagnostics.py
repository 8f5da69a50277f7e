"""The figures of an assessment, a calibration and an adaptation."""

import io
from collections.abc import Sequence
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import PercentFormatter

from cslsm._arrays import as_stack
from cslsm._types import Floats, VoxelSize
from cslsm.acquisition.timing import Timeline
from cslsm.analysis.assessment.measure import SIGMAS
from cslsm.analysis.assessment.result import Assessment
from cslsm.analysis.plotting.views import busiest_slice, contrast_limits, figure_style
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.regression import amplitude, densest_window, high_pass, smooth
from cslsm.calibration.scan.result import Scan
from cslsm.io.exports import with_plain_text
from cslsm.solver.settings import result_voxel_size

_STYLE = figure_style(font_size=9)
_ZOOM = 64  # the side of an overlay's enlargement, in pixels
_SHOWN_SWEEPS = 5
_SHOWN_PATCHES = 40
_OVERLAY_LEGEND = "High-pass filtered shots in magenta and masks in green. Grey means they match."
_TYPICAL_LABEL = "Typical objects"


class Overlay(NamedTuple):
    """The masks over the shots, in false colour."""

    image: Floats
    """(Y, X, 3), from 0 to 1."""
    correlation: float
    """The correlation of the two high-pass residuals, over the illuminated part of the frame."""


@mpl.rc_context(_STYLE)
def volume_figure(volumes: dict[str, Floats], voxel_size: VoxelSize | None) -> Figure:
    """Draw a row for each volume: an XY slice, an XZ section, and both projections."""
    first = next(iter(volumes.values()))
    dz, dy, dx = voxel_size or (1, 1, 1)
    figure = Figure((10, 2.6 * len(volumes) + 0.2), layout="constrained")
    limits = contrast_limits(first)
    for axes, (name, volume) in zip(
        figure.subplots(len(volumes), 4, squeeze=False), volumes.items(), strict=True
    ):
        z = busiest_slice(volume)
        y = busiest_slice(volume.swapaxes(0, 1))
        views = {
            f"Slice {z}": (volume[z], dy / dx),
            "XY projection": (volume.max(axis=0), dy / dx),
            f"XZ section at y = {y}": (volume[:, y], dz / dx),
            "XZ projection": (volume.max(axis=1), dz / dx),
        }
        for ax, (title, (image, aspect)) in zip(axes, views.items(), strict=True):
            _show(ax, image, limits, aspect, title)
        axes[0].set_ylabel(name, fontweight="bold")
    return figure


@mpl.rc_context(_STYLE)
def gain_figure(volumes: dict[str, Floats], voxel_size: VoxelSize | None) -> Figure:
    """Draw the same XY slice and XZ section of a ground truth and its reconstructions."""
    truth = next(iter(volumes.values()))
    dz, dy, dx = voxel_size or (1, 1, 1)
    z = busiest_slice(truth)
    y = busiest_slice(truth.swapaxes(0, 1))
    limits = contrast_limits(truth)
    figure = Figure((10, 2.1), layout="constrained")
    slices, sections = figure.subplots(1, 2 * len(volumes)).reshape(2, -1)
    for number, (name, volume) in enumerate(volumes.items()):
        _show(slices[number], volume[z], limits, dy / dx, name)
        _show(sections[number], volume[:, y], limits, dz / dx, f"{name}, XZ")
    return figure


@mpl.rc_context(_STYLE)
def probes_figure(assessment: Assessment) -> Figure:
    """Draw projections of the first crop's probes, as injected and as recovered."""
    injections = assessment.crops[0].injections
    dz, dy, dx = result_voxel_size(assessment.settings) or (1, 1, 1)
    depth, rows, columns = assessment.crops[0].volume.shape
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
            _show(ax, image, (0, np.sqrt(assessment.typical.peak)), aspect, "")
        axes[0].set_title(_TYPICAL_LABEL if sigma is None else f"σ = {sigma:g} voxels")
    for ax, label in zip(
        grid[:, 0], ("Injected", "Recovered", "Injected,\nXZ", "Recovered,\nXZ"), strict=True
    ):
        ax.set_ylabel(label, rotation=0, ha="right", va="center")
    return figure


@mpl.rc_context(_STYLE)
def recovery_figure(assessment: Assessment) -> Figure:
    """Plot peak recovery against brightness, for each size of probe."""
    figure = Figure((6.5, 3.4), layout="constrained")
    ax = figure.subplots()
    for sigma in SIGMAS:
        probes = [probe for probe in assessment.probes if probe.sigma == sigma]
        points = [probe.brightness for probe in probes], [probe.peak_recovery for probe in probes]
        ax.plot(*points, "o-", label=f"σ = {sigma:g} voxels")
    ax.plot(
        assessment.typical.peak,
        assessment.peak_recovery,
        "k*",
        markersize=13,
        label=_TYPICAL_LABEL,
    )
    ax.set(xscale="log", xlabel="Peak, in the units of the volume", ylabel="Peak recovery")
    peaks = sorted({probe.brightness for probe in assessment.probes})
    ax.set_xticks(peaks, [f"{peak:.3g}" for peak in peaks])
    ax.minorticks_off()
    ax.set_ylim(min(0, ax.get_ylim()[0]), max(1.05, ax.get_ylim()[1]))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


@mpl.rc_context(_STYLE)
def calibration_figure(acquisition: Acquisition, masks: object) -> Figure:
    """Draw the masks over the shots before and after registration, and the scan if there is one."""
    scan = acquisition.calibration.scan
    figure = Figure((10, 7.5 if scan else 3), layout="constrained")
    if scan:
        above, below = figure.subfigures(2, 1, False, height_ratios=[3, 4.5])[:, 0]
        _draw_scan(below, scan, acquisition.timeline)
    _draw_overlays(above if scan else figure, overlays(acquisition, masks))
    return figure


def _draw_scan(figure: Figure | SubFigure, scan: Scan, timeline: Timeline) -> None:
    """The patches show the specimen itself turning, so the eye can check the marked turns."""
    axes = figure.subplot_mosaic("ab;cb", width_ratios=[2, 1])
    length = min(round(_SHOWN_SWEEPS * scan.period), scan.profiles.shape[1])
    first = scan.profiles_start
    end = scan.profiles_start + length
    slices = np.arange(first, end, 0.25)
    axes["a"].plot(slices, timeline.focus(slices - 0.5)[1], ".", color="C0", markersize=2)
    axes["a"].set(xlim=(first, end), ylabel="Depth, slices", title="Depth against time, as used")
    axes["a"].invert_yaxis()
    profiles = scan.profiles[
        np.sort(np.argsort(-scan.profiles.std(axis=1))[:_SHOWN_PATCHES]), :length
    ]
    profiles = (profiles - profiles.min(1, keepdims=True)) / (np.ptp(profiles, 1)[:, None] + 1e-12)
    axes["c"].imshow(profiles, "gray", aspect="auto", extent=(first, end, 0, len(profiles)))
    kind = "turns" if scan.bidirectional else "flybacks"
    marked = kind if np.isfinite(scan.error) else f"assumed {kind}"
    axes["c"].set(xlabel="Time, slices", ylabel="Patches", yticks=[])
    axes["c"].set_title(f"Brightness of patches of the frame, with the {marked} in orange")
    for time in scan.starts.line[0] % scan.period + scan.period * np.arange(end // scan.period + 1):
        for name in "ac" if first <= time <= end else ():
            axes[name].axvline(time, color="C1", linewidth=1)
    start = timeline.start
    period = timeline.period
    numbers = np.rint((scan.starts.times - start) / period)
    axes["b"].plot(numbers, scan.starts.times - start - numbers * period, ".", color="C1")
    axes["b"].axhline(0, color="C0", linewidth=1)
    for shot in np.flatnonzero(timeline.frames(range(timeline.shots)) < 0):
        axes["b"].axvline((shot * timeline.ratio - start) / period, color="C3", linewidth=0.8)
    lowest, highest = axes["b"].get_ylim()
    axes["b"].set(xlabel="Volume", ylabel="Slices", ylim=(min(lowest, -0.5), max(highest, 0.5)))
    axes["b"].set_title(f"The {marked}, less those used")


def _draw_overlays(figure: Figure | SubFigure, overlays: Sequence[Overlay]) -> None:
    axes = figure.subplots(1, 4)
    part = densest_window(overlays[1].image[..., 0], (_ZOOM, _ZOOM))
    for number, (name, overlay) in enumerate(
        zip(("Unregistered", "Registered"), overlays, strict=True)
    ):
        _show(
            axes[2 * number],
            overlay.image,
            (0, 1),
            1,
            f"{name}: correlation {overlay.correlation:.2f}",
        )
        _show(axes[2 * number + 1], overlay.image[part], (0, 1), 1, f"{name}, enlarged")
    figure.supxlabel(_OVERLAY_LEGEND, fontsize=9)


def as_png(figure: Figure) -> bytes:
    """Render a figure as PNG, at screen resolution."""
    with_plain_text(figure).savefig(buffer := io.BytesIO(), format="png", dpi=130)
    return buffer.getvalue()


def _show(ax: Axes, image: Floats, limits: tuple[float, float], aspect: float, title: str) -> None:
    ax.imshow(image, "gray", vmin=limits[0], vmax=limits[1], aspect=aspect, interpolation="nearest")
    ax.set(xticks=[], yticks=[], title=title, frame_on=False)


def overlays(acquisition: Acquisition, given: object) -> tuple[Overlay, Overlay]:
    """Return the overlays of the `given` masks, centred on the frame, and the registered ones."""
    calibration = acquisition.calibration
    frames = acquisition.timeline.frames(acquisition.timeline.window(0)[0])
    shot = calibration.correct(acquisition.raw(0), frames)[0].mean(axis=0)
    total = as_stack(given, "masks").sum(axis=0)
    short = np.maximum(np.subtract(shot.shape, total.shape), 0)
    total = np.pad(total, [(n // 2, n - n // 2) for n in short], "mean")
    top, left = np.subtract(total.shape, shot.shape) // 2
    total = total[top : top + shot.shape[0], left : left + shot.shape[1]]
    return _overlay(shot, total), _overlay(shot, calibration.masks.sum(axis=0))


def _overlay(shot: Floats, total: Floats) -> Overlay:
    observed, expected = (
        residual / amplitude(residual) for residual in map(high_pass, (shot, total))
    )
    weight = np.sqrt(np.clip(smooth(shot, 3) / (np.quantile(shot, 0.9) + 1e-30), 0, 1))
    both, first, second = (
        np.sum(weight * x) for x in (observed * expected, observed**2, expected**2)
    )
    image = np.clip(0.5 + 0.25 * np.stack([observed, expected, observed], -1), 0, 1) * (
        0.3 + 0.7 * weight[..., None]
    )
    return Overlay(image.astype(np.float32), float(both / (np.sqrt(first * second) + 1e-30)))
