"""The cardiac phase, from a thumbnail of each volume.

The thumbnails are reduced to their principal components. The lag at which those recur gives the
beat's length. A template of one beat is then aligned to the recording by dynamic programming
(Viterbi), and is fitted again to all beats, in turn. The path only moves forward, so it cannot
slip between contraction and relaxation, which look alike.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cslsm._types import Floats
from cslsm.acquisition.timing import Timeline

Values = NDArray[np.float64]

SHORTEST_BEAT, _LONGEST_BEAT = 8, 1000  # volumes
_COMPONENTS, _SAMPLED = 32, 600  # the components, and the volumes that they are found from
_LAG = 6  # differences over so many volumes hold the beat, but neither drift nor the scan's way
# Empirical: see "Heartbeats" in docs/results.md.
_RECURRENCE = 0.35  # how far the distance between volumes must fall again, one beat later
_NEAR_BEST = 0.6  # of the deepest fall, which may lie at a multiple of the beat
_HARMONICS = 5
_STATES = 6  # of the phase, for each volume of a usual beat
_MOST_STATES, _FASTEST = 600, 3  # the second is in multiples of the usual speed
_STIFFNESS = 2.0  # the cost of standing still for a volume, in usual mismatches
_OUTLIER = 30.0  # usual mismatches: a larger one counts less, so that no bad frame diverts the path
_ROUNDS, _MASK_HARMONICS, _SHRINKAGE = 4, 2, 0.3
_FUNDAMENTAL = 0.1  # the least share of the first harmonic in one beat
_STILL = 0.25  # of the usual variance within a beat's length
_SLOW = 2.0  # beats: the σ of the drift
_LEAST, _LEAST_IN_STEP = 0.01, 0.1  # the amplitude of a beat, and where coherence raises that
_EXCESS, _EXCESS_IN_STEP, _IN_STEP = 0.45, 1.3, 0.93  # its excess, and where coherence raises that
_USUAL = 0.12  # beats whose length is within this of the median define an even pace


class Cycle(NamedTuple):
    """A motion that recurs."""

    phase: Values
    """For each volume, in beats since the first."""
    amplitude: float
    """The RMS of that motion in the thumbnails, over the RMS of the specimen's own contrast."""
    excess: float
    """The same over the RMS of all else that changes, apart from drift."""
    residual: float
    is_multiple: bool
    """Whether it spans several beats, each too short to be found."""


def find_cycle(thumbnails: Floats, timeline: Timeline) -> Cycle | None:
    """Return the motion that recurs in (T, z, y, x), if any does."""
    components, contrast = _components(thumbnails)
    starts = np.arange(len(components)) * timeline.period / timeline.ratio
    nuisance = _mask_regressors(starts, timeline.microscope.bidirectional)
    # A beat that keeps in step with the masks is lost with them, so it is also sought beside them.
    guides = (nuisance, nuisance[:, :: 2 * _MASK_HARMONICS + 1])
    cleaned = (components - each @ _regression(each, components) for each in guides)
    found = (_cycle(components, each, nuisance, contrast) for each in cleaned if contrast > 0)
    beats = [cycle for cycle in found if cycle and _is_motion(cycle, starts)]
    return min(beats, key=lambda cycle: cycle.residual, default=None)


def _cycle(raw: Values, components: Values, nuisance: Values, contrast: float) -> Cycle | None:
    """Fit raw = template(phase) + drift + nuisance, from a first guess at the `components`."""
    if (length := _beat_length(components)) is None:
        return None
    if np.count_nonzero(moving := _is_moving(components, length)) < 1.5 * length:
        return None
    trend, weights = _drift(components, moving, length), np.eye(raw.shape[1])
    harmonics, start = (
        min(_HARMONICS, int(length / 3)),
        _steadiest(components, moving, round(length)),
    )
    times = np.arange(start, min(start + round(length), len(components)))
    template = _regression(_fourier(times / length, harmonics), (components - trend)[times])
    for _ in range(_ROUNDS):
        phase = _evenly_paced(_aligned((components - trend) @ weights, template @ weights, length))
        waves = _fourier(phase, harmonics)
        fitted = _regression(np.hstack([waves, nuisance])[moving], (raw - trend)[moving])
        template, components = fitted[: waves.shape[1]], raw - nuisance @ fitted[waves.shape[1] :]
        trend = _drift(components - waves @ template, moving, length)
        residual = components - waves @ template - trend
        weights = _whitening(residual[moving])
    size, others = math.sqrt(np.sum(template[1:] ** 2) / 2), raw - waves @ template
    others -= ndimage.gaussian_filter1d(others, length, 0, mode="reflect")
    rest, left = (math.sqrt(np.sum(x**2) / len(x)) + 1e-30 for x in (others, residual))
    first = np.sum(template[[1, 1 + harmonics]] ** 2) / 2
    return Cycle(phase, size / contrast, size / rest, left, bool(first < _FUNDAMENTAL * size**2))


