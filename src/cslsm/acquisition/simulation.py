"""A simulated microscope, with any of the faults of a real one."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from scipy import ndimage

from cslsm._arrays import as_array, as_stack
from cslsm._errors import InputError, by
from cslsm._types import Floats
from cslsm.acquisition.conditions import Noise
from cslsm.acquisition.masks import in_order, normalise_masks
from cslsm.acquisition.microscope import Microscope, Shutter
from cslsm.acquisition.model import ForwardModel
from cslsm.acquisition.timing import Timeline, resample, row_delays
from cslsm.acquisition.timing import mask_order as mask_of_slices
from cslsm.acquisition.warp import places, seen_at, similarity


def simulate(
    volume: Any,
    masks: Any,
    *,
    photons: float | None = None,
    read_noise: float = 0.0,
    seed: int = 0,
    dark: float = 0.0,
    saturation: float | None = None,
    hot_pixels: int = 0,
    dead_pixels: int = 0,
    mask_shift: tuple[float, float] = (0, 0),
    mask_rotation: float = 0.0,
    mask_magnification: float = 1.0,
    mask_window: tuple[float, float] | None = None,
    mask_order: Sequence[int] | str | None = None,
    blur: float = 0.0,
    rolling_shutter: Shutter | None = None,
    readout: float = 1.0,
    reverse_masks: bool = False,
    scan: Literal["linear", "sine"] = "linear",
    bidirectional: bool = False,
    skip_slices: int = 0,
    period: float | None = None,
) -> Floats:
    """Return the shots, (N, Y, X), of a volume (N·R, Y, X) under masks (R, Y, X).

    Shots are in the volume's units. A movie (T, N·R, Y, X) gives (T, N, Y, X). With `skip_slices`
    or `period`, sweeps do not end where shots do, and the result is one long stack.

    Parameters
    ----------
    volume, masks
        (N·R, Y, X) or (T, N·R, Y, X), and (R, Y, X).
    seed
        That of the noise and of the bad pixels' places.
    photons
        Add shot noise: the brightest voxel sends this many photons through an open mask.
    read_noise
        The standard deviation of the camera's noise, in photons.
    dark, saturation
        The level that the camera adds, and the level at which it clips.
    hot_pixels, dead_pixels
        How many pixels are stuck at the top of the range, and at zero.
    mask_shift
        How far, (y, x) in pixels, the pattern on the camera lies from `masks`.
    mask_rotation, mask_magnification
        How it is turned anticlockwise, in degrees, and enlarged about the middle of the frame.
    mask_window
        The place, (y, x), in masks of any size at which the camera's frame begins.
    blur
        The width, in pixels, of a Gaussian blur between the masks and the camera.
    mask_order, rolling_shutter, readout, reverse_masks, scan, bidirectional, skip_slices, period
        As in `Settings`.

    Returns
    -------
    numpy.ndarray
        The shots, in float32.

    Examples
    --------
    >>> import numpy as np
    >>> from cslsm import simulate
    >>> simulate(np.ones((10, 8, 8)), np.ones((5, 8, 8))).shape
    (2, 8, 8)
    """
    volume, masks = as_array(volume, "volume"), normalise_masks(masks)
    movie = [as_stack(frame, "volume") for frame in (volume if volume.ndim == 4 else [volume])]
    (depth, *frame), ratio = movie[0].shape, len(masks)
    if tuple(frame) != masks.shape[1:] and mask_window is None:
        raise InputError(
            f"The volume is {by(frame)} pixels, but the masks are {by(masks.shape[1:])}."
        )
    if depth % ratio:
        raise InputError(
            f"The volume has {depth} slices, which is not a multiple of the {ratio} masks. "
            f"Trim it to {depth - depth % ratio}."
        )
    counts = seed, hot_pixels, dead_pixels
    if min(counts) < 0 or not np.isfinite([dark, *mask_shift]).all():
        raise InputError(
            "The seed and the numbers of bad pixels must be at least 0, and the dark level and "
            f"the shift finite, but got {counts}, {dark} and {mask_shift}."
        )
    if not (0.02 <= mask_magnification <= 50 and np.isfinite(mask_rotation) and 0 <= blur <= 50):
        raise InputError(
            "The magnification must be from 0.02 to 50, the rotation finite, and the blur from 0 "
            f"to 50 pixels, but got {mask_magnification}, {mask_rotation} and {blur}."
        )
    if mask_rotation or mask_magnification != 1 or mask_window is not None:
        span = masks.shape[1:] if mask_window is None else np.divide(frame, mask_magnification)
        middle = np.add(mask_window or 0, np.subtract(span, 1) / 2)
        warp = similarity(mask_rotation, mask_magnification, tuple(middle)).reshape(2, 3)
        warp[:, 2] -= warp[:, :2] @ mask_shift
        masks = seen_at(masks, places(warp, tuple(frame)), 1 / mask_magnification)
    elif any(mask_shift):
        masks = ndimage.shift(masks, (0, *mask_shift), order=1, mode="grid-constant")
    microscope = Microscope(
        mask_order=mask_order,  # type: ignore[arg-type]
        saturation=saturation,
        rolling_shutter=rolling_shutter,
        readout=readout,
        reverse_masks=reverse_masks,
        scan=scan,
        bidirectional=bidirectional,
        skip_slices=skip_slices,
        period=period,
    )
    shots = _expose(movie, in_order(masks, microscope.mask_order), microscope)
    shots = ndimage.gaussian_filter(shots, blur, axes=(1, 2)) if blur else shots

    rng = np.random.default_rng(seed)
    shots = _add_noise(shots, max(float(v.max()) for v in movie), photons, read_noise, rng) + dark
    if hot_pixels or dead_pixels:
        stuck = rng.permutation(masks[0].size)[: hot_pixels + dead_pixels]
        y, x = np.unravel_index(stuck, masks.shape[1:])
        shots[:, y, x] = np.where(np.arange(len(stuck)) < hot_pixels, shots.max(), 0)
    shots = np.minimum(shots, saturation or np.inf).astype(np.float32)
    in_step = volume.ndim == 4 and not skip_slices and period is None
    return shots.reshape(len(movie), -1, *frame) if in_step else shots


def _expose(movie: Sequence[Floats], masks: Floats, microscope: Microscope) -> Floats:
    """Sweep the focus through the movie. Before and after it, its end frames stand still."""
    ratio, depth = len(masks), len(movie[0])
    period = microscope.period or depth
    count = int(np.ceil((microscope.skip_slices + len(movie) * period) / ratio - 1e-6))
    timeline = Timeline(microscope, ratio, count, depth, period)
    delay = row_delays(masks.shape[1], ratio, microscope)
    pieces = []
    for first in range(0, count, depth // ratio):
        shots = min(depth // ratio, count - first)
        slices = np.arange(first * ratio, (first + shots) * ratio + delay.max())
        times, depths = timeline.focus(slices)
        seen = [
            resample(movie[min(max(time, 0), len(movie) - 1)], depths[times == time])
            for time in np.unique(times)
        ]
        valid = np.ones((shots, *masks.shape[1:]), bool)
        model = ForwardModel(masks, mask_of_slices(slices, ratio, microscope), delay, valid)
        pieces.append(model.forward(np.concatenate(seen)))
    return np.concatenate(pieces)


def _add_noise(
    shots: Floats, peak: float, photons: float | None, read_noise: float, rng: np.random.Generator
) -> np.ndarray:
    if photons is None and not read_noise:
        return shots
    per_photon = Noise.of_photons(photons, read_noise, peak if peak > 0 else 1).gain
    counts = rng.poisson(np.maximum(shots, 0) / per_photon) + rng.normal(0, read_noise, shots.shape)
    return np.asarray(counts * per_photon)
