"""A simulated microscope, with any of the faults of a real one."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from cslsm._arrays import as_array, as_stack
from cslsm._errors import InputError, by
from cslsm._types import Floats
from cslsm.acquisition.conditions import Noise
from cslsm.acquisition.masks import in_order, normalise_masks
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.model import ForwardModel
from cslsm.acquisition.rows import Shutter
from cslsm.acquisition.warp import places, seen_at, similarity
from cslsm.acquisition.waveform import ShapeName, Waveform

_STEPS = 4  # in a mask period, over each of which the focus moves at an even speed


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
    scan: ShapeName = "linear",
    bidirectional: bool = False,
    skip_slices: float = 0,
    period: float | None = None,
) -> Floats:
    """Return the shots, (N, Y, X), of a volume (N·R, Y, X) under masks (R, Y, X).

    Shots are in the volume's units. A movie (T, N·R, Y, X) gives (T, N, Y, X). With `skip_slices`
    or `period`, sweeps do not end where shots do, and the result is one long stack. Time is
    continuous: the focus moves while a mask is shown, and rows start between masks.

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
    volume = as_array(volume, "volume")
    masks = normalise_masks(masks)
    movie = [as_stack(frame, "volume") for frame in (volume if volume.ndim == 4 else [volume])]
    depth, *frame = movie[0].shape
    ratio = len(masks)
    if tuple(frame) != masks.shape[1:] and mask_window is None:
        raise InputError(
            f"The volume is {by(frame)} pixels, but the masks are {by(masks.shape[1:])}."
        )
    if depth % ratio and period is None:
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
    """Sweep the focus through the movie, in continuous time. Beyond it, its end frames stand still.

    Each row integrates whole mask periods from the one in which it starts. The part of that period
    before its start then moves to the shot before.
    """
    ratio, rows, columns = masks.shape
    depth = len(movie[0])
    period = microscope.period or depth
    start = microscope.skip_slices
    count = math.ceil((start + len(movie) * period) / ratio - 1e-6)
    timing = microscope.row_timing
    waveform = microscope.focus_waveform
    delay = timing.delays(rows, ratio)
    y = np.arange(rows)
    whole = np.floor(delay)
    shots = np.zeros((count + 2, rows, columns), np.float32)
    for sweep in range(math.floor(-start / period), len(movie) + math.ceil(2 * ratio / period)):
        volume = movie[min(max(sweep, 0), len(movie) - 1)]
        began = start + sweep * period
        first = max(math.floor((began - delay.max()) / ratio), 0)
        end = min(math.ceil((began + period) / ratio), count)
        if end <= first:
            continue
        seen = functools.partial(_depth_weights, depth, began, period, sweep, waveform)
        slices = np.arange(first * ratio, end * ratio + int(whole.max()))
        valid = np.ones((end - first, rows, columns), bool)
        model = ForwardModel(masks, timing.mask_order(slices, ratio), whole, valid)
        shots[first + 1 : end + 1] += model.forward(
            np.tensordot(seen(slices, slices + 1), volume, 1)
        )
        for shot in range(first, end + 1) if (delay > whole).any() else ():
            opening = shot * ratio + whole.astype(int)
            early = np.einsum("yz,zyx->yx", seen(opening, shot * ratio + delay), volume)
            early *= masks[timing.mask_order(opening, ratio), y]
            shots[shot] += early
            shots[shot + 1] -= early
    return shots[1:-1]


def _depth_weights(
    depth: int,
    began: float,
    period: float,
    sweep: int,
    waveform: Waveform,
    starts: np.ndarray,
    ends: np.ndarray,
) -> Floats:
    """Return how long each interval of time, within one sweep, sees each slice of a volume.

    The specimen is the smooth profile whose mean over each slice is that slice: the derivative of
    a cubic spline through the cumulative sums.
    """
    from scipy.interpolate import CubicSpline

    times = np.clip((np.linspace(starts, ends, _STEPS + 1) - began) / period, 0, 1)
    before_flyback = np.minimum(times, 1 - 1e-12)
    z = depth * waveform.focus(sweep % 2 + before_flyback)[1]
    cumulative = CubicSpline(np.arange(depth + 1), np.tri(depth + 1, depth, -1))(z)
    travel = np.diff(z, axis=0)
    dwell = period * np.diff(times, axis=0) / np.where(travel == 0, 1, travel)
    weights = np.einsum("si,siz->iz", dwell, np.diff(cumulative, axis=0))
    return np.where(np.abs(weights) < 1e-7, 0, weights).astype(np.float32)


def _add_noise(
    shots: Floats, peak: float, photons: float | None, read_noise: float, rng: np.random.Generator
) -> np.ndarray:
    if photons is None and not read_noise:
        return shots
    per_photon = Noise.of_photons(photons, read_noise, peak if peak > 0 else 1).gain
    counts = rng.poisson(np.maximum(shots, 0) / per_photon) + rng.normal(0, read_noise, shots.shape)
    return np.asarray(counts * per_photon)
