"""Registering the masks to the shots, from the data alone.

The fine grain of the mean shot is the fine grain of the summed masks. Their cross-correlation
gives the orientation and the whole-pixel shift. A small least-squares kernel then gives the rest:
the fraction of a pixel, and any blur that the given masks lack.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from cslsm._types import Floats

_OFFSETS = list(itertools.product(range(-2, 3), repeat=2))
_CLEAR_PEAK = 7.0  # standard deviations; chance reaches about 5.5 among a million shifts
_CLEAR_TAP = 4.5  # standard errors, for one of the 25 taps to enter the kernel


@dataclass(frozen=True)
class Alignment:
    """What turns the given masks into those that the shots were taken through."""

    transpose: bool
    flips: tuple[int, ...]
    """The axes to reverse after transposing: −2 for y, −1 for x."""
    taps: dict[tuple[int, int], float]
    """The weight of each whole-pixel shift. They sum to 1."""
    inverted: bool
    """The masks match with open and closed exchanged."""

    @property
    def shift(self) -> tuple[float, float]:
        """(y, x), in pixels."""
        y, x = np.array(list(self.taps.values())) @ np.array(list(self.taps))
        return float(y), float(x)

    @property
    def negligible(self) -> bool:
        """The masks were right as they were given."""
        unmoved = self.taps.get((0, 0), 0) > 0.9
        return unmoved and not (self.transpose or self.flips or self.inverted)

    def describe(self) -> str:
        """Say what was found, as in "flipped left to right, shifted by ..."."""
        names = {-2: "flipped top to bottom", -1: "flipped left to right"}
        turns = ["inverted"] * self.inverted + ["transposed"] * self.transpose
        turns += [names[axis] for axis in self.flips]
        blurred = max(self.taps.values()) < 0.9 and np.allclose(self.shift, 0, atol=0.1)
        y, x = self.shift
        shifted = f"shifted by {y:+.2f} pixels in y and {x:+.2f} in x"
        return ", ".join([*turns, "sharper than the shots show" if blurred else shifted])

    def apply(self, masks: Floats) -> tuple[Floats, np.ndarray]:
        """Return the aligned masks, and the border, (Y, X), that wrapped round from outside."""
        masks = _orient(1 - masks if self.inverted else masks, self.transpose, self.flips)
        aligned, outside = np.zeros(masks.shape, np.float32), np.zeros(masks.shape[1:])
        for shift, weight in self.taps.items():
            aligned += np.float32(weight) * np.roll(masks, shift, axis=(1, 2))
            outside += abs(weight) * ndimage.shift(0 * outside, shift, order=0, cval=1)
        return aligned, outside > 0.03


def find_alignment(mean_shot: Floats, masks: Floats) -> Alignment | None:
    """Return the alignment, or None when no shift or flip of the masks shows in the shots."""
    grain = _grain(mean_shot)
    spectrum = fft.rfft2(grain / _amplitude(grain))
    total, best = masks.sum(axis=0), (_CLEAR_PEAK, None)
    for transpose, flips in itertools.product((False, True), ((), (-2,), (-1,), (-2, -1))):
        turned = _orient(total, transpose, flips)
        if turned.shape != grain.shape or np.ptp(turned) < 1e-3:
            continue
        match = fft.irfft2(spectrum * fft.rfft2(_grain(turned)).conj(), grain.shape)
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
    turned = _orient(len(masks) - total if inverted else total, transpose, flips)
    taps = _fit_kernel(mean_shot, np.roll(turned, (y, x), axis=(0, 1)), (y, x))
    return Alignment(transpose, flips, taps, inverted)


def follows_masks(mean_shot: Floats, masks: Floats, where: np.ndarray) -> bool:
    """Say whether the pixels `where` show the masks nearly as well as the rest of the frame."""
    grain, pattern = _grain(mean_shot), _grain(masks.sum(axis=0))
    agreement = grain / _amplitude(grain) * pattern
    return bool(agreement[where].mean() > 0.7 * agreement[~where].mean())


def _fit_kernel(
    shot: Floats, total: Floats, shift: tuple[int, int]
) -> dict[tuple[int, int], float]:
    """Fit shot ≈ specimen × (total through a kernel), with the taps that clearly help."""
    grain, fine = _grain(shot), _grain(total)
    shifted = np.array([np.roll(fine, offset, axis=(0, 1)) for offset in _OFFSETS])
    inner = ndimage.shift(np.ones(shot.shape), shift, order=0) > 0
    inner = ndimage.binary_erosion(inner, iterations=2)
    centre = _OFFSETS.index((0, 0))
    kernel = np.eye(len(_OFFSETS))[centre]
    for _ in range(4):
        pattern = np.tensordot(kernel, shifted, axes=1)
        # The local strength of the pattern, unlike the brightness, owes nothing to a dark level.
        specimen = np.maximum(_smooth(grain * pattern, 3), 0) / (_smooth(pattern**2, 3) + 1e-9)
        weight = 1 / _amplitude(grain - specimen * pattern)
        kernel = _select((weight * specimen * shifted)[:, inner], (weight * grain)[inner], centre)
    return {
        (y + shift[0], x + shift[1]): float(weight)
        for (y, x), weight in zip(_OFFSETS, kernel, strict=True)
        if weight
    }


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


def _orient(frames: Floats, transpose: bool, flips: tuple[int, ...]) -> Floats:
    return np.flip(frames.swapaxes(-2, -1) if transpose else frames, flips)


def _smooth(image: np.ndarray, sigma: float = 2) -> np.ndarray:
    return np.asarray(ndimage.gaussian_filter(image.astype(float), sigma))


def _grain(image: np.ndarray) -> np.ndarray:
    return np.asarray(image - ndimage.gaussian_filter(image.astype(float), 1.5))


def _amplitude(grain: np.ndarray) -> np.ndarray:
    """The local size of `grain`. Dividing by it keeps bright spots from deciding everything."""
    return np.asarray(
        np.sqrt(_smooth(grain**2) + 0.05 * np.median(grain**2) + 1e-3 * grain.var() + 1e-60)
    )
