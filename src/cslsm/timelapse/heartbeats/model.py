"""The model of a beating specimen, for any signals, such as the cells of its thumbnails.

    signals(t) = template(phase(t)) + drift(t) + mask errors(t) + noise

The template is a Fourier series, and the phase is any rising curve. Given the phase, all the rest
is linear.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cslsm.acquisition.timing import Timeline
from cslsm.timelapse.heartbeats.alignment import Values, fourier_basis, times_at

_MOST_HARMONICS = 16  # of the template
_MASK_HARMONICS = 2
_SLOW = 2.0  # beats: the σ of the drift
_RIDGE = 1e-3
_MASK_RIDGE = 0.02  # larger, so that a beat in step with the masks goes to the template


@dataclass(frozen=True)
class Sampling:
    """How the volumes of a recording were taken."""

    is_recorded: NDArray[np.bool_]
    mask_phase: Values
    """Where each sweep begins among the shots. A preview's errors recur whenever this does."""
    bidirectional: bool

    @classmethod
    def of(cls, timeline: Timeline, is_recorded: NDArray[np.bool_]) -> Self:
        """Describe consecutive volumes of a timeline."""
        mask_phase = np.arange(len(is_recorded)) * timeline.period / timeline.ratio
        return cls(is_recorded, mask_phase, timeline.microscope.bidirectional)

    @property
    def recorded(self) -> int:
        """The number of volumes that were recorded."""
        return int(np.count_nonzero(self.is_recorded))

    def beats_in(self, phase: Values) -> float:
        """Return how many beats were recorded, with their fraction."""
        return float(np.diff(phase)[self.is_recorded[1:]].sum())

    def beat_length(self, phase: Values) -> float:
        """Return the median length of the beats that were recorded, in volumes."""
        unbroken = np.diff(phase)[self.is_recorded[1:]].cumsum()
        starts = np.arange(0, max(unbroken[-1] - 1, 0.01), 0.25)
        lengths = times_at(unbroken, starts + 1) - times_at(unbroken, starts)
        return max(float(np.median(lengths)), 2)

    def nuisance(self, harmonics: int = _MASK_HARMONICS) -> Values:
        """Return columns for a trend, and for errors that follow the masks and the scan's way."""
        count = len(self.is_recorded)
        trend = np.linspace(-1, 1, count)[:, None]
        columns = np.hstack([trend, fourier_basis(self.mask_phase, harmonics)])
        if not self.bidirectional:
            return columns
        ways = (-1.0) ** np.arange(count)[:, None]
        return np.hstack([columns, ways, ways * columns])

    def without_nuisance(self, signals: np.ndarray, harmonics: int = _MASK_HARMONICS) -> np.ndarray:
        """Subtract the mean, and all that `nuisance` explains. What was not recorded is 0."""
        weights = self.is_recorded[:, None]
        design = weights * np.hstack([weights, self.nuisance(harmonics)])
        fitted = design.astype(signals.dtype) @ regression(design, signals)
        return np.asarray(weights * (signals - fitted))

    def without_drift(self, signals: np.ndarray, length: float) -> np.ndarray:
        """Subtract what is slow against a beat of this `length`. What was not recorded is 0."""
        weights = self.is_recorded[:, None].astype(signals.dtype)
        sigma = _SLOW * length
        drift = _smoothed(weights * signals, sigma) / (_smoothed(weights, sigma) + 1e-9)
        return np.asarray(weights * (signals - drift))


class Fit(NamedTuple):
    """The terms of the model for one phase. All but the template are (T, signals)."""

    template: np.ndarray
    """The coefficients of `fourier_basis`."""
    motion: np.ndarray
    """The template at each volume's phase, without its drift."""
    mask_errors: np.ndarray
    residual: np.ndarray

    def explained(self, recorded: int) -> np.ndarray:
        """Return each signal's sum of squares that the template explains, beyond chance."""
        # Where the template and the masks' errors cancel, each is larger than what it explains.
        with_errors = energy(self.motion + self.mask_errors) - energy(self.mask_errors)
        terms = len(self.template)
        by_chance = energy(self.residual) * terms / max(recorded - terms, 1)
        return np.asarray(np.minimum(energy(self.motion), with_errors) - by_chance).clip(0)

    def other_motion(self) -> np.ndarray:
        """Return each signal's sum of squares that is left over, apart from white noise."""
        return np.asarray(np.einsum("ts,ts->s", self.residual[1:], self.residual[:-1]))


def energy(signals: np.ndarray) -> np.ndarray:
    """Return the sum of squares of each column."""
    return np.asarray(np.einsum("ts,ts->s", signals, signals))


def harmonics_for(length: float) -> int:
    """Return the harmonics of the template of a beat of `length` volumes, which do not alias."""
    return int(np.clip(length / 3, 1, _MOST_HARMONICS))


def fit_template(signals: np.ndarray, phase: Values, sampling: Sampling, least: int = 1) -> Fit:
    """Fit the model to (T, signals), given their phase. The template has at `least` harmonics."""
    length = sampling.beat_length(phase)
    waves = fourier_basis(phase, max(harmonics_for(length), least))
    terms = waves.shape[1]
    design = sampling.without_drift(np.hstack([waves, sampling.nuisance()]), length)
    change = sampling.without_drift(signals, length)
    ridge = np.where(np.arange(design.shape[1]) <= terms, _RIDGE, _MASK_RIDGE)
    coefficients = regression(design, change, ridge)
    design = design.astype(signals.dtype)
    motion = design[:, :terms] @ coefficients[:terms]
    mask_errors = design[:, terms:] @ coefficients[terms:]
    return Fit(coefficients[:terms], motion, mask_errors, change - motion - mask_errors)


def regression(design: Values, signals: np.ndarray, ridge: Values | float = _RIDGE) -> np.ndarray:
    """Return the coefficients of a ridge regression, in the precision of the `signals`."""
    penalty = ridge * len(design) * np.eye(design.shape[1])
    solution = np.linalg.inv(design.T @ design + penalty) @ design.T
    return np.asarray(solution.astype(signals.dtype) @ signals)


def _smoothed(signals: np.ndarray, sigma: float) -> np.ndarray:
    """Blur along the first axis, nearly as a Gaussian does, in a time independent of `sigma`."""
    for _ in range(3):
        signals = ndimage.uniform_filter1d(signals, round(2 * sigma) | 1, axis=0, mode="reflect")
    return signals
