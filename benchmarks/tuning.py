"""Tuning with and without the truth, on the nine cubes.

python benchmarks/tuning.py [tv] [ffdnet] [volumetric]
"""

import numpy as np
from cubes import cubes
from report import header, main, row

import cslsm

NOISE = {"no noise": {}, "200 photons": {"photons": 200, "read_noise": 2}}


def scores(cube, ratio, noise, denoiser):
    """PSNR of the whole cube with the defaults, tuned with the truth, and tuned without."""
    masks = cslsm.random_masks(ratio, cube.shape[1:])
    shots = cslsm.simulate(cube, masks, **noise)
    default = cslsm.Settings(denoiser=denoiser, threads=1)
    tuned = [cslsm.tune(shots, masks, default, truth=truth).settings for truth in (cube, None)]
    return [cslsm.psnr(cube, cslsm.reconstruct(shots, masks, s).volume) for s in (default, *tuned)]


def table(denoiser):
    header(
        "denoiser",
        "R",
        "sensor",
        "defaults",
        "with truth",
        "without",
        "loss",
        "worst against defaults",
    )
    for ratio, noise in zip((5, 15), NOISE, strict=True):
        default, with_truth, without_truth = np.transpose(
            [scores(c, ratio, NOISE[noise], denoiser) for c in cubes().values()]
        )
        means = default.mean(), with_truth.mean(), without_truth.mean()
        row(
            denoiser,
            ratio,
            noise,
            *means,
            (with_truth - without_truth).mean(),
            (without_truth - default).min(),
        )


def tv():
    """TV: mean PSNR in dB, 50 trials."""
    table("tv")


def ffdnet():
    """FFDNet (bundled): mean PSNR in dB, 50 trials."""
    table("ffdnet")


def volumetric():
    """Volumetric: mean PSNR in dB, 50 trials."""
    table("volumetric")


if __name__ == "__main__":
    main(tv, ffdnet, volumetric)
