"""Isotropic total variation: ψ(z) = Σ|∇z|, with forward differences."""

import numpy as np

from cslsm._jit import kernel
from cslsm._types import Floats
from cslsm.denoisers.base import Context, Denoiser

# The iteration is stable below 1/4. Near that limit a checkerboard mode hardly decays, and with an
# odd count of steps ADMM amplifies it.
_STEP = 0.2
_WARM_STEPS = 4
_ROUND, _MOST_ROUNDS, _SETTLED = 100, 200, 2e-6


class TotalVariation(Denoiser):
    """The proximal map of TV with weight σ², by projected gradient ascent on its dual.

    Inside ADMM the input changes little between iterations, so each slice keeps its dual field
    and takes only a few steps from there.
    """

    threaded = explicit = True
    batch_pixels = 2**17

    def __init__(self) -> None:
        self._duals: dict[int, Floats] = {}

    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> None:
        for n, noisy, clean, level in zip(slices, g, u, sigma, strict=True):
            weight = np.float32(level**2 * context.scale)
            duals = {} if context.leverage is None else self._duals
            if n not in duals:
                duals[n] = np.zeros((2, noisy.shape[0] + 1, noisy.shape[1] + 1), np.float32)
            if weight == 0:
                clean[...] = noisy
            elif context.exact:
                _converge(noisy, clean, duals[n], weight)
            else:
                _ascend(noisy, clean, duals[n], weight, _WARM_STEPS)

    def penalty(self, u: Floats, scale: float) -> float:
        return sum(_total_variation(image, np.float32(1 / scale)) for image in u)


def _converge(noisy: Floats, clean: Floats, dual: Floats, weight: np.float32) -> None:
    for _ in range(_MOST_ROUNDS):
        before = clean.copy()
        _ascend(noisy, clean, dual, weight, _ROUND)
        if np.abs(clean - before).max() <= _SETTLED * np.ptp(noisy):
            return


@kernel
def _ascend(noisy: Floats, clean: Floats, dual: Floats, weight: np.float32, steps: int) -> None:
    """Repeat  clean = noisy + weight·div p;  p = project(p + step/weight·∇clean).

    `dual` holds p with a row and a column of zeros in front, so the divergence needs no edge case.
    """
    rows, columns = noisy.shape
    rate, one = np.float32(_STEP) / weight, np.float32(1)
    for step in range(steps + 1):
        for y in range(rows):
            source, row = noisy[y], clean[y]
            up, down, across = dual[0, y, 1:], dual[0, y + 1, 1:], dual[1, y + 1]
            for x in range(columns):
                row[x] = source[x] + weight * (down[x] - up[x] + across[x + 1] - across[x])
        if step == steps:
            break
        for y in range(rows):
            row, below = clean[y], clean[min(y + 1, rows - 1)]
            down, across = dual[0, y + 1, 1:], dual[1, y + 1, 1:]
            for x in range(columns - 1):
                a = down[x] + rate * (below[x] - row[x])
                b = across[x] + rate * (row[x + 1] - row[x])
                shrink = one / np.sqrt(max(one, a * a + b * b))
                down[x], across[x] = a * shrink, b * shrink
            down[-1] = min(one, max(-one, down[-1] + rate * (below[-1] - row[-1])))


@kernel
def _total_variation(image: Floats, unit: np.float32) -> float:
    rows, columns = image.shape
    total = 0.0
    for y in range(rows):
        row, below = image[y], image[min(y + 1, rows - 1)]
        part = abs(unit * (below[-1] - row[-1]))
        for x in range(columns - 1):
            part += np.sqrt((unit * (below[x] - row[x])) ** 2 + (unit * (row[x + 1] - row[x])) ** 2)
        total += part
    return total
