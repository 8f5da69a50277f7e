"""Isotropic total variation: ψ(z) = Σ|∇z|, with forward differences."""

import numpy as np

from cslsm._arrays import frames_of
from cslsm._jit import contiguous, kernel
from cslsm._types import Floats
from cslsm.denoisers.base import RELAXATION, Context, Denoiser

# The iteration is stable below 1/4. Its checkerboard mode changes sign at each step, and with an
# odd count of steps ADMM amplifies that mode. So the counts are even.
_STEP = 0.2
# A block of a recording runs to its limit of iterations, over which two steps keep up with four.
_WARM_STEPS = 4
_STREAM_STEPS = 2
_ROUND = 100
_MOST_ROUNDS = 200
_SETTLED = 2e-6


class TotalVariation(Denoiser):
    """The proximal map of TV with weight σ², by projected gradient ascent on its dual.

    Inside ADMM the input changes little between iterations, so each slice keeps its dual field
    and takes only a few steps from there.
    """

    threaded = explicit = True
    batch_pixels = 2**18
    _duals: Floats | None = None

    def begin(self, shape: tuple[int, ...]) -> None:
        self._duals = _no_duals(shape)

    def relaxation(self, noisy: bool) -> float:
        return RELAXATION

    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> float:
        duals = _no_duals(g.shape) if self._duals is None else frames_of(self._duals, slices)
        # Beyond these, float32 would overflow, and the answer is already the input or its mean.
        weights = np.where(sigma < 1e-6, 0, np.minimum(sigma, 1e3)) ** 2 * context.scale
        weights = weights.astype(np.float32)
        unit = np.float32(1 / context.scale)
        steps = 0 if context.exact else _STREAM_STEPS if context.is_stream else _WARM_STEPS
        _denoise(g, u, duals, weights, steps)
        return 0 if context.is_stream else sum(_total_variation(image, unit) for image in u)


def _no_duals(shape: tuple[int, ...]) -> Floats:
    return np.zeros((shape[0], 2, (shape[1] + 1) * shape[2]), np.float32)


@kernel
def _denoise(g: Floats, u: Floats, duals: Floats, weights: Floats, steps: int) -> None:
    """Take so many `steps` on each slice, or with 0, as many as it needs."""
    for k, weight in enumerate(weights):
        noisy = g[k]
        clean = contiguous(u[k])
        dual = contiguous(duals[k])
        if weight == 0:
            clean[:] = noisy
        elif steps:
            _ascend(noisy, clean, dual, weight, steps)
        else:
            _converge(noisy, clean, dual, weight)


@kernel
def _converge(noisy: Floats, clean: Floats, dual: Floats, weight: np.float32) -> None:
    settled = _SETTLED * np.ptp(noisy)
    for _ in range(_MOST_ROUNDS):
        before = clean.copy()
        _ascend(noisy, clean, dual, weight, _ROUND)
        if np.abs(clean - before).max() <= settled:
            return


@kernel
def _ascend(noisy: Floats, clean: Floats, dual: Floats, weight: np.float32, steps: int) -> None:
    """Repeat  clean = noisy + weight·div p;  p = project(p + step/weight·∇clean).

    Slices are flattened, since one long loop vectorises better than many short rows. `dual` holds
    p after one row of zeros. It stays 0 across the last row and column, so the divergence needs no
    edge case.
    """
    width = noisy.shape[1]
    size = noisy.size
    g = noisy.ravel()
    u = clean.ravel()
    below = u[width:]
    right = u[1:]
    up = dual[0]
    down = dual[0, width:]
    left = dual[1, width - 1 :]
    across = dual[1, width:]
    rate = np.float32(_STEP) / weight
    one = np.float32(1)
    has_right = np.ones(size, np.bool_)
    has_right[width - 1 :: width] = False
    for step in range(steps + 1):
        for i in range(size):
            u[i] = g[i] + weight * (down[i] - up[i] + across[i] - left[i])
        if step == steps:
            break
        for i in range(size - width):
            a = down[i] + rate * (below[i] - u[i])
            b = (across[i] + rate * (right[i] - u[i])) * np.float32(has_right[i])
            shrink = one / np.sqrt(max(one, a * a + b * b))
            down[i] = a * shrink
            across[i] = b * shrink
        for i in range(size - width, size - 1):
            across[i] = min(one, max(-one, across[i] + rate * (right[i] - u[i])))


@kernel
def _total_variation(image: Floats, unit: np.float32) -> float:
    rows, columns = image.shape
    total = 0.0
    for y in range(rows):
        row = image[y]
        below = image[min(y + 1, rows - 1)]
        part = abs(unit * (below[-1] - row[-1]))
        for x in range(columns - 1):
            part += np.sqrt((unit * (below[x] - row[x])) ** 2 + (unit * (row[x + 1] - row[x])) ** 2)
        total += part
    return total
