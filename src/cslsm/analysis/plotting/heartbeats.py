"""The figure of a recording's heartbeats: the rate, the intervals and a kymograph."""

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from cslsm.analysis.plotting.views import figure_style
from cslsm.timelapse.heartbeats.rhythm import Beats

_REGULAR, _IRREGULAR = "#3b9ddd", "#e15759"


@mpl.rc_context(figure_style(font_size=8))
def beats_figure(beats: Beats, source: str) -> Figure:
    """Draw a kymograph with the start of each beat, above the rate and the length of each."""
    figure = Figure((8, 5.2), layout="constrained")
    figure.suptitle(f"{source}: {beats.summary()}", wrap=True)
    kymograph, rates, intervals = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    step = 1 / (beats.volume_rate or 1)
    starts, periods = step * beats.starts, step * beats.periods
    colours = np.where(beats.irregular, _IRREGULAR, _REGULAR).tolist()

    image, row = beats.kymograph
    extent = step * (beats.times.start - 0.5), step * (beats.times.stop - 0.5), 1, 0
    limits = np.quantile(image, (0.005, 0.998))
    kymograph.imshow(image.T, "gray", clim=limits, extent=extent, aspect="auto")
    kymograph.vlines([*starts, starts[-1] + periods[-1]], 0, 0.08, color="#ffd84d")
    kymograph.set(ylabel=f"Kymograph of row {row} of the MIP", yticks=[])

    per = 60 if beats.volume_rate else 100
    rates.plot(starts + periods / 2, per / periods, color="grey", linewidth=0.8, zorder=0)
    rates.scatter(starts + periods / 2, per / periods, 14, colours)
    rates.set_ylabel("Beats per minute" if beats.volume_rate else "Beats per\n100 volumes")

    unit = 1000 if beats.volume_rate else 1
    intervals.bar(starts, unit * periods, 0.94 * periods, align="edge", color=colours)
    intervals.axhline(unit * step * beats.usual_period, color="black", linewidth=0.6)
    intervals.set_ylabel(f"Interval ({'ms' if beats.volume_rate else 'volumes'})")
    intervals.set_xlabel("Time (s)" if beats.volume_rate else "Time point")
    for number in np.flatnonzero(beats.irregular):
        middle = starts[number] + periods[number] / 2
        intervals.text(middle, 0, f" beat {number}", rotation=90, ha="center", va="bottom")
    return figure
