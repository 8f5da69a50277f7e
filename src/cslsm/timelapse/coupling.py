"""Letting the shots of neighbouring volumes constrain this one, through the optical flow.

Each volume is first solved alone. The neighbours are moved onto this one and averaged with it, each
as far as it explains this volume's own shots. That mean m lacks what the prior could not find in
any one volume, so a correction is then fitted to all the shots together:

    min over z   ‖z‖² + Σₖ ‖bₖ − AₖWₖ(m + s·Gz)‖² / Nₖ

Wₖ is the warp, G a slight blur, s how much the volumes disagree at each voxel, and Nₖ how far
the shots bₖ lie from the mean around each pixel.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import ndimage

from cslsm._resources import core_count, map_in_order
from cslsm._types import Checkpoint, Floats, no_checkpoint
from cslsm.acquisition.measurement import Measurement
from cslsm.solver.iterative import IterativeSolver, solve_slices
from cslsm.solver.result import Result
from cslsm.solver.settings import Settings
from cslsm.timelapse import optical_flow

_ITERATIONS = 7  # each costs about a fifteenth of a default reconstruction
# Where a neighbour's weight has fallen to a half. A white residual has a coherence of 0.04, and a
# good neighbour an excess of 1 to 1.5.
_COHERENCE = 0.28
_EXCESS = 2.2
_TAPS = np.array([0.45, 1, 0.45], "f4") / np.float32(np.sqrt(1.405))  # G keeps a variance
_RING = np.array([[[1, 1, 1], [1, 0, 1], [1, 1, 1]]]) / 8
# The change, relative to the light there, at which a weight falls to a half; and the least light.
_MAX_RELATIVE_CHANGE = 2.5
_MIN_LIGHT = 5e-4
_AVERAGE_ITERATIONS = 12  # more volumes support a larger correction
_MIN_SPREAD = 0.002  # of the phases, in beats, below which they say little of the motion
_OUTSIDE = 0.01  # the weight of a voxel that has left the field of view
_MIN_VARIANCE = 0.3  # of the mean of s², and less where it is dark

_Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
"""Applies a function to each item, on threads, and can be cancelled between items."""


@dataclass(frozen=True)
class SolvedVolume:
    """A volume as it was reconstructed alone."""

    measurement: Measurement
    volume: Floats
    """The volume at even depths. It keeps the margins of a crop, which coupling needs too."""
    residual: Floats
    """b − Av. Its shots may also have seen slices of other volumes, which are not kept."""

    @classmethod
    def of(cls, measurement: Measurement, slices: Floats) -> Self:
        """Keep what coupling needs of a solver's `slices`."""
        residual = measurement.shots - measurement.model.forward(slices)
        volume = measurement.untrimmed().arrange(slices)
        return cls(replace(measurement, neighbours={}), volume, residual)

    @classmethod
    def alone(cls, measurement: Measurement, settings: Settings, checkpoint: Checkpoint) -> Self:
        """Reconstruct a volume from its own shots."""
        return cls.of(measurement, solve_slices(measurement, settings, checkpoint)[0])

    def coded(self, volume: Floats) -> Floats:
        """Return the shots that a volume would give, relative to the intensity scale."""
        slices = self.measurement.untrimmed().disarrange(volume)
        return self.measurement.model.forward(slices) * self._unit

    def decoded(self, shots: Floats) -> Floats:
        """Return the adjoint of `coded`, or nearly so if the slices lie unevenly."""
        slices = self.measurement.model.adjoint(shots * self._unit)
        return self.measurement.untrimmed().arrange(slices)

    def residual_after(self, change: Floats) -> Floats:
        """Return the residual after this change of the volume, relative to the intensity scale."""
        return self.residual * self._unit - self.coded(change)

    def over_voxels(self, frames: Floats) -> Floats:
        """Give each voxel the value of the pixel that saw it."""
        model = self.measurement.model
        slices = model.coarse.to_voxels(model.pooled(frames), (slice(None),) * 3)
        return np.clip(self.measurement.untrimmed().arrange(slices), 0, 1)

    @property
    def _unit(self) -> np.float32:
        return np.float32(1 / self.measurement.conditions.scale)


def flow_between(first: SolvedVolume, second: SolvedVolume) -> Floats:
    """Return the optical flow from one volume to the next."""
    unit = np.float32(1 / first.measurement.conditions.scale)
    return optical_flow.find_flow(unit * first.volume, unit * second.volume)


