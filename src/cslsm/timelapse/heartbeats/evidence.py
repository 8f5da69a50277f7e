"""Judging whether a phase is that of a heartbeat, in the cells of the field that it explains best.

The limits were chosen on the cases of benchmarks/heartbeats.py, with seeds 1 and 5.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from cslsm._types import Floats
from cslsm.timelapse.heartbeats.alignment import Values
from cslsm.timelapse.heartbeats.model import Sampling, energy, fit_template
from cslsm.timelapse.heartbeats.phase import LONGEST_BEAT, Timing

Cells = NDArray[np.bool_]
"""Some cells of (y, x), at all depths."""

_NEIGHBOURHOOD = 3  # cells a side, which are judged together
_WINDOW = 0.2  # of the side of the field
_GAIN_REACH = 0.12  # σ, of the side of the field
_JUDGED_HARMONICS = 3  # at least. Those of a short beat alias, but are still its own.
_FUNDAMENTAL = 0.15  # the least share of the first harmonic in a template of one beat
_FAINTEST = 0.004  # amplitude
_MASK_ERRORS = 0.07  # amplitude, if exactly in step with the masks. They reached 0.043.
_ALTERNATING = 2.5  # volumes: the errors of a two-way scan look like any shorter beat
_LONGEST_PATTERN = 4.5  # beats, after which an irregular rhythm may recur


class Evidence(NamedTuple):
    """What a timing explains. The single numbers are of its `cells`."""

    timing: Timing
    beats: float
    """How many were recorded, with their fraction."""
    explained: Values
    """(y, x): the sum of squares of each cell that the phase explains."""
    cells: Cells
    """Where that is a large share of all change."""
    amplitude: float
    """The RMS of the beat, over that of the brightness."""
    share_of_change: float
    """The beat's share of all change, apart from drift and the masks' errors."""
    share_of_motion: float
    """The beat's share of all change, apart also from white noise."""
    recurrence: float
    """By what share the distance between volumes falls again, at the best lag."""
    unlike_masks: float
    """The share of the beat that no error in step with the masks could give."""

    @property
    def is_heartbeat(self) -> bool:
        """Whether neither noise, nor aimless motion, nor the masks' errors would do as well."""
        may_be_masks = self.unlike_masks * self.share_of_change < 0.23
        mask_errors = _MASK_ERRORS * max(1 - self.unlike_masks, 0.4)
        stands_out = self.amplitude > (mask_errors if may_be_masks else _FAINTEST)
        if self.beats < 2 or self.recurrence < 0.33 or not stands_out:
            return False
        if not self.timing.is_steady:  # a free pace explains much of anything
            return self.share_of_change > 0.45 and self.share_of_motion > 0.93
        # The fewer the beats, the more easily chance makes them alike.
        doubt = (1 - self.recurrence) * (1 - self.share_of_motion)
        recurs = self.recurrence > np.clip(1.2 / math.sqrt(self.beats), 0.45, 0.6)
        return self.share_of_change > 0.2 and recurs and doubt < 0.012 * min(self.beats, 12)


