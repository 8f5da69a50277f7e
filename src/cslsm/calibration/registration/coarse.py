"""Coarse mask registration, by cross-correlation of high-pass residuals.

The high-pass residual of the mean shot is that of the summed masks. `find_shift` finds their flip
and shift, and a small least-squares kernel for the sub-pixel shift and any blur.
`search_similarity` also finds the rotation and the magnification: it turns and scales a piece of
the shots in steps that move its edge by under a pixel.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from cslsm._types import Floats
from cslsm.acquisition.registration import MaskRegistration
from cslsm.acquisition.warp import places, seen_at, similarity
from cslsm.calibration.registration.apply import oriented
from cslsm.calibration.regression import amplitude, densest_window, high_pass, smooth

ORIENTATIONS: list[tuple[bool, Any]] = list(
    itertools.product((False, True), ((), (-2,), (-1,), (-2, -1)))
)
"""Whether to transpose, and the axes to flip."""
_OFFSETS = list(itertools.product(range(-2, 3), repeat=2))
_BLUR = np.kron([0, 1, 6, 1, 0], [0, 1, 6, 1, 0]) / 64  # of half a pixel
_CLEAR_PEAK = 7.0  # standard deviations; chance reaches about 5.5 among a million shifts
_CLEAR_TAP = 4.5  # standard errors, for one of the 25 taps to enter the kernel
_MIN_GAIN = 1e-5  # of the total sum of squares: less is rounding
_AS_WELL = 0.7  # of the agreement in the rest of the frame (empirical)

_SIDE = 96  # pixels of the piece: a step of 1° or 1.7 % moves its edge by 0.8
_ANGLES = 0, 1, -1, 2, -2, 3, -3
_ZOOM_STEP = 1.017
_ZOOMS = 3  # steps each way, which make 5 %
_ROUGH_ZOOMS = 9  # steps each way round a size that the user gave, which make 16 %
_CLEAR = 7.0  # standard deviations; chance reaches about 6 among so many tries
_CERTAIN = 11.0  # standard deviations


def find_shift(mean_shot: Floats, masks: Floats, *, with_blur: bool) -> MaskRegistration | None:
    """Return the registration, or None when no shift or flip of the masks shows in the shots.

    `with_blur` tries an even blur as one term, which shows where its single taps are too faint.
    """
    detail = high_pass(mean_shot)
    spectrum = fft.rfft2(detail / amplitude(detail))
    total = masks.sum(axis=0)
    best = _CLEAR_PEAK, None
    for transpose, flips in ORIENTATIONS:
        reoriented = oriented(total, transpose, flips)
        if reoriented.shape != detail.shape or np.ptp(reoriented) < 1e-3:
            continue
        match = fft.irfft2(spectrum * fft.rfft2(high_pass(reoriented)).conj(), detail.shape)
        peak = np.unravel_index(np.abs(match).argmax(), match.shape)
        height = abs(match[peak]) / (match.std() + 1e-30)
        if height > best[0]:
            best = height, (transpose, flips, peak, bool(match[peak] < 0))  # type: ignore[assignment]
    if best[1] is None:
        return None
    transpose, flips, peak, inverted = best[1]
    half = np.array(detail.shape) // 2
    y, x = ((peak + half) % detail.shape - half).tolist()
    reoriented = oriented(len(masks) - total if inverted else total, transpose, flips)
    terms = np.vstack([np.eye(len(_OFFSETS)), *[_BLUR] * with_blur])
    taps = _fit_kernel(mean_shot, np.roll(reoriented, (y, x), axis=(0, 1)), (y, x), terms)
    turns = {"inverted": inverted, "transpose": transpose, "flips": flips}
    return MaskRegistration(masks=masks.shape, frame=detail.shape, taps=taps, **turns)


def follows_masks(mean_shot: Floats, masks: Floats, where: np.ndarray) -> bool:
    """Say whether the pixels `where` show the masks nearly as well as the rest of the frame."""
    detail = high_pass(mean_shot)
    pattern = high_pass(masks.sum(axis=0))
    agreement = detail / amplitude(detail) * pattern
    return bool(agreement[where].mean() > _AS_WELL * agreement[~where].mean())


def _fit_kernel(
    shot: Floats, total: Floats, shift: tuple[int, int], terms: np.ndarray
) -> list[tuple[int, int, float]]:
    """Fit shot ≈ specimen × (total through a kernel), with the `terms` that clearly help."""
    detail = high_pass(shot)
    fine = high_pass(total)
    shifted = np.array([np.roll(fine, offset, axis=(0, 1)) for offset in _OFFSETS])
    inner = ndimage.shift(np.ones(shot.shape), shift, order=0) > 0
    inner = ndimage.binary_erosion(inner, iterations=2)
    centre = _OFFSETS.index((0, 0))
    kernel = np.eye(len(_OFFSETS))[centre]
    for _ in range(4):
        pattern = np.tensordot(kernel, shifted, axes=1)
        # The local strength of the pattern, unlike the brightness, owes nothing to a dark level.
        specimen = np.maximum(smooth(detail * pattern, 3), 0) / (smooth(pattern**2, 3) + 1e-9)
        weight = 1 / amplitude(detail - specimen * pattern)
        columns = terms @ (weight * specimen * shifted)[:, inner]
        kernel = _select(columns, (weight * detail)[inner], centre) @ terms
    return [
        (y + shift[0], x + shift[1], float(weight))
        for (y, x), weight in zip(_OFFSETS, kernel, strict=True)
        if weight
    ]


def _select(columns: np.ndarray, target: np.ndarray, first: int) -> np.ndarray:
    """Forward selection in least squares. Returns weights that sum to 1."""
    gram = columns @ columns.T
    right = columns @ target
    total = target @ target

    def fit(chosen: list[int]) -> tuple[float, np.ndarray]:
        weights = np.zeros(len(columns))
        weights[chosen] = np.linalg.lstsq(gram[np.ix_(chosen, chosen)], right[chosen])[0]
        return total - weights @ right, weights

    chosen = [first]
    misfit, weights = fit([first])
    while others := [tap for tap in range(len(columns)) if tap not in chosen]:
        tap = min(others, key=lambda tap: fit([*chosen, tap])[0])
        new_misfit, new_weights = fit([*chosen, tap])
        gain = misfit - new_misfit
        if gain * len(target) <= _CLEAR_TAP**2 * misfit or gain < _MIN_GAIN * total:
            break
        chosen = [*chosen, tap]
        misfit = new_misfit
        weights = new_weights
    if weights.sum() > 0:
        return weights / weights.sum()
    return np.eye(len(columns))[first]


class InitialGuess(NamedTuple):
    """A registration that is right to about half a pixel, within `reach` pixels of `near`."""

    registration: MaskRegistration
    near: np.ndarray
    reach: float


def search_similarity(
    shots: Floats, masks: Floats, mirror_size: float | None
) -> InitialGuess | None:
    """Return the best match, or None when the masks do not show in the shots."""
    size = mirror_size or 1
    frame = shots.shape[1:]
    # Both are brought to the coarser of the two grids.
    pixel = max(size, 1)
    mirror = max(1 / size, 1)
    details = [high_pass(shot) for shot in _coarsened(shots, pixel)]
    piece = densest_window(np.abs(details).mean(axis=0) ** 0.5, (_SIDE, _SIDE))
    detail = np.mean([each / amplitude(each) for each in details], axis=0)[piece]
    total = masks.sum(axis=0)

    @functools.cache
    def spectrum(orientation: int) -> tuple[np.ndarray, tuple[int, ...]]:
        reoriented = _coarsened(oriented(total, *ORIENTATIONS[orientation])[None], mirror)[0]
        shape = tuple(map(fft.next_fast_len, np.maximum(reoriented.shape, detail.shape).tolist()))
        return fft.rfft2(high_pass(reoriented).astype(np.float32), shape), shape

    @functools.cache
    def template(angle: int, zoom: int) -> np.ndarray:
        middle = (detail.shape[0] - 1) / 2, (detail.shape[1] - 1) / 2
        at = places(similarity(-angle, _ZOOM_STEP**-zoom, middle), detail.shape)
        return np.asarray(ndimage.map_coordinates(detail, at, np.float32, order=1))

    @functools.cache
    def match(angle: int, zoom: int, orientation: int) -> tuple[float, bool, np.ndarray]:
        pattern, shape = spectrum(orientation)
        found = fft.irfft2(pattern * fft.rfft2(template(angle, zoom), shape).conj(), shape)
        peak = np.unravel_index(np.abs(found).argmax(), shape)
        middle = np.add(peak, np.subtract(detail.shape, 1) / 2) % shape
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

    angle, zoom, orientation = best
    _, inverted, middle = match(*best)
    near = pixel * np.array([(part.start + part.stop) / 2 for part in piece]) - 0.5
    warp = similarity(angle, size * _ZOOM_STEP**zoom, (0, 0)).reshape(2, 3)
    from_centre = near - np.subtract(frame, 1) / 2
    warp[:, 2] = mirror * (middle + 0.5) - 0.5 - warp[:, :2] @ from_centre
    transpose, flips = ORIENTATIONS[orientation]
    registration = MaskRegistration(
        masks=masks.shape,
        frame=frame,
        inverted=inverted,
        transpose=transpose,
        flips=flips,
        warp=warp.ravel().tolist(),
        kernel=(1 / size, 0, 0),
    )
    return InitialGuess(registration, near, pixel * _SIDE / 2)


def _coarsened(frames: Floats, factor: float) -> Floats:
    if factor == 1:
        return frames
    shape = [max(int(size / factor), 1) for size in frames.shape[1:]]
    return seen_at(frames, factor * (np.indices(shape) + 0.5) - 0.5, factor)
