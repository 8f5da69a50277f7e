"""Random recordings from the independent microscope, each with the settings that describe it."""

import functools
from typing import NamedTuple

import numpy as np
from cubes import cubes
from imperfect import Imperfect, scmos
from microscope import at_even_depth, beating, camera

import cslsm

SIDE = 64
POSES = 40  # of one beat


class Recording(NamedTuple):
    shots: np.ndarray
    masks: np.ndarray
    instrument: Imperfect
    specimen: str
    beat: float
    """The length of a heartbeat, in sweeps."""
    gains: np.ndarray
    """The laser's power in each shot, before any was dropped."""
    dropped: tuple = ()
    faults: tuple = ()

    def is_whole(self, shots):
        """Say whether some shots, and those beside them, all had light and were recorded."""
        near = range(max(shots.start - 2, 0), min(shots.stop + 2, len(self.gains)))
        return bool(self.gains[near].all()) and not any(frame in near for frame in self.dropped)

    def truth(self, time, slices):
        """Return the specimen in the middle of a sweep, at 200 photons."""
        sweep = time if self.instrument.frozen else time + 0.5
        return 200 * at_even_depth(pose(self.specimen, sweep / self.beat), slices)


@functools.cache
def specimens():
    return ["heart", *cubes()]


@functools.cache
def poses(name):
    phases = np.arange(POSES) / POSES
    if name == "heart":
        return np.array([cslsm.heart_phantom((40, SIDE, SIDE), phase=phase) for phase in phases])
    cube = cubes()[name][:30, :SIDE, :SIDE]
    return np.array([beating(cube, phase) for phase in phases])


class Between:
    """A volume between two poses. Only the slices that are asked for are mixed."""

    def __init__(self, before, after, share):
        self.before = before
        self.after = after
        self.share = np.float32(share)

    def __len__(self):
        return len(self.before)

    def __getitem__(self, z):
        return self.before[z] + self.share * (self.after[z] - self.before[z])


def pose(name, phase):
    before, share = divmod(phase * POSES, 1)
    return Between(poses(name)[int(before) % POSES], poses(name)[int(before + 1) % POSES], share)


def typed(instrument, dropped=()):
    """Return the options that describe an instrument."""
    options = {
        "dark": 100,
        "period": instrument.period,
        "skip_slices": instrument.start,
        "bidirectional": instrument.bidirectional,
        "scan": "sine" if instrument.sine else "linear",
        "exposure": instrument.exposure,
        "mask_latency": instrument.latency,
    }
    if dropped:
        options["dropped_frames"] = dropped
    if instrument.readout:
        options |= {"rolling_shutter": instrument.shutter, "readout": instrument.readout}
    if any(instrument.harmonics):
        options["waveform"] = measured_waveform(instrument)
    return options


def measured_waveform(instrument, samples=400):
    """Return the focus over one cycle, as a position sensor would record it."""
    times = instrument.start + 2 * instrument.period * np.arange(samples) / samples
    return np.array([instrument.focus(time)[1] for time in times])


def record(instrument, specimen, sweeps=8, ratio=15, beat=80, gains=None, sensor=camera, seed=0):
    masks = (np.random.default_rng(seed).random((ratio, SIDE, SIDE)) < 0.5).astype("u1")
    count = int(np.ceil((instrument.start + sweeps * instrument.period) / ratio))
    light = instrument.record(lambda sweep: pose(specimen, sweep / beat), masks, count)
    gains = np.ones(count) if gains is None else gains(np.arange(count))
    shots = sensor(light * gains[:, None, None], seed=seed)
    return Recording(shots, masks, instrument, specimen, beat, gains)


def draw(seed, number, faultless=False, two_way=True):
    """Return a recording with a random timing, and unless `faultless`, several imperfections."""
    rng = np.random.default_rng([seed, number, faultless])
    period = float(np.exp(rng.uniform(np.log(30), np.log(150))))
    shutter = ("center-out", "top-down", "bottom-up", None)[rng.integers(4)]
    timing = {
        "period": period,
        "start": rng.uniform(0, period),
        "sine": two_way,
        "bidirectional": two_way,
        "shutter": shutter or "top-down",
        "readout": rng.choice([0.985, rng.uniform(0.5, 0.985)]) if shutter else 0,
        "frozen": bool(rng.random() < 0.5),
    }
    sizes = {
        "exposure": rng.uniform(0.6, 0.97),
        "latency": rng.uniform(0.1, 0.9),
        "leak": rng.uniform(0.005, 0.03),
        "blur": rng.uniform(0.2, 0.45),
        "harmonics": (rng.uniform(-0.06, 0.06) * two_way, 0),
        "flicker": rng.uniform(0.01, 0.03),
    }
    others = "scmos", "bleaching", "dimming", "darkness", "dropped"
    chances = dict.fromkeys(sizes, 0.35) | dict.fromkeys(others, 0.2)
    faults = tuple(name for name, chance in chances.items() if rng.random() < chance)
    faults = () if faultless else faults
    instrument = Imperfect(**timing, **{name: sizes[name] for name in faults if name in sizes})

    def gains(frames):
        share = frames / len(frames)
        gain = np.ones(len(frames))
        if "bleaching" in faults:
            gain *= np.exp(-rng.uniform(0.5, 3) * share)
        if "dimming" in faults:
            gain *= np.where(share < rng.uniform(0.2, 0.8), 1, rng.uniform(0.2, 0.7))
        if "darkness" in faults:
            first = rng.uniform(0, 0.8)
            gain *= (share < first) | (share > first + rng.uniform(0.05, 0.2))
        return gain

    found = record(
        instrument,
        specimens()[number % len(specimens())],
        sweeps=int(rng.integers(8, 25)),
        ratio=int(rng.choice([15, 15, 10])),
        beat=rng.uniform(20, 80),
        gains=gains,
        sensor=scmos if "scmos" in faults else camera,
        seed=int(rng.integers(2**31)),
    )
    if "dropped" in faults:
        frame = int(rng.uniform(0.2, 0.8) * len(found.shots))
        found = found._replace(shots=np.delete(found.shots, frame, axis=0), dropped=(frame,))
    return found._replace(faults=faults)
