"""Mask faults, simulated with SciPy and scikit-image, independently of the package's simulator."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import transform


class MaskFault(NamedTuple):
    true: np.ndarray
    """The masks that the shots are taken through."""
    given: np.ndarray
    """What the user has."""
    settings: dict = {}  # noqa: RUF012 - never changed


def binary(ratio, frame, seed=0):
    return (np.random.default_rng(seed).random((ratio, *frame)) < 0.5).astype(np.float32)


def warped(masks, degrees=0, zoom=1, shift=(0, 0), frame=None, order=1):
    """Turn anticlockwise and enlarge about the middle, move by (y, x), and keep the middle."""
    frame = frame or masks.shape[1:]
    old, new = ((np.array(shape[::-1]) - 1) / 2 for shape in (masks.shape[1:], frame))
    move = transform.SimilarityTransform(translation=-old) + transform.SimilarityTransform(
        scale=zoom, rotation=-np.radians(degrees), translation=new + shift[::-1]
    )
    return np.array(
        [transform.warp(mask, move.inverse, output_shape=frame, order=order) for mask in masks]
    )


def add_camera_noise(masks, noise=0.03, fall=0.5):
    """Return the masks as a camera captures them: in counts, with an off-centre flat-field."""
    y, x = np.meshgrid(*(np.linspace(-0.7, 0.3, n) for n in masks.shape[1:]), indexing="ij")
    flat_field = 1 - fall * (y**2 + x**2) / 0.98
    rng = np.random.default_rng(1)
    return np.maximum(2000 * (flat_field * masks + rng.normal(0, noise, masks.shape)), 0).round()


def rigs(ratio, frame):
    """Return each fault by name."""
    masks, large = binary(ratio, frame), binary(ratio, np.add(frame, (37, 52)))
    mirrors = binary(ratio, np.add(frame, 30) // 2)
    fine = warped(mirrors.repeat(8, 1).repeat(8, 2), 1, 1.04, (3, 5), (4 * frame[0], 4 * frame[1]))
    soft = ndimage.gaussian_filter(masks, (0, 0.5, 0.5))
    return {
        "masks start late": MaskFault(np.roll(masks, -3, 0), masks),
        "masks run backwards": MaskFault(masks[::-1], masks),
        "rotation by 1°": MaskFault(warped(masks, 1), masks),
        "rotation by −3°, cubic": MaskFault(warped(masks, -3, order=3), masks),
        "magnification by 3 %": MaskFault(warped(masks, zoom=1.03), masks),
        "3°, −5 %, shift and flip": MaskFault(
            warped(masks, 3, 0.95, (1.3, -2.4)), masks[..., ::-1]
        ),
        "a window of the masks": MaskFault(large[:, 20 : 20 + frame[0], 9 : 9 + frame[1]], large),
        "masks of the DMD": MaskFault(
            transform.downscale_local_mean(fine, (1, 4, 4)), mirrors, {"mirror_size": 2}
        ),
        "captured masks": MaskFault(masks, add_camera_noise(masks)),
        "masks sharper than on the camera": MaskFault(soft, masks),
        "order, geometry, window, capture": MaskFault(
            np.roll(warped(large, 2, 1.04, (4.3, -6.6), frame), -3, 0),
            add_camera_noise(large)[:, ::-1],
        ),
    }
