"""Finding roughly where the masks lie, under any flip, small rotation and magnification.

A piece of the shots is turned and scaled in steps that move its edge by under a pixel, and each
time its grain is cross-correlated with that of the summed masks.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from cslsm._types import Floats
from cslsm.acquisition.rig import Rig
from cslsm.acquisition.warp import places, seen_at, similarity
from cslsm.calibration.alignment import ORIENTATIONS
from cslsm.calibration.grain import amplitude, busiest, grain_of
from cslsm.calibration.placing import oriented

_SIDE = 96
_ANGLES, _ZOOM_STEP = (0, 1, -1, 2, -2, 3, -3), 1.017
_ZOOMS, _ROUGH_ZOOMS = 3, 9  # steps each way: 5 %, and 16 % round a size that the user gave
_CLEAR, _CERTAIN = 7.0, 11.0  # standard deviations; chance reaches about 6 among so many tries


class Start(NamedTuple):
    """A rig that is right to about half a pixel, within `reach` pixels of the place `near`."""

    rig: Rig
    near: np.ndarray
    reach: float


def search(shots: Floats, masks: Floats, mirror_size: float | None) -> Start | None:
    """Return the best match, or None when the masks do not show in the shots."""
    size, frame = mirror_size or 1, shots.shape[1:]
    # Both are brought to the coarser of the two grids.
    pixel, mirror = max(size, 1), max(1 / size, 1)
    grains = [grain_of(shot) for shot in _coarsened(shots, pixel)]
    piece = busiest(np.abs(grains).mean(axis=0) ** 0.5, (_SIDE, _SIDE))
    grain = np.mean([each / amplitude(each) for each in grains], axis=0)[piece]
    total = masks.sum(axis=0)

    @functools.cache
    def spectrum(orientation: int) -> tuple[np.ndarray, tuple[int, ...]]:
        turned = _coarsened(oriented(total, *ORIENTATIONS[orientation])[None], mirror)[0]
        shape = tuple(map(fft.next_fast_len, np.maximum(turned.shape, grain.shape).tolist()))
        return fft.rfft2(grain_of(turned).astype(np.float32), shape), shape

    @functools.cache
    def template(angle: int, zoom: int) -> np.ndarray:
        middle = (grain.shape[0] - 1) / 2, (grain.shape[1] - 1) / 2
        at = places(similarity(-angle, _ZOOM_STEP**-zoom, middle), grain.shape)
        return np.asarray(ndimage.map_coordinates(grain, at, np.float32, order=1))

    @functools.cache
    def match(angle: int, zoom: int, orientation: int) -> tuple[float, bool, np.ndarray]:
        pattern, shape = spectrum(orientation)
        found = fft.irfft2(pattern * fft.rfft2(template(angle, zoom), shape).conj(), shape)
        peak = np.unravel_index(np.abs(found).argmax(), shape)
        middle = np.add(peak, np.subtract(grain.shape, 1) / 2) % shape
        return abs(found[peak]) / (found.std() + 1e-30), bool(found[peak] < 0), middle

    most = _ROUGH_ZOOMS if mirror_size else _ZOOMS
    steps = itertools.product(_ANGLES, range(-most, most + 1), range(len(ORIENTATIONS)))
    best = 0, 0, 0
    for step in sorted(steps, key=lambda step: step[0] ** 2 + step[1] ** 2):
        best = max(best, step, key=lambda step: match(*step)[0])
        if match(*best)[0] > _CERTAIN:
            break
    if match(*best)[0] < _CLEAR:
        return None
    for _ in range(6):  # an early match may lie on the peak's flank
        around = [(best[0] + a, best[1] + z, best[2]) for a in (0, -1, 1) for z in (0, -1, 1)]
        best = max(around, key=lambda step: match(*step)[0])

    (angle, zoom, orientation), (_, inverted, middle) = best, match(*best)
    near = pixel * np.array([(part.start + part.stop) / 2 for part in piece]) - 0.5
    warp = similarity(angle, size * _ZOOM_STEP**zoom, (0, 0)).reshape(2, 3)
    warp[:, 2] = mirror * (middle + 0.5) - 0.5 - warp[:, :2] @ (near - np.subtract(frame, 1) / 2)
    transpose, flips = ORIENTATIONS[orientation]
    rig = Rig(
        masks=masks.shape,
        frame=frame,
        inverted=inverted,
        transpose=transpose,
        flips=flips,
        warp=warp.ravel().tolist(),
        kernel=(1 / size, 0, 0),
    )
    return Start(rig, near, pixel * _SIDE / 2)


def _coarsened(frames: Floats, factor: float) -> Floats:
    if factor == 1:
        return frames
    shape = [max(int(size / factor), 1) for size in frames.shape[1:]]
    return seen_at(frames, factor * (np.indices(shape) + 0.5) - 0.5, factor)
