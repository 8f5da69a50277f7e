"""Screening every frame of a file: bad frames, stamped pixels, and dropped or repeated frames.

One pass keeps a few numbers for each block of a coarse grid. Light from the specimen passes the
masks, so it makes a block rough as well as bright. A block that is bright but smooth is saturated
or lit by stray light, and one that is constant where the camera has noise was never recorded.
"""

import zlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cslsm._types import Checkpoint, Floats
from cslsm.calibration.bad_pixels import FULL_SCALES
from cslsm.calibration.darkness import Brightness
from cslsm.calibration.frames import frame_count, read_unchecked
from cslsm.calibration.gaps import FileGaps, gaps_in_counter, gaps_in_times, is_counter

_GRID = 8  # blocks along a side
_MIN_BLOCK = 8  # pixels
_BATCH_PIXELS = 2_000_000
_STAMP_ROWS = 8  # PCO's text stamp is the largest
_STAMP_COLUMNS = 320
_COUNTER_PIXELS = 16

# Empirical.
_RARE = 0.34  # of the frames: what is commoner than this is the recording itself
_FAR_BELOW = 5  # times the roughness of the dimmest block: a level that noise does not reach
_EXCESS = 2  # times the usual range of the blocks of a frame
_SMOOTH = 0.25  # of the roughness that so much light from the specimen would have
_STAMP_GAP = 8  # pixels that may look plausible within a stamp
_MIN_SATURATED = 8  # pixels of a frame


