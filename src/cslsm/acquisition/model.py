"""The forward model A, its adjoint, and the Woodbury step that inverts it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cslsm._arrays import frames_of
from cslsm._jit import kernel
from cslsm._resources import for_each, shares
from cslsm._types import Floats, Shape

_RUN = 2048  # pixels handled together: R such runs of u, v, d and the masks stay in the L2 cache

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


@dataclass(frozen=True)
class ForwardModel:
    """Row y of shot j sums slices jR+δ(y) to jR+δ(y)+R−1, each under its own mask.

    Each voxel meets at most one pixel, so AAᵀ is diagonal, with or without a rolling shutter.
    Late rows reach past slice NR, so a volume has NR + max δ slices.
    """

    masks: Floats
    """(R, Y, X), with a peak of 1."""
    order: NDArray[np.int64]
    """The mask of each slice."""
    delay: NDArray[np.int64]
    """δ of each row."""
    valid: NDArray[np.bool_]
    """(N, Y, X): the pixels that count in the data term."""

    @property
    def shape(self) -> Shape:
        """The shape of a volume."""
        return len(self.order), self.masks.shape[1], self.masks.shape[2]

    def forward(self, volume: Floats) -> Floats:
        """Return A·volume: the shots, (N, Y, X)."""
        shots = np.zeros(self.valid.shape, np.float32)
        for shot, rows, slices in self._exposures():
            masks = self.masks[self.order[slices], rows]
            shots[shot, rows] = np.einsum("ryx,ryx->yx", masks, volume[slices, rows])
        return shots * self.valid

    def adjoint(self, shots: Floats) -> Floats:
        """Return Aᵀ·shots: a volume."""
        volume, shots = np.zeros(self.shape, np.float32), shots * self.valid
        for shot, rows, slices in self._exposures():
            volume[slices, rows] = self.masks[self.order[slices], rows] * shots[shot, rows]
        return volume

    @cached_property
    def squared_norm(self) -> float:
        """‖A‖², the largest entry of the diagonal AAᵀ."""
        return float(self._energy.max())

    def local_mean(self, shots: Floats) -> Floats:
        """Return the mean slice of each shot, (N, Y, X), a little blurred."""
        coverage = self._summed(self.masks)
        if len(coverage) > 1 or not self.valid.all():
            coverage = coverage[np.arange(len(shots)) % len(coverage)] * self.valid
        return local_mean(shots, coverage)

    def start(self, shots: Floats) -> Floats:
        """Return the first estimate: each shot's local mean, repeated over its slices."""
        shot = np.clip(self._shot_of, 0, len(shots) - 1)
        return np.asarray(self.local_mean(shots)[shot, np.arange(self.shape[1])], order="C")

    def to_voxels(self, frames: np.ndarray, block: tuple[slice, ...]) -> np.ndarray:
        """Give each voxel of a block the value in `frames` of the pixel that sees it, or 0."""
        z, y, x = block
        shot, rows = self._shot_of[z, y], np.arange(self.shape[1])[y]
        inside = np.clip(shot, 0, len(frames) - 1)
        values = frames[inside, rows, x]
        values[inside != shot] = 0
        return values

    def masks_of(self, block: tuple[slice, ...]) -> Floats:
        """Return the mask of each voxel of a block, and 0 where no pixel that counts saw it."""
        z, y, x = block
        return np.asarray(self.masks[self.order[z], y, x] * self.to_voxels(self.valid, block))

    def leverage(self, z: range, y: slice, x: slice, rho: float) -> Floats:
        """Return how firmly the shots fix each voxel of a block, from 0 (unseen) to 1."""
        shot, rows = self._shot_of[z, y], np.arange(self.shape[1])[y]
        energy = self._energy[shot % len(self._energy), rows, x] + np.float32(rho)
        return np.asarray(self.masks_of((slice(z.start, z.stop), y, x)) ** 2 / energy, np.float32)

    def data_step(
        self,
        shots: Floats,
        state: tuple[Floats, Floats, Floats],
        rho: float,
        *,
        decay: float = 1.0,
        step: float = 1.0,
        relaxation: float = 1.0,
        variances: Variances | None = None,
        scale: float = 1.0,
        threads: int = 1,
    ) -> StepSums:
        """Update v and d of `state` = (u, v, d) in place, in one pass over memory.

            û = u + (relaxation − 1)(u − v)
            c = û − decay·d
            v = c + Aᵀ(ρ + AAᵀ)⁻¹(b − Ac)
            d = decay·d + step·(v − û)

        With those three at 1, these are the paper's v and d updates. With `variances`, the
        voxels have variances S and the pixels N, and v = c + SAᵀ(ρS̄ + N + ASAᵀ)⁻¹(b − Ac), where
        S̄ is the mean over a pixel's voxels. That is the same step if S is even and N is 0.
        """
        b, masks, u, v, d = (array.reshape(len(array), -1) for array in (shots, self.masks, *state))
        valid = self.valid.reshape(b.shape)
        std = variances[0].reshape(u.shape) if variances else None
        variance = variances[2].reshape(b.shape) if variances else None
        numbers = np.array(
            [rho, decay, step, relaxation - 1, 1 / scale, variances[1] if variances else 0],
            np.float32,
        )
        sums = np.zeros((len(self._runs), len(StepSums._fields)))

        def update(share: range) -> None:
            runs, found = frames_of(self._runs, share), frames_of(sums, share)
            _update_runs(runs, b, masks, valid, self.order, u, v, d, std, variance, numbers, found)

        for_each(update, shares(range(len(sums)), 2 * threads), threads)
        return StepSums(*sums.sum(axis=0).tolist())

    @cached_property
    def _shot_of(self) -> NDArray[np.int64]:
        """The shot that sees each row of each slice, (Z, Y). It may lie outside the stack."""
        return (np.arange(len(self.order))[:, None] - self.delay) // len(self.masks)

    @cached_property
    def _energy(self) -> Floats:
        """The diagonal of AAᵀ."""
        return self._summed(self.masks**2)

    @cached_property
    def _bands(self) -> list[tuple[int, int, int]]:
        """(first row, end row, δ) of each band of rows with one delay."""
        edges = [0, *(np.flatnonzero(np.diff(self.delay)) + 1).tolist(), len(self.delay)]
        return [(top, edges[i + 1], int(self.delay[top])) for i, top in enumerate(edges[:-1])]

    @cached_property
    def _runs(self) -> NDArray[np.int64]:
        """(first pixel, end pixel, δ) of each run of a flattened frame."""
        width = self.shape[2]
        return np.array(
            [
                (first, min(first + _RUN, end * width), delay)
                for top, end, delay in self._bands
                for first in range(top * width, end * width, _RUN)
            ],
            np.int64,
        )

    def _summed(self, masks: Floats) -> Floats:
        """Sum `masks` over an exposure, (1, Y, X), or over that of even and odd shots, (2, Y, X).

        They differ when a late row spans a reversal of the masks, and so meets some of them twice.
        """
        ratio = len(masks)
        if not self.delay.any() or np.array_equal(self.order[:-ratio], self.order[ratio:]):
            return np.asarray(masks.sum(axis=0, keepdims=True))
        two = ForwardModel(masks, self.order, self.delay, np.ones_like(self.valid[:2]))
        return two.forward(np.broadcast_to(np.float32(1), self.shape))

    def _exposures(self) -> list[tuple[int, slice, slice]]:
        ratio = len(self.masks)
        return [
            (shot, slice(top, end), slice(shot * ratio + delay, (shot + 1) * ratio + delay))
            for shot in range(len(self.valid))
            for top, end, delay in self._bands
        ]


