"""Local regressions of the shots on the masks, and the high-pass filter that calibration uses.

Over a patch, each slice is nearly a plane: a level and two slopes. That leaves most of the pixels
as degrees of freedom. The residual is noise, or a fault of the masks.
"""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from cslsm._types import Floats

_SHARED = [(2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3)]  # powers of y and x
_PIXELS_PER_UNKNOWN = 2.4  # so that over half of the degrees of freedom are left for the residual
_RIDGE = 1e-4  # keeps the normal equations regular under closed masks
_STEADY_LIGHT = 0.1  # the weight of brightness beside that of change, which few shots hardly show
_HIGH_PASS_SIGMA = 1.5  # pixels: removes the specimen, and keeps masks with cells of 1 to 4


class Patches:
    """Some square patches of a frame."""

    def __init__(self, corners: np.ndarray, side: int) -> None:
        self.corners = corners
        self.side = side
        y, x = np.divmod(np.arange(side**2), side)
        self.y = corners[:, :1] + y
        self.x = corners[:, 1:] + x
        """The place of each pixel, (patches, pixels)."""
        self.within = 2 * y / (side - 1) - 1, 2 * x / (side - 1) - 1

    @classmethod
    def over(cls, frame: tuple[int, ...], ratio: int) -> Self:
        """Tile a frame with patches that have over twice as many pixels as the fit has unknowns."""
        unknowns = 3 * ratio + len(_SHARED) + 1
        return cls.tiling(frame, math.ceil(math.sqrt(_PIXELS_PER_UNKNOWN * unknowns)))

    @classmethod
    def tiling(cls, frame: tuple[int, ...], side: int) -> Self:
        """Tile a frame with patches of this `side`."""
        starts = [np.linspace(0, size - side, size // side).astype(int) for size in frame]
        return cls(np.stack(np.meshgrid(*starts, indexing="ij"), -1).reshape(-1, 2), side)

    def __len__(self) -> int:
        return len(self.corners)

    def some(self, chosen: np.ndarray, most: int) -> Self:
        """Return the `chosen` ones, or an even selection if they are more than `most`."""
        corners = self.corners[chosen]
        if len(corners) > most:
            corners = corners[np.random.default_rng(0).permutation(len(corners))[:most]]
        return type(self)(corners, self.side)

    def cut(self, frames: np.ndarray) -> np.ndarray:
        """Turn (N, Y, X) into (patches, pixels, N)."""
        return np.moveaxis(frames[:, self.y, self.x], 0, -1)

    def planes(self, masks: np.ndarray) -> np.ndarray:
        """Return the light that each unknown would send through `masks`, which were `cut`."""
        y, x = (place[:, None] for place in self.within)
        total = masks.sum(axis=-1, keepdims=True)
        curves = [total * (y**down * x**across) for down, across in _SHARED]
        return np.concatenate([masks, masks * y, masks * x, *curves], axis=-1, dtype=float)


class Fit:
    """The best planes for each patch of each shot. An even dark level does not disturb them."""

    def __init__(self, patches: Patches, shots: Floats, masks: Floats, usable: np.ndarray) -> None:
        self._patches = patches
        self._usable = patches.cut(usable[None])
        columns = patches.planes(patches.cut(masks))
        self._columns = np.concatenate([columns, np.ones_like(columns[..., :1])], -1) * self._usable
        self._open = self._columns[..., : len(masks)].sum(axis=(1, 2), keepdims=True)
        gram = self._columns.mT @ self._columns
        self._inverse = np.linalg.inv(gram + _RIDGE * np.eye(gram.shape[-1]))
        self.count = self._usable.sum(axis=(1, 2))
        self.spare = self.count - np.einsum("pij,pij->p", self._inverse, gram)
        """The degrees of freedom of each patch's residual."""
        self.light = patches.cut(shots) * self._usable
        self._planes = self._solve(self.light)
        self.residual = self.light - self._columns @ self._planes
        """(patches, pixels, N)."""

    @property
    def variance(self) -> np.ndarray:
        """The variance of the residual, (patches, N)."""
        return np.asarray((self.residual**2).sum(axis=1) / np.maximum(self.spare, 1)[:, None])

    @property
    def mean_slice(self) -> np.ndarray:
        """The light for each open mask, (patches, 1, N), of the part that follows the masks."""
        follows = (self._columns[..., :-1] @ self._planes[:, :-1]).sum(axis=1, keepdims=True)
        return np.asarray(follows / (self._open + 1e-9))

    def through(self, masks: Floats) -> np.ndarray:
        """Return the light that the fitted planes would send through other masks."""
        return np.asarray(self._patches.planes(self._patches.cut(masks)) @ self._planes[:, :-1])

    def unexplained(self, light: np.ndarray) -> np.ndarray:
        """Return the part of `light`, (patches, pixels, any), that no planes could make."""
        light = light * self._usable
        return np.asarray(light - self._columns @ self._solve(light))

    def _solve(self, light: np.ndarray) -> np.ndarray:
        return np.asarray(self._inverse @ (self._columns.mT @ light))


def smooth(image: np.ndarray, sigma: float = 2) -> np.ndarray:
    """Blur by a Gaussian, in double precision."""
    return np.asarray(ndimage.gaussian_filter(image.astype(float), sigma))


def high_pass(image: np.ndarray) -> np.ndarray:
    """Return the high-pass residual. In a shot, it is that of the summed masks, where lit."""
    return np.asarray(image - smooth(image, _HIGH_PASS_SIGMA))


def amplitude(detail: np.ndarray) -> np.ndarray:
    """Return the local RMS of `detail`. Dividing by it keeps bright spots from deciding all."""
    power = detail**2
    local_power = smooth(power) + 0.05 * np.median(power) + 1e-3 * detail.var()
    return np.asarray(np.sqrt(local_power + 1e-60))


def densest_window(energy: np.ndarray, sides: tuple[int, int]) -> tuple[slice, slice]:
    """Return the part of a frame, of at most these `sides`, that holds the most `energy`."""
    size = np.minimum(sides, energy.shape)
    total = ndimage.uniform_filter(energy, size, mode="constant")
    centre = np.unravel_index(total.argmax(), total.shape)
    top, left = np.clip(centre - size // 2, 0, energy.shape - size).tolist()
    return slice(top, top + int(size[0])), slice(left, left + int(size[1]))


def most_active(
    shots: Floats, usable: np.ndarray, shape: tuple[int, int], most: int
) -> NDArray[np.int64]:
    """Tile the frames with patches of a `shape`, and return the corners of the `most` active.

    The most active come first. Bands of rows are evened out in part, since each has its own delay.
    """
    down, across = np.floor_divide(usable.shape, shape)

    def patch_means(frames: np.ndarray) -> np.ndarray:
        whole = frames[..., : down * shape[0], : across * shape[1]]
        return np.asarray(whole.reshape(-1, down, shape[0], across, shape[1]).mean(axis=(2, 4)))

    if not down * across:
        return np.zeros((0, 2), np.int64)
    light = patch_means(shots).astype(float)
    activity = light.std(axis=0) + _STEADY_LIGHT * np.abs(light).mean(axis=0)
    activity /= np.sqrt(ndimage.gaussian_filter1d(activity.mean(axis=1), down / 16) + 1e-60)[
        :, None
    ]
    ranked = np.argsort(-activity, axis=None, kind="stable")
    ranked = ranked[patch_means(usable).ravel()[ranked] > 0.7][:most]
    return np.asarray(np.transpose(np.divmod(ranked, across)) * shape)


def z_score(gains: np.ndarray) -> float:
    """Return by how many standard errors the gains of separate places are positive."""
    return float(gains.sum() / (np.linalg.norm(gains) + 1e-9))


def student_z(gains: np.ndarray) -> float:
    """Return the normal deviate that is as unlikely as the `t_score` of a few gains."""
    if len(gains) < 2:
        return 0.0
    return -float(special.ndtri(special.stdtr(len(gains) - 1, -t_score(gains))))


def t_score(gains: np.ndarray) -> float:
    """Return Student's t of the mean of independent gains."""
    return float(gains.mean() * math.sqrt(len(gains) - 1) / (gains.std() + 1e-12))
