"""Choose each denoiser's default ρ, λ and γ on generated specimens, and write defaults.toml.

    python training/defaults.py            every denoiser
    python training/defaults.py tv bm3d    only these

It is the search of `cslsm.tune`, scored by the mean PSNR over many problems. Run it after
train.py, since it uses the bundled weights.
"""

import sys
import tomllib
from pathlib import Path

import numpy as np
import tomli_w
from losses import GAMMA, RHO

import cslsm
from cslsm.analysis.sampler import Sampler
from cslsm.calibration.acquisition import measure_volume
from cslsm.solver.admm import ADMM
from cslsm.specimens.variety import as_recorded, random_specimen

TABLE = Path(__file__).resolve().parents[1] / "src/cslsm/solver/defaults.toml"
HEADER = "# Written by training/defaults.py. `axial` and `slice` are [rho, lam, gamma].\n\n"
# Iterations, σ at the centre of the search, problems, their shape, and trials for each model.
PLANS = {
    "tv": (50, 0.25, 36, (30, 64, 64), 40),
    "tikhonov": (40, 0.03, 24, (30, 64, 64), 30),
    "ffdnet": (16, 0.08, 12, (20, 48, 48), 24),
    "dncnn": (16, 0.08, 12, (20, 48, 48), 24),
    "drunet": (16, 0.08, 12, (20, 48, 48), 24),
    "bm3d": (8, 0.08, 4, (10, 40, 40), 16),
}
# The volumetric prior's schedule was learned at these values, so training is what tuned it.
# Its schedule has six rows, and the last still gains when it is repeated twice.
VOLUMETRIC = {
    "max_iter": 8,
    "tol": 0.0,
    "axial": [RHO, round(0.01 * (RHO + 2 * GAMMA), 9), GAMMA],
    "slice": [RHO, 0.01 * RHO, 0.0],
}


def problem(number, shape):
    """Most are at R = 5 without noise, as in the paper; some have R = 10, and some sensor noise."""
    rng = np.random.default_rng([2, number])
    if number < 24:
        truth = as_recorded(random_specimen(shape, rng), rng)
    else:  # TV's trials are cheap enough to add hearts, which are what this microscope is for
        truth = cslsm.heart_phantom(shape, seed=number)
    masks = cslsm.random_masks(10 if number % 4 == 1 else 5, shape[1:], seed=number)
    noise = {"photons": 500, "read_noise": 2} if number % 4 == 3 else {}
    return measure_volume(cslsm.simulate(truth, masks, **noise), masks, cslsm.Settings()), truth


def search(name):
    iterations, sigma, count, shape, trials = PLANS[name]
    problems = [problem(number, shape) for number in range(count)]
    row = {"max_iter": iterations, "tol": 3e-4 if name == "tv" else 1e-3}  # TV's steps are cheap
    for model, gamma in (("axial", 0.003), ("slice", 0.0)):
        start = {"rho": 0.01, "lam": sigma**2 * (0.01 + 2 * gamma), "gamma": gamma}
        settings = cslsm.Settings(
            denoiser=name, max_iter=iterations, tol=row["tol"], threads=1, **start
        )
        sampler, scores = Sampler(settings, seed=0), {}
        for _ in range(trials):
            settings = sampler.ask()
            score = np.mean([cslsm.psnr(t, ADMM(m, settings).run().volume) for m, t in problems])
            sampler.tell(score)
            scores[settings.parameters] = score
        row[model] = list(max(scores, key=scores.get))
        print(f"{name}, {model}: {row[model]} scores {max(scores.values()):.2f} dB", flush=True)
    return row


def main():
    for name in sys.argv[1:] or PLANS:
        row = search(name)
        table = tomllib.loads(TABLE.read_text()) | {name: row, "volumetric": VOLUMETRIC}
        TABLE.write_text(HEADER + tomli_w.dumps(table))


if __name__ == "__main__":
    main()
