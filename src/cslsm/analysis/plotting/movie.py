"""The frames of a movie: one contrast throughout, a scale bar and the time."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from cslsm._errors import InputError
from cslsm._types import Progress
from cslsm.analysis.plotting.views import bar_length
from cslsm.io.movies import ImageSeries
from cslsm.io.ome import rgb_of

_MIN_SIDE = 512  # smaller pictures are enlarged by a whole factor, so that the text can be read
_MAX_SIDE = 4096  # oblong pixels are not stretched beyond it
_NARROWEST = 32  # a scale bar is chosen as if the picture were at least so wide
_CONTRAST_SAMPLES = 100

Limits = tuple[float, float]
"""The intensities of black and of full brightness."""


def movie_frames(
    series: ImageSeries, limits: Limits | Sequence[Limits] | None, progress: Progress
) -> Iterator[np.ndarray]:
    """Yield an 8-bit frame for each time point: grey, or RGB with each channel in its colour.

    The `limits` are those of all channels, or of each. The time and the scale bar lie in a band
    below the picture, where they hide nothing.
    """
    low, high = np.reshape(limits or _limits(series), (-1, 2)).T[..., None, None]
    shape = series.picture(0).shape[-2:]
    pixel_size = series.pixel_size or (1, 1)
    step, width, height = _drawn_size(shape, pixel_size)
    text = max(14, width // 32)
    font = ImageFont.truetype(Path(mpl.get_data_path(), "fonts/ttf/DejaVuSans.ttf"), text)
    # H.264 needs even sides.
    frame_width, frame_height = (n + n % 2 for n in (max(width, 20 * text), height + 2 * text))
    length = bar_length(max(shape[1] * pixel_size[1], _NARROWEST * step))
    bar_label = f"{length:g} {'µm' if series.pixel_size else 'px'}"
    margin = text // 2
    middle = height + text
    bar_end = frame_width - margin
    bar_start = bar_end - round(length / step)
    colours = [rgb_of(number) for number in range(len(series.channels))]
    outlined: dict[str, Any] = {"stroke_width": 1, "stroke_fill": "black"}

    for index in range(series.length):
        shares = np.clip((series.picture(index) - low) / (high - low), 0, 1)
        levels = np.tensordot(shares, colours, (0, 0)) if colours else 255 * shares[0]
        picture = Image.fromarray(np.rint(levels.clip(0, 255)).astype(np.uint8))
        frame = Image.new(picture.mode, (frame_width, frame_height))
        frame.paste(picture.resize((width, height), Image.Resampling.NEAREST))
        draw = ImageDraw.Draw(frame)
        draw.text((margin, middle), time_label(series, index), "white", font, "lm")
        draw.text((margin, text), series.caption, "white", font, "lm", **outlined)
        for line, (name, colour) in enumerate(zip(series.channels, colours, strict=True)):
            draw.text((bar_end, text * (1 + 1.2 * line)), name, colour, font, "rm", **outlined)
        draw.text((bar_start - margin, middle), bar_label, "white", font, "rm")
        draw.rectangle((bar_start, middle - 2, bar_end - 1, middle + 1), "white")
        yield np.asarray(frame)
        progress(index + 1, series.length)


def _drawn_size(shape: tuple[int, ...], pixel_size: tuple[float, float]) -> tuple[float, int, int]:
    """Return the side of the square pixels that a picture is drawn with, its width and height."""
    rows, columns = shape
    dy, dx = pixel_size
    coarse = max(dy, dx)
    longest = max(rows * (dy / coarse), columns * (dx / coarse))  # in coarse steps
    step = max(min(dy, dx), coarse * (longest / max(_MAX_SIDE, rows, columns)))
    step /= math.ceil(_MIN_SIDE * (step / coarse) / longest)
    width = round(columns * (dx / step))
    height = round(rows * (dy / step))
    if min(width, height) < min(rows, columns, 2):
        raise InputError(
            f"With pixels of {dy:g}×{dx:g} µm, a picture of {rows}×{columns} is too thin to be "
            "drawn to scale. Check the voxel size and its units."
        )
    return step, width, height


def time_label(series: ImageSeries, index: int) -> str:
    """Return the time since the recording began, to as many digits as tell frames apart."""
    time = series.first + index
    if not series.interval:
        return f"{'phase' if series.caption.startswith('average') else 'time point'} {time}"
    step, unit = (1e3 * series.interval, "ms") if series.interval < 0.1 else (series.interval, "s")
    digits = next((n for n in range(2) if abs(round(step, n) - step) < 1e-6), 2)
    return f"{time * step:.{digits}f} {unit}"


def _limits(series: ImageSeries) -> list[Limits]:
    """Return limits for each channel that suit a sample of the time points."""
    indices = np.linspace(0, series.length - 1, min(series.length, _CONTRAST_SAMPLES)).astype(int)
    ends = np.array(
        [np.quantile(series.picture(int(n)), (0.005, 0.9995), axis=(-2, -1)) for n in indices]
    ).reshape(len(indices), 2, -1)
    lows = ends[:, 0].min(axis=0).tolist()
    highs = ends[:, 1].max(axis=0).tolist()
    return [(low, high if high > low else low + 1) for low, high in zip(lows, highs, strict=True)]
