"""What `binning=2` costs in quality.

python benchmarks/binning.py
"""

import numpy as np
from cubes import cubes
from report import acquire, binned, header, main, row

import cslsm


def quality():
    """PSNR against the binned truth, on crops of 30×96×96 at R = 15 and 200 photons."""
    volumes = {name: cube[-30:, -96:, -96:] for name, cube in cubes().items()}
    header("", *volumes, "mean")
    for denoiser in ("volumetric", "tv"):
        for binning in (1, 2):
            scores = []
            for cube in volumes.values():
                data = acquire(cube, 15, 200)
                found = cslsm.reconstruct(*data, denoiser=denoiser, binning=binning).volume
                scores.append(cslsm.psnr(binned(cube, 2), binned(found, 2 // binning)))
            row(f"{denoiser}, `binning={binning}`", *scores, np.mean(scores))


if __name__ == "__main__":
    main(quality)
