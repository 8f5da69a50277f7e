"""Speed and memory, as ratios measured in one run. Run it on an idle machine.

    python benchmarks/speed.py [tv] [tikhonov] [networks] [threads] [scaling] [tuning]
                               [bm3d] [window]

`window` needs a display, such as xvfb-run's. `networks` needs ffdnet_gray.pth in CSLSM_WEIGHTS.
Times are the best of a few repeats after a warm-up, except where one run takes many seconds.
"""

import contextlib
import functools
import subprocess
import sys
import time

import baseline
import numpy as np
from report import header, main, row

import cslsm

SIZES = {"heart": ((120, 200, 200), 5), "real size": ((150, 404, 404), 15)}


@functools.cache
def problem(size):
    shape, ratio = SIZES[size]
    truth, masks = cslsm.heart_phantom(shape), cslsm.random_masks(ratio, shape[1:])
    return cslsm.simulate(truth, masks), masks, truth


def timed(work, repeats=3, warm=True):
    if warm:
        work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def tv():
    """TV: seconds to come within 0.3 dB of the baseline's final PSNR, set-up included."""
    header(
        "size",
        "baseline, dB",
        "baseline",
        "PyProximal",
        "ours",
        "× baseline",
        "× PyProximal",
    )
    for size in SIZES:
        shots, masks, truth = problem(size)
        if size == "real size":  # the baseline would take twenty minutes over all ten shots
            size, shots, truth = "real size, 1 shot", shots[4:5], truth[60:75]
        began = time.perf_counter()
        for volume in baseline.algorithm_1(shots, masks, baseline.scikit_tv, **baseline.PAPER_TV):
            last = volume
        plain, reached = time.perf_counter() - began, cslsm.psnr(truth, last)
        # All solve one problem. ρ and the peer's step only set the path, so each gets its best.
        goal = reached - 0.3
        ours = min(_our_seconds(shots, masks, truth, goal, rho) for rho in (0.015, 0.05, 0.15))
        peer = min(_peer_seconds(shots, masks, truth, goal, step) for step in (10, 30, 100))
        row(size, reached, plain, peer, f"{ours:.3f}", f"{plain / ours:.0f}", f"{peer / ours:.1f}")


def _our_seconds(shots, masks, truth, goal, rho):
    settings = cslsm.Settings(denoiser="tv", scale=1, tol=0, **baseline.PAPER_TV | {"rho": rho})
    solver = cslsm.Solver(shots, masks, settings, truth=truth)
    for count in range(1, 101):
        if solver.step().psnr >= goal:
            return timed(
                functools.partial(cslsm.reconstruct, shots, masks, settings, max_iter=count)
            )
    return np.inf


def _peer_seconds(shots, masks, truth, goal, step):
    import pyproximal  # noqa: F401 - not to be timed

    spent, began = 0, time.perf_counter()

    def watch(volume):
        nonlocal spent, began
        spent += time.perf_counter() - began
        if cslsm.psnr(truth, volume) >= goal:
            raise StopIteration
        began = time.perf_counter()

    lam, gamma = baseline.PAPER_TV["lam"], baseline.PAPER_TV["gamma"]
    with contextlib.suppress(StopIteration):
        baseline.pyproximal_tv(shots, masks, lam, gamma, step, watch)
        return np.inf
    return spent


def tikhonov():
    """Tikhonov: one iteration against copying u, v, d, the shots and the masks once, in ms."""
    header("size", "copy", "iteration", "ratio")
    for size in SIZES:
        shots, masks, _ = problem(size)
        solver = cslsm.Solver(shots, masks, denoiser="tikhonov")
        pairs = [(a.copy(), a) for a in (solver.u, solver.v, solver.d, shots, masks.astype("f4"))]
        step = timed(solver.step, 10)
        copy = timed(lambda pairs=pairs: [np.copyto(*pair) for pair in pairs], 10)
        row(size, 1e3 * copy, 1e3 * step, step / copy)


