"""Choose each denoiser's default ρ, λ and γ on generated specimens, and write defaults.toml.

    python -m cslsm.training.defaults            every denoiser
    python -m cslsm.training.defaults tv bm3d    only these
    python -m cslsm.training.defaults noise      only how the defaults grow with the noise

It uses the bundled weights, so run it after `cslsm.training.pretrain`.
"""

import sys
import tomllib
from typing import Any, NamedTuple

import numpy as np
import tomli_w
from scipy import optimize

from cslsm._types import Floats, Shape
from cslsm.acquisition.masks import random_masks
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.simulation import simulate
from cslsm.analysis.metrics import psnr
from cslsm.analysis.tuning.sampler import Sampler
from cslsm.calibration.acquisition import measure_volume
from cslsm.solver.defaults import PARAMETERS, TABLE
from cslsm.solver.iterative import IterativeSolver
from cslsm.solver.settings import Settings
from cslsm.specimens.heart import heart_phantom
from cslsm.specimens.structures import log_uniform
from cslsm.specimens.variety import as_recorded, random_specimen, restored_specimen

_HEADER = """\
# Written by cslsm.training.defaults. `axial` and `slice` are [rho, lam, gamma] for clean shots.
# `noise` has, for each of those, a factor and the powers of a Noisiness, whose product is added.
# `first` holds what differed in the first edition.

"""


class _Plan(NamedTuple):
    sigma: float
    """The σ at the centre of the search."""
    problems: int
    shape: Shape
    trials: int


_PLANS = {
    "tv": _Plan(0.25, 36, (30, 64, 64), 40),
    "tikhonov": _Plan(0.03, 24, (30, 64, 64), 30),
    "ffdnet": _Plan(0.08, 12, (20, 48, 48), 24),
    "dncnn": _Plan(0.08, 12, (20, 48, 48), 24),
    "drunet": _Plan(0.08, 12, (20, 48, 48), 24),
    "bm3d": _Plan(0.08, 4, (10, 40, 40), 16),
}
# Problems and their shape. The other Gaussian denoisers take FFDNet's law.
_NOISE_PLANS = {
    "tv": (60, (30, 64, 64)),
    "tikhonov": (24, (30, 64, 64)),
    "ffdnet": (24, (20, 40, 40)),
}
# What Bayes' rule expects of the powers of (variance, lateral, axial) in ρ, λ and γ.
_EXPECTED_POWERS = np.array([[1, -1, 0], [1, -1, 0], [1, 0, -2]])
# Corrections to the fitted factors, and to the axial powers, chosen on the real cubes.
_FFDNET_FACTORS = 3.41, 1.8, 0.368
_FFDNET_AXIAL = 0.6, 0, -0.5


def _for_clean_shots(name: str) -> dict[str, list[float]]:
    """The search of `cslsm.tune`, scored by the mean PSNR over many problems."""
    plan = _PLANS[name]
    row = {}
    problems = [_typical_problem(number, plan.shape) for number in range(plan.problems)]
    for model, gamma in (("axial", 0.003), ("slice", 0.0)):
        lam = plan.sigma**2 * (0.01 + 2 * gamma)
        sampler = Sampler(Settings(denoiser=name, threads=1, rho=0.01, lam=lam, gamma=gamma), 0)
        scores = {}
        for _ in range(plan.trials):
            settings = sampler.ask()
            scores[settings.parameters] = np.mean([_score(p, settings) for p in problems])
            sampler.tell(float(scores[settings.parameters]))
        row[model] = list(max(scores, key=scores.__getitem__))
        print(f"{name}, {model}: {row[model]} scores {max(scores.values()):.2f} dB", flush=True)
    return row