def _drift(components: Values, moving: NDArray[np.bool_], length: float) -> Values:
    """Return what changes slowly against a beat of this `length`, judged while the heart moves."""
    line = np.vander(np.linspace(-1, 1, len(components)), 2)
    straight = line @ _regression(line[moving], components[moving])
    rest, share = (
        ndimage.gaussian_filter1d(moving[:, None] * each, _SLOW * length, 0, mode="reflect")
        for each in (components - straight, 1.0)
    )
    return np.asarray(straight + rest / (share + 0.01))


def _is_moving(components: Values, length: float) -> NDArray[np.bool_]:
    """Find the pauses of a beat's length or more. They would be taken for drift."""
    width, smooth = round(length) | 1, ndimage.gaussian_filter1d(components, length / 12, 0)
    square, mean = (ndimage.uniform_filter1d(x, width, 0) for x in (smooth**2, smooth))
    variance = (square - mean**2).sum(axis=1)
    is_still = variance < _STILL * np.quantile(variance, 0.85)
    return np.asarray(~ndimage.binary_dilation(is_still, np.ones(width, bool)))


def _whitening(residual: Values) -> Values:
    """Return the matrix that gives least weight to what differs most between beats."""
    variances, axes = np.linalg.eigh(residual.T @ residual)
    return np.asarray(axes / np.sqrt(np.abs(variances) + _SHRINKAGE * variances.mean() + 1e-30))


def _mask_regressors(starts: Values, two_way: bool) -> Values:
    """Return functions of where each sweep `starts` among the shots, and of the way that it runs.

    A reconstruction's errors depend on these, and recur whenever they do.
    """
    waves = _fourier(starts, _MASK_HARMONICS)
    ways = (-1.0) ** np.arange(len(starts))[:, None]
    return np.hstack([waves, ways * waves]) if two_way else waves


def _is_motion(cycle: Cycle, starts: Values) -> bool:
    """Tell a beat from what is left of those errors, which keeps in step with the masks."""
    ways = np.arange(len(starts)) / 2
    coherence = max(
        abs(np.exp(2j * np.pi * (own * cycle.phase - harmonic * starts - way * ways)).mean())
        for own, harmonic, way in itertools.product((1, 2), range(-3, 4), (0, 1))
    )
    if coherence > _IN_STEP:
        return cycle.amplitude > _LEAST_IN_STEP and cycle.excess > _EXCESS_IN_STEP
    return cycle.amplitude > _LEAST and cycle.excess > _EXCESS


def times_at(phase: Values, phases: Values) -> Values:
    """Return when the `phase` of the volumes reaches each of `phases`, in volumes."""
    return np.asarray(np.interp(phases, phase, np.arange(len(phase))))


def _components(thumbnails: Floats) -> tuple[Values, float]:
    """Return the principal components of what changes, and the size of the mean's contrast."""
    flat = thumbnails.reshape(len(thumbnails), -1)
    # Dividing by the brightness removes bleaching, and any flicker of the laser.
    light = np.abs(flat.mean(axis=1, keepdims=True))
    light = np.maximum(light, 0.05 * np.median(light) + 1e-30)
    some = np.unique(np.linspace(0, len(flat) - _LAG - 1, _SAMPLED).astype(int))
    sample = flat[some] / light[some]
    changes = (flat[some + _LAG] / light[some + _LAG] - sample).astype(float)
    energies, mixes = np.linalg.eigh(changes @ changes.T)
    best = slice(-1, -_COMPONENTS - 1, -1)
    basis = changes.T @ (
        mixes[:, best] / np.sqrt(np.maximum(energies[best], 1e-9 * energies[-1]) + 1e-30)
    )
    components = (flat @ basis.astype(np.float32) / light).astype(float)
    components -= components.mean(axis=0)
    mean = sample.mean(axis=0, dtype=float)
    return components, float(np.linalg.norm(mean - mean.mean()))


