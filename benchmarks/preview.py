"""The preview and the live view: python benchmarks/preview.py [PART…]

All shots come from the independent microscope, at R = 15 and 200 photons.
"""

import functools
import multiprocessing
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import tifffile
from cubes import cubes
from imperfect import Imperfect
from instruments import typed
from microscope import at_even_depth, camera
from report import binned, header, main, race, row
from scipy import ndimage

import cslsm
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.readout import readout_of
from cslsm.solver.iterative import IterativeSolver

SIDE = 404
RIG = Imperfect(period=37.5, start=21.4)  # the light of five shots then repeats
BINNED_TV = {"denoiser": "tv", "binning": 2, "max_iter": 12, "tol": 0}


def masks_for(volume):
    return cslsm.random_masks(15, volume.shape[1:])


@functools.cache
def heart():
    return cslsm.heart_phantom((40, SIDE, SIDE))


@functools.cache
def frames():
    """Return 100 shots of the heart that can follow themselves, and their masks."""
    masks = masks_for(heart())
    light = RIG.record(lambda _: heart(), masks, 10)[5:]
    return np.concatenate([camera(light, seed=seed) for seed in range(20)]), masks


def quality():
    """PSNR against the truth binned 4×4, with the cubes tiled to the real frame size."""
    volumes = {"heart": heart()}
    for name, cube in cubes().items():
        widths = [(0, 0), *((0, SIDE - size) for size in cube.shape[1:])]
        volumes[name] = np.pad(cube[:30], widths, "symmetric")
    header("Specimen", "preview", "binned TV, 12 iterations")
    scores = []
    for name, volume in volumes.items():
        masks = masks_for(volume)
        shots = camera(RIG.record(lambda _, volume=volume: volume, masks, 10))
        quick = cslsm.preview(shots, masks, **typed(RIG))[1]
        settings = cslsm.Settings(**typed(RIG), **BINNED_TV)
        tv = IterativeSolver(Acquisition.of(shots, masks, settings).measurement(1), settings).run()
        truth = binned(at_even_depth(volume, len(quick)), 4)
        errors = [
            np.mean((x / 200 - truth) ** 2, axis=(1, 2)) for x in (quick, binned(tv.volume, 2))
        ]
        scores.append(np.mean(-10 * np.log10(errors), axis=1))
        row(name, *scores[-1])
    row("mean", *np.mean(scores, axis=0))


def speed():
    """One second of recording, which is 500 shots, once it is calibrated."""
    from cslsm.timelapse.channels import calibrated_recording
    from cslsm.timelapse.tasks import solve_stream

    shots, masks = frames()
    shots = np.tile(shots, (5, 1, 1))
    volumes = cslsm.preview(shots, masks, **typed(RIG))
    settings = cslsm.Settings(**typed(RIG), denoiser="tv", binning=2)
    _, acquisition, _, settings = calibrated_recording(shots, masks, settings)[0]
    timeline = acquisition.timeline
    block = timeline.block(20, SIDE**2)

    def one_block_of_tv(**changes):
        data = timeline, acquisition.calibration, settings.replace(**changes)
        cuts = solve_stream(acquisition.raw(block), block, block, *data, lambda: None)
        return [cut.measurement.arrange(cut.slices) for cut in cuts]

    twelve_iterations = functools.partial(one_block_of_tv, **BINNED_TV)
    quick, *blocks = race(lambda: volumes[:], one_block_of_tv, twelve_iterations, repeats=3)
    full, short = (each * len(volumes) / len(block) / quick for each in blocks)
    print(f"The preview takes {quick:.2f} s. Binned TV takes {full:.0f} times as long,")
    print(f"or {short:.0f} times with twelve iterations.")


