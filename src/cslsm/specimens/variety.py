"""Random fluorescence specimens, for training the priors and choosing the defaults.

A specimen is one or two structures (nuclei, cell walls, fibres, ...) seen through random optics.
Lengths are in pixels of the camera; `step` is the distance between slices in the same unit.
"""

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from scipy.spatial import KDTree

from cslsm._types import Floats, Shape


def random_specimen(shape: Shape, rng: Generator) -> Floats:
    """Return a noise-free specimen of `shape`, with a peak of 1."""
    step = log_uniform(rng, 0.5, 4)
    structures = [_nuclei, _walls, _fibres, _texture, _spots]
    volume = np.zeros(shape, np.float32)
    for weight in (1, log_uniform(rng, 0.05, 1))[: 1 + (rng.random() < 0.35)]:
        structure = structures[rng.choice(5, p=[0.5, 0.24, 0.1, 0.08, 0.08])](shape, step, rng)
        volume += weight * structure / (structure.max() + 1e-6)
    if rng.random() < 0.4:  # the tissue ends inside the field of view
        edge = smooth_noise(shape, rng.uniform(10, 25), step, rng) + rng.uniform(-0.5, 1)
        volume *= np.clip(edge * rng.uniform(2, 20), 0, 1)
    volume = _image(volume, step, rng)
    return volume / volume.max() if volume.max() > 1e-3 else random_specimen(shape, rng)


def as_recorded(specimen: Floats, rng: Generator) -> Floats:
    """Add what a stored stack has and the specimen lacks: noise, cut background, saturation."""
    volume = specimen
    if rng.random() < 0.85:
        floor = log_uniform(rng, 0.003, 0.5)
        noise = rng.standard_normal(volume.shape, np.float32)
        if rng.random() < 0.45:  # resampled or filtered after it was taken
            depth, width = rng.uniform(0, 0.8) * (rng.random() < 0.5), rng.uniform(0.3, 1)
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


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def smooth_noise(shape: Shape, size: float, step: float, rng: Generator) -> Floats:
    """Return a Gaussian random field of unit variance, with features of about `size` pixels."""
    white = rng.standard_normal(shape, np.float32)
    field: Floats = ndimage.gaussian_filter(white, (size / step, size, size), truncate=3)
    return (field - float(field.mean())) / float(field.std() + 1e-12)


def _cells(
    shape: Shape, step: float, spacing: float, rng: Generator
) -> tuple[Floats, Floats, np.ndarray]:
    """Tile space with warped cells: distance to the centre, distance to the wall, cell number."""
    points = np.indices(shape, np.float32)
    points[0] *= step
    warp = rng.uniform(0.02, 0.12) * spacing
    points += [warp * smooth_noise(shape, min(spacing / 2.5, 10), step, rng) for _ in range(3)]
    rotation = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    flat = points.reshape(3, -1).T @ (rotation * np.exp(rng.normal(0, 0.22, 3)))
    grid = np.mgrid[tuple(map(slice, flat.min(0) - spacing, flat.max(0) + spacing, [spacing] * 3))]
    centres = grid.reshape(3, -1).T
    centres += rng.normal(0, rng.uniform(0.12, 0.35) * spacing, centres.shape)
    distance, index = KDTree(centres).query(flat, k=2)
    nearest, second = distance.T.reshape(2, *shape).astype(np.float32)
    return nearest, (second - nearest) / 2, index[:, 0].reshape(shape)


