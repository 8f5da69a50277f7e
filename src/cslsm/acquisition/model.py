"""The forward model A and its adjoint. The kernels of its data step are in `data_step.py`."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cslsm._arrays import binned, frames_of
from cslsm._jit import kernel
from cslsm._resources import for_each, shares
from cslsm._types import Floats, Shape, State
from cslsm.acquisition.data_step import StepSums, Variances, update_runs

_RUN = 2048  # pixels handled together: R such runs of u, v, d and the masks stay in the L2 cache
# Below this much open mask near a pixel, the narrow blur has seen nothing and the wide one counts.
_UNSEEN = 0.01


@dataclass(frozen=True)
class ForwardModel:
    """Row y of shot j is exposed from time jR + δ(y) for R slices, each under its own mask.

    With δ = k + f, it sums slices jR + k to jR + k + R: the first with the weight 1 − f, and the
    last with f. Consecutive shots share that slice, so AAᵀ is tridiagonal along the shots of a
    pixel, and diagonal where f is 0. Late rows reach past slice NR, so there are NR + ⌈max δ⌉.
    """

    masks: Floats
    """(R, Y, X), with a peak of 1."""
    order: NDArray[np.int64]
    """The mask of each slice."""
    delay: NDArray[np.float64]
    """The delay δ of each row, in slices."""
    valid: NDArray[np.bool_]
    """(N, Y, X): the pixels that count in the data term."""

    binning: ClassVar[int] = 1

    @property
    def coarse(self) -> "ForwardModel":
        """The model whose pixels are those of the volume: this one, unless they are binned."""
        return self

    def pooled(self, frames: Floats) -> Floats:
        """Return frames like the shots on the pixels of the volume."""
        return frames

    @property
    def shape(self) -> Shape:
        """The shape of a volume."""
        return len(self.order), self.masks.shape[1], self.masks.shape[2]

    @cached_property
    def whole_delay(self) -> NDArray[np.int64]:
        """The whole slices, k, of each row's delay."""
        return np.floor(self.delay).astype(np.int64)

    @cached_property
    def fraction(self) -> Floats:
        """The fraction of a slice, f, of each row's delay."""
        return (self.delay - self.whole_delay).astype(np.float32)

    def forward(self, volume: Floats) -> Floats:
        """Return A·volume: the shots, (N, Y, X)."""
        shots = np.zeros(self.valid.shape, np.float32)
        volume = np.ascontiguousarray(volume, np.float32)
        _expose(*self._timing, self.masks, volume, shots, False)
        return shots * self.valid

    def adjoint(self, shots: Floats) -> Floats:
        """Return Aᵀ·shots: a volume."""
        volume = np.zeros(self.shape, np.float32)
        _expose(*self._timing, self.masks, volume, np.asarray(shots * self.valid, "f4"), True)
        return volume

    @cached_property
    def squared_norm(self) -> float:
        """‖A‖² if AAᵀ is diagonal, and otherwise Gershgorin's upper bound on it."""
        return float(self._energy.max())

    @cached_property
    def coverage(self) -> Floats:
        """A·1: the open masks at each pixel that counts, (N, Y, X) or, if alike, (1, Y, X)."""
        coverage = self._summed(self.masks)
        if len(coverage) == 1 and self.valid.all():
            return coverage
        return np.asarray(coverage[np.arange(len(self.valid)) % len(coverage)] * self.valid)

    def local_mean(self, shots: Floats) -> Floats:
        """Return the mean slice of each shot, (N, Y, X), a little blurred."""
        return local_mean(shots, self.coverage)

    def start(self, shots: Floats) -> Floats:
        """Return the first estimate: each shot's local mean, repeated over its slices."""
        means = self.first_means(self.local_mean(shots))
        return self.coarse.to_voxels(means, (slice(None),) * 3, extend=True)

    def first_means(self, means: Floats) -> Floats:
        """Return `local_mean` on the volume's pixels. A shot without data takes its neighbours'."""
        taken = self.valid.any(axis=(1, 2))
        means = binned(means) if self.binning > 1 else means.copy()
        others = np.flatnonzero(taken)
        for shot in np.flatnonzero(~taken) if taken.any() else ():
            after = np.searchsorted(others, shot)
            means[shot] = means[others[max(after - 1, 0) : after + 1]].mean(axis=0)
        return means

    def to_voxels(self, frames: Floats, block: tuple[slice, ...], extend: bool = False) -> Floats:
        """Give each voxel of a block the value in `frames` of the pixel that sees it.

        A voxel that two shots share takes their weighted mean. Beyond the shots the value is 0, or
        with `extend`, that of the nearest shot.
        """
        z, y, x = (range(size)[part] for size, part in zip(self.shape, block, strict=True))
        values = np.empty((len(z), len(y), len(x)), np.float32)
        timing = self.whole_delay, self.fraction
        corner = z.start, y.start, x.start
        _to_voxels(*timing, len(self.masks), frames, corner, extend, values)
        return values

    def masks_of(self, block: tuple[slice, ...]) -> Floats:
        """Return the mask of each voxel of a block, and 0 where no pixel that counts saw it."""
        z, y, x = block
        masks = self.to_voxels(self.valid, block)  # type: ignore[arg-type]
        masks *= self.masks[self.order[z], y, x]
        return masks

    def leverage(self, z: range, y: slice, x: slice, rho: float) -> Floats:
        """Return how firmly the shots fix each voxel of a block, from 0 (unseen) to 1."""
        shot = (np.array(z)[:, None] - self.whole_delay[y]) // len(self.masks)
        rows = np.arange(self.shape[1])[y]
        energy = self._energy[shot % len(self._energy), rows, x] + np.float32(rho)
        return np.asarray(self.masks_of((slice(z.start, z.stop), y, x)) ** 2 / energy, np.float32)

    def data_step(
        self,
        shots: Floats,
        state: State,
        rho: float,
        *,
        decay: float = 1.0,
        step: float = 1.0,
        relaxation: float = 1.0,
        variances: Variances | None = None,
        scale: float = 1.0,
        threads: int = 1,
    ) -> StepSums:
        """Update v and d of `state` = (u, v, d) in place.

            û = u + (relaxation − 1)(u − v)
            c = û − decay·d
            v = c + Aᵀ(ρ + AAᵀ)⁻¹(b − Ac)
            d = decay·d + step·(v − û)

        With those three at 1, these are the paper's v and d updates. With `variances`, the voxels
        have variances S and the pixels N, and v = c + SAᵀ(ρS̄ + N + ASAᵀ)⁻¹(b − Ac), where S̄ is
        the mean over a pixel's voxels. That is the same step if S is even and N is 0.
        """
        b, masks, u, v, d = (array.reshape(len(array), -1) for array in (shots, self.masks, *state))
        valid = self.valid.reshape(b.shape)
        std = variances[0].reshape(u.shape) if variances else None
        noise = variances[2].reshape(b.shape) if variances else None
        floor = variances[1] if variances else 0
        numbers = np.array([rho, decay, step, relaxation - 1, 1 / scale, floor], np.float32)
        runs, fractions = self._runs
        sums = np.zeros((len(runs), len(StepSums._fields)))

        def update(share: range) -> None:
            *timing, found = (frames_of(array, share) for array in (runs, fractions, sums))
            update_runs(
                timing[0],
                timing[1],
                b,
                masks,
                valid,
                self.order,
                u,
                v,
                d,
                std,
                noise,
                numbers,
                found,
            )

        for_each(update, shares(range(len(sums)), 2 * threads), threads)
        return StepSums(*sums.sum(axis=0).tolist())

    @property
    def _timing(self) -> tuple[NDArray[np.int64], Floats, NDArray[np.int64]]:
        return self.whole_delay, self.fraction, self.order

    @cached_property
    def _energy(self) -> Floats:
        """The row sums of AAᵀ."""
        return self._summed(self.masks**2)

    @cached_property
    def _runs(self) -> tuple[NDArray[np.int64], Floats]:
        """(first pixel, end pixel, k) of each run of pixels with one delay, and its f."""
        width = self.shape[2]
        edges = [0, *(np.flatnonzero(np.diff(self.delay)) + 1).tolist(), len(self.delay)]
        spans = [
            (first, min(first + _RUN, edges[n + 1] * width), top)
            for n, top in enumerate(edges[:-1])
            for first in range(top * width, edges[n + 1] * width, _RUN)
        ]
        runs = np.array(spans, np.int64)
        fractions = self.fraction[runs[:, 2]]
        runs[:, 2] = self.whole_delay[runs[:, 2]]
        return runs, fractions

    def _summed(self, masks: Floats) -> Floats:
        """Sum `masks` over an exposure, (1, Y, X), or over that of even and odd shots, (2, Y, X).

        They differ when a late row spans a reversal of the masks, and so meets some of them twice.
        """
        ratio = len(masks)
        if not self.delay.any() or np.array_equal(self.order[:-ratio], self.order[ratio:]):
            return np.asarray(masks.sum(axis=0, keepdims=True))
        two = ForwardModel(masks, self.order[: 3 * ratio], self.delay, np.ones_like(self.valid[:2]))
        return two.forward(np.ones(two.shape, np.float32))


