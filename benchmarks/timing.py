"""How well `auto` calibrates the independent microscope: python benchmarks/timing.py [PART…]

Set SEED to draw other random recordings. The constants were chosen with seed 1.
"""

import functools
import os
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import instruments
import numpy as np
import tifffile
from imperfect import Imperfect, scmos
from instruments import record, specimens, typed
from microscope import at_even_depth, camera
from report import header, main, row
from scipy import ndimage

import cslsm
from cslsm.calibration.acquisition import Acquisition
from cslsm.solver.iterative import IterativeSolver

SEED = int(os.environ.get("SEED", "2"))
RIG = Imperfect(start=21.4)
RIGHT, HARMFUL = 1.0, 1.5  # dB below the true values typed
# These name what really happened to a recording, and say nothing against its timing.
TRUE_WARNINGS = {"dark-frames", "dropped-frames"}


def calibrated(recording, **options):
    return Acquisition.of(recording.shots, recording.masks, cslsm.Settings(**options, threads=1))


def score(recording, acquisition, times):
    """Return the mean PSNR of some volumes, each after one gain."""
    scores = []
    for time_point in times:
        solver = IterativeSolver(
            acquisition.measurement(time_point), acquisition.timeline.microscope
        )
        volume = solver.run().volume
        truth = recording.truth(time_point, len(volume))
        scores.append(cslsm.psnr(truth, volume * np.vdot(truth, volume) / np.vdot(volume, volume)))
    return float(np.mean(scores))


def warning_codes(acquisition):
    return {each.code for each in acquisition.calibration.conditions.findings if each.is_warning}


def imperfections():
    """PSNR of the heart and the cortex, with `auto` and with the true values typed."""
    cases = {
        "none": {},
        **{f"exposure {share}": {"exposure": share} for share in (0.9, 0.75, 0.6)},
        "latency 0.5": {"latency": 0.5},
        "second harmonic 5 %": {"harmonics": (0.05, 0)},
        "third harmonic 7 %": {"harmonics": (0, 0.07)},
        "blur of 0.5 pixels": {"blur": 0.5},
    }
    header("Imperfection", "heart, auto", "heart, typed", "cortex, auto", "cortex, typed")
    for name, fields in cases.items():
        scores = []
        for specimen in ("heart", "cortex"):
            recording = record(replace(RIG, **fields), specimen)
            for options in ({"auto": True}, typed(recording.instrument)):
                scores.append(score(recording, calibrated(recording, **options), range(2, 6)))
        row(name, *scores)


def judged(faultless, two_way, number):
    """Return the loss against the true values, the warnings, and the start's error in errors."""
    recording = instruments.draw(SEED, number, faultless, two_way)
    rig = recording.instrument
    found = calibrated(recording, auto=True)
    codes = warning_codes(found) - (set() if faultless else TRUE_WARNINGS)
    if faultless:
        return 0, codes, np.nan
    true = calibrated(recording, **typed(rig, recording.dropped))
    count = true.timeline.count
    if abs(found.timeline.count - count) > 1 or abs(found.timeline.period - rig.period) > 1:
        return np.inf, codes, np.nan
    # The first and the last volume that has all its light, since an error is largest at the ends.
    whole = [t for t in range(count - 1) if recording.is_whole(true.timeline.window(t)[0])]
    times = {whole[0], whole[-1]}
    loss = score(recording, true, times) - score(recording, found, times)
    error = found.timeline.microscope.skip_slices - rig.start
    return loss, codes, abs(error) / found.calibration.scan.error


