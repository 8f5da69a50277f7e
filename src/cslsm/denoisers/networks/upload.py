"""Sending a tile of a measurement to a device, as the terms of `iteration`."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cslsm.acquisition.binning import exposure_window
from cslsm.acquisition.model import ForwardModel
from cslsm.denoisers.networks.conditioning import Conditioning
from cslsm.denoisers.networks.iteration import Operator, Terms
from cslsm.denoisers.networks.tiling import Block

Send = Callable[[np.ndarray], Tensor]
"""Copies an array to the device."""


def upload(
    shots: np.ndarray,
    model: ForwardModel,
    conditioning: Conditioning,
    rho: float,
    tile: Block,
    send: Send,
) -> tuple[Terms, Tensor]:
    """Send the shots and masks of a tile. Return the iteration's terms, and its first estimate."""
    _, y, x = tile
    binning = model.binning
    depth = model.shape[0]
    ratio = len(model.masks)
    rows, columns = (slice(binning * part.start, binning * part.stop) for part in (y, x))

    def split(frames: np.ndarray) -> Tensor:
        """Turn (N, Y, X) into (N, K, Y, X) on the pixels of the volume."""
        sent = send(frames[:, rows, columns]).float()[:, None]
        return torch.nn.functional.pixel_unshuffle(sent, binning)

    first, weights = exposure_window(model.delay[rows], ratio, binning)
    openings = np.arange(len(model.valid))[:, None, None] * ratio + first
    slices = np.minimum(openings + np.arange(weights.shape[2])[:, None], depth - 1)
    masks = split(model.masks)
    row_numbers = send(np.arange(len(first)))
    windows = masks.movedim(1, 2)[send(model.order[slices]), row_numbers].movedim(3, 2)
    shares = send(weights.repeat(binning, axis=1).transpose(2, 1, 0)[..., None])
    valid = split(model.valid)[None]
    delays = send(first) if model.delay.any() else None
    operator = Operator(windows[None], valid, shares, delays, (ratio, depth))

    seen = operator.to_voxels(valid.amax(2))
    unit = 1 / conditioning.scale
    terms = Terms(
        operator,
        shots=unit * split(shots)[None],
        variance=split(conditioning.variance)[None],
        per_mask=split(conditioning.per_mask[None])[None],
        pattern=masks.mean(1)[send(model.order)] * seen - send(conditioning.mean_mask[y, x]),
        noise=operator.to_voxels(send(conditioning.noise[:, y, x])[None]),
        interpolated_share=conditioning.interpolated_share,
        rho=rho,
    )
    # Slices that a rolling shutter missed start from the nearest shot.
    means = unit * send(conditioning.first_means[:, y, x])[None]
    missed = 1 - operator.to_voxels(torch.ones_like(means))
    is_early = (send(np.arange(depth)) < depth / 2)[:, None, None]
    nearest = torch.where(is_early, means[:, :1], means[:, -1:])
    return terms, operator.to_voxels(means) + missed * nearest
