"""The one settings object of Python, the command and the widgets."""

import enum
import inspect
import math
import os
import textwrap
from collections.abc import Container, Mapping, Sequence
from inspect import Parameter
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypedDict, dataclass_transform

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator

from cslsm._errors import InputError
from cslsm._types import StrPath, VoxelSize
from cslsm.acquisition.conditions import NO_NOISE, NoiseProfile
from cslsm.acquisition.microscope import Microscope, features_of
from cslsm.acquisition.registration import MaskRegistration
from cslsm.acquisition.rows import Shutter
from cslsm.acquisition.waveform import ShapeName
from cslsm.denoisers.function import DenoiseFunction
from cslsm.denoisers.registry import canonical_name, info_of, name_of
from cslsm.solver.defaults import BINNED_TV_ITERATIONS, METHOD_FIELDS, PARAMETERS, defaults_for


def _validate_denoiser(value: Any) -> Any:
    if isinstance(value, str):
        return canonical_name(value)
    if not callable(value):
        raise ValueError("it must be a name or a function f(slice, sigma)")
    return value


DenoiserChoice = Annotated[
    str | DenoiseFunction, PlainValidator(_validate_denoiser), PlainSerializer(name_of)
]
Weights = Annotated[
    str | None, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)
]


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(Microscope)


