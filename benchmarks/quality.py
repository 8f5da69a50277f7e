"""Reconstruction quality on the five cubes.

    python benchmarks/quality.py [defaults] [reference] [robustness]

`reference` needs ffdnet_gray.pth in CSLSM_WEIGHTS, and an idle machine for its times.
"""

import time

import numpy as np
from cubes import cubes
from report import header, main, row
from scipy import ndimage

import cslsm

NETWORKS = ("ffdnet", "dncnn", "drunet")


def acquire(cube, ratio=5, blur=0, noise=None, **options):
    masks = cslsm.random_masks(ratio, cube.shape[1:], **options).astype(np.float32)
    masks = ndimage.gaussian_filter(masks, (0, blur, blur))
    return cslsm.simulate(cube, masks, **(noise or {})), masks


def scores(ratio=5, **settings):
    return [
        cslsm.psnr(c, cslsm.reconstruct(*acquire(c, ratio), **settings).volume)
        for c in cubes().values()
    ]


def defaults():
    """PSNR in dB with default settings."""
    header("denoiser", "R", *cubes(), "mean")
    for denoiser, ratio in (
        *((d, 5) for d in ("tikhonov", "tv", "volumetric")),
        ("tv", 15),
        ("volumetric", 15),
    ):
        found = scores(ratio, denoiser=denoiser)
        row(denoiser, ratio, *found, np.mean(found))


def reference():
    """The paper's FFDNet (its preset, 40 iterations, scale 1) against the bundled 2D networks."""
    header("denoiser", *cubes(), "mean", "seconds")
    paper = {"denoiser": "ffdnet", "preset": "paper", "max_iter": 40, "scale": 1}
    cslsm.get_denoiser("ffdnet")(np.ones((8, 8)), 0.1)
    for name, settings in (
        ("paper's FFDNet", paper),
        *((f"{n}, bundled", {"denoiser": n}) for n in NETWORKS),
    ):
        began = time.perf_counter()
        found = scores(**settings)
        row(name, *found, np.mean(found), time.perf_counter() - began)


def robustness():
    """Mean PSNR in dB: the untuned default against TV tuned with the truth on each whole cube."""
    from cslsm.analysis.tuning import Search
    from cslsm.calibration.acquisition import measure_volume
    from cslsm.solver.truth import Truth

    noise = {"photons": 200, "read_noise": 2}
    cases = {
        "R = 5": {},
        "200 photons, read noise 2": {"noise": noise},
        "grey masks of 2-pixel cells": {"cell": 2, "blur": 0.7},
        "both of those": {"cell": 2, "blur": 0.7, "noise": noise},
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
    main(defaults, reference, robustness)
