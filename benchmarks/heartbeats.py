"""Heartbeats, on an independent simulator in continuous time, at R = 15 and 200 photons.

    python benchmarks/heartbeats.py phase|still|average|tracks SIMULATOR.py [SEED]

SIMULATOR.py is that of timing.py. SEED draws the timing, the beats and the noise.
"""

import functools
import sys
import tempfile
import warnings
from typing import NamedTuple

import numpy as np
from cubes import cubes
from report import header, row
from scipy import ndimage
from timing import record, simulator, typed

import cslsm

SIDE, BEATS = 64, 12


class Case(NamedTuple):
    shots: np.ndarray
    masks: np.ndarray
    options: dict
    phase: np.ndarray
    """The true one of each volume."""
    specimen: object
    """Returns the true volume of a sweep."""


def specimens(sim):
    """Each is a function of the phase, and of a seed that makes one beat unlike the others."""

    def heart(phase, seed=None):
        volume = cslsm.heart_phantom((38, SIDE, SIDE), phase=phase)
        shift = np.random.default_rng(seed).normal(0, 0.4, 3) * np.sin(np.pi * phase) ** 2
        return volume if seed is None else ndimage.shift(volume, shift, mode="mirror")

    crops = {name: cube[:30, :SIDE, :SIDE] for name, cube in cubes().items()}
    return {"heart": heart} | {n: functools.partial(sim.beating, c) for n, c in crops.items()}


def instrument_of(sim, rng, periods=(30, 50)):
    period, two_way = rng.uniform(*periods), bool(rng.integers(3))
    return sim.Instrument(period, rng.uniform(0, period), two_way, two_way)


def film(sim, instrument, beat, lengths, rng, drift=0.0):
    """Record beats of these `lengths`, which begin anywhere in the first, and bleach by a fifth."""
    ends = np.cumsum([0, *lengths]) - 1 - rng.uniform(0, 0.5 * lengths[0])
    sweeps, seed = int(ends[-1]) - 3, int(rng.integers(10**6))
    phase = np.interp(np.arange(-1, sweeps + 3), ends, np.arange(len(ends)))

    @functools.lru_cache(2)
    def specimen(sweep):
        volume = beat(phase[sweep + 1], seed + int(phase[sweep + 1]))
        if drift:
            volume = ndimage.shift(
                volume, np.multiply((0.3, 1, -0.6), drift * sweep / sweeps), order=1, mode="mirror"
            )
            volume = volume * (1 - 0.2 * sweep / sweeps)
        return volume

    shots, masks = record(sim, instrument, specimen, sweeps, SIDE)
    return Case(shots, masks, typed(instrument), phase[1 : sweeps + 1], specimen)


def varied(rng, length, count=BEATS + 1):
    return length * (1 + 0.05 * rng.standard_normal(count))


def phase_cases(sim, seed):
    """Every second specimen has a premature beat and a pause, and every third drifts."""
    rng = np.random.default_rng(seed)
    for number, (name, beat) in enumerate(specimens(sim).items()):
        lengths = varied(rng, np.exp(rng.uniform(np.log(15), np.log(80))))
        odd = [4, 8] if (number + seed) % 2 else []
        lengths[odd] *= [0.65, 1.6][: len(odd)]
        case = film(sim, instrument_of(sim, rng), beat, lengths, rng, 3 * (number % 3 == 0))
        yield name, case, np.median(lengths), odd


def phase_row(name, case, length, odd, beats):
    error = beats.phase[: len(case.phase)] - case.phase[: len(beats.phase)]
    ends = np.interp(
        np.arange(len(beats.periods) + 1), beats.phase[: len(error)], case.phase[: len(error)]
    )
    overlaps = np.array([(ends[:-1] < n + 1) & (ends[1:] > n) for n in odd]).reshape(
        -1, len(ends) - 1
    )
    found = sum(beats.irregular[each].any() for each in overlaps)
    false = np.count_nonzero(beats.irregular & ~overlaps.any(axis=0))
    row(
        name,
        round(length),
        f"{error.std():.3f}",
        f"{np.ptp(error):.3f}",
        f"{found} of {len(odd)}",
        false,
    )


def phase(sim, seed):
    header("specimen", "volumes per beat", "RMS error", "range", "irregular found", "false flags")
    for name, case, length, odd in phase_cases(sim, seed):
        phase_row(name, case, length, odd, cslsm.find_beats(*case[:2], **case.options))


def still_cases(sim, seed):
    """The periods make the sweeps meet the same masks again every 12 to 60 volumes."""
    rng = np.random.default_rng(seed)
    for name, beat in specimens(sim).items():
        volume = beat(0)
        for drift in (0, 4):
            period = rng.choice([30, 37.5, 45]) + 15 / rng.uniform(12, 60)
            instrument = instrument_of(
                sim, rng, (period, period) if rng.integers(4) else (37.545,) * 2
            )
            yield name, drift, film(sim, instrument, lambda *_, v=volume: v, [240], rng, drift)


def still(sim, seed):
    said = []
    for name, drift, case in still_cases(sim, seed):
        try:
            cslsm.find_beats(*case[:2], **case.options)
            print(f"{name}, drifting by {drift} voxels, was taken to beat.")
        except cslsm.InputError:
            said.append(name)
    print(f"{len(said)} still or drifting specimens were reported as not beating.")


def average(sim, seed):
    """The averaged beat against the mean beat, and single volumes against their own truth."""
    rng, phases = np.random.default_rng(seed), 4
    header("specimen", "volumes per beat", "single", "`temporal=3`", "averaged beat", "gain")
    for name, beat in specimens(sim).items():
        length = rng.uniform(15, 30)
        case = film(sim, instrument_of(sim, rng, (37.545,) * 2), beat, varied(rng, length), rng)

        def score(true, found):
            return cslsm.psnr(200 * sim.at_even_depth(true, len(found)), found)

        with tempfile.TemporaryDirectory() as folder:
            data, options, times = case[:2], case.options, range(26, 26 + round(length))
            single, coupled = (
                np.mean(
                    [
                        score(case.specimen(n), np.asarray(v))
                        for n, v in zip(times, volumes, strict=True)
                    ]
                )
                for k in (0, 3)
                for volumes in [
                    cslsm.reconstruct_recording(
                        *data, f"{folder}/{k}.zarr", temporal=k, times=times, **options
                    )
                ]
            )
            found = cslsm.find_beats(*data, **options).phase[: len(case.phase)]
            start = np.mean(case.phase[: len(found)] - found)
            cycle = np.asarray(
                cslsm.average_beat(*data, f"{folder}/a.zarr", phases=phases, **options)
            )
        averaged = np.mean([score(beat(start + n / phases), v) for n, v in enumerate(cycle)])
        row(name, round(length), single, coupled, averaged, averaged - single)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cslsm.AcquisitionWarning)
    part = {"phase": phase, "still": still, "average": average}[sys.argv[1]]
    part(simulator(sys.argv[2]), int(sys.argv[3]) if sys.argv[3:] else 1)