@dataclass_transform(kw_only_default=True, field_specifiers=(Field,))
class _Documented(ModelMetaclass):
    """Makes `help` show the fields and their descriptions, in place of pydantic's machinery."""

    def __init__(cls: Any, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        fields = sorted(cls.model_fields.items(), key=lambda f: f[0] in Microscope.model_fields)
        lines = ["Parameters", "----------"]
        for name, field in fields:
            lines += [name, *("    " + line for line in textwrap.wrap(field.description or "", 88))]
        cls.__doc__ = cls.__doc__ and inspect.cleandoc(cls.__doc__).replace(
            "{parameters}", "\n".join(lines)
        )
        cls.__signature__ = inspect.Signature(
            [Parameter(name, Parameter.KEYWORD_ONLY, default=f.default) for name, f in fields]
        )

    def __dir__(cls) -> list[str]:
        return ["parameters", "replace", "resolved", "sigma"]


class Settings(Microscope, metaclass=_Documented):
    """Everything that decides a reconstruction.

    Settings are immutable. A field that is left unset takes its default when the run begins.

    {parameters}

    Examples
    --------
    >>> from cslsm import Settings
    >>> Settings(denoiser="tv", lam=0.002).replace(gamma=0).gamma
    0.0
    """

    denoiser: DenoiserChoice = "volumetric"
    """The denoiser: volumetric, tv, tikhonov, ffdnet, dncnn, drunet, bm3d, or module:function."""
    weights: Weights = None
    """A network's weights: 'bundled', 'first' (the earlier bundled ones), 'published' or a file."""
    checksum: str | None = None
    """The name and SHA-256 of the weights that ran. A rerun warns if that file has changed."""
    rho: float | None = Field(default=None, ge=1e-12, le=1e12)
    """ρ, the penalty parameter; for the volumetric denoiser, the noise weight. Higher fits the
    shots, and their noise, less tightly."""
    lam: float | None = Field(default=None, ge=0, le=1e12)
    """λ, the regularisation weight. Higher is smoother; lower keeps faint detail, and noise."""
    gamma: float | None = Field(default=None, ge=0, le=1e12)
    """γ, the axial coupling. Higher makes adjacent slices more alike; 0 is slice-based."""
    max_iter: int | None = Field(default=None, ge=1)
    """The maximum number of iterations."""
    tol: float | None = Field(default=None, ge=0)
    """Stop when the relative change of the volume falls below this. 0 never stops early."""
    sweep: Literal["sequential", "red-black"] | None = None
    """The order of the slices: one by one as in the paper, or evens then odds, which is faster."""
    boundary: Literal["periodic", "free"] | None = None
    """Whether the last slice is coupled to the first, as in the paper, or the ends are free."""
    scale: float | None = Field(default=None, ge=1e-30, le=1e30)
    """The intensity scale: what the denoiser treats as 1. Unset, it is estimated from the shots."""
    noisy: bool | None = None
    """Whether the shots have camera noise. Unset, it is detected. Its level is always estimated."""
    temporal: int = Field(default=0, ge=0, le=10)
    """In a recording (time-lapse), also use up to this many volumes on each side."""
    device: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    """Where the networks run."""
    threads: int | None = Field(default=None, ge=1, le=1024)
    """How many threads to use. Unset, one per core."""
    preset: Literal["paper"] | None = None
    """'paper' takes the unset fields from the paper's Algorithm 1 and its table of parameters."""

    def resolved(self) -> Self:
        """Return a copy in which the preset, or the denoiser's defaults, fill the unset fields.

        The defaults are those for clean shots. A run raises them to suit the noise that it finds.

        Returns
        -------
        Settings
            The copy.
        """
        return self.filled(NO_NOISE)

    def filled(self, noise_profile: NoiseProfile) -> Self:
        """Internal: like `resolved`, for shots that are this noisy."""
        name = name_of(self.denoiser)
        first = (name, self.weights) == ("volumetric", "first")
        first = first or not features_of(self).current_defaults
        defaults = defaults_for(name, self.preset, self.gamma != 0, first, noise_profile)
        if self.binning > 1 and name == "tv" and not self.preset:
            defaults["max_iter"] = BINNED_TV_ITERATIONS
        filled = {key: value for key, value in defaults.items() if getattr(self, key) is None}
        if not info_of(self.denoiser).network:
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


class Unset(enum.Enum):
    """The default of a keyword that leaves a field of `Settings` as it is. None would reset it."""

    UNSET = enum.auto()

    def __repr__(self) -> str:
        return "<from settings>"


UNSET = Unset.UNSET


class OtherOptions(TypedDict, total=False):
    """The fields of `Settings` that the public functions do not spell out."""

    weights: StrPath | None
    checksum: str | None
    estimated: tuple[str, ...]
    given: tuple[str, ...]
    tol: float | None
    sweep: Literal["sequential", "red-black"] | None
    boundary: Literal["periodic", "free"] | None
    scale: float | None
    noisy: bool | None
    temporal: int
    device: Literal["auto", "cpu", "cuda", "mps"]
    threads: int | None
    preset: Literal["paper"] | None
    mask_order: Sequence[int] | str | None
    mirror_size: float | None
    calibration: MaskRegistration | None
    saturation: float | None
    rolling_shutter: Shutter | None
    readout: float
    exposure: float
    mask_latency: float
    reverse_masks: bool
    scan: ShapeName
    waveform: Any
    scan_asymmetry: Sequence[float]
    bidirectional: bool
    shots_per_volume: int | None
    skip_slices: float
    period: float | None
    dropped_frames: Sequence[int]
    repeated_frames: Sequence[int]
    crop: tuple[int, int, int, int] | None
    slice_timing: bool
    voxel_size: tuple[float, float, float] | None
    depth_range: float | None
    volume_rate: float | None
    edition: Literal[1] | None


class Options(OtherOptions, total=False):
    """All fields of `Settings`, as keywords."""

    denoiser: str | DenoiseFunction
    rho: float | None
    lam: float | None
    gamma: float | None
    max_iter: int | None
    auto: bool
    binning: Literal[1, 2]
    dark: Any
    align: bool


def merge(settings: Settings | None, options: Mapping[str, Any], **common: Any) -> Settings:
    """Return `settings`, or the defaults, with the keywords of a call on top."""
    overrides = {key: value for key, value in {**common, **options}.items() if value is not UNSET}
    if not isinstance(settings, Settings | None):
        raise InputError(
            f"The third argument must be a cslsm.Settings, not {type(settings).__name__}. "
            "Give single settings by keyword, as in denoiser='tv'."
        )
    settings = settings or Settings()
    changed = settings.replace(**overrides)
    has_run = all(
        getattr(settings, name) is not None for name in ("scale", *PARAMETERS, "max_iter", "tol")
    )
    if has_run and (changed.denoiser, changed.preset) != (settings.denoiser, settings.preset):
        # A result's settings hold its denoiser's defaults too, and they would not suit another.
        return without_method(settings).replace(**overrides)
    return changed


def without_method(settings: Settings, keep: Container[str] = ()) -> Settings:
    """Unset what a denoiser's defaults would fill, apart from `keep`. The model stays."""
    unset = {name: None for name in METHOD_FIELDS if name not in keep}
    return settings.replace(**unset | ({"gamma": 0} if settings.gamma == 0 else {}))


def result_voxel_size(settings: Settings) -> VoxelSize | None:
    """Return the voxel size of a result. That of the settings is before binning."""
    if settings.voxel_size is None:
        return None
    z, y, x = settings.voxel_size
    return z, y * settings.binning, x * settings.binning


def model_of(settings: Settings) -> str:
    """Return the name of the paper's model that the settings select."""
    return "slice-based" if settings.gamma == 0 else "axial-coupled"


def title_of(settings: Settings) -> str:
    """Return the denoiser's label with its weights, as in "FFDNet (bundled)"."""
    weights = settings.resolved().weights
    label = info_of(settings.denoiser).label
    title = f"{label} ({os.path.basename(weights)})" if weights else label  # noqa: PTH119
    title = f"{title}, binned" if settings.binning > 1 else title
    return f"{title} ±{settings.temporal} volumes" if settings.temporal else title