def coupled(
    window: Mapping[int, SolvedVolume],
    steps: Mapping[int, Floats],
    threads: int | None,
    checkpoint: Checkpoint = no_checkpoint,
) -> Floats:
    """Return volume 0 of a `window` of them, by lag. `steps[n]` leads from n to n + 1."""
    own = window[0]
    if not steps:
        return own.measurement.trimmed(own.volume)

    def term(lag: int) -> _DataTerm:
        return _DataTerm(window[lag], mean, optical_flow.inverse(flows[lag]))

    each = _mapper(threads, checkpoint)
    flows = optical_flow.paths(steps)
    mean, std = _fused(window, flows, each)
    terms = [*each(term, list(flows)), _DataTerm(own, mean)]
    correction = std * _blurred_by_g(_fit(terms, std, each, _ITERATIONS))
    return own.measurement.trimmed(mean + correction)


def with_neighbours(
    measurement: Measurement,
    solver: IterativeSolver,
    reach: int,
    checkpoint: Checkpoint = no_checkpoint,
) -> Result:
    """Return a finished solver's result, coupled to the measurement's neighbours within `reach`."""
    window = {
        lag: SolvedVolume.alone(neighbour, solver.settings, checkpoint)
        for lag, neighbour in measurement.neighbours.items()
        if abs(lag) <= reach
    }
    if not window:
        return solver.result()
    window[0] = SolvedVolume.of(measurement, solver.v)
    steps = {n: flow_between(window[n], window[n + 1]) for n in sorted(window)[:-1]}
    volume = coupled(window, steps, solver.settings.threads, checkpoint)
    return replace(solver.result(), volume=volume, settings=solver.settings.replace(temporal=reach))


def averaged(
    volumes: Sequence[SolvedVolume],
    offsets: np.ndarray,
    threads: int | None,
    checkpoint: Checkpoint = no_checkpoint,
) -> Floats:
    """Return the one volume that several show, each displaced a little and at an offset in phase.

    It lies where they do on average, at an offset of 0. None of them is preferred to the others.
    The `offsets` are (volumes, Z), since each slice is taken at its own time.
    """
    each = _mapper(threads, checkpoint)
    unit = np.float32(volumes[0].measurement.conditions.scale)
    # The flow at an offset of 0, by regression. With little spread, that is the mean flow.
    mean_offsets = offsets.mean(axis=0)
    late = offsets - mean_offsets
    spread = np.mean(late**2, axis=0) + _MIN_SPREAD**2
    shares = ((1 - mean_offsets * late / spread) / len(volumes)).astype(np.float32)
    mean = volumes[int(np.abs(offsets).mean(axis=1).argmin())].volume

    def flow_to(solved: SolvedVolume) -> Floats:
        return optical_flow.find_flow(mean / unit, solved.volume / unit)

    def moved(number: int) -> tuple[Floats, np.ndarray]:
        return optical_flow.warped(volumes[number].volume, flows[number])

    for _ in range(2):  # the second time, the reference has far less error
        flows = list(each(flow_to, volumes))
        centre = optical_flow.combined(flows, shares)
        flows = [optical_flow.followed_by(optical_flow.inverse(centre), flow) for flow in flows]
        count, total, square = (np.zeros_like(mean) for _ in range(3))
        for volume, inside in each(moved, range(len(volumes))):
            weight = np.maximum(inside, _OUTSIDE, dtype=np.float32)
            count += weight
            total += weight * volume
            square += weight * (volume / unit) ** 2
        mean = total / count
    light = _blurred(np.abs(mean)) + _MIN_LIGHT * unit
    variance = _blurred(np.maximum(square / count - (mean / unit) ** 2, 0))
    variance += _MIN_VARIANCE * variance.mean() * np.minimum(light / light.mean(), 1) ** 2
    std = unit * np.sqrt(variance)

    def term(number: int) -> _DataTerm:
        return _DataTerm(volumes[number], mean, optical_flow.inverse(flows[number]))

    terms = list(each(term, range(len(volumes))))
    correction = std * _blurred_by_g(_fit(terms, std, each, _AVERAGE_ITERATIONS))
    return volumes[0].measurement.trimmed(mean + correction)


