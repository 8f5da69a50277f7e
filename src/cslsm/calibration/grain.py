"""The fine grain of a shot, which is that of the summed masks wherever there is light."""

import numpy as np
from scipy import ndimage


def smooth(image: np.ndarray, sigma: float = 2) -> np.ndarray:
    """Blur by a Gaussian, in double precision."""
    return np.asarray(ndimage.gaussian_filter(image.astype(float), sigma))


def grain_of(image: np.ndarray) -> np.ndarray:
    """Return what a slight blur removes."""
    return np.asarray(image - smooth(image, 1.5))


def amplitude(grain: np.ndarray) -> np.ndarray:
    """Return the local size of `grain`. Dividing by it keeps bright spots from deciding all."""
    return np.asarray(
        np.sqrt(smooth(grain**2) + 0.05 * np.median(grain**2) + 1e-3 * grain.var() + 1e-60)
    )


def busiest(energy: np.ndarray, sides: tuple[int, int]) -> tuple[slice, slice]:
    """Return the part of a frame, of at most these `sides`, that holds the most `energy`."""
    size = np.minimum(sides, energy.shape)
    total = ndimage.uniform_filter(energy, size, mode="constant")
    centre = np.unravel_index(total.argmax(), total.shape)
    top, left = np.clip(centre - size // 2, 0, energy.shape - size).tolist()
    return slice(top, top + int(size[0])), slice(left, left + int(size[1]))


def standard_errors(gains: np.ndarray) -> float:
    """Return by how many standard errors the gains of separate places are positive."""
    return float(gains.sum() / (np.linalg.norm(gains) + 1e-9))
