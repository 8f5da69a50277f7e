"""The cycle: the time after which the slices repeat. It is one sweep, or two of a two-way scan."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from cslsm.calibration.scan.profiles import Profiles

_SHORTEST = 12  # slices
_LONGEST = 0.6  # of the slices at hand
_SCALES = 8, 30  # slices: of the fine and the coarse detail
_CLEAR = 5  # standard errors
_LEAST_CORRELATION = 0.2
_BY_CHANCE = 0.5  # added to that as the lag nears the length: a single volume may repeat by chance
# A heart comes back to the same shape after each beat, and may repeat far better then than after
# one cycle. So the cycle is the first repeat that is this strong, against the strongest.
_NEAR_BEST = 0.45
_SAME = 0.04  # of a cycle


class Cycle(NamedTuple):
    """A time after which the slices repeat."""

    slices: float
    correlation: float


def shortest_cycle(ratio: int) -> float:
    """Return the shortest cycle that can be told from the repeat of the masks."""
    return max(_SHORTEST, 1.5 * ratio)


def find_cycle(profiles: Profiles, expected: float | None = None) -> Cycle | None:
    """Return the first clear repeat. One that is `expected` need not be near the strongest."""
    fine, coarse = (_autocorrelation(profiles, scale) for scale in _SCALES)
    weights = np.array([each.reliability for each in (fine, coarse)])
    if not weights.all():
        return None
    correlation = np.average([fine.values, coarse.values], axis=0, weights=weights)
    least = _LEAST_CORRELATION + _BY_CHANCE * np.arange(profiles.length) / profiles.length
    lags, found = signal.find_peaks(correlation, height=least, prominence=0)
    is_clear = found["prominences"] > correlation[lags] / 2
    is_clear &= (lags >= shortest_cycle(profiles.ratio)) & (lags <= _LONGEST * profiles.length)
    # A heartbeat alone changes the slices slowly, so the fine detail must repeat too.
    errors = fine.values[lags] / fine.error[lags]
    if not (errors[is_clear] > _CLEAR).any():
        return None
    lags = lags[is_clear & (errors > _CLEAR / 2)]
    is_strong = correlation[lags] > _NEAR_BEST * correlation[lags].max()
    if expected:
        is_strong |= np.abs(lags - expected) < 1 + _SAME * expected
    lag = int(lags[is_strong.argmax()])
    return Cycle(_refined(correlation, lag), float(correlation[lag]))


def _refined(correlation: np.ndarray, lag: int) -> float:
    """Return the top of the parabola through a peak and its neighbours."""
    before, top, after = correlation[lag - 1 : lag + 2]
    return lag + float((before - after) / (2 * (before + after - 2 * top) - 1e-12))


class _Autocorrelation(NamedTuple):
    values: NDArray[np.float64]
    error: NDArray[np.float64]
    reliability: float
    """The share of the detail that is the specimen's, or 0 if it does not stand out from noise."""


def _autocorrelation(profiles: Profiles, scale: float) -> _Autocorrelation:
    """Return the correlation at each lag of the detail that the halves share.

    What is odd in the lag would be 0 without noise, and so gives the error.
    """
    length = profiles.length
    detail = profiles.detail(scale)
    first, second = np.fft.rfft(detail, 2 * length, axis=1)
    spectrum = np.vecdot(first, second)
    even = np.fft.irfft(spectrum.real)[:length]
    odd = np.fft.irfft(1j * spectrum.imag)[:length]
    pairs = np.maximum(signal.correlate(*[profiles.seen * 1.0] * 2)[length - 1 :], 1)
    error = np.sqrt(np.sum(odd**2) / np.sum(pairs) / pairs) + 1e-12
    variance = even[0] / pairs[0]
    if not variance > _CLEAR * error[0]:
        return _Autocorrelation(np.zeros(length), error, 0)
    reliability = even[0] / (np.sum(detail**2) / 2)
    return _Autocorrelation(even / pairs / variance, error / variance, float(reliability))