def _mapper(threads: int | None, checkpoint: Checkpoint) -> _Map:
    def each(work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        # Sums are taken in one order, so the threads do not change the result.
        for value in map_in_order(work, items, threads or core_count()):
            checkpoint()
            yield value

    return each


def _fused(
    window: Mapping[int, SolvedVolume], flows: Mapping[int, Floats], each: _Map
) -> tuple[Floats, Floats]:
    """Return m and s. Where no neighbour has weight, they are the volume itself and 0."""
    own = window[0]
    unit = np.float32(window[0].measurement.conditions.scale)
    # The volume was fitted to its shots, so a fair bar is how its other pixels predict each one.
    baseline = own.residual_after(ndimage.correlate(own.volume, _RING, mode="nearest") - own.volume)
    baseline = _local_mean(baseline**2, own, 3) + np.float32(1e-12)
    light = _blurred(np.abs(own.volume)) + _MIN_LIGHT * unit

    def weighted(lag: int) -> tuple[Floats, Floats]:
        change, inside = optical_flow.warped(window[lag].volume, flows[lag])
        change = (change - own.volume) * inside
        residual_after = own.residual_after(change)
        weight = _whiteness(residual_after, own) * _below(
            _local_mean(residual_after**2, own, 3) / baseline, _EXCESS
        )
        # A haze in dark slices hides in the noise of the bright ones that share their shot.
        return change, own.over_voxels(weight) * inside * _below(
            np.abs(change) / light, _MAX_RELATIVE_CHANGE
        )

    others, mean, square = (np.zeros_like(own.volume) for _ in range(3))
    for change, weight in each(weighted, list(flows)):
        others += weight
        mean += weight * change
        square += weight * (change / unit) ** 2
    mean /= 1 + others
    variance = _blurred(np.maximum(square - (1 + others) * (mean / unit) ** 2, 0))
    variance /= np.maximum(_blurred(others), 1)
    variance += _MIN_VARIANCE * variance.mean() * np.minimum(light / light.mean(), 1) ** 2
    return own.volume + mean, unit * np.sqrt(variance * np.minimum(others, 1))


class _DataTerm:
    """The shots of one volume, as a data term for a change to the `mean`, warped by `flow`."""

    def __init__(self, solved: SolvedVolume, mean: Floats, flow: Floats | None = None) -> None:
        self._solved = solved
        self._flow = flow
        moved, inside = (mean, True) if flow is None else optical_flow.warped(mean, flow)
        self.residual = solved.residual_after((moved - solved.volume) * inside)
        weight = 1 if flow is None else _whiteness(self.residual, solved)
        noise = _local_mean(self.residual**2, solved, 3) + np.float32(1e-7)
        self.weight: Floats = np.asarray(weight / noise, np.float32)

    def forward(self, change: Floats) -> Floats:
        moved = change if self._flow is None else optical_flow.warp_linear(change, self._flow)
        return self._solved.coded(moved)

    def gradient(self) -> Floats:
        gradient = self._solved.decoded(self.weight * self.residual)
        return gradient if self._flow is None else optical_flow.adjoint_warp(gradient, self._flow)


def _fit(terms: list[_DataTerm], std: Floats, each: _Map, iterations: int) -> Floats:
    """Return z, by conjugate gradients. Exact line searches keep an inexact adjoint safe."""
    z = np.zeros_like(std)
    direction = np.zeros_like(std)
    before = np.inf
    for _ in range(iterations):
        descent = np.zeros_like(z)
        for gradient in each(_DataTerm.gradient, terms):
            descent += gradient
        descent = _blurred_by_g(std * descent) - z
        if not (size := _dot(descent, descent)) > 0:
            break
        direction = descent + np.float32(size / before) * direction
        before = size
        forward = partial(_DataTerm.forward, change=std * _blurred_by_g(direction))
        effects = list(zip(terms, each(forward, terms), strict=True))
        slope = sum(_dot(w.weight * w.residual, e) for w, e in effects) - _dot(z, direction)
        curvature = sum(_dot(w.weight * e, e) for w, e in effects) + _dot(direction, direction)
        z += np.float32(slope / curvature) * direction
        for term, effect in effects:
            term.residual -= np.float32(slope / curvature) * effect
    return z


def _whiteness(residual: Floats, solved: SolvedVolume) -> Floats:
    """Return, from 0 to 1, how well a volume that leaves this residual explains some shots.

    Noise, and the errors of any reconstruction, are scrambled by the masks into a white residual.
    Light that has come or gone leaves one that is alike in neighbouring pixels.
    """
    smooth = _local_mean(_local_mean(residual, solved, 1.5) ** 2, solved, 2)
    coherence = smooth / (_local_mean(residual**2, solved, 2.5) + np.float32(1e-12))
    return _below(coherence, _COHERENCE)


def _below(values: Floats, limit: float) -> Floats:
    """Fall smoothly from 1 to 0, through a half at `limit`."""
    return np.asarray(1 / (1 + np.minimum(values / limit, 100) ** 4), np.float32)


def _local_mean(frames: Floats, solved: SolvedVolume, sigma: float) -> Floats:
    """Blur each frame, over the pixels that count."""
    stack = np.array([frames * (valid := solved.measurement.model.valid), valid], np.float32)
    total, count = ndimage.gaussian_filter(stack, sigma, axes=(2, 3), truncate=3)
    return np.asarray(total / (count + np.float32(1e-6)))


def _blurred(volume: Floats) -> Floats:
    return np.asarray(ndimage.gaussian_filter(volume, 1, truncate=2))


def _blurred_by_g(volume: Floats) -> Floats:
    for axis in range(3):
        volume = ndimage.correlate1d(volume, _TAPS, axis, mode="nearest")
    return volume


def _dot(a: Floats, b: Floats) -> float:
    """BLAS would give an answer that depends on its threads."""
    return float(np.sum(a * b, dtype=np.float64))