def _for_noise(name: str) -> dict[str, list[float]]:
    """Tune noisy problems one by one, and fit a power law to what each adds to the defaults."""
    count, shape = _NOISE_PLANS[name]
    start = Settings(denoiser=name, threads=1)
    clean = np.array(start.parameters)
    features = []
    added = []
    for number in range(count):
        problem = _noisy_problem(number, shape)
        features.append(np.log(problem[0].conditions.noise_profile))

        def loss(logs: np.ndarray, problem: tuple[Measurement, Floats] = problem) -> float:
            values = dict(zip(PARAMETERS, clean + np.exp(logs), strict=True))
            return -_score(problem, start.replace(**values))

        guess = (
            np.log([0.5, 0.02 if name != "tikhonov" else 1e-5, 0.2])
            + _EXPECTED_POWERS @ features[-1]
        )
        options = {"maxfev": 22, "initial_simplex": guess + 1.3 * np.eye(4, 3) - 0.4}
        added.append(optimize.minimize(loss, guess, method="Nelder-Mead", options=options).x)
    # Ridge regression towards the expected powers, since there are few problems.
    mean = np.mean(features, axis=0)
    centred = features - mean
    residuals = added - features @ _EXPECTED_POWERS.T
    change = np.linalg.solve(centred.T @ centred + 3 * np.eye(3), centred.T @ residuals).T
    factors = np.exp(residuals.mean(axis=0) - change @ mean)
    if name == "ffdnet":
        factors *= _FFDNET_FACTORS
        change[:, 2] += _FFDNET_AXIAL
    rows = np.column_stack([factors, _EXPECTED_POWERS + change])
    return {
        key: [float(f"{x:.3g}") for x in row] for key, row in zip(PARAMETERS, rows, strict=True)
    }


def _typical_problem(number: int, shape: Shape) -> tuple[Measurement, Floats]:
    """Draw a problem: mostly at R = 5 without noise, and sometimes at R = 10 or with noise."""
    rng = np.random.default_rng([2, number])
    # TV's trials are cheap enough to add hearts, which are what this microscope is for.
    truth = (
        as_recorded(random_specimen(shape, rng), rng)
        if number < 24
        else heart_phantom(shape, number)
    )
    return _problem(truth, 10 if number % 4 == 1 else 5, 500 if number % 4 == 3 else None, number)


def _noisy_problem(number: int, shape: Shape) -> tuple[Measurement, Floats]:
    rng = np.random.default_rng([4, number])
    truth = (restored_specimen if number % 3 == 0 else random_specimen)(shape, rng)
    truth = as_recorded(truth, rng) if rng.random() < 0.4 else truth
    ratio = int(rng.choice([ratio for ratio in (5, 10, 15) if shape[0] % ratio == 0]))
    return _problem(truth, ratio, log_uniform(rng, 40, 2500), number)


def _problem(
    truth: Floats, ratio: int, photons: float | None, seed: int
) -> tuple[Measurement, Floats]:
    masks = random_masks(ratio, (truth.shape[1], truth.shape[2]), seed=seed)
    shots = simulate(truth, masks, photons=photons, read_noise=2 if photons else 0)
    return measure_volume(shots, masks, Settings()), truth


def _score(problem: tuple[Measurement, Floats], settings: Settings) -> float:
    return psnr(problem[1], IterativeSolver(problem[0], settings).run().volume)


def _update(name: str, values: dict[str, Any]) -> None:
    table = tomllib.loads(TABLE.read_text(encoding="utf-8"))
    row = table[name]
    if "axial" in values:  # older files that leave the parameters unset must rerun alike
        row["first"] = {key: row[key] for key in values} | row.get("first", {})
    TABLE.write_text(_HEADER + tomli_w.dumps(table | {name: row | values}), encoding="utf-8")


def main(names: list[str]) -> None:
    """Choose the defaults of these denoisers, and with "noise" among them, the laws."""
    for name in names or [*_PLANS, "noise"]:
        for each in _NOISE_PLANS if name == "noise" else ():
            _update(each, {"noise": _for_noise(each)})
        if name != "noise":
            _update(name, _for_clean_shots(name))


if __name__ == "__main__":
    main(sys.argv[1:])