def networks():
    """Networks, in seconds, against one pass of the baseline's FFDNet over the volume."""
    header(
        "size",
        "one pass",
        "default reconstruction",
        "in passes",
        "published FFDNet, one iteration",
        "× baseline",
    )
    denoise = baseline.eager_ffdnet()
    for size in SIZES:
        shots, masks, truth = problem(size)
        repeats = 2 if size == "heart" else 1
        denoise(truth[0], 0.1)
        one_pass = timed(
            lambda truth=truth: [denoise(image, 0.1) for image in truth], repeats, False
        )
        cslsm.reconstruct(shots[:1], masks, max_iter=1)
        default = timed(functools.partial(cslsm.reconstruct, shots, masks), repeats, False)
        steps = baseline.algorithm_1(shots, masks, denoise, **baseline.PAPER_FFDNET)
        plain = timed(functools.partial(next, steps), repeats, False)
        ours = timed(
            cslsm.Solver(shots, masks, denoiser="ffdnet", weights="published").step, repeats, False
        )
        row(size, one_pass, default, default / one_pass, ours, plain / ours)


def threads():
    """One thread against two, whole reconstructions, in seconds."""
    header("size", "denoiser", "one", "two", "ratio")
    for size in SIZES:
        shots, masks, _ = problem(size)
        for denoiser, repeats in (("tv", 3), ("volumetric", 1)):
            run = functools.partial(cslsm.reconstruct, shots, masks, denoiser=denoiser)
            run(max_iter=1)
            one, two = (timed(functools.partial(run, threads=n), repeats, False) for n in (1, 2))
            row(size, denoiser, one, two, one / two)


_SCALING = """
import sys, time, numpy as np, psutil, cslsm
denoiser, rows, columns = sys.argv[1], *map(int, sys.argv[2:])
masks = cslsm.random_masks(5, (rows, columns))
piece = cslsm.heart_phantom((40, 100, 100))
shots = np.tile(cslsm.simulate(piece, masks[:, :100, :100]), (3, rows // 100, columns // 100))
masks = np.tile(masks[:, :100, :100], (1, rows // 100, columns // 100))
cslsm.reconstruct(shots[:1, :32, :32], masks[:, :32, :32], denoiser=denoiser)
before, began = psutil.Process().memory_info().rss, time.perf_counter()
volume = cslsm.reconstruct(shots, masks, denoiser=denoiser, tol=0).volume
seconds = time.perf_counter() - began
peak = int(next(x for x in open("/proc/self/status") if "VmHWM" in x).split()[1]) * 1024
print(seconds, (peak - before) / volume.nbytes)
"""


def scaling():
    """120×200×200 against ten times the voxels, each in a new process (Linux)."""
    header(
        "denoiser",
        "seconds",
        "seconds, ×10",
        "ratio",
        "peak memory, volumes",
        "peak memory, volumes, ×10",
    )
    for denoiser in ("tv", "volumetric"):
        command = [sys.executable, "-W", "ignore", "-c", _SCALING, denoiser]
        small, large = (
            [float(x) for x in subprocess.check_output([*command, *frame]).split()]
            for frame in (("200", "200"), ("500", "800"))
        )
        row(denoiser, small[0], large[0], large[0] / small[0], small[1], large[1])


def tuning():
    """Auto-tune for TV on the heart, 50 trials, against one whole TV reconstruction, in seconds."""
    shots, masks, truth = problem("heart")
    whole = timed(lambda: cslsm.reconstruct(shots, masks, denoiser="tv"))
    cslsm.tune(shots, masks, denoiser="tv", trials=10)
    header("truth", "reconstruction", "auto-tune", "ratio")
    for given in (truth, None):
        search = timed(
            functools.partial(cslsm.tune, shots, masks, denoiser="tv", truth=given), 1, False
        )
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
    row("`cslsm --help`", f"{timed(lambda: subprocess.check_output(command)):.2f} s")
    for line in measure(timed):
        row(*line)


if __name__ == "__main__":
    main(tv, tikhonov, networks, threads, scaling, tuning, bm3d, window)
