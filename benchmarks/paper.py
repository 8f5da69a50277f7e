"""The experiments of the paper's section 4, with our defaults and the bundled weights.

    python benchmarks/paper.py [heart] [cortex] [ratios]

`ratios` also writes docs/images/study.png, and `heart` docs/images/comparison.png.
"""

from pathlib import Path

import blobs
import numpy as np
from cubes import cubes
from report import header, main, row

import cslsm
from cslsm.acquisition.experiment import Experiment
from cslsm.acquisition.timing import Region
from cslsm.analysis.comparison.candidates import MODELS, candidates
from cslsm.analysis.comparison.run import compare, study
from cslsm.analysis.plotting.comparison import comparison_figure, study_figure
from cslsm.calibration.acquisition import measure_volume
from cslsm.io.exports import write_figure
from cslsm.solver.truth import Truth
from cslsm.specimens.heart import VOXEL_SIZE, nucleus_centres

IMAGES = Path(__file__).resolve().parents[1] / "docs/images"
WHOLE = ("tikhonov", "tv", "dncnn", "ffdnet", "drunet", "volumetric")


def label(outcome, cropped):
    return f"{outcome.name}, crop" if cropped else outcome.name


def table(volume, crop, names=WHOLE):
    """BM3D runs on `crop` only, with TV on the same crop beside it."""
    shots, masks, volume, _ = Experiment().run(volume)
    measurement, truth = measure_volume(shots, masks, cslsm.Settings()), Truth(volume, volume.shape)
    header(
        "denoiser (weights)",
        *(f"{what}, {m}" for what in ("PSNR", "SSIM") for m in ("slice", "axial")),
    )
    found = []
    for name, region in (*((name, Region()) for name in names), ("bm3d", crop), ("tv", crop)):
        runs = candidates(cslsm.Settings(), [name], MODELS)
        outcomes = list(compare(measurement.crop(region), runs, truth.crop(region)))
        cells = [(f"{o.psnr:.2f}", f"{o.ssim:.4f}") for o in outcomes]
        cells = [("", "")] * (2 - len(cells)) + cells
        row(label(outcomes[0], region is crop), *np.transpose(cells).ravel())
        found += outcomes
    return found


def heart():
    """The heart sample, R = 5, and its nuclei. The crop is [25:40, 40:104, 40:104]."""
    truth, centres = cslsm.heart_phantom(), nucleus_centres()
    crop = Region(slice(25, 40), slice(40, 104), slice(40, 104))
    outcomes = table(truth, crop, ("tikhonov", "tv", "ffdnet", "volumetric"))
    whole = [o for o in outcomes if o.volume.shape == truth.shape]
    shown = [o for o in whole if o.result.settings.denoiser in ("tv", "ffdnet", "volumetric")]
    write_figure(
        IMAGES / "comparison.png", comparison_figure(shown, truth, VOXEL_SIZE), overwrite=True
    )

    print()
    header("volume", "nuclei", "found, %", "missed, %", "invented, %")
    row("Ground truth", *blobs.count(truth, centres))
    for outcome in (o for o in outcomes if o.model == MODELS[1]):
        cropped = outcome.volume.shape != truth.shape
        corner = np.array([part.start if cropped else 0 for part in crop])
        row(label(outcome, cropped), *blobs.count(outcome.volume, centres - corner))
    shots, masks, *_ = Experiment(ratio=15).run(truth)
    for name in ("tv", "volumetric"):
        volume = cslsm.reconstruct(shots, masks, denoiser=name).volume
        row(f"{name}, R = 15", *blobs.count(volume, centres))


def cortex():
    """The cortex cube, R = 5. The crop is its slices 25 to 34."""
    table(cubes()["cortex"], Region(slice(25, 35)))


def ratios():
    """PSNR in dB and SSIM against R, on slices 30 to 89 of the heart sample's ventricle."""
    runs = candidates(cslsm.Settings(), ["tv", "volumetric"], MODELS)
    rows = list(
        study(cslsm.heart_phantom()[30:90, 10:138, 10:138], (2, 5, 10, 15, 30), runs, Experiment())
    )
    header("R", *(f"{r['denoiser']}, {r['model']}" for r in rows[: len(runs)]))
    for first in range(0, len(rows), len(runs)):
        row(
            rows[first]["ratio"],
            *(f"{r['psnr']:.1f} / {r['ssim']:.3f}" for r in rows[first:][: len(runs)]),
        )
    write_figure(IMAGES / "study.png", study_figure(rows), overwrite=True)


if __name__ == "__main__":
    main(heart, cortex, ratios)
