"""Random fluorescence specimens, for training the priors and choosing the defaults.

A specimen is one or two structures (nuclei, cell walls, fibres, ...) seen through random optics.
Lengths are in pixels of the camera; `step` is the distance between slices in the same unit.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from cslsm._types import Floats, Shape
from cslsm.specimens import structures
from cslsm.specimens.structures import log_uniform, smooth_noise

Structure = Callable[[Shape, float, Generator], Floats]
_RAW: dict[Structure, float] = {
    structures.nuclei: 0.5,
    structures.walls: 0.24,
    structures.fibres: 0.1,
    structures.texture: 0.08,
    structures.spots: 0.08,
}
_RESTORED: dict[Structure, float] = {
    structures.membranes: 0.36,
    structures.nuclei: 0.2,
    structures.cell_bodies: 0.16,
    structures.fibres: 0.1,
    structures.spots: 0.06,
    structures.patches: 0.12,
}


def random_specimen(shape: Shape, rng: Generator) -> Floats:
    """Return a noise-free specimen of `shape`, with a peak of 1."""
    step = log_uniform(rng, 0.5, 4)
    volume = np.zeros(shape, np.float32)
    for weight in (1, log_uniform(rng, 0.05, 1))[: 1 + (rng.random() < 0.35)]:
        structure = _draw(_RAW, rng)(shape, step, rng)
        volume += weight * structure / (structure.max() + 1e-6)
    if rng.random() < 0.4:  # the tissue ends inside the field of view
        edge = smooth_noise(shape, rng.uniform(10, 25), step, rng) + rng.uniform(-0.5, 1)
        volume *= np.clip(edge * rng.uniform(2, 20), 0, 1)
    volume = _apply_optics(volume, step, rng)
    return volume / volume.max() if volume.max() > 1e-3 else random_specimen(shape, rng)


def restored_specimen(shape: Shape, rng: Generator) -> Floats:
    """Return a specimen as after deconvolution: smooth, free of haze, and often thin in depth."""
    step = log_uniform(rng, 1, 10)
    structure = _draw(_RESTORED, rng)
    volume = structure(shape, step, rng)
    if structure is structures.patches:
        volume = ndimage.gaussian_filter(volume, (0, *[rng.uniform(0.4, 1.2)] * 2))
    else:
        if rng.random() < 0.35:
            edge = smooth_noise(shape, rng.uniform(10, 25), step, rng) + rng.uniform(-0.5, 1)
            volume *= np.clip(edge * rng.uniform(2, 20), 0, 1)
        width = log_uniform(rng, 0.8, 2.6)
        volume = ndimage.gaussian_filter(volume, (width * rng.uniform(0.7, 2) / step, width, width))
        volume = volume ** rng.uniform(1, 2)  # deconvolution empties the dim parts
        if rng.random() < 0.4:
            glow = np.exp(rng.uniform(0, 0.5) * smooth_noise(shape, 3, step, rng))
            volume += log_uniform(rng, 0.002, 0.08) * volume.max() * glow
    return volume / volume.max() if volume.max() > 1e-4 else restored_specimen(shape, rng)


def filmed_scene(shape: Shape, rng: Generator) -> Floats:
    """Return what a coded video camera sees, with time for depth: bright, and partly still."""
    width = rng.uniform(0.5, 1.5)
    scene = ndimage.gaussian_filter(structures.patches(shape, 1, rng), (0.4, width, width))
    light = np.exp(rng.uniform(0, 0.3) * smooth_noise((1, *shape[1:]), 12, 1, rng))
    return np.asarray(scene * light / (scene * light).max(), np.float32)


def as_recorded(specimen: Floats, rng: Generator) -> Floats:
    """Add what a stored stack has and the specimen lacks: noise, cut background, saturation."""
    volume = specimen
    if rng.random() < 0.85:
        floor = log_uniform(rng, 0.003, 0.5)
        noise = rng.standard_normal(volume.shape, np.float32)
        if rng.random() < 0.45:  # resampled or filtered after it was taken
            depth = rng.uniform(0, 0.8) * (rng.random() < 0.5)
            width = rng.uniform(0.3, 1)
            noise = ndimage.gaussian_filter(noise, (depth, width, width))
            noise /= noise.std()
        volume = volume + log_uniform(rng, 0.006, 0.2) * np.sqrt(volume + floor) * noise
    if rng.random() < 0.35:
        level = float(np.quantile(specimen, rng.uniform(0.2, 0.9)))
        cuts = (volume - level, volume * (specimen > level), volume * (volume > level))
        volume = cuts[rng.choice(3, p=[0.6, 0.25, 0.15])]
    if rng.random() < 0.1:
        volume = np.minimum(volume, rng.uniform(0.4, 0.9))
    return np.maximum(volume, 0).astype(np.float32)


def _draw(probabilities: dict[Structure, float], rng: Generator) -> Structure:
    return list(probabilities)[rng.choice(len(probabilities), p=list(probabilities.values()))]


def _apply_optics(volume: Floats, step: float, rng: Generator) -> Floats:
    """Add blur, haze, non-uniform illumination and background."""
    shape = (volume.shape[0], volume.shape[1], volume.shape[2])
    width = log_uniform(rng, 0.3, 1.8)
    depth = min(width * rng.uniform(1, 4) / step, 3.5)
    volume = ndimage.gaussian_filter(volume, (depth, width, width))
    if rng.random() < 0.7:
        haze_width = rng.uniform(2, 10)
        haze = ndimage.gaussian_filter(
            volume, (2 * haze_width / step, haze_width, haze_width), truncate=3
        )
        volume += log_uniform(rng, 0.05, 1.5) * haze
    if rng.random() < 0.6:
        volume += log_uniform(rng, 0.005, 0.4) * volume.max()
    volume *= np.exp(rng.uniform(0, 0.35) * smooth_noise(shape, 16, step, rng))
    if rng.random() < 0.2:  # shadows along the light sheet
        shadows = smooth_noise((shape[0], shape[1], 1), rng.uniform(0.7, 3), step, rng)
        volume *= np.exp(rng.uniform(0, 0.12) * shadows)
    if rng.random() < 0.2:  # the laser flickers
        volume *= np.exp(rng.normal(0, rng.uniform(0, 0.04), (shape[0], 1, 1)))
    return volume
