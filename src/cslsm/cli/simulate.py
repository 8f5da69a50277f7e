"""`cslsm simulate`."""

from dataclasses import dataclass
from typing import Annotated, Literal

from cyclopts import Parameter

from cslsm.acquisition.experiment import Experiment
from cslsm.acquisition.microscope import Shutter
from cslsm.cli.options import Output, Overwrite
from cslsm.solver.settings import Settings


@Parameter(name="*", group="Faults", negative="")
@dataclass(kw_only=True)
class Faults:
    dark: float = 0
    """The level that the camera adds, in the volume's units."""
    saturation: float | None = None
    """The level at which the camera clips."""
    hot_pixels: int = 0
    """How many pixels are stuck high."""
    dead_pixels: int = 0
    """How many pixels are stuck at zero."""
    mask_shift: tuple[float, float] = (0, 0)
    """How far the true pattern lies from the saved masks, y x in pixels."""
    rolling_shutter: Shutter | None = None
    readout: float = 1
    reverse_masks: bool = False
    scan: Literal["linear", "sine"] = "linear"
    bidirectional: bool = False
    skip_slices: int = 0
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
    from cslsm.io.results import write_volume
    from cslsm.io.stacks import read_stack

    paths = [
        check_writable(output / f"{name}.tif", overwrite) for name in ("shots", "masks", "truth")
    ]
    for path in paths:
        check_apart(path, volume)
    stack, experiment = read_stack(volume), experiment or Experiment()
    shots, masks, truth, note = experiment.run(stack, **vars(faults or Faults()))
    if note:
        print(note)
    # A frame of the shots stands for R slices.
    spacings = (
        stack.fill_in(Settings(), 1 / experiment.ratio),
        Settings(),
        stack.fill_in(Settings(), 1),
    )
    for path, data, spacing in zip(
        paths, (shots, masks.astype("u1"), truth), spacings, strict=True
    ):
        write_volume(path, data, spacing, overwrite=overwrite, is_result=False)
    print(f"Wrote shots.tif, masks.tif and truth.tif to {output}")
