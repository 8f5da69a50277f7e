"""The fit of the scan to one chunk: the shortest sweep under which neighbouring volumes agree."""

from dataclasses import replace

from cslsm.acquisition.waveform import Waveform
from cslsm.calibration.scan.chunks import Chunk
from cslsm.calibration.scan.flybacks import fit_flybacks
from cslsm.calibration.scan.profiles import Similarity
from cslsm.calibration.scan.sweeps import Sweeps
from cslsm.calibration.scan.turns import fit_turns, search_turns

# Of the agreement after a whole cycle, in which the specimen moves twice as far as in a sweep.
_TWO_WAY = 0.75
_PROMISING = 0.4  # the same, before the turns are refined
# A specimen that is nearly its own mirror image, as the heart is, repeats after half a cycle. Half
# the true period then reached up to this share of the true one's agreement on the benchmark.
_HALF = 0.9
_LEAST_CYCLES = 1.6


def fit_scan(chunk: Chunk, repeat: float, waveform: Waveform, is_open: bool) -> Sweeps:
    """Fit the sweeps. `repeat` is the lag, in slices, of the first peak of the autocorrelation.

    That lag may be one sweep or two, or half of the cycle if the specimen is symmetric in depth.
    `waveform` and `is_open` are those of `fit_turns`.
    """
    similarity = Similarity(chunk.profiles, repeat)
    one_way = _best_near(similarity, repeat)
    # After a cycle a row may miss the same depths again, but on the way back it misses others.
    least = _TWO_WAY * chunk.profiles.exposure * one_way

    def two_way(period: float) -> Sweeps | None:
        rough = search_turns(similarity, period, replace(waveform, bidirectional=True))
        if rough.agreement(similarity) < _PROMISING * one_way:
            return None
        sweeps = fit_turns(similarity, rough, is_open)
        return sweeps if sweeps.agreement > least else None

    half = two_way(repeat / 2)
    whole = two_way(repeat) if chunk.profiles.length > _LEAST_CYCLES * 2 * repeat else None
    if whole and (half is None or half.agreement < _HALF * whole.agreement):
        return whole
    return half or fit_flybacks(similarity, chunk.sharp_profiles, repeat)


def fit_again(chunk: Chunk, earlier: Sweeps, waveform: Waveform, is_open: bool) -> Sweeps:
    """Return the sweeps of a later chunk of the same scan."""
    if earlier.bidirectional:
        return fit_two_way(chunk, earlier.period, waveform, is_open)
    similarity = Similarity(chunk.profiles, earlier.cycle)
    return fit_flybacks(similarity, chunk.sharp_profiles, earlier.period)


def fit_two_way(chunk: Chunk, period: float, waveform: Waveform, is_open: bool) -> Sweeps:
    """Return the sweeps of a scan that is known to be two-way, with about this `period`."""
    similarity = Similarity(chunk.profiles, 2 * period)
    rough = search_turns(similarity, period, replace(waveform, bidirectional=True))
    return fit_turns(similarity, rough, is_open)


def _best_near(similarity: Similarity, lag: float) -> float:
    return max(similarity.after(lag * (1 + step / 100)) for step in range(-3, 4))
