"""`cslsm simulate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from cyclopts import Parameter

from cslsm.acquisition.experiment import Experiment
from cslsm.acquisition.rows import Shutter
from cslsm.acquisition.spacing import Spacing, with_spacing
from cslsm.acquisition.waveform import ShapeName
from cslsm.cli.options import Output, Overwrite
from cslsm.solver.settings import Settings

_FILES = "shots.tif", "masks.tif", "truth.tif"


@Parameter(name="*", group="Faults", negative="")
@dataclass(kw_only=True)
class Faults:
    dark: float = 0
    """The dark level (camera offset), in the volume's units."""
    saturation: float | None = None
    """The level at which the camera clips."""
    hot_pixels: int = 0
    """How many pixels are stuck high."""
    dead_pixels: int = 0
    """How many pixels are stuck at zero."""
    mask_shift: tuple[float, float] = (0, 0)
    """The shift of the true pattern from the saved masks, y x in pixels."""
    mask_rotation: float = 0
    """The rotation of the true pattern, anticlockwise in degrees."""
    mask_magnification: float = 1
    """The magnification of the true pattern. Well above 1, the saved masks are the DMD's."""
    mask_margin: int = 0
    """By how many pixels the saved masks exceed the camera's window, on each side."""
    mask_order: str | None = None
    """The order in which the masks are shown, such as 2,3,4,0,1."""
    mask_noise: float = 0
    """Save the masks as a camera captures them, with this relative noise."""
    uneven_light: float = 0
    """Save the masks as captured, under light that falls by this fraction across the frame."""
    blur: float = 0
    """The width of a blur between the masks and the camera, in pixels."""
    rolling_shutter: Shutter | None = None
    readout: float = 1
    reverse_masks: bool = False
    scan: ShapeName = "linear"
    bidirectional: bool = False
    skip_slices: float = 0
    period: float | None = None


def simulate(
    volume: str,
    /,
    *,
    output: Output,
    experiment: Annotated[Experiment | None, Parameter(name="*")] = None,
    faults: Faults | None = None,
    overwrite: Overwrite = False,
) -> None:
    """Turn a volume or a 4D movie into shots.tif, masks.tif and truth.tif.

    Parameters
    ----------
    volume
        A file or folder.
    output
        The folder to write to.
    """
    from cslsm.io.atomic import check_apart, check_writable
    from cslsm.io.stacks import read_stack

    for name in _FILES:
        check_apart(check_writable(output / name, overwrite), volume)
    stack = read_stack(volume)
    experiment = experiment or Experiment()
    shots, masks, truth, note = experiment.run(stack, **vars(faults or Faults()))
    if note:
        print(note)
    arrays = shots, masks, truth
    write_acquisition(output, arrays, with_spacing(Settings(), Spacing.of(stack)), overwrite)
    print(f"Wrote shots.tif, masks.tif and truth.tif to {output}")


def write_acquisition(
    folder: Path, arrays: tuple[np.ndarray, ...], spacing: Settings, overwrite: bool
) -> list[str]:
    """Write (shots, masks, truth), where `spacing` is the truth's, and return their paths."""
    from cslsm.io.results import write_volume

    shots, masks, truth = arrays
    coarse = spacing
    if spacing.voxel_size:  # a frame of the shots stands for R slices
        z, y, x = spacing.voxel_size
        coarse = spacing.replace(voxel_size=(z * len(masks), y, x))
    contents = (
        (shots, coarse),
        (masks.astype("u1") if masks.dtype == bool else masks, Settings()),
        (truth, spacing),
    )
    for name, (data, settings) in zip(_FILES, contents, strict=True):
        write_volume(folder / name, data, settings, overwrite=overwrite, is_result=False)
    return [str(folder / name) for name in _FILES]
