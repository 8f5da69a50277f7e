"""Registering masks that are only flipped and shifted.

The fine grain of the mean shot is the fine grain of the summed masks. Their cross-correlation
gives the orientation and the whole-pixel shift. A small least-squares kernel then gives the rest:
the fraction of a pixel, and any blur that the given masks lack.
"""

import itertools
from typing import Any

import numpy as np
from scipy import fft, ndimage

from cslsm._types import Floats
from cslsm.acquisition.rig import Rig
from cslsm.calibration.grain import amplitude, grain_of, smooth
from cslsm.calibration.placing import oriented

ORIENTATIONS: list[tuple[bool, Any]] = list(
    itertools.product((False, True), ((), (-2,), (-1,), (-2, -1)))
)
"""Whether to transpose, and the axes to flip."""
_OFFSETS = list(itertools.product(range(-2, 3), repeat=2))
_BLUR = np.kron([0, 1, 6, 1, 0], [0, 1, 6, 1, 0]) / 64  # of half a pixel
_CLEAR_PEAK = 7.0  # standard deviations; chance reaches about 5.5 among a million shifts
_CLEAR_TAP = 4.5  # standard errors, for one of the 25 taps to enter the kernel


def find_shift(mean_shot: Floats, masks: Floats, *, with_blur: bool) -> Rig | None:
    """Return the rig, or None when no shift or flip of the masks shows in the shots.

    `with_blur` tries an even blur as one term, which shows where its single taps are too faint.
    """
    grain = grain_of(mean_shot)
    spectrum = fft.rfft2(grain / amplitude(grain))
    total, best = masks.sum(axis=0), (_CLEAR_PEAK, None)
    for transpose, flips in ORIENTATIONS:
        turned = oriented(total, transpose, flips)
        if turned.shape != grain.shape or np.ptp(turned) < 1e-3:
            continue
        match = fft.irfft2(spectrum * fft.rfft2(grain_of(turned)).conj(), grain.shape)
        peak = np.unravel_index(np.abs(match).argmax(), match.shape)
        height = abs(match[peak]) / (match.std() + 1e-30)
        if height > best[0]:
            best = height, (transpose, flips, peak, bool(match[peak] < 0))  # type: ignore[assignment]
    if best[1] is None:
        return None
    transpose, flips, peak, inverted = best[1]
    y, x = (
        (int(at) + size // 2) % size - size // 2 for at, size in zip(peak, grain.shape, strict=True)
    )
    turned = oriented(len(masks) - total if inverted else total, transpose, flips)
    terms = np.vstack([np.eye(len(_OFFSETS)), *[_BLUR] * with_blur])
    taps = _fit_kernel(mean_shot, np.roll(turned, (y, x), axis=(0, 1)), (y, x), terms)
    turns = {"inverted": inverted, "transpose": transpose, "flips": flips}
    return Rig(masks=masks.shape, frame=grain.shape, taps=taps, **turns)


def follows_masks(mean_shot: Floats, masks: Floats, where: np.ndarray) -> bool:
    """Say whether the pixels `where` show the masks nearly as well as the rest of the frame."""
    grain, pattern = grain_of(mean_shot), grain_of(masks.sum(axis=0))
    agreement = grain / amplitude(grain) * pattern
    return bool(agreement[where].mean() > 0.7 * agreement[~where].mean())


def _fit_kernel(
    shot: Floats, total: Floats, shift: tuple[int, int], terms: np.ndarray
) -> list[tuple[int, int, float]]:
    """Fit shot ≈ specimen × (total through a kernel), with the `terms` that clearly help."""
    grain, fine = grain_of(shot), grain_of(total)
    shifted = np.array([np.roll(fine, offset, axis=(0, 1)) for offset in _OFFSETS])
    inner = ndimage.shift(np.ones(shot.shape), shift, order=0) > 0
    inner = ndimage.binary_erosion(inner, iterations=2)
    centre = _OFFSETS.index((0, 0))
    kernel = np.eye(len(_OFFSETS))[centre]
    for _ in range(4):
        pattern = np.tensordot(kernel, shifted, axes=1)
        # The local strength of the pattern, unlike the brightness, owes nothing to a dark level.
        specimen = np.maximum(smooth(grain * pattern, 3), 0) / (smooth(pattern**2, 3) + 1e-9)
        weight = 1 / amplitude(grain - specimen * pattern)
        columns = terms @ (weight * specimen * shifted)[:, inner]
        kernel = _select(columns, (weight * grain)[inner], centre) @ terms
    return [
        (y + shift[0], x + shift[1], float(weight))
        for (y, x), weight in zip(_OFFSETS, kernel, strict=True)
        if weight
    ]


def _select(columns: np.ndarray, target: np.ndarray, first: int) -> np.ndarray:
    """Forward selection in least squares. Returns weights that sum to 1."""
    gram, right, total = columns @ columns.T, columns @ target, target @ target

    def fit(chosen: list[int]) -> tuple[float, np.ndarray]:
        weights = np.zeros(len(columns))
        weights[chosen] = np.linalg.lstsq(gram[np.ix_(chosen, chosen)], right[chosen])[0]
        return total - weights @ right, weights

    chosen, (misfit, weights) = [first], fit([first])
    while others := [tap for tap in range(len(columns)) if tap not in chosen]:
        tap = min(others, key=lambda tap: fit([*chosen, tap])[0])
        new_misfit, new_weights = fit([*chosen, tap])
        gain = misfit - new_misfit
        if gain * len(target) <= _CLEAR_TAP**2 * misfit or gain < 1e-5 * total:
            break
        chosen, misfit, weights = [*chosen, tap], new_misfit, new_weights
    return weights / weights.sum() if weights.sum() > 0 else np.eye(len(columns))[first]
