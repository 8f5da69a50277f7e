"""What `temporal=3` gains, at R = 15 with 200 photons.

    python benchmarks/temporal.py [gains] [flashes] [cost] [movie]

`movie` writes docs/images/temporal.gif.
"""

import tempfile
from functools import partial
from pathlib import Path

import movies
import numpy as np
from cubes import cubes
from PIL import Image, ImageDraw
from report import acquire, header, main, race, row

import cslsm


def solve(shots, masks, temporal, times=None):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "out.ome.zarr"
        found = cslsm.reconstruct_recording(shots, masks, path, temporal=temporal, times=times)
        return np.array(found)


def gain(movie):
    """Of the middle volume."""
    data, middle = acquire(movie, 15, 200), len(movie) // 2
    alone, coupled = (solve(*data, k, range(middle, middle + 1))[0] for k in (0, 3))
    return cslsm.psnr(movie[middle], coupled) - cslsm.psnr(movie[middle], alone)


def gains():
    """The gain in PSNR, in dB. The cubes are cut to 30×96×96."""
    header("voxels per time point", *cubes(), "mean")
    for speed in (1.3, 4):
        found = [gain(movies.drifting(cube[:30, :96, :96], speed)) for cube in cubes().values()]
        row(f"{speed:g}", *found, np.mean(found))
    print()
    header("beating heart", "real microglia", "real membranes", "unrelated volumes")
    others = (
        movies.beating(),
        movies.real("microglia"),
        movies.real("membranes"),
        movies.unrelated(),
    )
    row(*map(gain, others))


def flashes():
    """Nine flashes of σ = 2 voxels in the drifting cortex, relative to their uncoupled peaks."""
    baseline = movies.drifting(cubes()["cortex"][:30], 1.3)
    before = [solve(*acquire(baseline, 15, 200), k, range(2, 5)) for k in (0, 3)]
    header("height", "peak recovery, mean", "least", "in a neighbour, mean", "most")
    for height in (0.5, 0.25, 0.1):
        movie, at = movies.with_flashes(baseline, height=height)
        after = [solve(*acquire(movie, 15, 200), k, range(2, 5)) for k in (0, 3)]
        alone, coupled = ((a - b)[:, *at] for a, b in zip(after, before, strict=True))
        fractions = coupled / alone[1]
        row(
            height,
            fractions[1].mean(),
            fractions[1].min(),
            fractions[::2].mean(),
            fractions[::2].max(),
        )


def cost():
    """Twelve volumes of the beating heart, 60×96×96, on one thread and on all, in seconds."""
    data = acquire(movies.beating(12), 15, 200)
    solve(data[0][:2], data[1], 1)
    header("threads", "alone", "coupled", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        run = partial(cslsm.reconstruct_recording, *data, f"{folder}/out.zarr", overwrite=True)
        for threads in (1, None):
            works = (partial(run, temporal=k, threads=threads) for k in (0, 3))
            alone, coupled = race(*works, repeats=1)
            row(threads or "all", alone, coupled, coupled / alone)


def movie():
    """A beat: the mean PSNR without and with the neighbours."""
    truth = movies.beating(16)
    found = [truth, *(solve(*acquire(truth, 15, 200), k) for k in (0, 3))]
    row(*(np.mean(list(map(cslsm.psnr, truth, each))) for each in found[1:]))
    frames = []
    for volumes in zip(*found, strict=True):
        grey = np.hstack([np.vstack([v[28], v[:, 40]]) for v in volumes]) / (0.7 * truth.max())
        pixels = (255 * np.clip(grey, 0, 1) ** 0.7).astype("u1").repeat(3, 0).repeat(3, 1)
        frames.append(Image.fromarray(pixels))
        for number, name in enumerate(("Truth", "Each volume alone", "temporal=3")):
            ImageDraw.Draw(frames[-1]).text((288 * number + 6, 4), name, 255, font_size=16)
    path = Path(__file__).resolve().parents[1] / "docs/images/temporal.gif"
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=160, loop=0)


if __name__ == "__main__":
    main(gains, flashes, cost, movie)
