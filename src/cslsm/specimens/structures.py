"""The structures of which random specimens are made.

Lengths are in pixels of the camera; `step` is the distance between slices in the same unit.
"""

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from scipy.spatial import KDTree

from cslsm._types import Floats, Shape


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


def nuclei(shape: Shape, step: float, rng: Generator) -> Floats:
    """Return nuclei, sparse or packed, with chromatin and nucleoli."""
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


def walls(shape: Shape, step: float, rng: Generator) -> Floats:
    """The membranes between cells, or one folded sheet."""
    if rng.random() < 0.75:
        _, distance, cell = _cells(shape, step, log_uniform(rng, 8, 45), rng)
        inside = rng.random(cell.max() + 1)[cell] * log_uniform(rng, 0.01, 0.4)
    else:
        size = rng.uniform(4, 14)
        distance = size * smooth_noise(shape, size, step, rng)
        inside = np.zeros(shape)
    sheet = np.exp(-((distance / log_uniform(rng, 0.5, 2)) ** 2)) + inside
    stain = smooth_noise(shape, log_uniform(rng, 1, 8), step, rng)
    sheet *= np.exp(rng.uniform(0.1, 0.6) * stain)
    if rng.random() < 0.3:  # an epithelium: one layer of cells
        sheet *= np.exp(-((smooth_noise(shape, 25, step, rng) / rng.uniform(0.15, 0.8)) ** 2))
    return np.asarray(sheet, np.float32)


def fibres(shape: Shape, step: float, rng: Generator) -> Floats:
    """Return curved threads, where two random fields both vanish."""
    size = rng.uniform(3, 12)
    first, second, stain = (smooth_noise(shape, size, step, rng) for _ in range(3))
    distance = size * np.hypot(first, second) / log_uniform(rng, 0.7, 3)
    return np.asarray(np.exp(0.5 * stain - distance**2), np.float32)


def texture(shape: Shape, step: float, rng: Generator) -> Floats:
    """Return a multiscale random texture."""
    slope = rng.uniform(0, 1)
    field = np.sum([s**slope * smooth_noise(shape, s, step, rng) for s in (1, 2, 4, 8)], axis=0)
    intensity = np.maximum(field / field.std() + rng.uniform(-1, 2), 0)
    return np.asarray(intensity ** rng.uniform(0.5, 2), np.float32)


def spots(shape: Shape, step: float, rng: Generator) -> Floats:
    """Return points of very unequal brightness."""
    points = (rng.random(shape) < log_uniform(rng, 2e-4, 2e-2)) * rng.lognormal(0, 0.6, shape)
    size = log_uniform(rng, 0.5, 2.5)
    return np.asarray(ndimage.gaussian_filter(points, (size / step, size, size)), np.float32)


def membranes(shape: Shape, step: float, rng: Generator) -> Floats:
    """Return large, empty cells, whose walls may be thinner than a slice, and stain in beads."""
    _, distance, _ = _cells(shape, step, log_uniform(rng, 16, 60), rng)
    sheet = np.exp(-((distance / (log_uniform(rng, 0.7, 2) + 0.2 * step)) ** 2))
    stain = smooth_noise(shape, log_uniform(rng, 1.5, 6), step, rng)
    return np.asarray(sheet * np.exp(rng.uniform(0.2, 0.7) * stain), np.float32)


def cell_bodies(shape: Shape, step: float, rng: Generator) -> Floats:
    """Return cells with bright cytoplasm round a darker nucleus, among faint processes."""
    radius = log_uniform(rng, 6, 22)
    to_centre, to_wall, cell = _cells(shape, step, radius * rng.uniform(1.8, 3.5), rng)
    brightness = np.exp(rng.normal(0, 0.9, cell.max() + 1))[cell]
    outline = radius * (1 + 0.15 * smooth_noise(shape, radius / 3, step, rng))
    body = np.clip(np.minimum(outline - to_centre, to_wall) / 2, 0, 1)
    body *= 1 - rng.uniform(0, 0.9) * np.clip(rng.uniform(0.4, 0.8) * radius - to_centre, 0, 1)
    body *= brightness * np.exp(rng.uniform(0, 0.3) * smooth_noise(shape, 1.5, step, rng))
    processes = log_uniform(rng, 0.01, 0.3) * fibres(shape, step, rng)
    return np.asarray(body + processes, np.float32)


def patches(shape: Shape, step: float, rng: Generator) -> Floats:
    """Return flat regions with sharp edges. Some slide from slice to slice, as in a film."""
    depth, rows, columns = shape
    frame = 1, rows + 2 * depth, columns + 2 * depth
    volume = np.full(shape, rng.uniform(0.05, 1), np.float32)
    for _ in range(rng.integers(2, 5)):
        field = smooth_noise(frame, log_uniform(rng, 3, 14), 1, rng)[0]
        inside = np.clip((field - rng.uniform(0, 1)) * 20, 0, 1)
        variation = rng.uniform(0, 0.3) * smooth_noise(frame, log_uniform(rng, 1, 8), 1, rng)[0]
        layers = np.array([inside, log_uniform(rng, 0.05, 1) * np.exp(variation)])
        speed = rng.uniform(-1.9, 1.9, 2) * rng.choice([0, 0.3, 1])
        for n, image in enumerate(volume):
            moved = ndimage.shift(layers, (0, *(speed * (n - depth / 2))), order=1)
            cover, tone = moved[:, depth:-depth, depth:-depth]
            image += cover * (tone - image)
    return volume
