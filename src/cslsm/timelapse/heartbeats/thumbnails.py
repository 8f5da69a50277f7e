"""A quick pass over a recording, which keeps only a thumbnail of each volume."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cslsm._types import Checkpoint, Floats, Progress
from cslsm.calibration.acquisition import Acquisition
from cslsm.solver.settings import Settings
from cslsm.timelapse.tasks import solve_stream

_GRID = 2, 20, 20  # the cells of a thumbnail; a quick pass errs most in depth
_ITERATIONS = 12  # of binned TV
_LEAST_BINNED = 32  # pixels a side
_LINES, _LINE_LENGTH = 8, 160  # rows of the projection that are kept for a kymograph


class QuickPass(NamedTuple):
    thumbnails: Floats
    """(T, z, y, x)."""
    lines: Floats
    """(T, line, x): some rows of each volume's maximum intensity projection."""
    rows: list[int]
    """Where those lie in the shots."""


def quick_pass(
    acquisition: Acquisition,
    times: range,
    threads: int | None,
    checkpoint: Checkpoint,
    progress: Progress | None,
) -> QuickPass:
    """Solve the volumes at `times` roughly, one block at a time, and reduce them."""
    calibration, timeline = acquisition.calibration, acquisition.timeline
    binning = 2 if min(calibration.usable.shape) >= _LEAST_BINNED else 1
    timeline = replace(timeline, microscope=timeline.microscope.replace(binning=binning))
    quick = Settings(denoiser="tv", max_iter=_ITERATIONS, tol=0, threads=threads)
    quick = quick.replace(binning=binning)
    shape = timeline.volume_shape(calibration.usable.shape)
    axial, down, across = map(_reduction, shape, _GRID)
    rows, along = _centres(shape[1], _LINES), _reduction(shape[2], _LINE_LENGTH)
    lines = np.empty((len(times), len(rows), len(along)), np.float32)
    found = np.empty((len(times), len(axial), len(down), len(across)), np.float32)
    blocks = itertools.groupby(times, lambda time: timeline.block(time, calibration.usable.size))
    for block, group in blocks:
        some, raw = list(group), acquisition.raw(block)
        cuts = solve_stream(raw, block, some, timeline, calibration, quick, checkpoint)
        for time, cut in zip(some, cuts, strict=True):
            volume = cut.measurement.arrange(cut.slices) / np.float32(calibration.scale)
            found[time - times.start] = np.tensordot(axial, down @ volume @ across.T, 1)
            lines[time - times.start] = volume[:, rows].max(axis=0) @ along.T
        if progress:
            progress(some[-1] + 1 - times.start, len(times))
    return QuickPass(found, lines, (binning * rows).tolist())


def _centres(size: int, cells: int) -> np.ndarray:
    cells = min(cells, size)
    return ((np.arange(cells) + 0.5) * size / cells).astype(int)


def _reduction(size: int, cells: int) -> Floats:
    """Return the matrix that blurs an axis and samples it, so that motion does not alias."""
    centres = _centres(size, cells)
    blur = ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), 0.5 * size / len(centres))
    return np.asarray(blur[centres])
