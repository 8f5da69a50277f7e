"""What the shapes alone say about a job, before any pixel is read."""

import math
from typing import NamedTuple

from cslsm._arrays import stack_shape
from cslsm._errors import InputError, by
from cslsm._resources import require_memory
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.scan import Timeline

_VOLUMES_IN_MEMORY = 8  # float32, at the peak of a reconstruction; see benchmarks/speed.py


class Region(NamedTuple):
    """A block of a volume. It indexes the volume as it stands: `volume[region]`."""

    z: slice = slice(None)
    y: slice = slice(None)
    x: slice = slice(None)


def lay_out(shots: tuple[int, ...], masks: tuple[int, ...], microscope: Microscope) -> Timeline:
    """Check that shots and masks of these shapes make a job that fits, and lay it out in time."""
    ratio, rows, columns = stack_shape(masks, "masks")
    timeline = Timeline.of(shots, ratio, microscope)
    frame = tuple(shots[-2:])
    transposed = frame == (columns, rows)
    larger = all(a >= b for a, b in zip(sorted((rows, columns)), sorted(frame), strict=True))
    if microscope.mirror_size and not microscope.align:
        raise InputError("A mirror size is for aligning the masks: turn that on (--align).")
    if frame != (rows, columns) and not (microscope.align and (larger or microscope.mirror_size)):
        advice = (
            "They look transposed: turn on mask alignment (--align)."
            if transposed
            else "If the camera read a window of the masks, turn on mask alignment (--align)."
            if larger
            else "Both must be (frames, Y, X), from the same region of the camera."
        )
        raise InputError(
            f"The shots are {by(frame)} pixels, but the masks are {by((rows, columns))}. {advice}"
            + (" For masks at the DMD's own resolution, give --align and --mirror-size.")
            * (not transposed)
        )
    advice = "If the shots are a recording, give the shots per volume. Otherwise crop them."
    require_volumes(1, (timeline.depth, *frame), advice)
    return timeline


def require_volumes(count: int, shape: tuple[int, ...], advice: str) -> None:
    """Refuse to reconstruct `count` volumes of `shape` at once if they do not fit in memory."""
    what = f"Reconstructing {'a volume' if count == 1 else f'{count} volumes'} of {by(shape)}"
    require_memory(count * _VOLUMES_IN_MEMORY * 4 * math.prod(shape), what, advice)
