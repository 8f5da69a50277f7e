"""The kernels of `ForwardModel.data_step`: the Woodbury step, pixel by pixel.

The shots of one pixel form a tridiagonal system, or a diagonal one if its row's delay is whole.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslsm._jit import kernel
from cslsm._types import Floats

Variances = tuple[Floats, float, Floats]
"""The standard deviation of each voxel of u, in its units. Then, relative to the intensity scale,
the floor of that, and the variance of each pixel of the shots."""


class StepSums(NamedTuple):
    """Sums over the volume that the data step gathers on its way, in units of the scale."""

    change: float
    """‖v − v_old‖²"""
    size: float
    """‖v_old‖²"""
    gap: float
    """‖v − u‖²"""
    gap_dual: float
    """⟨v − u, d⟩"""
    roughness: float
    """Σ‖u_n − u_{n−1}‖², without the pair that wraps round"""
    misfit: float
    """‖b − Av‖²"""


@kernel
def update_runs(
    runs: NDArray[np.int64],
    fractions: Floats,
    shots: Floats,
    masks: Floats,
    valid: NDArray[np.bool_],
    order: NDArray[np.int64],
    u: Floats,
    v: Floats,
    d: Floats,
    std: Floats | None,
    noise: Floats | None,
    numbers: Floats,
    sums: NDArray[np.float64],
) -> None:
    """For each run of pixels and each chain of coupled shots: form the system, solve it, update.

    Shots −1 and N, which were never taken, own the voxels that the rolling shutter missed.
    """
    count = len(shots)
    ratio = len(masks)
    longest = count + 2 if fractions.any() else 1
    width = (runs[:, 1] - runs[:, 0]).max()
    system = np.empty((4, longest + 1, width), np.float32)
    for run in range(len(runs)):
        first, end, delay = runs[run]
        f = fractions[run]
        length = count + 2 if f else 1
        for start in range(-1, count + 1, length):
            chain = start, length
            span = first, end, delay
            _form(chain, span, f, ratio, shots, masks, order, u, v, d, std, noise, numbers, system)
            sums[run, 5] += _solve(chain, span, valid, numbers[4], system)
            _update(chain, span, f, ratio, masks, order, u, v, d, std, numbers, system, sums[run])


@kernel
def _form(
    chain: tuple[int, int],
    span: tuple[int, int, int],
    f: np.float32,
    ratio: int,
    shots: Floats,
    masks: Floats,
    order: NDArray[np.int64],
    u: Floats,
    v: Floats,
    d: Floats,
    std: Floats | None,
    noise: Floats | None,
    numbers: Floats,
    system: Floats,
) -> None:
    """Fill in b − Ac, the diagonal of ASAᵀ, its coupling to the next shot, and ρS̄ + N."""
    first, end, delay = span
    rho, decay, _, beyond, unit, floor = numbers
    pixels = end - first
    one = np.float32(1)
    for place in range(chain[1]):
        shot = chain[0] + place
        if not 0 <= shot < len(shots):
            continue
        residual = system[0, place]
        diagonal = system[1, place]
        coupling = system[2, place]
        slack = system[3, place]
        b = shots[shot, first:end]
        for i in range(pixels):
            residual[i] = b[i]
            diagonal[i] = 0
            coupling[i] = 0
            slack[i] = rho
        if noise is not None:
            variance = noise[shot, first:end]
            for i in range(pixels):
                slack[i] = variance[i]
        opening = shot * ratio + delay
        for n in range(opening, opening + ratio + (f > 0)):
            w = one - f if n == opening else f if n == opening + ratio else one
            shared = f * (one - f) if n == opening + ratio else np.float32(0)
            m = masks[order[n], first:end]
            un = u[n, first:end]
            dn = d[n, first:end]
            vn = v[n, first:end]
            for i in range(pixels):
                residual[i] -= w * m[i] * (un[i] + beyond * (un[i] - vn[i]) - decay * dn[i])
            if std is None:
                for i in range(pixels):
                    diagonal[i] += w * w * m[i] * m[i]
                for i in range(pixels if shared else 0):
                    coupling[i] = shared * m[i] * m[i]
            else:
                sn = std[n, first:end]
                share = w * rho / np.float32(ratio)
                for i in range(pixels):
                    s = (unit * sn[i]) ** 2 + floor * floor
                    diagonal[i] += s * w * w * m[i] * m[i]
                    slack[i] += s * share
                for i in range(pixels if shared else 0):
                    coupling[i] = shared * ((unit * sn[i]) ** 2 + floor * floor) * m[i] * m[i]


@kernel
def _solve(
    chain: tuple[int, int],
    span: tuple[int, int, int],
    valid: NDArray[np.bool_],
    unit: np.float32,
    system: Floats,
) -> float:
    """Turn the residuals into multipliers by the Thomas algorithm, and return ‖b − Av‖².

    The inverse pivot of a pixel that does not count is 0, which cuts the chain there.
    """
    first, end, _ = span
    misfit = 0.0
    pixels = end - first
    taken = range(max(-chain[0], 0), min(chain[1], len(valid) - chain[0]))
    for place in range(chain[1]):
        if place not in taken:
            system[0, place, :pixels] = 0
    for place in taken:
        y = system[0, place]
        pivot = system[1, place]
        slack = system[3, place]
        counts = valid[chain[0] + place, first:end]
        if place > taken.start:
            before = system[0, place - 1]
            inverse = system[1, place - 1]
            coupling = system[2, place - 1]
            for i in range(pixels):
                pivot[i] -= coupling[i] * coupling[i] * inverse[i]
                y[i] -= coupling[i] * before[i]
        for i in range(pixels):
            pivot[i] = np.float32(counts[i]) / (pivot[i] + slack[i])
            y[i] *= pivot[i]
    for place in range(taken.stop - 1, taken.start - 1, -1):
        y = system[0, place]
        slack = system[3, place]
        part = np.float32(0)
        if place < taken.stop - 1:
            after = system[0, place + 1]
            inverse = system[1, place]
            coupling = system[2, place]
            for i in range(pixels):
                y[i] -= inverse[i] * coupling[i] * after[i]
        for i in range(pixels):
            part += (unit * slack[i] * y[i]) ** 2
        misfit += float(part)
    return misfit


@kernel
def _update(
    chain: tuple[int, int],
    span: tuple[int, int, int],
    f: np.float32,
    ratio: int,
    masks: Floats,
    order: NDArray[np.int64],
    u: Floats,
    v: Floats,
    d: Floats,
    std: Floats | None,
    numbers: Floats,
    system: Floats,
    sums: NDArray[np.float64],
) -> None:
    """Add SAᵀ·multipliers to c, and update d."""
    first, end, delay = span
    unit = numbers[4]
    floor = numbers[5]
    pixels = end - first
    one = np.float32(1)
    weighted = system[0, -1]
    for place in range(chain[1]):
        opening = (chain[0] + place) * ratio + delay
        y = system[0, place]
        for n in range(max(opening, 0), min(opening + ratio, len(u))):
            m = masks[order[n], first:end]
            un = u[n, first:end]
            below = u[max(n - 1, 0), first:end]
            if n == opening and place:
                earlier = system[0, place - 1]
                for i in range(pixels):
                    weighted[i] = m[i] * ((one - f) * y[i] + f * earlier[i])
            else:
                for i in range(pixels):
                    weighted[i] = m[i] * y[i]
            if std is not None:
                sn = std[n, first:end]
                for i in range(pixels):
                    weighted[i] *= (unit * sn[i]) ** 2 + floor * floor
            advance_row(weighted, un, below, v[n, first:end], d[n, first:end], numbers, sums)


@kernel
def advance_row(
    weighted: Floats,
    u: Floats,
    below: Floats,
    v: Floats,
    d: Floats,
    numbers: Floats,
    sums: NDArray[np.float64],
) -> None:
    """Set v = c + `weighted` and update d in a run of voxels. Add to the first five `StepSums`."""
    _, decay, step, beyond, unit, _ = numbers
    change = size = gap = gap_dual = roughness = np.float32(0)
    for i in range(len(u)):
        decayed = decay * d[i]
        old = v[i]
        correction = weighted[i] - decayed
        move = beyond * (u[i] - old) + correction
        new = u[i] + move
        dual = decayed + step * correction
        change += (unit * (new - old)) ** 2
        size += (unit * old) ** 2
        gap += (unit * move) ** 2
        gap_dual += (unit * move) * (unit * dual)
        roughness += (unit * (u[i] - below[i])) ** 2
        v[i] = new
        d[i] = dual
    for column, part in enumerate((change, size, gap, gap_dual, roughness)):
        sums[column] += part
