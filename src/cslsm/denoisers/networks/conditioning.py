"""The conditioning inputs of the volumetric network. Training shares their formulas."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from cslsm._types import Floats, State
from cslsm.acquisition.conditions import Noise
from cslsm.acquisition.masks import mask_statistics
from cslsm.acquisition.measurement import Measurement

Array = Any
"""A NumPy array in a reconstruction, and a tensor in training."""
RHO = 0.01
LAM = 0.000104
GAMMA = 0.0002
"""The default parameters, which leave the networks as they were trained."""
INITIAL_STD = 0.3
"""The standard deviation of the first estimate, as a fraction of its brightness."""
MIN_STD = 3e-4
"""The floor of a voxel's standard deviation, relative to the intensity scale."""
COVERAGE_OFFSET = 0.5
"""What is added to the number of open masks at a pixel, before dividing by that."""
NEIGHBOURS = (-1, 0), (1, 0), (0, -1), (0, 1)
SPLINE = {
    (dy, dx): weight
    for dy in range(-2, 3)
    for dx in range(-2, 3)
    if (weight := {1: 0.4, 2: -0.1, 4: -0.05}.get(dy**2 + dx**2))
}
"""The weights that give a pixel from those round it on a thin-plate spline, where ∇⁴ is 0."""
_ADDED_STD = 0.02  # the noise per open mask that each further default ρ adds, in quadrature
# By what R seems smaller with binning. It is below 4, since detail within a bin acts as noise.
# Chosen on the specimens of benchmarks/binning.py.
_BINNED_RATIO = 2.5
_MAX_NOISE = 0.15, 0.5  # of the noise input: on account of ρ, and of the camera


def network_statistics(masks: Floats, binning: int) -> Floats:
    """Return the statistics of the masks, as the network is given them."""
    statistics = mask_statistics(masks)
    if binning > 1:
        statistics[0] -= math.log(_BINNED_RATIO)
    return statistics


def per_open_mask(coverage: Array) -> Array:
    """Return what turns a pixel's light into light per open mask, given its open masks."""
    return 1 / (coverage + COVERAGE_OFFSET)


def noise_input(variance: Array, per_mask: Array) -> Array:
    """Return the noise of each pixel as the network is given it: the σ per open mask."""
    return (variance * per_mask) ** 0.5


def interpolated_share(statistics: list[float]) -> float:
    """Return the share of its neighbours' data step that a pixel without data takes, from 0 to 1.

    Under coarse or soft masks the step is smooth, and the networks leave the smoothing to it. A
    pixel that missed its step would then lag behind.
    """
    return min(max((statistics[3] - 0.2) / 0.5, 0), 1)


class Conditioning:
    """The masks, the residual and the noise at each voxel, relative to the intensity scale."""

    def __init__(self, measurement: Measurement, scale: float, rho: float, noise: Noise) -> None:
        self._shots = measurement.shots
        self.scale = scale
        self._full, self._model = model, coarse = measurement.model, measurement.model.coarse
        coverage = model.masks.sum(axis=0)
        noise_weight = rho / RHO
        per_mask = per_open_mask(coverage)
        self.mean_mask = coarse.masks.mean(axis=0)
        self.statistics = network_statistics(model.masks, model.binning)
        light = model.local_mean(self._shots)
        self.first_means = model.first_means(light)
        light = light / np.float32(scale)
        camera = noise.relative_to(scale).variance(light * coverage * model.valid)
        added = _ADDED_STD**2 * max(noise_weight - 1, 0) * coverage
        self.variance = np.asarray(np.sqrt(noise_weight) * camera + added, np.float32)
        """The variance of each pixel of the shots."""
        # Far beyond the noise that the networks were trained on, the residual is scaled down.
        most = np.clip(noise_input(camera, per_mask), *_MAX_NOISE, dtype=np.float32)
        self.noise = model.pooled(np.minimum(noise_input(self.variance, per_mask), most))
        self.noise /= model.binning  # that of a mean of pixels
        self.per_mask = per_mask * np.float32(1 / (1 + max(noise_weight - 1, 0) / 300))

    @property
    def interpolated_share(self) -> float:
        """The share of its neighbours' data step that a pixel without data takes, or 0."""
        return 0 if self._model.valid.all() else interpolated_share(self.statistics.tolist())

    def residual(self, u: Floats) -> Floats:
        """Return b − Au per open mask, on the pixels of the volume."""
        residual = self._shots - self._full.forward(u)
        return self._full.pooled(residual * (self.per_mask / np.float32(self.scale)))

    def fill_steps(self, state: State) -> None:
        """Give pixels that do not count a data step that is interpolated from their neighbours'.

        The mean of those that count is a first guess, so that the spline has no gaps to span.
        """
        model = self._model
        share = self.interpolated_share
        for shot, valid in enumerate(model.valid if share else ()):
            y, x = np.nonzero(~valid & ndimage.binary_dilation(valid))
            first = shot * len(model.masks) + np.rint(model.delay[y]).astype(int)
            z = first + np.arange(len(model.masks))[:, None]
            counts = np.array([valid[_moved(y, x, by, valid.shape)] for by in NEIGHBOURS])
            _mix_steps(state, (z, y, x), dict(zip(NEIGHBOURS, counts / counts.sum(0), strict=True)))
            _mix_steps(state, (z, y, x), {by: share * weight for by, weight in SPLINE.items()})

    def of(self, residual: Floats, block: tuple[slice, ...]) -> tuple[Floats, Floats, Floats]:
        """Return the network's `pattern`, `residual` and `noise` for a block of the volume."""
        _, y, x = block
        model = self._model
        pattern = model.masks_of(block) - self.mean_mask[y, x]
        return pattern, model.to_voxels(residual, block), model.to_voxels(self.noise, block)


def _moved(
    y: np.ndarray, x: np.ndarray, by: tuple[int, int], frame: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    return np.clip(y + by[0], 0, frame[0] - 1), np.clip(x + by[1], 0, frame[1] - 1)


def _mix_steps(
    state: State, voxels: tuple[np.ndarray, ...], weights: Mapping[tuple[int, int], float | Floats]
) -> None:
    """Set v − u and d at `voxels` to weighted sums of those at the given offsets from them."""
    u, v, d = state
    z, y, x = voxels
    step, dual = np.zeros((2, *z.shape), np.float32)
    for by, weight in weights.items():
        at = z, *_moved(y, x, by, u.shape[1:])
        step += weight * (v[at] - u[at])
        dual += weight * d[at]
    v[voxels] = u[voxels] + step
    d[voxels] = dual
