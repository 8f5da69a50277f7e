"""A generated zebrafish heart, with nuclei labelled, as a light-sheet microscope would see it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cslsm._errors import InputError, by
from cslsm._resources import require_memory
from cslsm._types import Floats, Shape

SHAPE = (120, 200, 200)
VOXEL_SIZE = (1.4, 1.0, 1.0)
"""The voxel size in µm of a phantom of the default `SHAPE`."""

# Centre and semi-axes as fractions of the field (z, y, x), tilt in the image plane, and nuclei.
_VENTRICLE = ((0.46, 0.39, 0.37), (0.32, 0.3, 0.23), 0.5, 180)
_ATRIUM = ((0.56, 0.68, 0.68), (0.29, 0.22, 0.2), -0.4, 120)
_RADIUS = 2.6  # of a nucleus, in pixels


@dataclass(frozen=True)
class _Chamber:
    centre: np.ndarray
    axes: np.ndarray
    """A matrix that maps the unit sphere to the wall."""

    def radius(self, points: np.ndarray) -> np.ndarray:
        """Return 1 on the wall, less inside and more outside, for points (..., 3)."""
        return np.asarray(
            np.linalg.norm((points - self.centre) @ np.linalg.inv(self.axes).T, axis=-1)
        )


def heart_phantom(shape: Shape = SHAPE, seed: int = 0, *, phase: float = 0.0) -> Floats:
    """Generate a synthetic zebrafish heart with labelled nuclei, to use as a ground truth.

    It has two chambers, with optical blur, haze and background.

    Parameters
    ----------
    shape
        (Z, Y, X). The default holds about 300 nuclei, in voxels of 1.4×1×1 µm. A smaller shape
        holds a smaller heart, with fewer nuclei of the same size.
    seed
        Selects the positions, shapes and brightness of the nuclei, and the noise.
    phase
        The phase of the heartbeat, from 0 to 1 over one beat.

    Returns
    -------
    numpy.ndarray
        A float32 volume of `shape`, in [0, 1].

    Examples
    --------
    >>> import cslsm
    >>> heart = cslsm.heart_phantom((20, 48, 48))
    >>> heart.shape, float(heart.max())
    ((20, 48, 48), 1.0)
    """
    if len(shape) != 3 or min(shape) < 1:
        raise InputError(f"The shape must be three positive sizes (Z, Y, X), not {by(shape)}.")
    require_memory(24 * math.prod(shape), f"A heart of {by(shape)}")
    rng = np.random.default_rng([seed, 1])
    volume = np.zeros(shape, np.float32)
    for centre in nucleus_centres(shape, seed, phase):
        _render_nucleus(volume, centre, _RADIUS * _zoom(shape), rng)
    volume *= np.exp(0.7 * ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), 0.9))

    # The faint glow of the muscle and the scattered light are smooth, so half the grid will do.
    grid = np.moveaxis(np.mgrid[: shape[0] : 2, : shape[1] : 2, : shape[2] : 2], 0, -1)
    radius = np.minimum(*(c.radius(grid / np.array(shape)) for c in _chambers(phase)))
    mottle = ndimage.gaussian_filter(rng.standard_normal(radius.shape), 2)
    glow = 0.045 * np.exp(-(((radius - 1) / 0.09) ** 2) + 5.5 * mottle)
    glow += 0.9 * ndimage.gaussian_filter(volume[::2, ::2, ::2], (4, 3, 3)) + 0.012 * (radius < 1)
    glow = glow.astype(np.float32).repeat(2, 0).repeat(2, 1).repeat(2, 2)
    volume += glow[: shape[0], : shape[1], : shape[2]]

    volume = ndimage.gaussian_filter(volume, (1.1, 0.8, 0.8))
    volume *= np.linspace(1, 0.7, shape[0], dtype=np.float32)[:, None, None]  # deeper is dimmer
    volume += 0.015
    volume += 0.008 * np.sqrt(volume) * rng.standard_normal(shape, np.float32)
    return np.maximum(volume, 0) / volume.max()


def nucleus_centres(shape: Shape = SHAPE, seed: int = 0, phase: float = 0.0) -> np.ndarray:
    """Return the centres of the phantom's nuclei, (count, 3) in voxels."""
    rng = np.random.default_rng([seed, 0])
    size = np.array(shape)
    zoom = _zoom(shape)
    area = min(1, (math.prod(shape) / math.prod(SHAPE)) ** (2 / 3))
    resting = _chambers(0)
    moving = _chambers(phase)
    placed = np.empty((0, 3))
    centres = list[np.ndarray]()
    for index, (*_, count) in enumerate((_VENTRICLE, _ATRIUM)):
        wanted = len(centres) + math.ceil(count * area)
        for direction in rng.standard_normal((20 * count, 3)):
            direction *= rng.normal(1, 0.03) / np.linalg.norm(direction)
            point = resting[index].centre + resting[index].axes @ direction
            gaps = np.linalg.norm((placed - point) * size * VOXEL_SIZE, axis=1)
            # No wall stands where the two chambers open into each other.
            if resting[1 - index].radius(point) > 1 and np.all(gaps > 2.8 * _RADIUS * zoom):
                placed = np.vstack([placed, point])
                centres.append((moving[index].centre + moving[index].axes @ direction) * size)
            if len(centres) == wanted:
                break
    return np.array(centres)


def _zoom(shape: Shape) -> float:
    """Return the magnification: a frame larger than the default shows the same heart."""
    return max(1, min(shape[1:]) / SHAPE[1])


def _chambers(phase: float) -> list[_Chamber]:
    chambers = []
    for lag, (centre, semi_axes, tilt, _) in zip((0.35, 0), (_VENTRICLE, _ATRIUM), strict=True):
        contraction = 1 - 0.2 * math.sin(math.pi * (phase - lag)) ** 4  # the atrium beats first
        cos = math.cos(tilt)
        sin = math.sin(tilt)
        rotation = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
        chambers.append(_Chamber(np.array(centre), rotation * semi_axes * contraction))
    return chambers


def _render_nucleus(
    volume: Floats, centre: np.ndarray, radius: float, rng: np.random.Generator
) -> None:
    axes = radius * np.exp(rng.normal([0.2, 0, -0.15], 0.1))
    rotation = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    brightness = np.clip(rng.lognormal(-0.5, 0.35), 0.2, 1.1)
    low = np.maximum(centre - 2.5 * radius, 0).astype(int)
    high = np.minimum(centre + 2.5 * radius + 1, volume.shape).astype(int)
    block = tuple(map(slice, low, high))
    offsets = (np.moveaxis(np.mgrid[block], 0, -1) - centre) * (
        VOXEL_SIZE[0] * radius / _RADIUS,
        1,
        1,
    )
    distance = np.linalg.norm(offsets @ rotation / axes, axis=-1)
    volume[block] = np.maximum(volume[block], brightness * np.exp(-(distance**6)))