def random_rigs(count=200, two_way=True):
    """Random two-way recordings, with several imperfections at once, and faultless ones."""
    with ProcessPoolExecutor(2) as pool:
        faulty = list(pool.map(functools.partial(judged, False, two_way), range(count)))
        faultless = list(pool.map(functools.partial(judged, True, two_way), range(count // 2)))
    losses = np.array([loss for loss, *_ in faulty])
    warned = np.array([bool(codes) for _, codes, _ in faulty])
    errors = np.array([error for *_, error in faulty])
    header(f"Seed {SEED}", "count")
    row(f"Within {RIGHT} dB of the true values", f"{np.sum(losses < RIGHT)} of {count}")
    row(f"Lose {HARMFUL} dB, with a warning", np.sum(warned & (losses >= HARMFUL)))
    row(f"Lose {HARMFUL} dB, without one", np.sum(~warned & (losses >= HARMFUL)))
    row("Right, but warned of", np.sum(warned & (losses < RIGHT)))
    row("Start within twice the stated precision", np.sum(errors < 2))
    row("Faultless, but warned of", f"{sum(bool(c) for _, c, _ in faultless)} of {count // 2}")
    for number in np.flatnonzero(losses >= RIGHT):
        print(f"Recording {number} loses {losses[number]:.1f} dB:", *faulty[number][1])


def one_way_rigs():
    """The same for one-way scans, whose start shows only if the specimen reaches an end."""
    random_rigs(40, two_way=False)


def unmodelled():
    """Faults that the model does not cover, on each of the ten specimens."""

    def of(specimen, **fields):
        return record(replace(RIG, **fields), specimen, sweeps=24)

    def spliced(specimen, change):
        recording = of(specimen)
        shots = recording.shots.copy()
        shots[30:] = change(recording)[30:]
        return recording._replace(shots=shots)

    faults = {
        "The DMD's clock is 0.3 % slow": lambda s: of(s, slip=0.003),
        "The lens's driver changes its frequency by 2 %": lambda s: spliced(
            s, lambda _: of(s, period=38.3, start=21.4 - 11 * 0.755).shots[:62]
        ),
        "The camera is knocked by one pixel": lambda s: spliced(
            s, lambda recording: np.roll(recording.shots, 1, axis=2)
        ),
        "A buffer delivers five frames in reverse": lambda s: spliced(
            s, lambda r: r.shots[np.r_[:30, 34:29:-1, 35 : len(r.shots)]]
        ),
        "Two masks are exchanged in their file": lambda s: (r := of(s))._replace(
            masks=r.masks[[0, 1, 2, 9, 4, 5, 6, 7, 8, 3, 10, 11, 12, 13, 14]]
        ),
    }
    header("Fault", "warned of, of 10", "by")
    for name, make in faults.items():
        codes = [warning_codes(calibrated(make(each), auto=True)) for each in specimens()]
        row(name, sum(map(bool, codes)), ", ".join(sorted(set().union(*codes))))


def headline():
    """The nine cubes in motion on the authors' instrument, with nothing typed."""
    header("Denoiser", *specimens()[1:], "mean")
    recordings = [record(RIG, specimen) for specimen in specimens()[1:]]
    for denoiser in ("volumetric", "tv"):
        scores = [
            score(each, calibrated(each, auto=True, denoiser=denoiser), range(1, 5))
            for each in recordings
        ]
        row(denoiser, *scores, np.mean(scores))


def long():
    """1,000 sweeps of the heart, without frame 1,700."""
    recording = record(RIG, "heart", sweeps=1000, beat=37)
    recording = recording._replace(shots=np.delete(recording.shots, 1700, axis=0))
    found = calibrated(recording, auto=True).timeline.microscope
    errors = [found.skip_slices + n * (found.period - RIG.period) - RIG.start for n in (0, 1000)]
    print(f"The ends are off by {errors[0]:+.2f} and {errors[1]:+.2f} slices.")
    print(f"Dropped: {found.dropped_frames}")


def real_size():
    """The command at 404×404, on a rig with every imperfection in mild form."""
    mild = {"exposure": 0.95, "latency": 0.3, "slip": 1e-5, "leak": 0.01, "blur": 0.3}
    mild |= {"harmonics": (0.02, 0.01), "wander": 0.1, "flicker": 0.01, "frozen": False}
    rig = replace(RIG, **mild)
    masks = cslsm.random_masks(15, (404, 404))
    heart = cslsm.heart_phantom((40, 404, 404))
    light = rig.record(lambda _: heart, masks, 22)
    with tempfile.TemporaryDirectory() as folder:
        shots_path, masks_path, output = (Path(folder, n) for n in ("s.tif", "m.tif", "r.zarr"))
        tifffile.imwrite(shots_path, scmos(light))
        tifffile.imwrite(masks_path, masks)
        flags = "--auto", "--times", "2:4", "-o", output
        subprocess.run(["cslsm", "reconstruct", shots_path, masks_path, *flags], check=True)
        found = np.asarray(cslsm.read_stack(output))
        options = typed(rig) | {"times": range(2, 4), "overwrite": True}
        true = np.asarray(cslsm.reconstruct_recording(shots_path, masks_path, output, **options))
    truth = 200 * at_even_depth(heart, found.shape[1])
    for name, volumes in (("auto", found), ("typed", true)):
        print(f"{name}: {np.mean([cslsm.psnr(truth, each) for each in volumes]):.2f} dB")


def cost():
    """Calibrating one second at 404×404, against reconstructing ten of its volumes."""
    rig = replace(RIG, period=37.5)
    masks = cslsm.random_masks(15, (404, 404))
    heart = ndimage.zoom(cslsm.heart_phantom((40, 202, 202)), (1, 2, 2), order=1)
    light = rig.record(lambda _: heart, masks, 5)
    shots = np.concatenate([camera(light, seed=n) for n in range(100)])
    Acquisition.of(shots[:20, :96, :96], masks[:, :96, :96], cslsm.Settings(auto=True))  # compiles
    began = time.perf_counter()
    Acquisition.of(shots, masks, cslsm.Settings(auto=True))
    middle = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        cslsm.reconstruct_recording(shots[:27], masks, f"{folder}/r.zarr", **typed(rig))
    print(
        f"auto takes {middle - began:.1f} s, and ten volumes {time.perf_counter() - middle:.1f} s"
    )


if __name__ == "__main__":
    main(imperfections, random_rigs, one_way_rigs, unmodelled, headline, long, real_size, cost)
