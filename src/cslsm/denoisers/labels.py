"""What ρ, λ and γ do for each denoiser: the labels and tooltips of their controls."""

from typing import NamedTuple

from cslsm.denoisers.registry import name_of


class ParameterLabel(NamedTuple):
    """One parameter: its name, and what changing it does."""

    word: str
    effect: str


class ParameterLabels(NamedTuple):
    """The three parameters, under the names that they have in `Settings`."""

    rho: ParameterLabel
    lam: ParameterLabel
    gamma: ParameterLabel


SYMBOLS = {"rho": "ρ", "lam": "λ", "gamma": "γ"}

_AXIAL = ParameterLabel(
    "axial coupling", "Higher is smoother in Z. At 0, each slice is denoised alone."
)
_PENALTY = ParameterLabel(
    "penalty",
    "The ADMM penalty parameter. Higher takes smaller steps. It changes how soon the result is "
    "reached, and the result itself only if the iterations run out first.",
)


def _regularisation(effect: str) -> ParameterLabel:
    return ParameterLabel("regularisation", f"The regularisation weight. {effect}")


_GAUSSIAN = ParameterLabels(
    ParameterLabel(
        "penalty",
        "The ADMM penalty parameter. Higher fits the shots less tightly at each step, and lowers "
        "σ, so the denoiser removes less.",
    ),
    _regularisation("Higher raises σ: smoother and cleaner. Lower keeps faint detail and noise."),
    _AXIAL,
)
_LABELS = {
    "volumetric": ParameterLabels(
        ParameterLabel(
            "noise weight",
            "Higher treats the shots as noisier: less noise and mask pattern, but faint objects "
            "fade. Lower fits the shots more tightly.",
        ),
        _regularisation("Here it filters the result: higher smooths in XY, and lower sharpens."),
        ParameterLabel(
            "axial coupling",
            "Here it filters the result: higher smooths in Z. The network is 3D even at 0.",
        ),
    ),
    "tv": ParameterLabels(
        _PENALTY,
        _regularisation("Higher gives flatter patches, and dims small objects. Lower is noisier."),
        _AXIAL,
    ),
    "tikhonov": ParameterLabels(
        _PENALTY,
        _regularisation("Higher pulls every voxel towards 0. It dims, and does not smooth."),
        _AXIAL,
    ),
}


def labels_of(denoiser: object) -> ParameterLabels:
    """Return a denoiser's labels. One that has no row is taken for a Gaussian denoiser."""
    return _LABELS.get(name_of(denoiser), _GAUSSIAN)
