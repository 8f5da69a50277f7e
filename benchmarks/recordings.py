"""How recordings scale, through the command. Run it on an idle machine.

python benchmarks/recordings.py [length] [workers] [estimate]
"""

import contextlib
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import tifffile
from report import header, main, row

import cslsm


def run(count, shape, ratio, *flags):
    """Return the seconds, and the peak memory of all processes in MB, for `count` time points."""
    masks = cslsm.random_masks(ratio, shape[1:])
    shots = cslsm.simulate(1000 * cslsm.heart_phantom(shape), masks).astype(np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "masks.npy", masks)
        tifffile.imwrite(
            Path(folder) / "shots.tif", np.tile(shots, (count, 1, 1)), photometric="minisblack"
        )
        command = "-m cslsm reconstruct shots.tif masks.npy -o out.ome.zarr"
        command += f" --shots-per-volume {len(shots)}"
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(
            [sys.executable, *command.split(), *flags],
            cwd=folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children())))
                process.wait(0.5)  # looking more often would take time from the workers
        if process.returncode:
            raise SystemExit("The command failed.")
        return time.perf_counter() - began, peak / 1e6


def length():
    """TV on volumes of 60×128×128, with two workers."""
    header("temporal", "time points", "seconds", "peak memory, MB")
    for temporal, count in itertools.product("03", (20, 200)):
        flags = "--denoiser", "tv", "--workers", "2", "--temporal", temporal
        seconds, peak = run(count, (60, 128, 128), 5, *flags)
        row(temporal, count, seconds, round(peak))


def workers():
    """The default denoiser on 48 volumes of 60×128×128, one thread a worker, start-up included."""
    header("one worker, s", "two workers, s", "ratio")
    one, two = (run(48, (60, 128, 128), 5, "--workers", n, "--threads", "1")[0] for n in "12")
    row(one, two, one / two)


def estimate():
    """Two volumes of 150×404×404 on two one-thread workers, and from that, 200 on 64."""
    header("denoiser", "seconds for one round", "peak memory, GB", "estimate for 200 volumes, s")
    for denoiser in ("tv", "volumetric"):
        seconds, peak = run(
            2, (150, 404, 404), 15, "--denoiser", denoiser, "--workers", "2", "--threads", "1"
        )
        row(denoiser, seconds, peak / 1e3, round(np.ceil(200 / 64) * seconds))


if __name__ == "__main__":
    main(length, workers, estimate)
