"""The frames of a movie: one contrast throughout, a scale bar and the time."""

import math
from collections.abc import Iterator
from pathlib import Path

import matplotlib as mpl
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from cslsm._errors import InputError
from cslsm._types import Progress
from cslsm.analysis.plotting.views import bar_length
from cslsm.io.movies import ImageSeries

_MIN_SIDE = 512  # smaller pictures are enlarged by a whole factor, so that the text can be read
_MAX_SIDE = 4096  # oblong pixels are not stretched beyond it
_NARROWEST = 32  # a scale bar is chosen as if the picture were at least so wide
_CONTRAST_SAMPLES = 100


def movie_frames(
    series: ImageSeries, limits: tuple[float, float] | None, progress: Progress
) -> Iterator[np.ndarray]:
    """Yield an 8-bit frame for each time point, with `limits` as black and white.

    The time and the scale bar lie in a band below the picture, where they hide nothing.
    """
    low, high = limits or _limits(series)
    (rows, columns), (dy, dx) = series.picture(0).shape, series.pixel_size or (1, 1)
    longest = max(rows * (dy / max(dy, dx)), columns * (dx / max(dy, dx)))  # in the larger step
    step = max(min(dy, dx), max(dy, dx) * (longest / max(_MAX_SIDE, rows, columns)))
    step /= math.ceil(_MIN_SIDE * (step / max(dy, dx)) / longest)
    width, height = round(columns * (dx / step)), round(rows * (dy / step))
    if min(width, height) < min(rows, columns, 2):
        raise InputError(
            f"With pixels of {dy:g}×{dx:g} µm, a picture of {rows}×{columns} is too thin to be "
            "drawn to scale. Check the voxel size and its units."
        )
    text = max(14, width // 32)
    font = ImageFont.truetype(Path(mpl.get_data_path(), "fonts/ttf/DejaVuSans.ttf"), text)
    # H.264 needs even sides.
    size = [side + side % 2 for side in (max(width, 20 * text), height + 2 * text)]
    length = bar_length(max(columns * dx, _NARROWEST * step))
    middle, end = height + text, size[0] - text // 2
    start = end - round(length / step)

    for index in range(series.length):
        grey = np.clip((series.picture(index).astype(float) - low) / (high - low), 0, 1)
        picture = Image.fromarray(np.rint(255 * grey).astype(np.uint8))
        frame = Image.new("L", (size[0], size[1]))
        frame.paste(picture.resize((width, height), Image.Resampling.NEAREST))
        draw, unit = ImageDraw.Draw(frame), "µm" if series.pixel_size else "px"
        draw.text((text // 2, middle), time_label(series, index), 255, font, "lm")
        draw.text((text // 2, text), series.caption, 255, font, "lm", stroke_width=1, stroke_fill=0)
        draw.text((start - text // 2, middle), f"{length:g} {unit}", 255, font, "rm")
        draw.rectangle((start, middle - 2, end - 1, middle + 1), 255)
        yield np.asarray(frame)
        progress(index + 1, series.length)


def time_label(series: ImageSeries, index: int) -> str:
    """Return the time since the recording began, to as many digits as tell frames apart."""
    time = series.first + index
    if not series.interval:
        return f"{'phase' if series.caption.startswith('average') else 'time point'} {time}"
    step, unit = (1e3 * series.interval, "ms") if series.interval < 0.1 else (series.interval, "s")
    digits = next((n for n in range(2) if abs(round(step, n) - step) < 1e-6), 2)
    return f"{time * step:.{digits}f} {unit}"


def _limits(series: ImageSeries) -> tuple[float, float]:
    indices = np.linspace(0, series.length - 1, min(series.length, _CONTRAST_SAMPLES)).astype(int)
    ends = np.array([np.quantile(series.picture(int(n)), (0.005, 0.9995)) for n in indices])
    low, high = float(ends[:, 0].min()), float(ends[:, 1].max())
    return low, high if high > low else low + 1