@kernel
def _update_runs(
    runs: NDArray[np.int64],
    shots: Floats,
    masks: Floats,
    valid: NDArray[np.bool_],
    order: NDArray[np.int64],
    u: Floats,
    v: Floats,
    d: Floats,
    std: Floats | None,
    variance: Floats | None,
    numbers: Floats,
    sums: NDArray[np.float64],
) -> None:
    rho, decay, step, beyond, unit, least = numbers
    ratio, zero = len(masks), np.float32(0)
    residual, energy = np.empty(_RUN, np.float32), np.empty(_RUN, np.float32)
    slack = np.full(_RUN, rho, np.float32)
    # Shots −1 and N, which were never taken, own the voxels that the rolling shutter missed.
    for run, place in np.ndindex(len(runs), len(shots) + 2):
        (first, end, delay), shot = runs[run], place - 1
        slices = range(max(shot * ratio + delay, 0), min((shot + 1) * ratio + delay, len(u)))
        pixels = end - first
        residual[:] = 0
        change = size = gap = gap_dual = roughness = misfit = zero  # the fields of `StepSums`
        if 0 <= shot < len(shots):
            energy[:] = 0
            if variance is not None:
                slack[:pixels] = variance[shot, first:end]
            for n in slices:
                m, un, dn = masks[order[n], first:end], u[n, first:end], d[n, first:end]
                vn = v[n, first:end]
                for i in range(pixels):
                    residual[i] -= m[i] * (un[i] + beyond * (un[i] - vn[i]) - decay * dn[i])
                    if std is None:
                        energy[i] += m[i] * m[i]
                if std is not None:
                    sn = std[n, first:end]
                    for i in range(pixels):
                        variance_n = (unit * sn[i]) ** 2 + least * least
                        energy[i] += variance_n * m[i] * m[i]
                        slack[i] += variance_n * rho / np.float32(ratio)
            b, counts = shots[shot, first:end], valid[shot, first:end]
            for i in range(pixels):
                residual[i] = (b[i] + residual[i]) / (energy[i] + slack[i]) * np.float32(counts[i])
                misfit += (unit * slack[i] * residual[i]) ** 2
        for n in slices:
            m, un, below = masks[order[n], first:end], u[n, first:end], u[max(n - 1, 0), first:end]
            vn, dn = v[n, first:end], d[n, first:end]
            if std is not None:
                sn, m = std[n, first:end], energy[:pixels]
                for i in range(pixels):
                    m[i] = masks[order[n], first + i] * ((unit * sn[i]) ** 2 + least * least)
            for i in range(pixels):
                kept, old = decay * dn[i], vn[i]
                pull = m[i] * residual[i] - kept
                move = beyond * (un[i] - old) + pull
                new, dual = un[i] + move, kept + step * pull
                change += (unit * (new - old)) ** 2
                size += (unit * old) ** 2
                gap += (unit * move) ** 2
                gap_dual += (unit * move) * (unit * dual)
                roughness += (unit * (un[i] - below[i])) ** 2
                vn[i], dn[i] = new, dual
        for column, part in enumerate((change, size, gap, gap_dual, roughness, misfit)):
            sums[run, column] += part


# Below this much open mask near a pixel, the narrow blur has seen nothing and the wide one counts.
_UNSEEN = 0.01


def local_mean(shots: Floats, coverage: Floats) -> Floats:
    """Return the mean slice of each shot, (N, Y, X): the blurred shot over its blurred coverage.

    `coverage` is the sum of the masks, (1, Y, X) or (N, Y, X), and zero at pixels to ignore.
    """
    light, weight = _blur(shots * (coverage > 0), 1), _blur(coverage, 1)
    if weight.min() > _UNSEEN:
        return light / weight
    wide = _blur(light, 4) / np.maximum(_blur(weight, 4), np.float32(1e-6))
    return np.asarray((light + _UNSEEN * wide) / (weight + _UNSEEN), np.float32)


def _blur(frames: Floats, sigma: float) -> Floats:
    blurred: Floats = ndimage.gaussian_filter(frames, (0, sigma, sigma), truncate=3)
    return blurred