def _nuclei(shape: Shape, step: float, rng: Generator) -> Floats:
    radius = log_uniform(rng, 1.5, 15)
    packed = rng.random() < 0.55
    spacing = radius * (rng.uniform(1.5, 2.3) if packed else rng.uniform(2.3, 4))
    to_centre, to_wall, cell = _cells(shape, step, spacing, rng)
    count = cell.max() + 1
    radii = radius * np.exp(rng.normal(0, 0.15, count))
    labelled = rng.random(count) < (1 if packed else rng.uniform(0.2, 1))
    brightness = labelled * np.exp(rng.normal(0, rng.uniform(0.1, 0.6), count))
    depth = np.minimum(radii[cell] - to_centre, to_wall - rng.uniform(0, 0.15) * radius)
    body = np.clip(0.5 + depth / log_uniform(rng, 0.5, max(1, radius)), 0, 1)
    if rng.random() < 0.25:  # chromatin gathers at the envelope
        body *= 1 + rng.uniform(0, 1.5) * np.exp(-((depth / (0.3 * radius)) ** 2))
    chromatin = smooth_noise(shape, log_uniform(rng, 0.6, 1 + radius / 4), step, rng)
    body *= np.exp(rng.uniform(0, 0.45) * chromatin)
    if rng.random() < 0.3:  # nucleoli, dark or bright
        nucleoli = np.clip(smooth_noise(shape, 0.7 + radius / 5, step, rng) - 1, 0, 0.5)
        body *= 1 + rng.uniform(-1.8, 2.5) * nucleoli
    return np.asarray(body * brightness[cell], np.float32)


def _walls(shape: Shape, step: float, rng: Generator) -> Floats:
    if rng.random() < 0.75:
        _, distance, cell = _cells(shape, step, log_uniform(rng, 8, 45), rng)
        inside = rng.random(cell.max() + 1)[cell] * log_uniform(rng, 0.01, 0.4)
    else:
        size = rng.uniform(4, 14)
        distance, inside = size * smooth_noise(shape, size, step, rng), np.zeros(shape)
    walls = np.exp(-((distance / log_uniform(rng, 0.5, 2)) ** 2)) + inside
    stain = smooth_noise(shape, log_uniform(rng, 1, 8), step, rng)
    walls *= np.exp(rng.uniform(0.1, 0.6) * stain)
    if rng.random() < 0.3:  # an epithelium: one layer of cells
        walls *= np.exp(-((smooth_noise(shape, 25, step, rng) / rng.uniform(0.15, 0.8)) ** 2))
    return np.asarray(walls, np.float32)


def _fibres(shape: Shape, step: float, rng: Generator) -> Floats:
    size = rng.uniform(3, 12)
    first, second, stain = (smooth_noise(shape, size, step, rng) for _ in range(3))
    distance = size * np.hypot(first, second) / log_uniform(rng, 0.7, 3)
    return np.asarray(np.exp(0.5 * stain - distance**2), np.float32)


def _texture(shape: Shape, step: float, rng: Generator) -> Floats:
    slope = rng.uniform(0, 1)
    field = np.sum([s**slope * smooth_noise(shape, s, step, rng) for s in (1, 2, 4, 8)], axis=0)
    relief = np.maximum(field / field.std() + rng.uniform(-1, 2), 0)
    return np.asarray(relief ** rng.uniform(0.5, 2), np.float32)


def _spots(shape: Shape, step: float, rng: Generator) -> Floats:
    points = (rng.random(shape) < log_uniform(rng, 2e-4, 2e-2)) * rng.lognormal(0, 0.6, shape)
    size = log_uniform(rng, 0.5, 2.5)
    return np.asarray(ndimage.gaussian_filter(points, (size / step, size, size)), np.float32)


def _image(volume: Floats, step: float, rng: Generator) -> Floats:
    """Blur, haze, uneven light and background."""
    shape = (volume.shape[0], volume.shape[1], volume.shape[2])
    width = log_uniform(rng, 0.3, 1.8)
    depth = min(width * rng.uniform(1, 4) / step, 3.5)
    volume = ndimage.gaussian_filter(volume, (depth, width, width))
    if rng.random() < 0.7:
        spread = rng.uniform(2, 10)
        haze = ndimage.gaussian_filter(volume, (2 * spread / step, spread, spread), truncate=3)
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
