"""Simulated acquisitions for training: random instruments, or the user's own masks and noise."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor

from cslsm._arrays import binned
from cslsm._types import Floats
from cslsm.acquisition.conditions import Noise
from cslsm.acquisition.model import local_mean
from cslsm.analysis.assessment.blobs import Blob, render_blobs
from cslsm.denoisers.networks.conditioning import network_statistics
from cslsm.specimens.structures import log_uniform
from cslsm.specimens.variety import as_recorded
from cslsm.training.datasets import SyntheticDataset, random_crop, random_flip

# The fraction of instruments that shift one etched pattern by a pixel per slice, as coded video
# cameras do. They combine blurred, captured masks with bright scenes, which independent draws of
# those properties would rarely do.
_ETCHED_FRACTION = 0.11
_MEAN_BLOBS = 1.0  # injected into each training patch
_MIN_BLOB_PEAK = 1 / 40  # of a typical object's
_NOISE_OVERESTIMATE = 1.4  # a specimen's texture inflates the estimated variance by about this


class Example(NamedTuple):
    """One acquisition. Volumes are (N, R, Y, X), and shots (N, 1, Y, X)."""

    truth: Floats
    masks: Floats
    """The masks as given to the solver, (1, R, Y, X)."""
    measured: np.ndarray
    """The voxels that reach a working pixel."""
    shots: Floats
    noise: Noise
    """The noise as given to the solver, which may differ from the true one."""


class Problem(NamedTuple):
    """A batch of examples of one shape, with the solver's initial estimate and noise variance.

    With binning, `truth` and `start` are binned.
    """

    truth: Tensor
    masks: Tensor
    measured: Tensor
    shots: Tensor
    start: Tensor
    variance: Tensor
    statistics: Tensor

    @classmethod
    def of(cls, examples: list[Example], binning: int = 1) -> Self:
        rows = []
        for truth, masks, measured, shots, noise in examples:
            coverage = (masks * measured).sum(axis=1)
            start = local_mean(shots[:, 0], coverage)[:, None]
            variance = noise.variance(start * coverage[:, None])
            if binning > 1:
                truth = binned(truth)
                start = binned(start)
            rows.append(
                (truth, masks, measured, shots, np.broadcast_to(start, truth.shape), variance)
            )
        arrays = [np.array(column, np.float32) for column in zip(*rows, strict=True)]
        statistics = np.mean([network_statistics(e.masks[0], binning) for e in examples], axis=0)
        return cls(*map(torch.from_numpy, [*arrays, statistics]))

    @property
    def binning(self) -> int:
        return self.shots.shape[-1] // self.truth.shape[-1]

    def to(self, device: torch.device) -> Self:
        return type(self)(*(tensor.to(device) for tensor in self))


def add_camera_noise(light: Floats, noise: Noise, rng: Generator) -> Floats:
    """Return shots with Poisson–Gaussian noise."""
    if noise.gain:
        light = (noise.gain * rng.poisson(np.maximum(light, 0) / noise.gain)).astype(np.float32)
    return light + noise.floor * rng.standard_normal(light.shape, np.float32)


def texture_gain(texture: Floats, masks: Floats, light: Floats) -> float:
    """Return the noise gain that the estimator would attribute to a specimen's `texture`."""
    fine = texture - ndimage.gaussian_filter(texture, 0.8, axes=(-2, -1))
    return float(np.sum((masks * fine) ** 2) / (np.abs(light).sum() + 1e-6))


def random_problem(
    dataset: SyntheticDataset, size: int, rng: Generator, binning: int = 1
) -> Problem:
    """Draw two acquisitions of about `size` pixels that share R and the kind of masks."""
    ratios = np.array([rng.integers(3, 9), rng.integers(8, 19), log_uniform(rng, 2, 31)])
    ratio = int(rng.choice(ratios))
    depth = ratio * (1 if rng.random() < 0.04 else max(1, round(rng.uniform(12, 23) / ratio)))
    etched = ratio > 6 and rng.random() < _ETCHED_FRACTION
    draw_masks = _mask_sampler(ratio, size if depth < 25 else size - 8, etched, rng)
    examples = [_example(dataset, depth, draw_masks(), etched, binning, rng) for _ in range(2)]
    return Problem.of(examples, binning)


