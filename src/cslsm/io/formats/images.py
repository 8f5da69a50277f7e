"""PNG and BMP images, and images with a palette."""

from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image, ImageSequence

from cslsm._errors import InputError
from cslsm.io.formats.problems import require_memory_for, warn_about_file
from cslsm.io.formats.source import Source

_PNG_BIT_DEPTH = 24  # its place in the file


def open_image(path: Path, name: str | None) -> Source:
    """Open a PNG or BMP, with all the bits that it holds."""
    try:
        image = Image.open(path, formats=["PNG", "BMP"])
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} is too large for a PNG or BMP: {error}") from None
    with image:
        count = getattr(image, "n_frames", 1)
        require_memory_for(path, (count, *image.size), 8)
        content = path.read_bytes()
        if image.format == "PNG" and content[_PNG_BIT_DEPTH] == 16 and image.mode[0] != "I":
            decode = imagecodecs.apng_decode if count > 1 else imagecodecs.png_decode
            pixels = decode(content)  # Pillow would keep only the high bytes
            pixels = pixels.reshape(count, image.height, image.width, -1)
        else:
            pixels = np.stack([_pixels(path, frame) for frame in ImageSequence.Iterator(image)])
    if pixels.shape[-1] in (2, 4):
        if np.ptp(pixels[..., -1]):
            warn_about_file(
                f"{path} is partly transparent. Only its grey levels or colours are read."
            )
        pixels = pixels[..., :-1]
    axes = "QYXC"
    if not np.ptp(pixels, axis=-1).any():
        pixels = pixels[..., 0]
        axes = "QYX"
    return Source.of(pixels, axes) if count > 1 else Source.of(pixels[0], axes[1:])


def open_lone_image(path: Path, name: str | None) -> Source:
    """Open an image that is a whole stack by itself, as the masks for a DMD may be."""
    source = open_image(path, name)
    if source.axes == "YX" and source.dtype == np.uint8:
        pixels = source.read((slice(None),) * 2)
        bits = int(pixels.max()).bit_length()
        shares = np.array([np.mean(pixels >> bit & 1) for bit in range(bits)])
        is_for_a_dmd = 2 <= bits < 8 or (bits == 8 and path.suffix.lower() == ".bmp")
        if is_for_a_dmd and (np.abs(shares - 0.5) < 0.1).all():
            warn_about_file(
                f"{path} is read as one grey image, but looks like {bits} masks packed as bit "
                "planes. If it is, save each mask as an image of its own."
            )
    return source


def _pixels(path: Path, image: Image.Image) -> np.ndarray:
    """Return one frame as (Y, X, samples)."""
    if image.mode == "P":
        table = np.reshape(image.getpalette("RGB") or [], (-1, 3))
        return through_palette(path, np.asarray(image), table)[..., None]
    return np.atleast_3d(np.asarray(image.convert("L") if image.mode == "1" else image))


_RAMP = np.arange(256)
_GENTLE_STEP = 16  # between neighbouring colours of a display table, out of 255


def through_palette(path: Path, indices: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the values of an image of up to 8 bits, whose colours `table` lists as (N, 3).

    A display table, such as Green, Fire or a stretched grey, leaves the indices as the counts.
    Any other palette was made to save space, and its grey levels are the values.
    """
    indices = indices.astype(np.uint8)
    used = np.flatnonzero(np.bincount(indices.ravel()))
    table = np.pad(table[:256].astype(int), ((0, max(0, 256 - len(table))), (0, 0)))
    level = table.max(axis=1)
    if level[-1] and (np.diff(level) >= 0).all():
        return indices
    if len(used) > 2 and np.array_equal(level, _RAMP[::-1]):
        warn_about_file(
            f"{path} has an inverted display table. Its stored values are used, not those shown."
        )
        return indices
    colours = table[used]
    is_grey = not np.ptp(colours, axis=1).any()
    has_one_hue = len(np.unique(table[level > 0] * 8 // level[level > 0, None], axis=0)) <= 1
    is_colour_on_black = len(used) <= 2 and level[used].min() == 0
    if is_grey or has_one_hue or is_colour_on_black:
        return level.astype(np.uint8)[indices]
    steps = np.abs(np.diff(table, axis=0)).max(axis=1)
    if np.mean((steps > 0) & (steps <= _GENTLE_STEP)) > 0.5:
        return indices
    raise InputError(
        f"{path} is in colour, by a palette that is neither grey nor a display table, so its "
        "counts are unknown. Save it as grey."
    )
