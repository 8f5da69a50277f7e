"""`cslsm demo` and `view`, which open napari."""

import os
import sys
from pathlib import Path

from cslsm._errors import InputError
from cslsm.cli.options import Output, Overwrite
from cslsm.solver.settings import Settings


def demo(*, output: Output | None = None, overwrite: Overwrite = False) -> int:
    """
    Parameters
    ----------
    output
        Write files to this folder even if there is a display. By default, a new cslsm-demo.
    """
    obstacle = why_no_window()
    if output is None and obstacle is None:
        from cslsm.plugin.launch import open_demo

        open_demo()
        return 0
    from cslsm.cli.compare import compare
    from cslsm.cli.simulate import write_acquisition
    from cslsm.specimens.samples import heart

    if output is None:
        suffixes = (f"-{number}" if number > 1 else "" for number in range(1, 10**6))
        names = (Path(f"cslsm-demo{suffix}") for suffix in suffixes)
        output = next(name for name in names if overwrite or not name.exists())
        print(f"{obstacle} Writing files instead.")
    sample = heart()
    arrays = sample.shots, sample.masks, sample.truth
    spacing = Settings(voxel_size=sample.voxel_size)
    shots, masks, truth = write_acquisition(output, arrays, spacing, overwrite)
    status = compare(
        shots,
        masks,
        output=output,
        truth=truth,
        denoisers="tv,volumetric",
        models="axial",
        overwrite=overwrite,
    )
    print(f"Wrote the volumes and comparison.png to {output}")
    return status


def view(shots: str | None = None, masks: str | None = None, /) -> None:
    from cslsm.io.stacks import read_channels

    paths = {role: path for role, path in (("shots", shots), ("masks", masks)) if path}
    for path in paths.values():
        read_channels(path)  # a file that cannot be read is refused before a window opens
    if obstacle := why_no_window():
        raise InputError(f"{obstacle} `cslsm reconstruct` needs no window.")
    from cslsm.plugin.launch import open_viewer

    open_viewer(paths)


def why_no_window() -> str | None:
    """Return why napari cannot open here, if it cannot."""
    if sys.platform == "linux" and not (
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    ):
        return "There is no display."
    from importlib.util import find_spec

    if not any(map(find_spec, ("PyQt6", "PySide6", "PyQt5"))):
        return 'napari has no Qt to draw with: install it with `pip install "napari[pyqt6]"`.'
    return None
