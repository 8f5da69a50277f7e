"""Reconstruction quality on the five cubes, and what it means for counting nuclei.

    python benchmarks/quality.py [defaults] [reference] [robustness] [nuclei]

`reference` needs ffdnet_gray.pth in CSLSM_WEIGHTS, and an idle machine for its times.
"""

import time

import numpy as np
from cubes import cubes
from report import header, main, row
from scipy import ndimage, optimize, spatial
from skimage.feature import peak_local_max

import cslsm
from cslsm.specimens.heart import nucleus_centres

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
    from cslsm.acquisition.measurement import measure_volume
    from cslsm.analysis.tuning import Search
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


def detect(volume):
    """A plain blob detector: peaks of a difference of Gaussians, above one fixed threshold."""
    response = ndimage.gaussian_filter(volume, 1.2) - ndimage.gaussian_filter(volume, 2.4)
    return peak_local_max(response, min_distance=2, threshold_abs=0.03, exclude_border=False)


def nuclei():
    """Shares of the heart's nuclei, in %. A blob within 3 voxels of a centre finds it."""
    truth, centres = cslsm.heart_phantom(), nucleus_centres()
    # BM3D takes minutes even so, so it runs on 15 slices, and is judged there.
    header("volume", "R", "nuclei", "found", "missed", "invented")

    def judge(name, ratio, volume, first=0):
        blobs, inside = (
            detect(volume) + np.array([first, 0, 0]),
            (first + 2, first + len(volume) - 3),
        )
        distance = spatial.distance.cdist(centres, blobs)
        pairs = np.transpose(optimize.linear_sum_assignment(np.minimum(distance, 9)))
        pairs = pairs[distance[tuple(pairs.T)] <= 3]
        counted, spurious = (
            (inside[0] <= points[:, 0]) & (points[:, 0] <= inside[1]) for points in (centres, blobs)
        )
        spurious[pairs[:, 1]] = False
        found, total = counted[pairs[:, 0]].sum(), counted.sum()
        row(
            name,
            ratio,
            total,
            *(f"{100 * n / total:.1f}" for n in (found, total - found, spurious.sum())),
        )

    judge("ground truth", "", truth)
    for ratio in (5, 15):
        shots, masks = acquire(truth, ratio)
        for denoiser in (
            ("tikhonov", "tv", *NETWORKS, "volumetric") if ratio == 5 else ("tv", "volumetric")
        ):
            judge(denoiser, ratio, cslsm.reconstruct(shots, masks, denoiser=denoiser).volume)
    shots, masks = acquire(truth)
    judge(
        "bm3d, slices 45–59", 5, cslsm.reconstruct(shots[9:12], masks, denoiser="bm3d").volume, 45
    )


if __name__ == "__main__":
    main(defaults, reference, robustness, nuclei)
