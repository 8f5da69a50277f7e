"""The settings that describe the instrument."""

import contextlib
from collections.abc import Sized
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    model_validator,
)

from cslsm._arrays import as_stack
from cslsm._errors import InputError, suggest
from cslsm._types import Floats
from cslsm.acquisition.registration import MaskRegistration
from cslsm.acquisition.rows import RowTiming, Shutter
from cslsm.acquisition.waveform import ShapeName, Waveform, returns_slowly
from cslsm.acquisition.waveform_input import validate_waveform

LEAST_CROP = 4  # pixels

Positive = Annotated[float, Field(gt=0)]
Size = Annotated[float, Field(gt=0), AfterValidator(lambda size: _within_reason(size))]
Waveshape = Annotated[tuple[float, ...] | None, BeforeValidator(validate_waveform)]
Asymmetry = Annotated[tuple[Annotated[float, Field(ge=-0.1, le=0.1)], ...], Field(max_length=4)]
Frames = tuple[Annotated[int, Field(ge=1, le=10**9)], ...]
Edge = Annotated[int, Field(ge=0)]
Crop = Annotated[tuple[Edge, Edge, Edge, Edge], AfterValidator(lambda box: _with_area(box))]
Time = Annotated[float, Field(ge=0), AfterValidator(lambda t: int(t) if t.is_integer() else t)]


@dataclass(frozen=True, eq=False)
class DarkFrame:
    """The camera's image with no light, (Y, X), and the name under which it is saved."""

    image: Floats
    source: str = "<array>"

    def __str__(self) -> str:
        return self.source


def _validate_dark(value: Any) -> float | str | DarkFrame | None:
    if value is None or isinstance(value, DarkFrame):
        return value
    if np.ndim(value) > 0:
        return DarkFrame(as_stack(value, "dark frame").mean(axis=0))
    try:
        level = float(value)
    except (TypeError, ValueError):
        return "auto" if str(value).strip().lower() == "auto" else str(value)
    if not np.isfinite(level):
        raise ValueError("it must be a finite number")
    return level


Dark = Annotated[
    float | str | DarkFrame | None,
    PlainValidator(_validate_dark),
    PlainSerializer(lambda dark: str(dark) if isinstance(dark, DarkFrame) else dark),
]


def _validate_order(value: Any) -> tuple[int, ...] | None:
    if value is None:
        return None
    try:
        parts = value.replace(",", " ").split() if isinstance(value, str) else list(value)
        numbers = [float(part) for part in parts]
    except (TypeError, ValueError):
        numbers = []
    if not numbers or sorted(numbers) != list(range(len(numbers))):
        raise ValueError("it must name each mask once, counted from 0, as in 2,3,4,0,1")
    return tuple(map(int, numbers))


MaskOrder = Annotated[tuple[int, ...] | None, BeforeValidator(_validate_order)]


def _within_reason(size: float) -> float:
    if not 1e-9 <= size <= 1e9:  # beyond these, a TIFF cannot hold it
        raise ValueError("it must be from 1e-9 to 1e9")
    return size


def _with_area(crop: tuple[int, int, int, int]) -> tuple[int, int, int, int]:
    top, bottom, left, right = crop
    if min(bottom - top, right - left) < LEAST_CROP:
        raise ValueError(
            f"it must be top, bottom, left and right, and at least {LEAST_CROP} pixels each way"
        )
    return crop


def _as_number(value: Any) -> Any:
    """Forms and files give numbers as text."""
    return int(value) if isinstance(value, str) and value.strip() in ("1", "2") else value


GAPS = "dropped_frames", "repeated_frames"
WAVEFORM = "scan", "bidirectional", "scan_asymmetry", "period"
SCAN = (*WAVEFORM, "skip_slices", *GAPS)
"""The fields that place the sweeps in time."""
ESTIMABLE = ("dark", "align", "mask_order", *RowTiming._fields, *SCAN)
"""The fields that `auto` may fill in."""


def _is_default(name: str, value: Any) -> bool:
    """Say whether a value is its field's default, other than None, which stands for "not given"."""
    default = Microscope.model_fields[name].default
    if isinstance(default, tuple):
        return isinstance(value, Sized) and len(value) == 0
    if isinstance(value, str) and not isinstance(default, str):  # as a form gives it
        with contextlib.suppress(ValueError):
            value = float(value)
    return default is not None and np.isscalar(value) and bool(value == default)


