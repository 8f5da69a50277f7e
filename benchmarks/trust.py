"""How well `assess` agrees with the ground truth, on the nine cubes.

python benchmarks/trust.py [score] [peak_recovery] [embryo] [real] [cost]
"""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from cubes import cubes, data_folder
from report import acquire, header, main, race, row
from scipy import ndimage
from skimage.feature import peak_local_max

import cslsm
from cslsm.analysis.assessment.injection import SignalInjector
from cslsm.analysis.assessment.measure import inject_typical
from cslsm.analysis.held_out import held_out_score
from cslsm.calibration.acquisition import measure_volume
from cslsm.solver.iterative import IterativeSolver

CONDITIONS = list(itertools.product((5, 15), (None, 200)))
METHODS = [
    {"denoiser": "tikhonov"},
    {"denoiser": "tv"},
    {"denoiser": "tv", "gamma": 0},
    {"denoiser": "tv", "lam": 0.02},
    {"denoiser": "ffdnet", "max_iter": 6},
    {"denoiser": "volumetric"},
]


def score():
    """Pairs of results over 0.5 dB apart that the held-out score orders as the PSNR does."""
    header("R", "photons", "pairs", "in order", "%")
    total = np.zeros(2, int)
    for ratio, photons in CONDITIONS:
        agree = []
        for cube in cubes().values():
            data = acquire(cube, ratio, photons)
            parts, found = [measure_volume(*data, cslsm.Settings())], []
            for settings in (cslsm.Settings(**method) for method in METHODS):
                psnr = cslsm.psnr(cube, cslsm.reconstruct(*data, settings).volume)
                found.append(np.array([psnr, held_out_score(parts, settings, 0, lambda: None)[0]]))
            gaps = [a - b for a, b in itertools.combinations(found, 2)]
            agree += [true * estimated > 0 for true, estimated in gaps if abs(true) > 0.5]
        row(ratio, photons or "no noise", len(agree), sum(agree), 100 * np.mean(agree))
        total += len(agree), sum(agree)
    row("all", "", *total, 100 * total[1] / total[0])


def true_recovery(truth, volume, size=1.2):
    """The median recovery of the ground truth's bright peaks, above the background.

    Peaks are sought under a blur of this `size`.
    """
    smooth, result = (ndimage.gaussian_filter(x, 0.7) for x in (truth, volume))
    floor, guide = np.quantile(smooth, 0.3), ndimage.gaussian_filter(truth, size)
    least = floor + 0.3 * (guide.max() - floor)
    peaks = tuple(peak_local_max(guide, 3, least, exclude_border=2).T)
    return np.median((result[peaks] - floor) / (smooth[peaks] - floor))


def estimated_recovery(cube, ratio, photons, denoiser):
    """Return the peak recovery and the result, by that part of `assess` alone, which is faster."""
    settings = cslsm.Settings(denoiser=denoiser)
    injector = SignalInjector(
        measure_volume(*acquire(cube, ratio, photons), settings), settings, lambda: 0
    )
    return inject_typical([injector], settings, np.random.default_rng([0, 1]))[1], injector.baseline


def peak_recovery():
    """Peak recovery: as estimated / as measured on the ground truth's own peaks."""
    header("denoiser", "R", "photons", *cubes())
    for (ratio, photons), name in itertools.product(CONDITIONS, ("volumetric", "tv")):
        cells = []
        for cube in cubes().values():
            estimate, volume = estimated_recovery(cube, ratio, photons, name)
            cells.append(f"{estimate:.2f} / {true_recovery(cube, volume):.2f}")
        row(name, ratio, photons or "no noise", *cells)


def embryo():
    """Its nuclei are large, so its peaks are specks in them. A wider blur finds the nuclei."""
    header("denoiser", "R", "photons", "estimated", "specks", "nuclei")
    cube = cubes()["embryo"]
    for (ratio, photons), name in itertools.product(CONDITIONS[2:], ("volumetric", "tv")):
        estimate, volume = estimated_recovery(cube, ratio, photons, name)
        recoveries = (true_recovery(cube, volume, size) for size in (1.2, 2))
        row(name, ratio, photons or "no noise", estimate, *recoveries)


def real():
    """The real hardware's shots: RMS error on 8 % of held-out pixels, over their mean."""
    header("file", "volumetric", "its first weights", "tv", "ffdnet")
    for path in sorted((data_folder() / "real").glob("*.mat")):
        shots, masks = (cslsm.read_stack(f"{path}:{key}") for key in ("meas", "mask"))
        whole = measure_volume(shots, masks, cslsm.Settings())
        valid = whole.model.valid
        held_out = valid & (np.random.default_rng(0).random(valid.shape) < 0.08)
        model = replace(whole.model, valid=valid & ~held_out)
        remaining, errors = replace(whole, shots=whole.shots * ~held_out, model=model), []
        for each in ({}, {"weights": "first"}, {"denoiser": "tv"}, {"denoiser": "ffdnet"}):
            error = (
                whole.model.forward(IterativeSolver(remaining, cslsm.Settings(**each)).run().volume)
                - whole.shots
            )
            errors.append(np.sqrt(np.mean(error[held_out] ** 2)) / whole.shots[held_out].mean())
        row(path.name, *(f"{error:.4f}" for error in errors))


def cost():
    """At the real size, in seconds: the checks before a run, a reconstruction, an assessment."""
    data = acquire(cslsm.heart_phantom((150, 404, 404)), 15, 200)
    cslsm.assess(data[0][:2, :48, :48], data[1][:, :48, :48])
    checks = partial(measure_volume, *data, cslsm.Settings())
    times = race(checks, partial(cslsm.reconstruct, *data), partial(cslsm.assess, *data), repeats=1)
    header("checks", "reconstruction", "assessment", "checks, share", "assessment, ratio")
    row(*times, times[0] / times[1], times[2] / times[1])


if __name__ == "__main__":
    main(score, peak_recovery, embryo, real, cost)
