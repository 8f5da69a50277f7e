"""Two measures of how continuous in time the slices are, under each sequence of the masks.

`Jumps` compares consecutive coarse slices. `prediction_errors` takes the specimen for a Gaussian
process: with K the covariance of the shots b, the leave-one-out error at a pixel is K⁻¹b there,
over K⁻¹'s diagonal. Its arrays are (Y, shots or slices, X).
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from cslsm._types import Floats
from cslsm.acquisition.microscope import Microscope, Shutter
from cslsm.acquisition.timing import mask_order, row_delays
from cslsm.calibration.regression import z_score
from cslsm.calibration.timing.slices import SliceEstimate

BLOCK = (2, 8)
"""Of a `SliceEstimate`. It has few rows, since each has its own delay."""

# Empirical.
_LATERAL, _AXIAL = 2.0, 3.0  # the specimen's correlation lengths, in pixels and slices
_UNEXPLAINED = 0.3  # the variance of noise and texture, against that of the smooth part
_ITERATIONS, _BLOCK = 6, 8  # of conjugate gradients, and the side of a block in pixels
_ERROR_WEIGHT = 0.3  # of the estimate's variance, as the floor of a jump
_SMOOTH_SHARE = 0.93  # what the preconditioner removes of the smooth part
_ERROR_FLOOR = 0.05  # keeps empty blocks from dominating the logarithm


class Sequence(NamedTuple):
    """One way in which the shots may have been taken."""

    order: tuple[int, ...]
    shutter: Shutter | None
    reverse_masks: bool

    def timing(self, given: Microscope) -> Microscope:
        """Return a microscope with this shutter and reversal. Only the given readout is known."""
        readout = given.readout if self.shutter == given.rolling_shutter else 1
        return Microscope(
            rolling_shutter=self.shutter, readout=readout, reverse_masks=self.reverse_masks
        )


class Jumps:
    """How much each two slices differ, in each block of a `SliceEstimate`."""

    def __init__(self, estimate: SliceEstimate, microscope: Microscope) -> None:
        self._estimate, self._microscope = estimate, microscope
        slices, error = (_blocks(x) for x in (estimate.slices, estimate.error[:, None]))
        unit = np.float32(np.abs(slices).max() or 1)
        slices, error = slices / unit, error.sum(axis=-1) / unit / unit
        products = slices @ slices.mT
        size = np.einsum("...ii->...i", products)
        floor = _ERROR_WEIGHT * np.repeat(error, estimate.slices.shape[1], axis=-1) + np.float32(
            1e-9
        )
        squares = np.maximum(size[..., None] + size[..., None, :] - 2 * products, 0)
        size = size + floor
        self._relative = np.sqrt(squares / (size[..., None] + size[..., None, :]))
        absolute = np.log(squares + (floor[..., None] + floor[..., None, :]) / 3)
        self._jumps = np.array([self._relative, absolute])
        level = slices.mean(axis=-1)
        self._level = level / (np.abs(level).mean(axis=-1, keepdims=True) + np.float32(1e-4))

    def totals(self, orders: np.ndarray, shutter: Shutter | None, reverse: bool) -> np.ndarray:
        """Return the sums of the relative and of the absolute jumps, (2, len(orders))."""
        path, bands = self._path(orders, shutter, reverse), np.arange(len(self._relative))[:, None]
        by_band = self._jumps.sum(axis=2)
        return np.asarray(by_band[:, bands, path[..., :-1], path[..., 1:]].sum(axis=(2, 3)))

    def continuity(self) -> float:
        """Return by how many standard errors the next mask's slice is more alike than a far one."""
        count, ratio = self._estimate.slices.shape[:2]
        own = np.arange(count * ratio)
        near, far = (own - own % ratio + (own + masks) % ratio for masks in (1, ratio // 2))
        gain = (self._relative[..., own, far] - self._relative[..., own, near]).sum(axis=-1)
        return z_score(gain)

    def alternation(self, sequence: Sequence) -> float:
        """Return by how many standard errors two shots' inner slices are more alike than the outer.

        Masks that reverse put a mask beside itself, where the estimate's own errors cancel and so
        flatter them. Both pairs here have that advantage.
        """
        path, ratio = self._path(np.array([sequence.order]), *sequence[1:])[0], len(sequence.order)
        band = np.arange(len(path))[:, None]
        first, last = path[:, ::ratio], path[:, ratio - 1 :: ratio]
        outer = self._relative[band, :, first[:, :-1], last[:, 1:]]
        gain = (outer - self._relative[band, :, last[:, :-1], first[:, 1:]]).sum(axis=1)
        return z_score(gain)

    def lead(self, rival: Sequence, held: Sequence) -> tuple[float, float]:
        """Return by how many standard errors the relative and the absolute jumps favour `rival`."""
        relative, absolute = map(z_score, self._by_block(held) - self._by_block(rival))
        return relative, absolute

    def light_of_missing(self, orders: np.ndarray, shutter: Shutter | None) -> np.ndarray:
        """Return, for each order and block, the light in the slices that reversed masks miss."""
        path = self._path(orders, shutter, True)
        missing = np.ones(path.shape, np.float32)
        np.put_along_axis(missing, path, 0, axis=-1)
        return np.einsum("obs,bks->obk", missing, self._level).reshape(len(orders), -1)

    def _by_block(self, sequence: Sequence) -> np.ndarray:
        path = self._path(np.array([sequence.order]), *sequence[1:])[0]
        band, a, b = np.arange(len(path))[:, None], path[:, :-1], path[:, 1:]
        return np.array([x[band, :, a, b].sum(axis=1, dtype=float).ravel() for x in self._jumps])

    def _path(self, orders: np.ndarray, shutter: Shutter | None, reverse: bool) -> np.ndarray:
        """Return the estimate's slices in the order of time, for each order and band of rows."""
        estimate, timing = self._estimate, Sequence((), shutter, reverse).timing(self._microscope)
        count, ratio = estimate.slices.shape[:2]
        middles = estimate.first_row + BLOCK[0] * (2 * np.arange(len(self._relative)) + 1)
        delays, steps = (
            _nearest_delays(estimate.rows, ratio, timing)[middles],
            np.arange(count * ratio),
        )
        shown = mask_order(estimate.first_shot * ratio + delays[:, None] + steps, ratio, timing)
        return np.asarray(steps // ratio * ratio + orders[:, shown])


def _nearest_delays(rows: int, ratio: int, timing: Microscope) -> np.ndarray:
    return np.rint(row_delays(rows, ratio, timing)).astype(int)


def _blocks(frames: np.ndarray) -> np.ndarray:
    """Cut (N, R, y, x) into (bands, blocks, N·R, pixels)."""
    (height, width), (rows, columns) = BLOCK, np.floor_divide(frames.shape[2:], BLOCK)
    cut = frames[..., : rows * height, : columns * width].reshape(-1, rows, height, columns, width)
    return cut.transpose(1, 3, 0, 2, 4).reshape(rows, columns, len(cut), -1)


def prediction_errors(
    estimate: SliceEstimate, sequence: Sequence, microscope: Microscope
) -> np.ndarray:
    """Return the logarithm of the error in each block of the shots of the `estimate`."""
    (count, rows, columns), ratio = estimate.residual.shape, len(estimate.masks)
    timing = sequence.timing(microscope)
    delays = _nearest_delays(estimate.rows, ratio, timing)[estimate.first_row :][:rows]
    steps = np.arange(count * ratio + delays.max())
    shown = np.take(sequence.order, mask_order(estimate.first_shot * ratio + steps, ratio, timing))
    unit = np.abs(estimate.residual).max() + np.float32(1e-30)
    masks, mean, residual, valid = (
        x.swapaxes(0, 1)
        for x in (
            estimate.masks[shown],
            estimate.mean / unit,
            estimate.residual / unit,
            estimate.valid,
        )
    )

    # Each slice's place, in shots, against the middle of each shot: (Y, shots, slices).
    offset = (steps - delays[:, None, None] + 0.5) / ratio - np.arange(count)[:, None] - 0.5
    exposed, near = (np.abs(offset) < 0.5).astype(np.float32), _bell(2 * offset) + 1e-6
    between_shots = (near / near.sum(axis=1, keepdims=True)).mT

    # The process is what the slices hold beyond the shots' means, and is as large as their rest.
    left = valid * (residual + exposed @ (masks * ((exposed.mT - between_shots) @ mean)))
    size = np.sqrt(ndimage.gaussian_filter(residual**2, 2.5, axes=(0, 2)))
    size += 0.1 * size.mean() + 1e-6
    masks = masks * np.sqrt(between_shots @ size**2)
    variance = exposed @ masks**2 + 1e-3 * size**2

    weights = _solve(left, masks, exposed, valid, variance)
    errors = (weights**2 * variance).mean(axis=1)[
        : rows - rows % _BLOCK, : columns - columns % _BLOCK
    ]
    blocks = errors.reshape(rows // _BLOCK, _BLOCK, -1, _BLOCK).mean(axis=(1, 3))
    return np.asarray(np.log(blocks + _ERROR_FLOOR).ravel(), float)


def _solve(
    shots: Floats, masks: Floats, exposed: Floats, valid: np.ndarray, variance: Floats
) -> Floats:
    """Return K⁻¹·shots, roughly."""
    y, z, x = (np.abs(np.subtract.outer(*[np.arange(n, dtype="f4")] * 2)) for n in masks.shape)
    axial = (1 + z / _AXIAL) * np.exp(-z / _AXIAL)
    down, across, std = _bell(y / _LATERAL), _bell(x / _LATERAL), np.sqrt(variance)

    def covariance(flat: Floats) -> Floats:
        weights = flat.reshape(shots.shape)
        volume = axial @ (masks * (exposed.mT @ (valid * weights)))
        volume = np.tensordot(down, np.tensordot(volume, across, 1), 1)
        return np.asarray(valid * (exposed @ (masks * volume)) + _UNEXPLAINED * variance * weights)

    def precondition(
        flat: Floats,
    ) -> Floats:  # what is smooth in a shot has by far the most variance
        even = flat.reshape(shots.shape) / std
        smooth = ndimage.gaussian_filter(even, 0.7 * _LATERAL, axes=(0, 2), truncate=2.5)
        return np.asarray((even - _SMOOTH_SHARE * smooth) / std)

    matrix, guess = (
        LinearOperator((shots.size,) * 2, f, dtype=np.float32) for f in (covariance, precondition)
    )
    weights, _ = cg(matrix, shots.ravel(), maxiter=_ITERATIONS, M=guess)
    return np.asarray(valid * weights.reshape(shots.shape))


def _bell(distance: np.ndarray) -> Floats:
    """A Gaussian without its far tails, whose products would be slow, subnormal numbers."""
    return np.asarray(np.exp(-(distance**2) / 2) * (np.abs(distance) < 5), np.float32)
