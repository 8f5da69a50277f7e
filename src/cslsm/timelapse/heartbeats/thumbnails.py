"""One pass over the preview of a recording, which keeps only a thumbnail of each volume."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cslsm._types import Checkpoint, Floats, Progress
from cslsm.acquisition.linear import CELL
from cslsm.calibration.acquisition import Acquisition
from cslsm.timelapse.channels import Channel
from cslsm.timelapse.preview import Previewer

_GRID = 2, 24, 24  # the cells of a thumbnail; a preview errs most in depth
_LINE_LENGTH = 100  # samples of a row, for a kymograph

Crop = tuple[int, int, int, int]
"""Top, bottom, left and right in camera pixels, as the bounds of a slice."""


class Thumbnails(NamedTuple):
    """Some consecutive volumes of a recording, each reduced to a few cells."""

    volumes: Floats
    """(T, z, y, x)."""
    is_recorded: NDArray[np.bool_]
    """For each volume, whether none of its frames is dark, faulty or dropped."""
    field: Crop
    """The pixels that the cells cover."""
    projection: Floats
    """The mean of the previews over depth and time."""
    lines: Floats
    """(T, y, x): the row of each volume's mean projection that runs through each row of cells."""
    rows: list[int]
    """Where those lie in the shots."""

    def crop_of(self, cells: NDArray[np.bool_], margin: int = 0) -> Crop:
        """Return the pixels round some cells of (y, x), with a `margin` of further cells."""
        top, bottom, left, right = self.field
        rows = _span(cells.max(axis=1), margin, top, bottom)
        columns = _span(cells.max(axis=0), margin, left, right)
        return *rows, *columns


def thumbnails_of(
    channel: Channel, times: range, checkpoint: Checkpoint, progress: Progress | None
) -> Thumbnails:
    """Preview the volumes at `times`, a few at a time, and reduce them."""
    previewer = Previewer.of(channel, checkpoint)
    axial, down, across = map(_reduction, previewer.volume_shape, _GRID)
    reduced = np.empty((len(times), len(axial), len(down), len(across)), np.float32)
    _, height, width = previewer.volume_shape
    line_rows = _centres(height, len(down))
    line_columns = _centres(width, _LINE_LENGTH)
    lines = np.empty((len(times), len(line_rows), len(line_columns)), np.float32)
    projection = np.zeros((height, width), np.float32)
    for batch in previewer.batches(times):
        checkpoint()
        volumes = np.empty((len(batch), *previewer.volume_shape), np.float32)
        previewer.fill_as_taken(batch, volumes)
        slabs = axial @ volumes.reshape(*volumes.shape[:2], -1)
        slabs = slabs.reshape(len(batch), len(axial), *volumes.shape[2:])
        done = batch.stop - times.start
        reduced[done - len(batch) : done] = down @ slabs @ across.T
        projections = volumes.mean(axis=1)
        lines[done - len(batch) : done] = projections[:, line_rows[:, None], line_columns]
        projection += projections.sum(axis=0) / len(times)
        if progress:
            progress(done, len(times))
    rows, columns = previewer.timeline.box(channel.acquisition.calibration.usable.shape)
    field = rows.start, rows.start + CELL * height, columns.start, columns.start + CELL * width
    is_recorded = ~np.isin(times, _volumes_without_data(channel.acquisition))
    is_recorded &= reduced.any(axis=(1, 2, 3))
    camera_rows = rows.start + CELL * line_rows + CELL // 2
    return Thumbnails(reduced, is_recorded, field, projection, lines, camera_rows.tolist())


def _volumes_without_data(acquisition: Acquisition) -> list[int]:
    """Return the volumes that a dark, faulty or dropped frame belongs to."""
    timeline = acquisition.timeline
    calibration = acquisition.calibration
    frames = calibration.screening.sound(timeline.frames(range(timeline.shots)))
    is_lacking = (frames < 0) | np.isin(frames, calibration.dark_frames)
    return timeline.volumes_of(np.flatnonzero(is_lacking))


def _span(is_chosen: NDArray[np.bool_], margin: int, start: int, stop: int) -> tuple[int, int]:
    """Return the bounds of the chosen cells of an axis that runs from pixel `start` to `stop`."""
    chosen = np.flatnonzero(is_chosen)
    cell_size = (stop - start) / len(is_chosen)
    first = start + CELL * np.floor((chosen[0] - margin) * cell_size / CELL)
    end = start + CELL * np.ceil((chosen[-1] + 1 + margin) * cell_size / CELL)
    return max(int(first), start), min(int(end), stop)


def _centres(size: int, cells: int) -> NDArray[np.int64]:
    """Return the middle of each of at most so many `cells` along an axis."""
    cells = min(cells, size)
    return ((np.arange(cells) + 0.5) * size / cells).astype(np.int64)


def _reduction(size: int, cells: int) -> Floats:
    """Return the matrix that blurs an axis and samples it, so that motion does not alias."""
    centres = _centres(size, cells)
    blur = ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), 0.5 * size / len(centres))
    return np.asarray(blur[centres])
