"""What the volumetric prior is told of the shots. Training shares the constants."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from cslsm._types import Floats
from cslsm.acquisition.masks import mask_traits
from cslsm.denoisers.base import Context, State

RHO, LAM, GAMMA = 0.01, 0.000104, 0.0002
"""The default parameters, which leave the networks as they were trained."""
FIRST_SPREAD = 0.3
"""The spread of the first estimate, as a share of its brightness."""
LEAST_SPREAD = 3e-4
"""No voxel is surer than this, with white at 1."""
SPARE_MASK = 0.5
"""Added to the open masks of a pixel before dividing by them."""
BESIDE = (-1, 0), (1, 0), (0, -1), (0, 1)
SPLINE = {
    (down, across): weight
    for down in range(-2, 3)
    for across in range(-2, 3)
    if (weight := {1: 0.4, 2: -0.1, 4: -0.05}.get(down**2 + across**2))
}
"""The weights that give a pixel from those round it on a thin-plate spline, where ∇⁴ is 0."""
_DOUBT = 0.02  # the noise for each open mask that every further default ρ adds, in quadrature
_MOST_NOISE = 0.15, 0.5  # that the networks are told of: on account of ρ, and of the sensor


def borrowed_share(traits: list[float]) -> float:
    """Return the share of its neighbours' data step that a pixel without data takes, from 0 to 1.

    Under coarse or soft masks the step is smooth, and the networks leave the smoothing to it. A
    pixel that missed its step would then stay behind.
    """
    return min(max((traits[3] - 0.2) / 0.5, 0), 1)


class Evidence:
    """The masks, the misfit and the noise, with white at 1, as seen from each voxel."""

    def __init__(self, context: Context) -> None:
        assert context.measurement is not None
        self.measurement, self.scale = context.measurement, context.scale
        self._model = model = self.measurement.model
        coverage, distrust = model.masks.sum(axis=0), context.parameters[0] / RHO
        self._per_mask, self._mean_mask = 1 / (coverage + SPARE_MASK), coverage / len(model.masks)
        self.traits = mask_traits(model.masks)
        self.light = model.local_mean(self.measurement.shots) / np.float32(self.scale)
        """The mean slice of each shot."""
        sensor = context.noise.relative_to(self.scale).variance(self.light * coverage * model.valid)
        added = _DOUBT**2 * max(distrust - 1, 0) * coverage
        self.variance = np.asarray(np.sqrt(distrust) * sensor + added, np.float32)
        """That of each pixel of the shots."""
        # Far beyond the noise that the networks know, it is the misfit that they see less of.
        most = np.clip(np.sqrt(sensor * self._per_mask), *_MOST_NOISE, dtype=np.float32)
        self._noise = np.minimum(np.sqrt(self.variance * self._per_mask), most)
        self._per_mask = self._per_mask * np.float32(1 / (1 + max(distrust - 1, 0) / 300))

    def misfit(self, u: Floats) -> Floats:
        """Return b − Au for each open mask, (N, Y, X)."""
        residual = self.measurement.shots - self._model.forward(u)
        return np.asarray(residual * (self._per_mask / np.float32(self.scale)), np.float32)

    def fill_steps(self, state: State) -> None:
        """Give pixels that do not count a data step that is interpolated from their neighbours'.

        The mean of those that count is a first guess, so that the spline has no gaps to span.
        """
        model, share = self._model, borrowed_share(self.traits.tolist())
        for shot, valid in enumerate(model.valid if share else ()):
            y, x = np.nonzero(~valid & ndimage.binary_dilation(valid))
            z = shot * len(model.masks) + np.arange(len(model.masks))[:, None] + model.delay[y]
            counts = np.array([valid[_moved(y, x, by, valid.shape)] for by in BESIDE])
            _mix_steps(state, (z, y, x), dict(zip(BESIDE, counts / counts.sum(0), strict=True)))
            _mix_steps(state, (z, y, x), {by: share * weight for by, weight in SPLINE.items()})

    def of(self, misfit: Floats, block: tuple[slice, ...]) -> tuple[Floats, Floats, Floats]:
        """Return the network's `pattern`, `misfit` and `noise` for a block of the volume."""
        (_, y, x), model = block, self._model
        pattern = model.masks_of(block) - self._mean_mask[y, x]
        return pattern, model.spread_over(misfit, block), model.spread_over(self._noise, block)


def _moved(
    y: np.ndarray, x: np.ndarray, by: tuple[int, int], frame: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    return np.clip(y + by[0], 0, frame[0] - 1), np.clip(x + by[1], 0, frame[1] - 1)


def _mix_steps(
    state: State, voxels: tuple[np.ndarray, ...], weights: Mapping[tuple[int, int], float | Floats]
) -> None:
    """Set v − u and d at `voxels` to weighted sums of those at the given offsets from them."""
    (u, v, d), (z, y, x) = state, voxels
    step, dual = np.zeros((2, *z.shape), np.float32)
    for by, weight in weights.items():
        at = z, *_moved(y, x, by, u.shape[1:])
        step += weight * (v[at] - u[at])
        dual += weight * d[at]
    v[voxels], d[voxels] = u[voxels] + step, dual