class Microscope(BaseModel):
    """How the shots were taken. The defaults describe an ideal instrument."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    auto: bool = False
    """Estimate what is not given: dark level, mask registration and order, shutter and scan."""
    estimated: tuple[str, ...] = ()
    """The fields that `auto` filled in. With `auto` they are estimated anew, unless changed."""
    given: tuple[str, ...] = ()
    """The fields that were given at their default value, so that `auto` leaves them there."""
    dark: Dark = None
    """The dark level (camera offset): counts, a dark frame, or 'auto' to estimate it."""
    align: bool = False
    """Mask registration: estimate how the masks lie on the camera, and their order."""
    mask_order: MaskOrder = None
    """The masks in the order in which they were shown, counted from 0, such as 2,3,4,0,1."""
    mirror_size: float | None = Field(default=None, ge=0.2, le=20)
    """Approximate pixels per mirror, to register masks at the DMD's own resolution."""
    calibration: MaskRegistration | None = None
    """A saved mask registration. It is used for as long as it fits the shots."""
    saturation: Positive | None = None
    """The count at which the camera clips. Unset, it is recognised from the shots."""
    rolling_shutter: Shutter | None = None
    """The order in which the camera starts its rows. Unset, and without `auto`, it is global."""
    readout: float = Field(default=1.0, gt=0, le=1)
    """The rolling shutter's readout time, as a share of the frame time."""
    exposure: float = Field(default=1.0, ge=0.05, le=1)
    """The time for which each row collects light, as a share of the frame time."""
    mask_latency: float = Field(default=0.0, gt=-1, lt=1)
    """How late the masks come after the camera's first row, as a share of one mask's time."""
    reverse_masks: bool = False
    """Every second shot runs through the masks backwards."""
    scan: ShapeName = "linear"
    """How the focus moves. The slices are resampled to evenly spaced depths."""
    waveform: Waveshape = None
    """The measured focus, in place of `scan`: its positions at even times over one cycle, from the
    start of a forward sweep, in any unit. A CSV file, or in Python also an array."""
    scan_asymmetry: Asymmetry = ()
    """How forward and backward sweeps differ: terms c of a lead of c·cos(πkt) sweeps, k = 1, 2…"""
    bidirectional: bool = False
    """Every second volume was scanned backwards, and is turned round."""
    shots_per_volume: int | None = Field(default=None, ge=1)
    """Cut one long stack of shots into volumes of this many."""
    skip_slices: Time = 0
    """Slices that were recorded before the first sweep began, such as 21.4."""
    period: float | None = Field(default=None, ge=1)
    """Slices in one sweep. They need not be whole, as in 150.18."""
    dropped_frames: Frames = ()
    """The frames of the file, counted from 0, before which one is missing. Repeat it for two. An
    empty list switches the correction off."""
    repeated_frames: Frames = ()
    """The frames of the file, counted from 0, that repeat the one before, and are left out. An
    empty list switches the correction off."""
    binning: Annotated[Literal[1, 2], BeforeValidator(_as_number)] = 1
    """2 recovers the means of 2×2 pixels, several times faster, from the same shots and masks."""
    crop: Crop | None = None
    """Reconstruct only this part of the frame: top bottom left right, in the camera's pixels, with
    bottom and right left out."""
    slice_timing: bool = False
    """Slice timing correction: interpolate every depth of a recording to the middle of its sweep.
    It mixes neighbouring volumes."""
    voxel_size: tuple[Size, Size, Size] | None = None
    """The voxel size before binning, z y x in µm, in place of that in the shots' file."""
    depth_range: Size | None = None
    """The depth that a sweep covers, in µm. It gives the Z step, in place of any other."""
    volume_rate: Size | None = None
    """Volumes per second, in place of the rate in the shots' file."""
    edition: Literal[1] | None = None
    """1 calibrates and chooses defaults as files of format 1 did."""

    if not TYPE_CHECKING:  # so that editors complete the fields

        def __init__(self, /, **fields: Any) -> None:
            try:
                super().__init__(**fields)
            except ValidationError as error:
                problems = (_describe(problem, type(self)) for problem in error.errors())
                raise InputError(" ".join(problems)) from None

    @model_validator(mode="before")
    @classmethod
    def _record_given(cls, fields: Any) -> Any:
        """Note the defaults that were typed, unless the fields say themselves which those are."""
        if not isinstance(fields, dict):
            return fields
        if fields.get("waveform") is not None and "bidirectional" not in fields:
            with contextlib.suppress(ValueError):  # the field's own validation reports it
                positions = validate_waveform(fields["waveform"]) or ()
                fields = fields | {
                    "waveform": positions,
                    "bidirectional": returns_slowly(positions),
                }
        if "given" in fields:
            return fields
        estimated = fields.get("estimated") or ()
        typed = (name for name in ESTIMABLE if name in fields and name not in estimated)
        return fields | {"given": tuple(name for name in typed if _is_default(name, fields[name]))}

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.reverse_masks and self.exposure < 1:
            raise ValueError(
                "An exposure below 1 cannot be combined with reversed masks: a row would miss "
                "other masks in odd shots than in even ones"
            )
        if self.waveform and returns_slowly(self.waveform) != self.bidirectional:
            raise ValueError(
                "The waveform must cover one cycle: both sweeps of a bidirectional scan, or the "
                "one sweep of a one-way scan"
            )
        return self

    @property
    def microscope(self) -> "Microscope":
        """The fields of `Microscope` alone, without those of a subclass."""
        own = self.model_fields_set & Microscope.model_fields.keys()
        return Microscope(**{name: getattr(self, name) for name in own})

    @property
    def row_timing(self) -> RowTiming:
        """Internal: when the rows are exposed."""
        is_rolling = self.rolling_shutter not in (None, "global")
        return RowTiming(
            rolling_shutter=self.rolling_shutter if is_rolling else None,
            readout=self.readout if is_rolling else 1.0,
            exposure=self.exposure,
            mask_latency=self.mask_latency,
            reverse_masks=self.reverse_masks,
        )

    @property
    def focus_waveform(self) -> Waveform:
        """Internal: how the focus moves."""
        return Waveform(self.waveform or self.scan, self.bidirectional, self.scan_asymmetry)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed.

        Parameters
        ----------
        **changes
            The fields to change. They count as given, so `auto` leaves them as they are.

        Returns
        -------
        Settings
            The copy.
        """
        fields = {name: getattr(self, name) for name in self.model_fields_set}
        if self.estimated:
            fields["estimated"] = tuple(name for name in self.estimated if name not in changes)
        if changes.get("waveform") is not None and self.is_open("bidirectional"):
            fields.pop("bidirectional", None)  # the waveform decides it
        estimated = changes.get("estimated", ())
        typed = {name for name in ESTIMABLE if name in changes and _is_default(name, changes[name])}
        given = typed.union(set(self.given) - changes.keys()).difference(estimated)
        fields["given"] = tuple(name for name in ESTIMABLE if name in given)
        return type(self)(**fields | changes)

    def is_open(self, name: str) -> bool:
        """Internal: whether the user has left one of the `ESTIMABLE` fields to be estimated."""
        if name == "bidirectional" and self.waveform:
            return False
        is_default = getattr(self, name) == Microscope.model_fields[name].default
        return name in self.estimated or (is_default and name not in self.given)

    def estimates(self, name: str) -> bool:
        """Internal: whether a run estimates a field. Gaps that the file shows need no `auto`."""
        return self.is_open(name) and (self.auto or name in GAPS)

    def __eq__(self, other: object) -> bool:
        """A default that was typed equals one that was not, if a run treats them alike."""
        if not isinstance(other, Microscope) or type(other) is not type(self):
            return NotImplemented
        same_open = all(self.estimates(name) == other.estimates(name) for name in ESTIMABLE)
        return self._values() == other._values() and same_open

    def __hash__(self) -> int:
        return hash(self._values())

    def _values(self) -> tuple[Any, ...]:
        return tuple(value for name, value in self if name != "given")


class Features(NamedTuple):
    """The steps that came after format 1. Its settings rerun without them."""

    flat_field: bool = True
    """Correct captured masks for illumination, noise and their own offset."""
    affine_registration: bool = True
    """Look for a rotation, a magnification and a blur of the masks, besides flips and shifts."""
    reorder_masks: bool = True
    """Let `align` correct the order of the masks."""
    verify_bad_pixels: bool = True
    """Judge pixels from two shots, and check dead ones against a local regression."""
    infer_noise: bool = True
    """Decide whether there is noise from more than the closed pixels."""
    current_defaults: bool = True
    """Use the present defaults of ρ, λ, γ and the stopping rule, which follow the noise."""
    over_relaxation: bool = True


def features_of(microscope: Microscope) -> Features:
    """Resolve `edition`. Nothing else branches on it."""
    return Features(*[False] * len(Features._fields)) if microscope.edition == 1 else Features()


def _describe(problem: Any, model: type[BaseModel]) -> str:
    key = ".".join(part for part in problem["loc"] if isinstance(part, str))
    if not key:
        return f"{problem['msg'].removeprefix('Value error, ')}."
    if problem["type"] == "extra_forbidden":
        return f"There is no setting {key!r}.{suggest(key, model.model_fields)}"
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    if key in ("rho", "scale") and problem["type"] == "greater_than_equal":
        reason = f"it must be positive, and at least {problem['ctx']['ge']:g}"
    return f"{key} = {problem['input']!r:.60} cannot be used: {reason}."
