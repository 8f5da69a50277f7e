"""Speed and memory, as ratios measured in one run. Run it on an idle machine.

    python benchmarks/speed.py [tv] [tikhonov] [networks] [default] [threads] [scaling]
                               [memory] [tuning] [bm3d] [window]

`window` needs a display, such as xvfb-run's. `networks` and `default` need ffdnet_gray.pth in
CSLSM_WEIGHTS. All parts together take about half an hour.
"""

import contextlib
import functools
import subprocess
import sys
import time
from functools import partial
from unittest import mock

import baseline
import numpy as np
from report import header, main, race, row

import cslsm

SIZES = {"heart": ((120, 200, 200), 5), "real size": ((150, 404, 404), 15)}
GOAL = 46.7  # dB: 0.3 below where the baseline's TV ends on the heart


@functools.cache
def problem(size):
    shape, ratio = SIZES[size]
    truth, masks = cslsm.heart_phantom(shape), cslsm.random_masks(ratio, shape[1:])
    return cslsm.simulate(truth, masks), masks, truth


def tv():
    """TV on the heart: seconds to reach the goal, set-up included."""
    header("baseline", "PyProximal", "ours", "× baseline", "× PyProximal", "ours at our defaults")
    (shots, masks, truth), curve = problem("heart"), []
    steps = baseline.algorithm_1(shots, masks, baseline.scikit_tv, **baseline.PAPER_TV)
    watch = _stopwatch(truth, curve, GOAL)
    with contextlib.suppress(StopIteration):
        for volume in steps:
            watch(volume)
    assert curve[-1][1] >= GOAL
    # All solve one problem. ρ and the peer's step only set the path, so each gets its best.
    paper, plain = cslsm.Settings(denoiser="tv", scale=1, **baseline.PAPER_TV), curve[-1][0]
    peer = min(_peer_seconds("heart", GOAL, step) for step in (30, 100, 300))
    ours = min(_our_seconds("heart", GOAL, paper.replace(rho=r)) for r in (0.015, 0.03, 0.06))
    default = _our_seconds("heart", GOAL, cslsm.Settings(denoiser="tv"))
    row(plain, peer, ours, round(plain / ours), peer / ours, default)


def _stopwatch(truth, curve, goal=np.inf):
    """Return a function that adds (seconds, PSNR) to `curve`, with the clock stopped meanwhile."""
    resumed = time.perf_counter()

    def watch(volume):
        nonlocal resumed
        seconds = time.perf_counter() - resumed + (curve[-1][0] if curve else 0)
        curve.append((seconds, cslsm.psnr(truth, volume)))
        if curve[-1][1] >= goal:
            raise StopIteration
        resumed = time.perf_counter()

    return watch


def _our_seconds(size, goal, settings):
    shots, masks, truth = problem(size)
    solver = cslsm.Solver(shots, masks, settings, truth=truth)
    for count in range(1, 101):
        if solver.step().psnr >= goal:
            run = partial(cslsm.reconstruct, shots, masks, settings, max_iter=count, tol=0)
            return race(run, repeats=5)[0]
    return np.inf


def _peer_seconds(size, goal, step):
    import pyproximal  # noqa: F401 - not to be timed

    shots, masks, truth = problem(size)
    lam, gamma, times = baseline.PAPER_TV["lam"], baseline.PAPER_TV["gamma"], []
    for _ in range(3):
        curve = []
        with contextlib.suppress(StopIteration):
            baseline.pyproximal_tv(shots, masks, lam, gamma, step, _stopwatch(truth, curve, goal))
            return np.inf
        times.append(curve[-1][0])
    return min(times)


def tikhonov():
    """Tikhonov: one iteration against copying u, v, d, the shots and the masks once, in ms."""
    header("size", "copy", "iteration", "ratio")
    for size in SIZES:
        shots, masks, _ = problem(size)
        solver = cslsm.Solver(shots, masks, denoiser="tikhonov")
        pairs = [(a.copy(), a) for a in (solver.u, solver.v, solver.d, shots, masks.astype("f4"))]
        copy, step = race(lambda p=pairs: [np.copyto(*pair) for pair in p], solver.step, repeats=30)
        row(size, 1e3 * copy, 1e3 * step, step / copy)


def networks():
    """One iteration with the published FFDNet on the heart, in seconds."""
    header("baseline", "ours", "ratio")
    shots, masks, _ = problem("heart")
    steps = baseline.algorithm_1(shots, masks, baseline.eager_ffdnet(), **baseline.PAPER_FFDNET)
    solver = cslsm.Solver(shots, masks, denoiser="ffdnet", weights="published")
    plain, ours = race(partial(next, steps), solver.step, repeats=3)
    row(plain, ours, plain / ours)


