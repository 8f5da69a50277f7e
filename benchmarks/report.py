"""What the benchmarks share: choosing parts by name, timing, and printing Markdown tables."""

import sys
import time
import warnings

import numpy as np

import cslsm


def race(*works, repeats):
    """Return the best seconds of each work. They take turns, so a slow spell meets them all.

    Taking the best also discards the first turn, in which code is loaded and compiled.
    """
    best = [np.inf] * len(works)
    for _ in range(repeats):
        for number, work in enumerate(works):
            began = time.perf_counter()
            work()
            best[number] = min(best[number], time.perf_counter() - began)
    return best


def acquire(cube, ratio=5, photons=None):
    """Return shots and masks by the protocol of benchmarks/README.md."""
    masks = cslsm.random_masks(ratio, cube.shape[-2:])
    noise = {"photons": photons, "read_noise": 2} if photons else {}
    return cslsm.simulate(cube, masks, **noise), masks


def binned(volume, factor):
    """Return the means of `factor`² pixels. Rows and columns that are left over are left out."""
    depth, rows, columns = volume.shape
    whole = volume[:, : rows // factor * factor, : columns // factor * factor]
    return whole.reshape(depth, rows // factor, factor, -1, factor).mean(axis=(2, 4))


def header(*titles):
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    print(
        "| "
        + " | ".join(f"{c:.2f}" if isinstance(c, float | np.floating) else str(c) for c in cells)
        + " |",
        flush=True,
    )


def main(*parts):
    """Run the parts that the command line names, or all."""
    warnings.simplefilter("ignore", cslsm.AcquisitionWarning)
    by_name = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(by_name):
        raise SystemExit(f"There is no part {min(unknown)}. Choose from {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        print(f"\n{by_name[name].__doc__}\n")
        by_name[name]()
