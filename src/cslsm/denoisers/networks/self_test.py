"""Tiny jobs that take a network through what it is about to do, for comparing a GPU with the CPU.

torch finds cards that are too old or too new for its kernels, and some drivers compute wrongly.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cslsm.acquisition.binning import BinnedModel
from cslsm.acquisition.conditions import NO_NOISE, Conditions, Noise
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.model import ForwardModel
from cslsm.denoisers.networks import iteration
from cslsm.denoisers.networks.conditioning import RHO, Conditioning
from cslsm.denoisers.networks.layers import Stream
from cslsm.denoisers.networks.planar import DnCNN, DRUNet, FFDNet
from cslsm.denoisers.networks.tiling import whole
from cslsm.denoisers.networks.upload import Send, upload
from cslsm.denoisers.networks.volumetric import LAG, STAGES, VolumetricNet

_SHOTS = 3
_RATIO = 4
_SIDE = 16
_CHUNK = 3  # slices, so that the volume is streamed in three chunks
_SIGMA = 0.1


def trial_results(network: Any, device: torch.device) -> list[Tensor]:
    """Return what a `network` on this `device` makes of each tiny job of its kind."""

    def send(array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(device)

    with torch.inference_mode():
        if isinstance(network, VolumetricNet):
            # Each has a data step of its own: a global shutter, a rolling one, and binning.
            models = _model(ForwardModel, 0), _model(ForwardModel, 0.9), _model(BinnedModel, 0.9)
            results = [_reconstructed(network, model, send) for model in models]
        else:
            noise = np.random.default_rng(0).normal(0, _SIGMA, (LAG + 1 + _CHUNK, _SIDE, _SIDE))
            noisy = send((_blob(noise.shape) + noise).astype(np.float32))
            if isinstance(network, DnCNN | FFDNet | DRUNet):
                sigma = torch.full_like(noisy[:, None, :1, :1], _SIGMA)
                results = [network(noisy[:, None], sigma)]
            else:
                results = _streamed_by_first_weights(network, noisy[None])
        return [result.cpu() for result in results]


def _blob(shape: tuple[int, ...]) -> np.ndarray:
    z, y, x = np.meshgrid(*(np.linspace(-2, 2, size) for size in shape), indexing="ij")
    return np.exp(-(z**2 + y**2 + x**2)).astype(np.float32)


def _model(kind: type[ForwardModel], readout: float) -> ForwardModel:
    """Return a forward model with soft masks and a dead pixel, whose data step is interpolated."""
    cells = np.random.default_rng(0).random((_RATIO, _SIDE // 2, _SIDE // 2)).round()
    masks = np.kron(cells, np.ones((2, 2))).astype(np.float32)
    delay = np.linspace(0, readout, _SIDE)
    order = np.arange(_SHOTS * _RATIO + bool(readout)) % _RATIO
    valid = np.ones((_SHOTS, _SIDE, _SIDE), bool)
    valid[:, 6:8, 6:8] = False
    return kind(masks, order, delay, valid)


def _reconstructed(network: VolumetricNet, model: ForwardModel, send: Send) -> Tensor:
    """Return a blob, after all stages of the iteration on its shots."""
    depth = model.shape[0]
    shots = model.forward(_blob(model.shape))
    noise = Noise(floor=0.01)
    conditions = Conditions(1, True, noise, NO_NOISE, None)
    measurement = Measurement(shots, model, np.arange(depth, dtype=float), np.arange(0), conditions)
    conditioning = Conditioning(measurement, 1, RHO, noise)
    terms, start = upload(shots, model, conditioning, RHO, whole(model.shape), send)
    statistics = send(conditioning.statistics)
    stage = functools.partial(iteration.in_chunks, network, statistics, [range(depth)], _CHUNK)
    state = iteration.opened(terms, start, network.schedule)
    *_, state = iteration.iterate(terms, state, stage, network.schedule, range(STAGES))
    return state.v


def _streamed_by_first_weights(network: Any, noisy: Tensor) -> list[Tensor]:
    stream = Stream()
    answers = []
    for is_last, chunk in zip((False, True), noisy.split(LAG + 1, 1), strict=True):
        stream.last = is_last
        answers.append(network(chunk, chunk, torch.zeros_like(chunk), 0, 0, _SIGMA, stream))
    return answers