def jumps():
    """Reading random time points from files of two lengths."""
    shots, masks = frames()
    header("Shots", "calibrating, s", "median jump, s", "longest, s", "memory, MB")
    for count in (1000, 30000):
        with tempfile.TemporaryDirectory() as folder:
            pages = (shots[number % len(shots)] for number in range(count))
            path = Path(folder, "shots.tif")
            tifffile.imwrite(path, pages, shape=(count, SIDE, SIDE), dtype="u2", bigtiff=True)
            began = time.perf_counter()
            volumes = cslsm.preview(path, masks, **typed(RIG))
            volumes[0]
            ready = time.perf_counter() - began
            points = np.random.default_rng(0).integers(len(volumes), size=40)
            seconds = race(*(functools.partial(volumes.__getitem__, t) for t in points), repeats=1)
            memory = psutil.Process().memory_info().rss / 1e6
            row(count, ready, f"{np.median(seconds):.3f}", f"{max(seconds):.3f}", round(memory))
            del volumes


def write(path, shots, count, began):
    """Write 500 frames a second to one TIFF, or to a folder."""
    tiff = tifffile.TiffWriter(path, bigtiff=True) if path.suffix else None
    for number in range(count):
        time.sleep(max(began + number / 500 - time.time(), 0))
        if tiff:
            tiff.write(shots[number % len(shots)], metadata=None)
        else:
            tifffile.imwrite(path / f"shot_{number:06d}.tif", shots[number % len(shots)])


def watching():
    """Following another process that writes 500 frames a second, for a minute."""
    shots, masks = frames()
    saved = {name: value for name, value in typed(RIG).items() if name != "skip_slices"}
    list(cslsm.watch(shots[:30], masks, **saved))  # compiles
    titles = "first view, s", "views a second", "median lag, s", "longest, s", "growth, MB"
    header("Source", *titles, "out of step")
    for name in ("shots.tif", "folder"):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, name) if "." in name else Path(folder)
            began = time.time() + 3
            arguments = path, shots, 30000, began
            writer = multiprocessing.get_context("spawn").Process(target=write, args=arguments)
            writer.start()
            seen = [
                (time.time() - began, view.time, psutil.Process().memory_info().rss, view.in_step)
                for view in cslsm.watch(path, masks, timeout=5, **saved)
            ]
            writer.join()
        times, numbers, memory, in_step = np.array(seen, float).T
        lags = (times - (RIG.start + (numbers + 1) * RIG.period) / 15 / 500)[1:]
        growth = np.median(memory[-50:]) - np.median(memory[50:100])
        rate = (len(times) - 1) / np.ptp(times)
        row(name, times[0], rate, np.median(lags), lags.max(), growth / 1e6, int(sum(in_step == 0)))


def blur():
    """The blur that is reported, for each true one. Noise and stripes are specimens too."""
    noise = np.random.default_rng(1).random((30, 128, 128), "f4")
    volumes = {
        "heart": cslsm.heart_phantom((40, 128, 128)),
        **{name: cube[:30] for name, cube in cubes().items()},
        "even": np.full_like(noise, 0.5),
        "white noise": noise,
        "the same noise in every slice": noise[[0] * 30],
        "stripes": 0 * noise + np.arange(128) % 3 / 2,
        "smooth": ndimage.gaussian_filter(noise**8, 3) * 4,
    }
    blurs = 0, 0.4, 0.5, 0.7, 1.0
    header("Specimen", *blurs)
    for name, volume in volumes.items():
        masks = masks_for(volume)
        sharp = RIG.record(lambda _, volume=volume: volume, masks, 16)
        found = []
        for sigma in blurs:
            shots = camera(ndimage.gaussian_filter(sharp, (0, sigma, sigma)))
            settings = cslsm.Settings(**typed(replace(RIG, blur=sigma)))
            acquisition = Acquisition.of(shots, masks, settings)
            found.append(float(readout_of(acquisition, masks.astype("f4")).mask_blur))
        row(name, *found)


if __name__ == "__main__":
    main(quality, speed, jumps, watching, blur)
