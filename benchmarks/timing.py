"""How well `auto` finds the timing, on an independent simulator in continuous time.

    python benchmarks/timing.py quality SIMULATOR.py RELEASE [SEED]
    python benchmarks/timing.py headline|hop|long|cost SIMULATOR.py

SIMULATOR.py has the `Instrument` of docs/results.md. RELEASE is the `src` folder of 1e3fafc, which
gets an idealised instrument with everything typed in.
"""

import importlib.util
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from cubes import cubes

import cslsm

SIDE, SWEEPS, RATIO = 64, 8, 15
RERUN = """
import cslsm, numpy, pickle, sys, warnings
warnings.simplefilter("ignore")
shots, masks, options = pickle.load(sys.stdin.buffer)
numpy.save(sys.argv[1], cslsm.reconstruct_recording(shots, masks, sys.argv[1] + ".zarr", **options))
"""


def simulator(path):
    spec = importlib.util.spec_from_file_location("simulator", path)
    sys.modules["simulator"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def typed(instrument):
    """The options that describe an instrument."""
    shutter = {"rolling_shutter": instrument.shutter, "readout": instrument.readout}
    return {
        "dark": 100,
        "period": instrument.period,
        "skip_slices": instrument.start,
        "bidirectional": instrument.bidirectional,
        "scan": "sine" if instrument.sine else "linear",
        **(shutter if instrument.readout else {}),
    }


def record(sim, instrument, specimen, sweeps, side):
    masks = cslsm.random_masks(RATIO, (side, side))
    count = int(np.ceil((instrument.start + sweeps * instrument.period) / RATIO))
    return sim.camera(instrument.record(specimen, masks, count)), masks


def on_release(release, shots, masks, options):
    with tempfile.TemporaryDirectory() as folder:
        output, job = Path(folder, "result.npy"), pickle.dumps((shots, masks, options))
        environment = os.environ | {"PYTHONPATH": release}
        subprocess.run(
            [sys.executable, "-c", RERUN, output], input=job, env=environment, check=True
        )
        return np.load(output)


def with_auto(shots, masks, **options):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", cslsm.AcquisitionWarning)
        path = Path(folder, "result.ome.zarr")
        volumes = np.asarray(cslsm.reconstruct_recording(shots, masks, path, auto=True, **options))
        said = [w for w in said if w.category is cslsm.AcquisitionWarning]
        return volumes, cslsm.load_settings(path), said


def quality(sim, release, seed=11):
    """Each specimen once, at a random timing. The first volumes are scored, to bound the time."""
    rng, scored = np.random.default_rng(int(seed)), range(1, 3)
    print("specimen | scan | period | shutter | released, ideal | auto | difference | warned")
    for number, (name, cube) in enumerate({"heart": None, **cubes()}.items()):
        times = range(-1, SWEEPS + 3)
        movie = [
            cslsm.heart_phantom((60, SIDE, SIDE), phase=n / 40)
            if cube is None
            else sim.beating(cube[:, :SIDE, :SIDE], n / 40)
            for n in times
        ]
        period, two_way = (
            float(np.exp(rng.uniform(np.log(30), np.log(150)))),
            (number + int(seed)) % 2,
        )
        shutter = ("center-out", "top-down", "bottom-up", None)[rng.integers(4)]
        real = sim.Instrument(
            period, rng.uniform(0, period), two_way, bool(two_way), shutter or "top-down",
            0.985 if shutter else 0,
        )  # fmt: skip
        ideal = replace(real, start=int(real.start), whole_delays=True)

        def specimen(sweep, movie=movie):
            return movie[sweep + 1]

        options = typed(ideal) | {"times": scored}
        before = on_release(release, *record(sim, ideal, specimen, SWEEPS, SIDE), options)
        after, _, said = with_auto(*record(sim, real, specimen, SWEEPS, SIDE), times=scored)
        old, new = (
            np.mean(
                [
                    cslsm.psnr(200 * sim.at_even_depth(movie[n + 1], len(v)), v)
                    for n, v in zip(scored, volumes, strict=True)
                ]
            )
            for volumes in (before, after)
        )
        scan = "two-way" if two_way else "one-way"
        print(
            f"{name} | {scan} | {period:.1f} | {shutter or 'global'} | {old:.2f} | {new:.2f} | "
            f"{new - old:+.2f} | {'yes' if said else ''}",
            flush=True,
        )


def headline(sim):
    """The nine volumes in motion on the real instrument, with nothing typed."""
    instrument, scores = sim.Instrument(start=21.4), {"volumetric": [], "tv": []}
    for cube in cubes().values():
        movie = [sim.beating(cube[:30, :SIDE, :SIDE], n / 80) for n in range(-1, SWEEPS + 3)]
        data = record(sim, instrument, lambda sweep, movie=movie: movie[sweep + 1], SWEEPS, SIDE)
        for denoiser, found in scores.items():
            volumes = with_auto(*data, denoiser=denoiser, times=range(1, 5))[0]
            truth = (200 * sim.at_even_depth(volume, 38) for volume in movie[2:])
            found.append(np.mean(list(map(cslsm.psnr, truth, volumes))))
    for denoiser, found in scores.items():
        print(denoiser, *(f"{score:.2f}" for score in (*found, np.mean(found))), sep=" | ")


def depth_shift(first, second):
    """By how many slices `second` lies deeper, in least squares."""
    slope = np.gradient((first + second) / 2, axis=0)
    return float(np.sum((first - second) * slope) / np.sum(slope**2))


def hop(sim):
    """Forward against backward volumes of a still specimen."""
    from scipy.ndimage import gaussian_filter

    still = {"heart": cslsm.heart_phantom((60, 96, 96))} | {
        n: cubes()[n] for n in ("dense", "neurons")
    }
    for start, (name, volume) in zip((21.4, 3.7, 30.2), still.items(), strict=True):
        instrument, volume = sim.Instrument(start=start), volume[:, :96, :96]
        shots, masks = record(sim, instrument, lambda _, volume=volume: volume, 12, 96)
        volumes = with_auto(shots, masks, times=range(8))[0]
        pair = (gaussian_filter(volumes[n::2].mean(axis=0), 1) for n in (0, 1))
        print(f"{name}: {depth_shift(*pair):+.3f} slices", flush=True)


def long(sim):
    """1,000 sweeps of 48×48, with a dropped frame."""
    beat = [cslsm.heart_phantom((60, 48, 48), phase=n / 37) for n in range(37)]
    instrument = sim.Instrument(start=21.4)
    shots, masks = record(sim, instrument, lambda sweep: beat[sweep % 37], 1000, 48)
    for name, frames in (("whole", shots), ("frame 1700 dropped", np.delete(shots, 1700, 0))):
        volumes, found, _ = with_auto(frames, masks, times=range(998, 1000))
        truth = [200 * sim.at_even_depth(beat[n % 37], 38) for n in (998, 999)]
        errors = [found.skip_slices + n * (found.period - 37.545) - 21.4 for n in (0, 1000)]
        print(
            f"{name}: the first and last sweeps are off by {errors[0]:+.2f} and {errors[1]:+.2f} "
            f"slices; dropped {found.dropped_frames}; the last volumes have "
            f"{np.mean(list(map(cslsm.psnr, truth, volumes))):.1f} dB",
            flush=True,
        )


def cost(sim):
    """One second at the real frame size. A short recording is repeated, which keeps it in step."""
    from cslsm.solver.api import acquire

    heart, instrument = cslsm.heart_phantom((40, 404, 404)), sim.Instrument(37.5, 21.4)
    masks = cslsm.random_masks(RATIO, (404, 404))
    light = instrument.record(lambda _: heart, masks, 5)
    shots = np.concatenate([sim.camera(light, seed=n) for n in range(100)])
    with_auto(
        shots[:20, 90:186, 90:186], masks[:, 90:186, 90:186], times=range(1)
    )  # loads and compiles
    began = time.perf_counter()
    acquire(shots, masks, cslsm.Settings(auto=True))
    middle = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        cslsm.reconstruct_recording(shots[:27], masks, f"{folder}/r.zarr", **typed(instrument))
    print(
        f"auto takes {middle - began:.1f} s, and ten volumes {time.perf_counter() - middle:.1f} s"
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The last volume")
    {"quality": quality, "headline": headline, "hop": hop, "long": long, "cost": cost}[sys.argv[1]](
        simulator(sys.argv[2]), *sys.argv[3:]
    )
