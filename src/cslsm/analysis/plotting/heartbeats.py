"""The figure of a recording's heartbeats: where they are, a kymograph, the rate and the lengths."""

import textwrap

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from cslsm.analysis.plotting.views import figure_style
from cslsm.timelapse.heartbeats.beats import Beats
from cslsm.timelapse.heartbeats.thumbnails import Crop

_REGULAR = "#3b9ddd"
_IRREGULAR = "#e15759"
_MARK = "#ffd84d"
_OTHER_PART = "#59a14f"
_TITLE_WIDTH = 130  # characters
_MOST_LABELS = 20  # of irregular beats


@mpl.rc_context(figure_style(font_size=8))
def beats_figure(beats: Beats, source: str) -> Figure:
    """Draw where the heart beats, beside a kymograph and the rate and the length of each beat."""
    figure = Figure((10, 5.2), layout="constrained")
    figure.suptitle(textwrap.fill(f"{source}: {beats.summary()}", _TITLE_WIDTH))
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[1, 2.4])[0]
    _draw_location(left.subplots(), beats)
    kymograph, rates, intervals = right.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    step = 1 / (beats.volume_rate or 1)
    starts = step * beats.starts
    periods = step * beats.periods
    middles = starts + periods / 2
    colours = np.where(beats.irregular, _IRREGULAR, _REGULAR).tolist()

    image, row = beats.kymograph
    is_left_out = np.isin(beats.times, beats.left_out)
    extent = step * (beats.times.start - 0.5), step * (beats.times.stop - 0.5), 1, 0
    limits = np.quantile(image[~is_left_out], (0.005, 0.998))
    shown = np.where(is_left_out, np.nan, image.T)
    kymograph.imshow(shown, "gray", clim=limits, extent=extent, aspect="auto")
    kymograph.vlines([*starts, *(starts + periods)], 0, 0.08, color=_MARK)
    kymograph.set(ylabel=f"Kymograph of row {row}", yticks=[])

    per = 60 if beats.volume_rate else 100
    rates.plot(middles, per / periods, color="grey", linewidth=0.8, zorder=0)
    rates.scatter(middles, per / periods, 14, colours)
    rates.set_ylabel("Beats per minute" if beats.volume_rate else "Beats per\n100 volumes")

    unit = 1000 if beats.volume_rate else 1
    intervals.bar(starts, unit * periods, 0.94 * periods, align="edge", color=colours)
    intervals.axhline(unit * step * beats.mean_period, color="black", linewidth=0.6)
    intervals.set_ylabel(f"Interval ({'ms' if beats.volume_rate else 'volumes'})")
    intervals.set_xlabel("Time (s)" if beats.volume_rate else "Time point")
    if np.count_nonzero(beats.irregular) <= _MOST_LABELS:
        for number, middle in zip(beats.irregular_numbers, middles[beats.irregular], strict=True):
            intervals.text(middle, 0, f" beat {number}", rotation=90, ha="center", va="bottom")
    return figure


def _draw_location(axes: Axes, beats: Beats) -> None:
    """Outline each part that beats, and the crop that is offered, on the mean projection."""
    projection, (top, bottom, left, right), region = beats.location
    axes.imshow(projection, "gray", extent=(left, right, bottom, top))
    axes.set(xlabel="Column", ylabel="Row")

    def outline(box: Crop, label: str, colour: str, style: str = "-") -> None:
        top, bottom, left, right = box
        size = right - left, bottom - top
        axes.add_patch(Rectangle((left, top), *size, fill=False, ec=colour, ls=style, label=label))

    outline(region, f"Beats every {beats.mean_period:.1f} volumes", _REGULAR)
    for part in beats.other_parts:
        outline(part.region, f"Beats every {part.mean_period:.1f} volumes", _OTHER_PART)
    if beats.crop:
        outline(beats.crop, f"--crop {' '.join(map(str, beats.crop))}", _MARK, "--")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
