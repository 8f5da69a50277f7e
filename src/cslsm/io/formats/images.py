"""PNG and BMP images."""

from pathlib import Path

import numpy as np
from PIL import Image

from cslsm.io.formats.source import Source, require_room


def open_image(path: Path, name: str | None) -> Source:
    """Open a PNG or BMP. With a palette, its colours count and not its indices."""
    with Image.open(path, formats=["PNG", "BMP"]) as image:
        require_room(path, image.size, 4)
        if image.mode in ("P", "PA", "1", "LA"):
            return Source.of(np.asarray(image.convert("RGBA").convert("L")))
        pixels = np.asarray(image)
    if pixels.ndim == 3 and np.ptp(pixels[..., :3], axis=-1).any():
        return Source.of(pixels[..., :3], "YXC")
    return Source.of(pixels[..., 0] if pixels.ndim == 3 else pixels)
