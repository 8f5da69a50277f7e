"""How well each pixel of the shots is predicted from all the others, under a sequence of masks.

The specimen is taken for a Gaussian process that is smooth within and across slices. With K the
covariance of the shots b, the error at a pixel that is left out is K⁻¹b there, over K⁻¹'s
diagonal. So one solve leaves out every pixel in turn. Arrays are (Y, shots or slices, X).
"""

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from cslsm._types import Floats
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.scan import mask_order, row_delays
from cslsm.calibration.sequence import Sequence
from cslsm.calibration.sketch import Sketch

_ACROSS, _ALONG = 2.0, 3.0  # the specimen's correlation lengths, in pixels and slices
_UNEXPLAINED = 0.3  # the variance of noise and grain, against that of the smooth part
_ITERATIONS, _BLOCK = 6, 8


def prediction_errors(sketch: Sketch, sequence: Sequence, microscope: Microscope) -> np.ndarray:
    """Return the logarithm of the error in each block of the shots that were sketched."""
    (count, rows, columns), ratio = sketch.rest.shape, len(sketch.masks)
    timing = sequence.timing(microscope)
    delays = row_delays(sketch.rows, ratio, timing)[sketch.first_row :][:rows]
    steps = np.arange(count * ratio + delays.max())
    shown = np.take(sequence.order, mask_order(sketch.first_shot * ratio + steps, ratio, timing))
    unit = np.abs(sketch.rest).max() + np.float32(1e-30)
    masks, mean, rest, valid = (
        x.swapaxes(0, 1)
        for x in (sketch.masks[shown], sketch.mean / unit, sketch.rest / unit, sketch.valid)
    )

    # Each slice's place, in shots, against the middle of each shot: (Y, shots, slices).
    offset = (steps - delays[:, None, None] + 0.5) / ratio - np.arange(count)[:, None] - 0.5
    exposed, near = (np.abs(offset) < 0.5).astype(np.float32), _bell(2 * offset) + 1e-6
    between_shots = (near / near.sum(axis=1, keepdims=True)).mT

    # The process is what the slices hold beyond the shots' means, and is as large as their rest.
    left = valid * (rest + exposed @ (masks * ((exposed.mT - between_shots) @ mean)))
    size = np.sqrt(ndimage.gaussian_filter(rest**2, 2.5, axes=(0, 2)))
    size += 0.1 * size.mean() + 1e-6
    masks = masks * np.sqrt(between_shots @ size**2)
    variance = exposed @ masks**2 + 1e-3 * size**2

    weights = _solve(left, masks, exposed, valid, variance)
    errors = (weights**2 * variance).mean(axis=1)[
        : rows - rows % _BLOCK, : columns - columns % _BLOCK
    ]
    blocks = errors.reshape(rows // _BLOCK, _BLOCK, -1, _BLOCK).mean(axis=(1, 3))
    return np.asarray(np.log(blocks + 0.05).ravel(), float)


def _solve(
    shots: Floats, masks: Floats, exposed: Floats, valid: np.ndarray, variance: Floats
) -> Floats:
    """Return K⁻¹·shots, roughly."""
    y, z, x = (np.abs(np.subtract.outer(*[np.arange(n, dtype="f4")] * 2)) for n in masks.shape)
    along = (1 + z / _ALONG) * np.exp(-z / _ALONG)
    down, across, spread = _bell(y / _ACROSS), _bell(x / _ACROSS), np.sqrt(variance)

    def covariance(flat: Floats) -> Floats:
        weights = flat.reshape(shots.shape)
        volume = along @ (masks * (exposed.mT @ (valid * weights)))
        volume = np.tensordot(down, np.tensordot(volume, across, 1), 1)
        return np.asarray(valid * (exposed @ (masks * volume)) + _UNEXPLAINED * variance * weights)

    def precondition(
        flat: Floats,
    ) -> Floats:  # what is smooth in a shot has by far the most variance
        even = flat.reshape(shots.shape) / spread
        smooth = ndimage.gaussian_filter(even, 0.7 * _ACROSS, axes=(0, 2), truncate=2.5)
        return np.asarray((even - 0.93 * smooth) / spread)

    matrix, guess = (
        LinearOperator((shots.size,) * 2, f, dtype=np.float32) for f in (covariance, precondition)
    )
    weights, _ = cg(matrix, shots.ravel(), maxiter=_ITERATIONS, M=guess)
    return np.asarray(valid * weights.reshape(shots.shape))


def _bell(distance: np.ndarray) -> Floats:
    """A Gaussian without its far tails, whose products would be slow, subnormal numbers."""
    return np.asarray(np.exp(-(distance**2) / 2) * (np.abs(distance) < 5), np.float32)
