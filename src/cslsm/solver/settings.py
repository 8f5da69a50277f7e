"""The one settings object of Python, the command and the widgets."""

import math
import os
from collections.abc import Container
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator

from cslsm._errors import InputError
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.noise import NO_NOISE, Noisiness
from cslsm.denoisers.function import DenoiseFunction
from cslsm.denoisers.registry import entry_of, name_of, spelt
from cslsm.solver.presets import METHOD_FIELDS, defaults_for


def _validate_denoiser(value: Any) -> Any:
    if isinstance(value, str):
        return spelt(value)
    if not callable(value):
        raise ValueError("it must be a name or a function f(slice, sigma)")
    return value


DenoiserChoice = Annotated[
    str | DenoiseFunction, PlainValidator(_validate_denoiser), PlainSerializer(name_of)
]
Weights = Annotated[
    str | None, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)
]


class Settings(Microscope):
    """Everything that decides a reconstruction. Immutable; unset fields take defaults at the run.

    >>> Settings(denoiser="tv", lam=0.002).replace(gamma=0).gamma
    0.0
    """

    denoiser: DenoiserChoice = "volumetric"
    """The prior: volumetric, tv, tikhonov, ffdnet, dncnn, drunet, bm3d, or module:function."""
    weights: Weights = None
    """A network's weights: 'bundled', 'first' (our earlier ones), 'published' or a file."""
    checksum: str | None = None
    """The name and SHA-256 of the weights that ran. A rerun warns if that file has changed."""
    rho: float | None = Field(default=None, ge=1e-12, le=1e12)
    """ρ, the caution with the shots. Higher follows them, and their noise, less tightly."""
    lam: float | None = Field(default=None, ge=0, le=1e12)
    """λ, the denoising. Higher is smoother and cleaner; lower keeps faint detail, and grain."""
    gamma: float | None = Field(default=None, ge=0, le=1e12)
    """γ, the coupling in depth. Higher makes neighbouring slices more alike; 0 is slice-based."""
    max_iter: int | None = Field(default=None, ge=1)
    """The most iterations to run."""
    tol: float | None = Field(default=None, ge=0)
    """Stop when an iteration changes the volume by less than this share. 0 never stops early."""
    sweep: Literal["sequential", "red-black"] | None = None
    """The order of the slices: one by one as in the paper, or evens then odds, which is faster."""
    boundary: Literal["periodic", "free"] | None = None
    """Whether the last slice is coupled to the first, as in the paper, or the ends are free."""
    scale: float | None = Field(default=None, ge=1e-30, le=1e30)
    """The intensity that the denoiser treats as white. Unset, it is estimated from the shots."""
    noisy: bool | None = None
    """Whether the shots have sensor noise. Unset, it is detected. Its level is always estimated."""
    temporal: int = Field(default=0, ge=0, le=10)
    """In a recording, also use up to this many volumes on each side."""
    device: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    """Where the networks run."""
    threads: int | None = Field(default=None, ge=1, le=1024)
    """How many threads to use. Unset, one for each core."""
    preset: Literal["paper"] | None = None
    """'paper' takes the unset fields from the paper's Algorithm 1 and its table of parameters."""

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return type(self)(**{**dict(self), **changes})

    def resolved(self) -> Self:
        """Return a copy in which the preset, or the denoiser's defaults, fill the unset fields.

        The defaults are those for clean shots. A run raises them to suit the noise that it finds.
        """
        return self.filled(NO_NOISE)

    def filled(self, noisiness: Noisiness) -> Self:
        """Internal: like `resolved`, for shots that are this noisy."""
        name = name_of(self.denoiser)
        first = self.edition == 1 or (name, self.weights) == ("volumetric", "first")
        defaults = defaults_for(name, self.preset, self.gamma != 0, first, noisiness)
        filled = {key: value for key, value in defaults.items() if getattr(self, key) is None}
        if not entry_of(self.denoiser).network:
            filled["weights"] = None
        return self.replace(**filled)

    @property
    def sigma(self) -> float:
        """σ = √(λ / (ρ + 2γ)): the noise level given to the denoiser, relative to `scale`."""
        rho, lam, gamma = self.parameters
        return math.sqrt(lam / (rho + 2 * gamma))

    @property
    def parameters(self) -> tuple[float, float, float]:
        """(ρ, λ, γ), with defaults for those that are unset."""
        if self.rho is None or self.lam is None or self.gamma is None:
            return self.resolved().parameters
        return self.rho, self.lam, self.gamma


def merge(settings: Settings | None, overrides: dict[str, Any]) -> Settings:
    """Return `settings`, or the defaults, with the keywords of a call on top."""
    if not isinstance(settings, Settings | None):
        raise InputError(
            f"The third argument must be a cslsm.Settings, not {type(settings).__name__}. "
            "Give single settings by keyword, as in denoiser='tv'."
        )
    return (settings or Settings()).replace(**overrides)


def without_method(settings: Settings, keep: Container[str] = ()) -> Settings:
    """Unset what a denoiser's defaults would fill, apart from `keep`. The model stays."""
    unset = {name: None for name in METHOD_FIELDS if name not in keep}
    return settings.replace(**unset | ({"gamma": 0} if settings.gamma == 0 else {}))


def with_spacing(settings: Settings, data: Any, slices_per_frame: float) -> Settings:
    """Fill in the voxel size and rate that `data` knows of, as what `read_stack` returns may.

    With a pixel size but no step in depth, the voxels are taken for cubes.
    """
    known = (getattr(data, name, None) for name in ("pixel_size", "z_step", "interval"))
    pixel_size, z_step, interval = known
    if pixel_size and not settings.voxel_size:
        y, x = pixel_size
        settings = settings.replace(voxel_size=(z_step / slices_per_frame if z_step else y, y, x))
    if interval and not settings.volume_rate:
        # In one long stack, the interval is that of the shots.
        per_volume = settings.period and settings.period / slices_per_frame
        frames = 1 if len(data.shape) == 4 else per_volume or settings.shots_per_volume
        settings = settings.replace(volume_rate=1 / (interval * frames) if frames else None)
    return settings


def model_of(settings: Settings) -> str:
    """Return the name of the paper's model that the settings select."""
    return "slice-based" if settings.gamma == 0 else "axial-coupled"


def title_of(settings: Settings) -> str:
    """Return the denoiser's label with its weights, as in "FFDNet (bundled)"."""
    weights = settings.resolved().weights
    label = entry_of(settings.denoiser).label
    title = f"{label} ({os.path.basename(weights)})" if weights else label  # noqa: PTH119
    return title + f" ±{settings.temporal} volumes" * bool(settings.temporal)