@dataclass(frozen=True)
class Screening:
    """What is wrong with the frames. Their numbers are those of the file."""

    gaps: FileGaps
    brightness: Brightness
    bad_blocks: dict[int, NDArray[np.bool_]] = field(default_factory=dict)
    """For each bad frame, the blocks of the grid to leave out."""
    causes: dict[str, list[int]] = field(default_factory=dict)
    """The frames of each kind of fault, by its description."""
    not_finite: frozenset[int] = frozenset()
    stamp: NDArray[np.bool_] | None = None
    """(Y, X): the pixels that hold a counter or a clock."""
    saturation: float | None = None

    def masked(self, raw: Floats, frames: NDArray[np.int64]) -> Floats:
        """Return `raw` with NaN in the bad parts of these frames."""
        places = [n for n, frame in enumerate(frames.tolist()) if frame in self.bad_blocks]
        raw = raw.copy() if places else raw
        for n in places:
            blocks = self.bad_blocks[int(frames[n])]
            _, rows, columns = raw.shape
            y = np.arange(rows) * blocks.shape[0] // rows
            x = np.arange(columns) * blocks.shape[1] // columns
            raw[n, blocks[y[:, None], x]] = np.nan
        return raw

    def sound(self, frames: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the frames, with −1 for each that has any fault. Estimates use only the others."""
        faulty = self.not_finite.union(*self.causes.values())
        return np.where(np.isin(frames, list(faulty)), -1, frames)


class _Summary(NamedTuple):
    """The first four are (frames, y, x), over the blocks of the grid."""

    mean: Floats
    roughness: Floats
    """The mean absolute difference between neighbouring pixels."""
    low: Floats
    high: Floats
    at_peak: NDArray[np.int64]
    """How many pixels of each frame have its highest value."""
    checksum: NDArray[np.int64]
    corner: Floats
    """The first pixels of each frame."""


def screen(
    shots: Any, contrast: float, per_volume: int | None, checkpoint: Checkpoint
) -> Screening:
    """Screen all frames.

    `contrast` is the roughness of the summed masks over their mean. If the file holds whole volumes
    of `per_volume` frames, a repeat stands in for a lost frame, and shifts nothing.
    """
    count = frame_count(shots)
    rows, columns = shots.shape[-2:]
    unmeasured = Brightness(np.full(count, np.inf), 0, 1)
    if count < 3 or min(rows, columns) < 2 * _MIN_BLOCK:
        return Screening(_gaps(shots, None, per_volume), unmeasured)
    parts = []
    implausible = np.zeros((2, _STAMP_ROWS, min(columns, _STAMP_COLUMNS)))
    for first in range(0, count, batch := max(1, _BATCH_PIXELS // (rows * columns))):
        checkpoint()
        frames = read_unchecked(shots, first, min(first + batch, count))
        with np.errstate(invalid="ignore", over="ignore"):
            parts.append(_summarise(frames))
            implausible += _implausible(frames, parts[-1])
    summary = _Summary(*map(np.concatenate, zip(*parts, strict=True)))
    finite = np.isfinite(summary.mean + summary.roughness).all(axis=(1, 2))
    not_finite = frozenset(np.flatnonzero(~finite).tolist())
    if finite.sum() < 3:
        return Screening(FileGaps(), unmeasured, not_finite=not_finite)

    bad, causes = _bad_blocks(summary, finite, contrast)
    stamp = _stamp(implausible / count, (rows, columns))
    stamped = (
        None if stamp is None else _counter(summary.corner[:, stamp[0, :_COUNTER_PIXELS]], bad)
    )
    gaps = _gaps(shots, stamped, per_volume)
    identical = [n for n in _identical(summary) if n not in bad and n not in gaps.repeated]
    if per_volume and count % per_volume == 0 and not gaps.dropped:
        bad |= {n: np.ones((1, 1), bool) for n in identical}
        causes["a repeat of the frame before"] = identical
    else:
        gaps = gaps._replace(repeated=tuple(sorted([*gaps.repeated, *identical])))
    saturation, causes["partly saturated"] = _saturation(summary, finite, bad)
    return Screening(
        gaps,
        _brightness(summary, finite & ~np.isin(np.arange(count), list(bad))),
        bad,
        {cause: frames for cause, frames in causes.items() if frames},
        not_finite,
        stamp,
        saturation,
    )


def _brightness(summary: _Summary, is_sound: NDArray[np.bool_]) -> Brightness:
    """Faulty frames count as lit, since they are reported as what they are."""
    brightest = np.where(is_sound, summary.mean.max(axis=(1, 2)), np.inf).astype(float)
    darkest = summary.mean[is_sound].min(initial=np.inf)
    return Brightness(brightest, darkest, summary.roughness[is_sound].min(initial=1e30))


def _summarise(frames: Floats) -> _Summary:
    """The rows that may hold a stamp are replaced by their neighbours."""
    count, rows, columns = frames.shape
    corner = frames[:, 0, :_COUNTER_PIXELS].copy()
    inner = frames.copy()
    top = _STAMP_ROWS if rows >= 4 * _STAMP_ROWS else 1
    inner[:, :top, :_STAMP_COLUMNS] = frames[:, top : 2 * top, :_STAMP_COLUMNS]
    inner[:, -1] = frames[:, -2]
    down, across = (min(size // _MIN_BLOCK, _GRID) for size in (rows, columns))
    edges = [-(-np.arange(n) * size // n) for n, size in ((down, rows), (across, columns))]

    def by_block(combine: np.ufunc, values: np.ndarray) -> Floats:
        return np.asarray(combine.reduceat(combine.reduceat(values, edges[1], 2), edges[0], 1))

    area = by_block(np.add, np.ones_like(inner[:1]))
    steps = np.abs(np.diff(inner, axis=2, append=inner[..., -1:]))
    steps[:, :, edges[1][1:] - 1] = 0  # they would cross into the next block
    high = by_block(np.maximum, inner)
    return _Summary(
        by_block(np.add, inner) / area,
        by_block(np.add, steps) / area,
        by_block(np.minimum, inner),
        high,
        (inner == high.max(axis=(1, 2), keepdims=True)).sum(axis=(1, 2)),
        np.array([zlib.crc32(inner[n].data) for n in range(count)]),
        corner,
    )


def _bad_blocks(
    summary: _Summary, finite: np.ndarray, contrast: float
) -> tuple[dict[int, NDArray[np.bool_]], dict[str, list[int]]]:
    mean, roughness, low, high = summary[:4]
    is_constant = low == high
    usual = finite & ~is_constant.all(axis=(1, 2))
    if usual.sum() < 2:
        return {}, {}

    def typical(values: np.ndarray) -> float:
        return float(np.median(values[usual]))

    noise = typical(roughness.min(axis=(1, 2)))
    floor = typical(low.min(axis=(1, 2)))
    # A specimen can be black, but a camera with an offset or with noise about zero cannot.
    is_impossible = (high < floor - _FAR_BELOW * noise) | ((floor < 0) & (high <= 0))
    blank = is_constant & is_impossible & (noise > 0)
    span, rough_span = (typical(np.ptp(x, axis=(1, 2))) for x in (mean, roughness))
    excess = mean - np.median(mean[usual], axis=0)
    extra = roughness - np.median(roughness[usual], axis=0)
    expected = min(contrast, rough_span / span if span else contrast) * excess
    flooded = (excess > _EXCESS * span + _FAR_BELOW * noise) & (extra < _SMOOTH * expected)
    bad: dict[int, NDArray[np.bool_]] = {}
    causes: dict[str, list[int]] = {}
    for blocks, cause in ((blank, "blank"), (flooded, "saturated or flooded with stray light")):
        frames = np.flatnonzero(blocks.any(axis=(1, 2)) & finite).tolist()
        for frame in frames if len(frames) <= _RARE * len(mean) else ():
            wider = ndimage.binary_dilation(blocks[frame], np.ones((3, 3)))
            bad[frame] = wider | bad.get(frame, False) | (wider.mean() > 0.75)
            causes.setdefault(cause if bad[frame].all() else f"in part {cause}", []).append(frame)
    return bad, causes


def _saturation(
    summary: _Summary, finite: np.ndarray, bad: dict[int, NDArray[np.bool_]]
) -> tuple[float | None, list[int]]:
    """Return the level at which a few frames clip, which a sample could miss, and those frames."""
    peaks = summary.high.max(axis=(1, 2))
    top = float(peaks[finite].max())
    frames = np.flatnonzero((peaks == top) & (summary.at_peak >= _MIN_SATURATED)).tolist()
    is_rare = np.count_nonzero(peaks > top / 2) <= _RARE * len(peaks)
    if top not in FULL_SCALES or not (frames and is_rare):
        return None, []
    return top, [frame for frame in frames if frame not in bad]


def _implausible(frames: Floats, summary: _Summary) -> np.ndarray:
    """Count, in the first rows and the last, the frames in which a pixel is beyond all others."""
    floor = summary.low.min(axis=(1, 2))
    noise = summary.roughness.min(axis=(1, 2))
    top = floor + _EXCESS * (summary.high.max(axis=(1, 2)) - floor)
    low = (floor - _FAR_BELOW * noise)[:, None, None]
    high = (top + _FAR_BELOW * noise)[:, None, None]
    ends = (part[:, :_STAMP_ROWS, :_STAMP_COLUMNS] for part in (frames, frames[:, ::-1]))
    return np.array([((part < low) | (part > high)).sum(axis=0) for part in ends])


def _stamp(shares: np.ndarray, frame: tuple[int, int]) -> NDArray[np.bool_] | None:
    """A stamp runs from the start of the first or last row, and takes in its plausible values."""
    stamp = np.zeros(frame, bool)
    for rows, share in zip((stamp, stamp[::-1]), shares, strict=True):
        for row, line in zip(rows, share, strict=False):
            odd = np.flatnonzero(line > 0)
            run = odd[: np.argmax(np.append(np.diff(odd, prepend=-1), np.inf) > _STAMP_GAP)]
            # One pixel by itself is a stamp only in the corner. Elsewhere it is a bad pixel.
            if np.count_nonzero(line[run] >= 0.5) < (1 if run.tolist() == [0] else 2):
                break
            row[: run[-1] + 1] = True
    return stamp if stamp.any() else None


def _identical(summary: _Summary) -> list[int]:
    """Return the frames that equal the one before, if noise rules that out as chance."""
    same = summary.checksum[1:] == summary.checksum[:-1]
    blocks = np.all([x[1:] == x[:-1] for x in summary[:4]], axis=0)
    is_noisy = not same.all() and blocks[~same].mean() < 0.01
    # Without noise or an offset, pixels that are closed in every mask are exactly 0.
    is_noisy = is_noisy and not (np.mean(summary.low == 0) > 0.5 and (summary.high % 1).any())
    frames = np.flatnonzero(same & (summary.roughness[1:].min(axis=(1, 2)) > 0)) + 1
    is_rare = len(frames) <= _RARE * len(same)
    return frames.tolist() if is_noisy and is_rare else []


def _counter(pixels: Floats, bad: dict[int, NDArray[np.bool_]]) -> np.ndarray | None:
    """Return the steps of a stamped pixel that counts the frames, in binary or in decimal pairs."""
    values = np.nan_to_num(pixels).clip(0, 2**16).astype(np.int64).T
    readings = [(values, 2**16), (values, 2**8), (values // 16 % 16 * 10 + values % 16, 100)]
    steps = np.concatenate([np.diff(counts) % modulus for counts, modulus in readings])
    for frame in bad:  # its stamp may be lost too
        steps[:, max(frame - 1, 0) : frame + 1] = 1
    return max(steps, key=lambda each: np.count_nonzero(each == 1), default=None)


def _gaps(shots: Any, stamped: np.ndarray | None, per_volume: int | None) -> FileGaps:
    """Return the gaps that a counter shows, or without one, those that the timestamps suggest.

    `stamped` are the steps of a counter in the pixels.
    """
    count = frame_count(shots)
    numbers = getattr(shots, "frame_numbers", None)
    has_numbers = numbers is not None and len(numbers) == count
    recorded = np.diff(np.asarray(numbers, np.int64)) if has_numbers else None
    counters = [steps for steps in (recorded, stamped) if steps is not None and is_counter(steps)]
    if counters:
        found = [gaps_in_counter(steps, per_volume) for steps in counters]
        return next(filter(any, found), found[0])
    times = getattr(shots, "frame_times", None)
    return gaps_in_times(times if times is not None and len(times) == count else None, per_volume)