class Field:
    """The thumbnails of a recording, as one signal for each cell at each depth."""

    def __init__(self, volumes: Floats, sampling: Sampling) -> None:
        """The `volumes` are (T, z, y, x)."""
        self.sampling = sampling
        levelled = volumes / _gains(volumes, sampling)
        self._mean = levelled[sampling.is_recorded].mean(axis=0)
        levelled -= self._mean
        self._signals = levelled.reshape(len(volumes), -1)

    def signals(self, cells: Cells) -> Floats:
        """Return the (T, signals) of some cells."""
        return self._within(self._signals, cells)

    def most_recurrent_window(self) -> Cells:
        """Return the cells round the place that comes back most exactly to an earlier state."""
        cleaned = self.sampling.without_nuisance(self._signals)
        distances = self._by_cell(_distances(cleaned, self.sampling))
        return _window_at_peak(_recurrence(pooled(distances) + 1e-3 * distances.mean()))

    def least_explained_window(self, phase: Values) -> Cells:
        """Return the cells round the place with the most motion that a phase leaves over."""
        fit = fit_template(self._signals, phase, self.sampling)
        return _window_at_peak(pooled(self._by_cell(fit.other_motion())))

    def evidence_for(self, timing: Timing) -> Evidence:
        """Fit the model to every cell, and judge it where it does best."""
        sampling = self.sampling
        fit = fit_template(self._signals, timing.phase, sampling, _JUDGED_HARMONICS)
        explained = self._by_cell(fit.explained(sampling.recorded))
        change = explained + self._by_cell(energy(fit.residual))
        shares = pooled(explained) / (pooled(change) + 0.02 * change.mean() + 1e-30)
        # A cell that lacks the first harmonic beats several times in each cycle.
        powers = pooled(self._by_cell(fit.template**2))
        fundamental = powers[0] + powers[len(powers) // 2]
        shares *= fundamental > _FUNDAMENTAL * powers.sum(axis=0)
        cells = shares >= 0.5 * shares.max()

        beat = float(explained[cells].sum()) * (shares.max() > 0)
        brightness = sampling.recorded * np.sum(self._mean[:, cells] ** 2)
        other_motion = abs(self._by_cell(fit.other_motion())[cells].sum())
        motion = self._within(fit.motion, cells)
        mask_harmonics = int(np.clip(sampling.recorded / 16, 1, 8))
        unlike_masks = sampling.without_nuisance(motion, mask_harmonics)
        length = sampling.beat_length(timing.phase)
        if sampling.bidirectional and length < _ALTERNATING:
            unlike_masks[:] = 0
        return Evidence(
            timing,
            sampling.beats_in(timing.phase),
            explained,
            cells,
            amplitude=math.sqrt(_share(beat, brightness)),
            share_of_change=_share(beat, change[cells].sum()),
            share_of_motion=_share(beat, beat + other_motion),
            recurrence=self._recurrence_in(cells, length),
            unlike_masks=_share(energy(unlike_masks).sum(), energy(motion).sum()),
        )

    def _recurrence_in(self, cells: Cells, length: float) -> float:
        """Return how well some cells come back to their state, within a few beats of `length`."""
        cleaned = self.sampling.without_nuisance(self.signals(cells), 0)
        change = self.sampling.without_drift(cleaned, length)
        change = ndimage.gaussian_filter1d(change, length / 12, axis=0)
        distances = _distances(change, self.sampling).sum(axis=1)
        return float(_recurrence(distances[: int(_LONGEST_PATTERN * length)]))

    def _within(self, signals: np.ndarray, cells: Cells) -> np.ndarray:
        """Return the columns of (T, signals) that belong to some cells."""
        return signals[:, np.broadcast_to(cells, self._mean.shape).ravel()]

    def _by_cell(self, values: np.ndarray) -> Values:
        """Sum (…, signals) over the depths, to (…, y, x)."""
        shape = *values.shape[:-1], *self._mean.shape
        return np.asarray(values.reshape(shape).sum(axis=-3), float)


def pooled(values: Values) -> Values:
    """Average (…, y, x) over the neighbourhood of each cell."""
    return np.asarray(ndimage.uniform_filter(values, _NEIGHBOURHOOD, axes=(-2, -1)).clip(0))


def _gains(volumes: Floats, sampling: Sampling) -> Floats:
    """Return the brightness round each cell, whose changes are bleaching and the laser's flicker.

    One gain for the whole field would print the beat of one part on all the others.
    """
    planes = volumes.mean(axis=1, keepdims=True)
    local = ndimage.gaussian_filter(planes, _GAIN_REACH * max(planes.shape[2:]), axes=(2, 3))
    local += 0.05 * planes.mean(axis=(2, 3), keepdims=True)
    usual = local[sampling.is_recorded].mean(axis=0)
    return np.asarray(np.maximum(local / usual, 0.05) * usual.mean())


def _share(part: float, whole: float) -> float:
    return float(part) / (float(whole) + 1e-30)


def _window_at_peak(values: Values) -> Cells:
    side = max(round(_WINDOW * max(values.shape)) | 1, _NEIGHBOURHOOD)
    return np.asarray(ndimage.maximum_filter(values == values.max(), side))


def _distances(signals: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return the mean square change of (T, signals) after each lag from 1 on, (lags, signals).

    Lags that few pairs of recorded volumes have are left out.
    """
    lags = slice(1, min(int(0.7 * sampling.recorded), LONGEST_BEAT))
    size = fft.next_fast_len(len(signals) + lags.stop, real=True)
    weights = sampling.is_recorded[:, None].astype(signals.dtype)
    recorded = fft.rfft(weights, size, axis=0)
    values = fft.rfft(weights * signals, size, axis=0)
    squares = fft.rfft(weights * signals**2, size, axis=0)
    spectrum = 2 * (squares * recorded.conj()).real - 2 * np.abs(values) ** 2
    totals = fft.irfft(spectrum, size, axis=0)[lags]
    pairs = fft.irfft(np.abs(recorded) ** 2, size, axis=0)[lags]
    has_pairs = pairs[:, 0] > 0.15 * sampling.recorded
    return np.asarray(totals[has_pairs] / pairs[has_pairs])


def _recurrence(distances: np.ndarray) -> Values:
    """Return the largest share by which `_distances` fall again, along their first axis."""
    farthest = np.maximum.accumulate(distances) + 1e-30
    return np.asarray(np.max((farthest - distances) / (farthest + 1e-12), axis=0, initial=0))