def _beat_length(components: Values) -> float | None:
    """Return the first lag at which the distance between volumes has clearly fallen again."""
    smooth = ndimage.gaussian_filter1d(components, 1, axis=0, mode="nearest")
    lags = np.arange(1, min(int(0.7 * len(smooth)), _LONGEST_BEAT))
    squares = (((smooth[n:] - smooth[:-n]) ** 2).sum(axis=1) for n in lags)
    # Clipping ignores bad frames, and the few beats that are irregular.
    distance = np.array([np.minimum(each, np.quantile(each, 0.8)).mean() for each in squares])
    fall = 1 - distance / (np.maximum.accumulate(distance) + 1e-30)
    is_dip = (fall > _RECURRENCE) & (fall > _NEAR_BEST * fall.max()) & (lags >= SHORTEST_BEAT - 1)
    if not is_dip.any():
        return None
    first = int(is_dip.argmax())
    return float(lags[first + distance[first : int(1.4 * first) + 2].argmin()])


def _steadiest(components: Values, moving: NDArray[np.bool_], length: int) -> int:
    """Return the start of the beat that is most like the next one."""
    distance = ((components[length:] - components[:-length]) ** 2).sum(axis=1)
    distance = np.where(moving[:-length], distance, distance.max())
    return int(np.convolve(distance, np.ones(min(length, len(distance))), "valid").argmin())


def _fourier(phase: Values, harmonics: int) -> Values:
    angles = 2 * np.pi * phase[:, None] * np.arange(1, harmonics + 1)
    return np.hstack([np.ones((len(phase), 1)), np.cos(angles), np.sin(angles)])


def _regression(design: Values, components: Values) -> Values:
    ridge = 1e-3 * len(design) * np.eye(design.shape[1])
    return np.asarray(np.linalg.solve(design.T @ design + ridge, design.T @ components))


def _aligned(components: Values, template: Values, length: float) -> Values:
    """Return the rising phase along which the template fits best."""
    count = min(round(_STATES * length), _MOST_STATES)
    usual = count / length
    states = _fourier(np.arange(count) / count, len(template) // 2) @ template
    sizes, steps = (states**2).sum(axis=1), np.arange(math.ceil(_FASTEST * usual) + 1)

    def mismatch(time: int) -> Values:
        return np.asarray(
            sizes - 2 * states @ components[time] + components[time] @ components[time]
        )

    unit = (
        np.median([mismatch(time).min() for time in range(len(components))]) + 1e-4 * sizes.mean()
    )
    penalty = _STIFFNESS * (steps[:, None] / usual - 1) ** 2
    before = (np.arange(count) - steps[:, None]) % count
    total, taken = np.zeros(count), np.zeros((len(components), count), np.uint8)
    for time in range(len(components)):
        costs, own = total[before] + penalty, mismatch(time) / unit
        taken[time] = costs.argmin(axis=0)
        total = costs.min(axis=0) + _OUTLIER * np.log1p(np.maximum(own, 0) / _OUTLIER)
    path = [int(total.argmin())]
    for row in taken[:0:-1]:
        path.append(path[-1] - int(row[path[-1] % count]))
    speed = np.diff(path[::-1]) / count + 1e-9
    speed = ndimage.gaussian_filter1d(speed, max(length / 30, 0.5), mode="nearest")
    return np.concatenate([[0], speed.cumsum()])


def _evenly_paced(phase: Values) -> Values:
    """Stretch the template's phase, so that it rises evenly with time in the usual beat."""
    if (count := int(phase[-1])) < 1:
        return phase
    grid = np.linspace(0, 1, 65)
    times = times_at(phase, np.arange(count)[:, None] + grid)
    lengths = times[:, -1] - times[:, 0]
    strays = np.abs(lengths / np.median(lengths) - 1)
    shares = ((times - times[:, :1]) / lengths[:, None])[strays <= max(_USUAL, strays.min())]
    return np.asarray(np.floor(phase) + np.interp(phase % 1, grid, shares.mean(axis=0)))