def local_mean(shots: Floats, coverage: Floats) -> Floats:
    """Return the mean slice of each shot, (N, Y, X): the blurred shot over its blurred coverage.

    `coverage` is the sum of the masks, (1, Y, X) or (N, Y, X), and zero at pixels to ignore.
    """
    light = _blur(shots * (coverage > 0), 1)
    weight = _blur(coverage, 1)
    if weight.min() > _UNSEEN:
        return light / weight
    wide = _blur(light, 4) / np.maximum(_blur(weight, 4), np.float32(1e-6))
    return np.asarray((light + _UNSEEN * wide) / (weight + _UNSEEN), np.float32)


def _blur(frames: Floats, sigma: float) -> Floats:
    blurred: Floats = ndimage.gaussian_filter(frames, (0, sigma, sigma), truncate=3)
    return blurred


@kernel
def _expose(
    whole: NDArray[np.int64],
    fraction: Floats,
    order: NDArray[np.int64],
    masks: Floats,
    volume: Floats,
    shots: Floats,
    adjoint: bool,
) -> None:
    """Add A·volume to `shots`, or Aᵀ·shots to `volume`."""
    ratio = len(masks)
    one = np.float32(1)
    for shot, y in np.ndindex(shots.shape[:2]):
        first = shot * ratio + whole[y]
        f = fraction[y]
        pixels = shots[shot, y]
        for n in range(first, first + ratio + (f > 0)):
            weight = one - f if n == first else f if n == first + ratio else one
            mask = masks[order[n], y]
            voxels = volume[n, y]
            if adjoint:
                for x in range(len(pixels)):
                    voxels[x] += weight * mask[x] * pixels[x]
            else:
                for x in range(len(pixels)):
                    pixels[x] += weight * mask[x] * voxels[x]


@kernel
def _to_voxels(
    whole: NDArray[np.int64],
    fraction: Floats,
    ratio: int,
    frames: np.ndarray,
    corner: tuple[int, int, int],
    extend: bool,
    values: Floats,
) -> None:
    last = len(frames) - 1
    _, _, left = corner
    width = values.shape[2]
    for z, row in np.ndindex(values.shape[:2]):
        y = corner[1] + row
        out = values[z, row]
        shot, place = divmod(corner[0] + z - whole[y], ratio)
        before = fraction[y] if place == 0 else np.float32(0)
        a = (np.float32(1) - before) * np.float32(extend or 0 <= shot <= last)
        b = before * np.float32(extend or 0 < shot <= last + 1)
        own = frames[min(max(shot, 0), last), y][left : left + width]
        earlier = frames[min(max(shot - 1, 0), last), y][left : left + width] if b else own
        for x in range(width):
            out[x] = a * np.float32(own[x]) + b * np.float32(earlier[x])
