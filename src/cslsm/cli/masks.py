"""`cslsm masks`."""

from typing import Annotated

from cyclopts import Parameter

from cslsm._errors import plural
from cslsm.cli.options import Output, Overwrite

_Plain = Parameter(negative_iterable="", negative_none="")


def masks(
    *,
    ratio: int,
    size: Annotated[tuple[int, int], _Plain],
    output: Output,
    cell: int = 1,
    window: Annotated[tuple[int, int, int, int] | None, _Plain] = None,
    open_fraction: float = 0.5,
    seed: int = 0,
    overwrite: Overwrite = False,
) -> None:
    """
    Parameters
    ----------
    ratio
        R: the number of masks, which is the number of slices in each shot.
    size
        The DMD's rows and columns of mirrors, such as 1080 1920.
    output
        The folder for the BMP files, and for masks.toml, which records the seed.
    cell
        The side of a mask's cells, in mirrors.
    window
        Open only the mirrors in this part: top bottom left right, with bottom and right left out.
    open_fraction
        The share of the cells that are open.
    seed
        The same seed gives the same masks.
    """
    from cslsm.acquisition.dmd import DmdMasks
    from cslsm.io.dmd import write_masks

    design = DmdMasks(ratio, size, cell, window, open_fraction, seed)
    paths = write_masks(output, design, overwrite=overwrite)
    rows, columns = size
    print(
        f"Wrote {plural(len(paths), 'mask')}, {columns} mirrors wide and {rows} high, with seed "
        f"{seed}, to {output}"
    )
