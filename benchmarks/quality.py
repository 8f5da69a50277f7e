"""Reconstruction quality on the nine cubes.

    python benchmarks/quality.py [defaults] [reference] [iterations] [robustness]

`reference` needs ffdnet_gray.pth in CSLSM_WEIGHTS.
"""

import numpy as np
from cubes import cubes
from report import header, main, row
from scipy import ndimage

import cslsm

NETWORKS = ("ffdnet", "dncnn", "drunet")
NOISE = {"photons": 200, "read_noise": 2}


def acquire(cube, ratio=5, blur=0, noise=None, **options):
    masks = cslsm.random_masks(ratio, cube.shape[1:], **options).astype(np.float32)
    masks = ndimage.gaussian_filter(masks, (0, blur, blur))
    return cslsm.simulate(cube, masks, **(noise or {})), masks


def scores(ratio=5, noise=None, **settings):
    found = [
        cslsm.psnr(c, cslsm.reconstruct(*acquire(c, ratio, noise=noise), **settings).volume)
        for c in cubes().values()
    ]
    return *found, np.mean(found)


def defaults():
    """PSNR in dB with default settings."""
    for ratio, noise in ((5, None), (15, NOISE)):
        header(f"R = {ratio}, {'200 photons' if noise else 'no noise'}", *cubes(), "mean")
        row("volumetric", *scores(ratio, noise))
        row("volumetric, `first`", *scores(ratio, noise, weights="first"))
        for name in ("tikhonov", "tv", *NETWORKS):
            row(name, *scores(ratio, noise, denoiser=name))
        print()


def reference():
    """The paper's FFDNet: its preset, with 40 iterations and a scale of 1."""
    header("R = 5, no noise", *cubes(), "mean")
    row("the paper's FFDNet", *scores(denoiser="ffdnet", preset="paper", max_iter=40, scale=1))


def iterations():
    """Mean PSNR in dB of the default, stopped before its sixth iteration."""
    counts = 3, 4, 5
    header("iterations", *counts)
    for name, ratio, noise in (("R = 5, no noise", 5, None), ("R = 15, 200 photons", 15, NOISE)):
        row(name, *(scores(ratio, noise, max_iter=count)[-1] for count in counts))


def robustness():
    """Mean PSNR in dB: the untuned default against TV tuned with the truth on each whole cube."""
    from cslsm.analysis.tuning.search import Search
    from cslsm.calibration.acquisition import measure_volume
    from cslsm.solver.truth import Truth

    cases = {
        "R = 5": {},
        "200 photons, read noise 2": {"noise": NOISE},
        "grey masks of 2-pixel cells": {"cell": 2, "blur": 0.7},
        "both of those": {"cell": 2, "blur": 0.7, "noise": NOISE},
        "4-pixel cells": {"cell": 4},
        "a quarter open": {"open_fraction": 0.25},
        "three quarters open": {"open_fraction": 0.75},
        "R = 2": {"ratio": 2},
        "R = 30": {"ratio": 30},
    }
    header("acquisition", "tuned TV", "volumetric", "gain", "least gain on a cube")
    for name, case in cases.items():
        pairs = []
        for cube in cubes().values():
            shots, masks = acquire(cube, **case)
            tv = cslsm.Settings(denoiser="tv")
            search = Search(
                measure_volume(shots, masks, tv), tv, Truth(cube, cube.shape), 0, crop=False
            )
            list(search.run(25))
            pairs.append(
                (search.best().score, cslsm.psnr(cube, cslsm.reconstruct(shots, masks).volume))
            )
        tuned, ours = np.transpose(pairs)
        row(name, tuned.mean(), ours.mean(), (ours - tuned).mean(), (ours - tuned).min())


if __name__ == "__main__":
    main(defaults, reference, iterations, robustness)
