"""What ρ, λ and γ do for each denoiser, in the words that the controls show."""

from typing import NamedTuple

from cslsm.denoisers.registry import name_of


class Knob(NamedTuple):
    """One parameter: a word for its label, and what moving it does."""

    word: str
    effect: str


class Knobs(NamedTuple):
    """The three parameters, under the names that they have in `Settings`."""

    rho: Knob
    lam: Knob
    gamma: Knob


SYMBOLS = {"rho": "ρ", "lam": "λ", "gamma": "γ"}

_DEPTH = Knob("depth", "Higher is smoother along depth. At 0, each slice is denoised alone.")
_PACE = Knob(
    "caution",
    "Higher takes smaller steps. It changes how soon the result is reached, and the result itself "
    "only if the iterations run out first.",
)
_GAUSSIAN = Knobs(
    Knob(
        "caution",
        "Higher follows the shots less tightly at each step, and lowers σ, so the denoiser "
        "removes less.",
    ),
    Knob("denoising", "Higher raises σ: smoother and cleaner. Lower keeps faint detail and grain."),
    _DEPTH,
)
_KNOBS = {
    "volumetric": Knobs(
        Knob(
            "distrust",
            "Higher takes the shots for noisier: less noise and mask pattern, and faint objects "
            "fade. Lower follows the shots more tightly.",
        ),
        Knob("smoothing", "Higher is smoother within slices. Lower sharpens, grain and all."),
        Knob("depth", "Higher is smoother along depth. This prior sees depth even at 0."),
    ),
    "tv": Knobs(
        _PACE,
        Knob(
            "flattening", "Higher gives flatter patches, and dims small objects. Lower is grainy."
        ),
        _DEPTH,
    ),
    "tikhonov": Knobs(
        _PACE,
        Knob("damping", "Higher pulls every voxel towards 0. It dims, and does not smooth."),
        _DEPTH,
    ),
}


def knobs_of(denoiser: object) -> Knobs:
    """Return a denoiser's knobs. Any that has no row is taken for a Gaussian denoiser."""
    return _KNOBS.get(name_of(denoiser), _GAUSSIAN)
