"""The values that unset settings take: ours, or the paper's."""

import functools
import math
import tomllib
from pathlib import Path
from typing import Any

from cslsm._errors import InputError
from cslsm.acquisition.conditions import NoiseProfile

METHOD_FIELDS = ("rho", "lam", "gamma", "max_iter", "tol", "sweep", "boundary", "weights")
"""The settings whose defaults depend on the denoiser or the preset."""

# The paper's table of parameters: slice-based (ρ, λ, γ), then axial-coupled.
_PAPER = {
    "tikhonov": ((0.0501, 0.0198, 0), (0.0412, 0.0248, 0.0097)),
    "tv": ((0.4999, 0.0673, 0), (0.0068, 0.0018, 0.0010)),
    "bm3d": ((0.7828, 0.0075, 0), (0.0083, 0.0001, 0.0011)),
    "dncnn": ((0.0812, 0.0008, 0), (0.0156, 0.0002, 0.0031)),
    "ffdnet": ((0.1439, 0.0014, 0), (0.0403, 0.0004, 0.0010)),
    "drunet": ((0.1921, 0.0018, 0), (0.0236, 0.0002, 0.0010)),
}
_OUR_METHOD = {"sweep": "red-black", "boundary": "free", "weights": "bundled"}
_PAPER_METHOD = {
    "sweep": "sequential",
    "boundary": "periodic",
    "weights": "published",
    "max_iter": 100,
    "tol": 1e-3,
}
BINNED_TV_ITERATIONS = 35
"""Four measurements of each bin make TV converge in about half the iterations."""
TABLE = Path(__file__).with_name("defaults.toml")
PARAMETERS = "rho", "lam", "gamma"
_STAND_IN = "ffdnet"  # a user's denoiser starts from the defaults of a typical Gaussian one


def defaults_for(
    denoiser: str, preset: str | None, axial: bool, first: bool, noise_profile: NoiseProfile
) -> dict[str, Any]:
    """Return the default of each of `METHOD_FIELDS`: with `first`, that of format 1."""
    table = _our_table()
    row = table.get(denoiser, table[_STAND_IN])
    row = row | row.get("first", {}) if first else row
    rho, lam, gamma = row["axial" if axial else "slice"]
    law = row.get("noise", table[_STAND_IN].get("noise"))
    # The volumetric prior is told the noise itself.
    if noise_profile.variance and law and not first and denoiser != "volumetric":
        rho, lam, gamma = _with_noise((rho, lam, gamma), law, noise_profile)
    method = {key: row.get(key, _OUR_METHOD.get(key)) for key in (*_OUR_METHOD, "max_iter", "tol")}
    if preset == "paper":
        if denoiser in table and denoiser not in _PAPER:
            raise InputError(
                f"The paper has no {denoiser} denoiser. With its preset, choose one of "
                f"{', '.join(_PAPER)}."
            )
        rho, lam, gamma = _PAPER.get(denoiser, _PAPER[_STAND_IN])[axial]
        method = _PAPER_METHOD
    return {**method, "rho": rho, "lam": lam, "gamma": gamma}


def _with_noise(
    clean: tuple[float, float, float], law: dict[str, list[float]], noise_profile: NoiseProfile
) -> tuple[float, float, float]:
    """Add to each of ρ, λ and γ a product of powers of the `noise_profile`, whose `law` was fitted.

    That is the form that Bayes' rule gives: a prior's weight is the noise's variance over the size
    of what the prior penalises.
    """
    rho, lam, gamma = (
        float(f"{value + factor * math.prod(map(pow, noise_profile, powers)):.3g}")
        if value
        else 0.0
        for value, (factor, *powers) in zip(clean, map(law.__getitem__, PARAMETERS), strict=True)
    )
    return rho, lam, gamma


@functools.cache
def _our_table() -> dict[str, Any]:
    return tomllib.loads(TABLE.read_text(encoding="utf-8"))
