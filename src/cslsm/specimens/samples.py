"""The built-in samples, as shots, masks and truth."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import ndimage

from cslsm._types import Floats, VoxelSize
from cslsm.acquisition.masks import random_masks
from cslsm.acquisition.simulation import simulate
from cslsm.specimens.heart import VOXEL_SIZE, heart_phantom


@dataclass(frozen=True)
class Sample:
    """A simulated acquisition."""

    shots: np.ndarray
    masks: np.ndarray
    truth: Floats
    voxel_size: VoxelSize
    microscope: dict[str, Any] = field(default_factory=dict)
    """The settings that describe its instrument."""


def heart() -> Sample:
    """The paper's synthetic experiment: 120×200×200 at R = 5, on an ideal instrument."""
    truth = heart_phantom()
    masks = random_masks(5, (200, 200))
    return Sample(simulate(truth, masks), masks, truth, VOXEL_SIZE)


def camera_heart() -> Sample:
    """One volume at the real instrument's frame size: 10 shots of 404×404, with every fault.

    Shots and masks are 12-bit camera images. The masks were captured mirrored and out of place.
    """
    dark = 100
    photons = 2000
    truth = photons * heart_phantom((150, 404, 404))
    pattern = random_masks(15, (404, 404), cell=2).astype(np.float32)
    pattern = 0.03 + 0.97 * ndimage.gaussian_filter(pattern, (0, 0.5, 0.5))
    scan: dict[str, Any] = {"rolling_shutter": "center-out", "scan": "sine", "reverse_masks": True}
    shots = simulate(
        truth,
        pattern,
        photons=photons,
        read_noise=2,
        dark=dark,
        saturation=4095,
        hot_pixels=20,
        dead_pixels=20,
        mask_shift=(2.4, -1.7),
        **scan,
    )
    masks = np.rint(dark + 3000 * pattern[..., ::-1]).astype(np.uint16)
    counts = np.rint(np.maximum(shots, 0)).astype(np.uint16)
    return Sample(counts, masks, truth, (1.4, 0.54, 0.54), {"dark": "auto", "align": True, **scan})


def beating_heart() -> Sample:
    """One beat as a camera records it: 16 sweeps of 128×128 at R = 15, with nothing to mark them.

    The timing is that of the authors' instrument at 200 volumes per second.
    """
    dark = 100
    photons = 200
    truth = photons * np.array([heart_phantom((38, 128, 128), phase=n / 16) for n in range(16)])
    masks = random_masks(15, (128, 128))
    shots = simulate(
        truth,
        masks,
        photons=photons,
        read_noise=2,
        dark=dark,
        rolling_shutter="center-out",
        readout=0.985,
        scan="sine",
        bidirectional=True,
        period=37.545,
        skip_slices=21.4,
    )
    counts = np.rint(shots).astype(np.uint16)
    return Sample(counts, masks, truth, VOXEL_SIZE, {"auto": True, "volume_rate": 200.0})