def default():
    """The default, in seconds and in passes of the baseline's FFDNet over the volume."""
    denoise, (shots, masks, truth) = baseline.eager_ffdnet(), problem("heart")
    full = cslsm.simulate(np.tile(cslsm.heart_phantom((20, 50, 50)), (6, 4, 4)), masks)
    works = {
        "one pass of FFDNet": lambda: [denoise(image, 0.1) for image in truth],
        "a full volume": partial(cslsm.reconstruct, full, masks),
        "the heart": partial(cslsm.reconstruct, shots, masks),
        "either, with the first weights": partial(cslsm.reconstruct, shots, masks, weights="first"),
    }
    one_pass, *runs = works.values()
    unit, *times = race(one_pass, *runs, *(partial(_in_float32, run) for run in runs), repeats=4)
    header("120×200×200", "seconds", "passes", "seconds in float32", "passes in float32")
    usual, plain = [unit, *times[: len(runs)]], [unit, *times[len(runs) :]]
    for name, seconds, slower in zip(works, usual, plain, strict=True):
        row(name, seconds, seconds / unit, slower, slower / unit)
    skipping = cslsm.psnr(truth, works["the heart"]().volume)
    with mock.patch("cslsm.denoisers.networks.background._MAX_FOREGROUND", 0):
        whole = cslsm.psnr(truth, works["the heart"]().volume)
    print(f"\nThe heart has {skipping:.2f} dB, and {whole:.2f} dB with no background left out.")


def _in_float32(work):
    """Do `work` as a processor without bfloat16 would."""
    with mock.patch("torch.cpu._is_avx512_bf16_supported", return_value=False):
        work()


def threads():
    """One thread against two, whole reconstructions of the heart, in seconds."""
    header("denoiser", "one", "two", "ratio")
    shots, masks, _ = problem("heart")
    for denoiser, count in (("tv", 10), ("volumetric", 3)):
        run = partial(cslsm.reconstruct, shots, masks, denoiser=denoiser)
        one, two = race(partial(run, threads=1), partial(run, threads=2), repeats=count)
        row(denoiser, one, two, one / two)


_IN_A_NEW_PROCESS = """
import sys, time, numpy as np, psutil, cslsm
denoiser, count, ratio, rows, columns = sys.argv[1], *map(int, sys.argv[2:])
cell = cslsm.random_masks(ratio, (101, 101))
piece = cslsm.simulate(cslsm.heart_phantom((2 * ratio, 101, 101)), cell)
y, x = np.ogrid[:rows, :columns]
masks = cell[:, y % 101, x % 101].copy()
shots = piece[np.arange(count)[:, None, None] % 2, y % 101, x % 101]
cslsm.reconstruct(shots[:2, :32, :32], masks[:, :32, :32], denoiser=denoiser)
before, began = psutil.Process().memory_info().rss, time.perf_counter()
volume = cslsm.reconstruct(shots, masks, denoiser=denoiser, tol=0).volume
seconds = time.perf_counter() - began
peak = int(next(x for x in open("/proc/self/status") if "VmHWM" in x).split()[1]) * 1024
print(seconds, (peak - before) / volume.nbytes)
"""


def _in_a_new_process(*arguments):
    command = [sys.executable, "-W", "ignore", "-c", _IN_A_NEW_PROCESS, *map(str, arguments)]
    return [float(word) for word in subprocess.check_output(command).split()]


def memory():
    """Peak memory above the imports at the real size, in volumes, in a new process (Linux)."""
    header("tv", "volumetric")
    row(*(_in_a_new_process(name, 10, 15, 404, 404)[1] for name in ("tv", "volumetric")))


def scaling():
    """Ten times the heart's voxels, in seconds."""
    header("denoiser", "120×200×200", "120×500×800", "ratio")
    for name in ("tv", "volumetric"):
        small, large = (_in_a_new_process(name, 24, 5, *f)[0] for f in ((200, 200), (500, 800)))
        row(name, small, large, large / small)


def tuning():
    """Auto-tune for TV on the heart, 50 trials, against one whole TV reconstruction, in seconds."""
    shots, masks, truth = problem("heart")
    reconstruct = partial(cslsm.reconstruct, shots, masks, denoiser="tv")
    header("truth", "reconstruction", "auto-tune", "ratio")
    for given in (truth, None):
        tune = partial(cslsm.tune, shots, masks, denoiser="tv", truth=given)
        whole, search = race(reconstruct, tune, repeats=3)
        row("with" if given is truth else "without", whole, search, search / whole)


def bm3d():
    """BM3D's profiles on three slices of the heart with noise of σ = 0.05."""
    import bm3d

    truth = problem("heart")[2][40:70:10]
    noisy = truth + np.random.default_rng(0).normal(0, 0.05, truth.shape)
    header("profile", "seconds a slice", "PSNR, dB")
    for name, profile in (
        ("normal", bm3d.BM3DProfile()),
        ("low complexity (ours)", bm3d.BM3DProfileLC()),
    ):
        began = time.perf_counter()
        clean = np.array([bm3d.bm3d(image, 0.05, profile) for image in noisy])
        row(name, (time.perf_counter() - began) / len(noisy), cslsm.psnr(truth, clean))


def window():
    """The command and the widget, on the heart."""
    from window import measure

    header("what", "measured")
    command = [sys.executable, "-m", "cslsm", "--help"]
    row("`cslsm --help`", f"{race(partial(subprocess.check_output, command), repeats=5)[0]:.2f} s")
    for line in measure():
        row(*line)


if __name__ == "__main__":
    main(tv, tikhonov, networks, default, threads, memory, scaling, tuning, bm3d, window)