def _example(
    dataset: SyntheticDataset, depth: int, masks: Floats, etched: bool, binning: int, rng: Generator
) -> Example:
    ratio, size = masks.shape[:2]
    restored = rng.random() < 0.3
    filmed = etched and rng.random() < 0.75
    noisy = etched or rng.random() < (0.35 if ratio < 8 else 0.7)
    clean = random_crop(
        dataset.filmed if filmed else dataset.restored if restored else dataset.raw,
        depth,
        size,
        rng,
    )
    textured = not filmed and rng.random() < (0.3 if restored else 0.7 if noisy else 0.95)
    truth = (as_recorded(clean, rng) if textured else clean).reshape(-1, *masks.shape)

    measured = np.ones(truth.shape, bool)
    if rng.random() < (0.75 if etched else 0.15):  # bad pixels, and held-out pixels
        measured &= rng.random((len(truth), 1, size, size)) > rng.uniform(0, 0.12)
    if rng.random() < 0.1:  # a rolling shutter leaves part of the end slices unmeasured
        measured[0] &= (np.arange(ratio)[:, None] >= np.linspace(0, rng.uniform(0, ratio), size))[
            ..., None
        ]
    light = (truth * masks * measured).sum(axis=1, keepdims=True)

    noise = Noise()
    excess_gain = 0.0
    if noisy:
        gain = 1 / log_uniform(rng, *((200, 5000) if etched else (30, 3000)))
        noise = Noise(gain, gain * rng.uniform(0.5, 4))
        if etched or rng.random() < 0.15:
            ideal = light
            light = _with_model_error(truth * measured, masks, rng)
            excess_gain = float(np.sum((light - ideal) ** 2) / (light.sum() + 1e-6))
    shots = add_camera_noise(light, noise, rng) * measured.any(axis=1, keepdims=True)

    # Texture is mistaken for noise, unless pixels that every mask closes show there is none.
    # With binning it acts as noise in any case.
    if textured and (noisy or binning > 1 or (ratio >= 8 and rng.random() < 0.6)):
        excess_gain += texture_gain(truth - clean.reshape(truth.shape), masks, light)
    error = rng.lognormal(0, 0.2, 2)
    assumed = Noise((noise.gain + excess_gain) * error[0], noise.floor * error[1])
    return Example(truth, masks[None], measured, shots, assumed)


def _with_model_error(truth: Floats, masks: Floats, rng: Generator) -> Floats:
    """Return shots with model error: inaccurately captured masks, and optical blur."""
    error = rng.uniform(0, 0.06) * np.sqrt(masks + 0.1) * rng.standard_normal(masks.shape, "f4")
    light = (truth * (masks + error)).sum(axis=1, keepdims=True)
    return np.asarray(ndimage.gaussian_filter(light, rng.uniform(0.1, 0.45), axes=(2, 3)), "f4")


def _mask_sampler(ratio: int, size: int, etched: bool, rng: Generator) -> Callable[[], Floats]:
    cell = rng.choice([1, 2, 3, 4], p=[0.05, 0.75, 0.2, 0] if etched else [0.76, 0.14, 0.05, 0.05])
    fraction = 0.5 if rng.random() < 0.7 else rng.uniform(0.22, 0.78)
    sliding = etched or rng.random() < (0.03 if cell == 1 else 0.12)
    soft = etched or rng.random() < (0.12 if cell == 1 else 0.6)
    # Drawn even when unused: the bundled weights depend on the sequence of random numbers.
    blur = soft * rng.uniform(0.2, 0.5 + 0.2 * cell)
    leak = soft * rng.uniform(0, 0.2) * (rng.random() < 0.6)

    def draw() -> Floats:
        cells = rng.random((ratio, (size + ratio) // cell + 2, size // cell + 2)) < fraction
        y, x = rng.integers(cell, size=2)
        masks = cells.repeat(cell, 1).repeat(cell, 2)[:, y:, x : x + size].astype(np.float32)
        if sliding:
            masks = np.array([masks[0, n : n + size] for n in range(ratio)])
            masks = random_flip(masks, rng)
        masks = leak + (1 - leak) * ndimage.gaussian_filter(masks[:, :size], (0, blur, blur))
        return np.asarray(masks / masks.max(), np.float32)

    return draw


@dataclass(frozen=True)
class Simulator:
    """Simulates the user's microscope, for stacks whose brightest voxel is 1."""

    masks: Floats
    noise: Noise
    typical_peak: float
    """The peak of a typical object."""

    def random_blobs(self, rng: Generator) -> Iterator[tuple[float, float]]:
        """Yield the σ and peak of random blobs to inject, indefinitely."""
        while True:
            yield rng.uniform(0.8, 3.2), self.typical_peak * log_uniform(rng, _MIN_BLOB_PEAK, 1)

    def training_example(self, patch: Floats, rng: Generator) -> Example:
        """Simulate the shots of a training patch, with random brightness and noise level.

        A few blobs are injected. A network trained on one specimen alone would learn to erase
        objects of any other kind.
        """
        blobs = [
            Blob(tuple(rng.integers(patch.shape).tolist()), (sigma,) * 3, peak)
            for sigma, peak in itertools.islice(self.random_blobs(rng), rng.poisson(_MEAN_BLOBS))
        ]
        patch = patch * np.float32(rng.lognormal(0.25, 0.4)) + render_blobs(blobs, patch.shape)
        example = self.acquire(patch, rng)
        gain, floor = np.multiply(example.noise, rng.lognormal(0, 0.25, 2))
        return example._replace(noise=Noise(gain, floor))

    def acquire(self, patch: Floats, rng: Generator) -> Example:
        """Simulate the shots of a patch with a random window of the masks, tiled if too small."""
        ratio, *frame = self.masks.shape
        y, x = (
            (rng.integers(max(size - side, 0) + 1) + np.arange(side)) % size
            for size, side in zip(frame, patch.shape[1:], strict=True)
        )
        masks = self.masks[None, :, y[:, None], x]
        truth = patch.reshape(-1, ratio, len(y), len(x))
        shots = add_camera_noise((truth * masks).sum(axis=1, keepdims=True), self.noise, rng)
        assumed = self.noise._replace(gain=_NOISE_OVERESTIMATE * self.noise.gain)
        return Example(truth, masks, np.ones(truth.shape, bool), shots, assumed)
