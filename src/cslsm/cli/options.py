"""Flags that several commands share."""

import dataclasses
import functools
import operator
from pathlib import Path
from types import GenericAlias, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from cyclopts import Group, Parameter

from cslsm.acquisition.microscope import Microscope
from cslsm.analysis.comparison.candidates import MODELS, candidates
from cslsm.solver.settings import Settings

Output = Annotated[Path, Parameter(name=["--output", "-o"])]
Overwrite = Annotated[bool, Parameter(negative="", help="Replace what is already there.")]
Models = Annotated[Literal["slice", "axial", "both"], Parameter(help="The models to run.")]
Time = Annotated[int, Parameter(help="The time point to use, in a recording.")]

_METHOD = Group("Method", sort_key=1)
_MICROSCOPE = Group("Microscope", sort_key=2)
_AS_TEXT = "denoiser", "weights", "dark", "mask_order", "waveform"  # Python has other types too
_LISTS = {"dropped_frames": int, "repeated_frames": int, "scan_asymmetry": float}
# A run writes these, and nobody types them.
_IN_FILES = "calibration", "checksum", "edition", "estimated", "given"


def _unconstrained(kind: Any) -> Any:
    """Return a type without pydantic's limits. `Settings` checks those, and words its refusals."""
    origin = get_origin(kind)
    parts = get_args(kind)
    if origin is Annotated:
        return _unconstrained(parts[0])
    if origin in (Union, UnionType):
        return functools.reduce(operator.or_, map(_unconstrained, parts))
    return GenericAlias(tuple, tuple(map(_unconstrained, parts))) if origin is tuple else kind


def _flag(name: str) -> tuple[str, Any, Any]:
    """The flag for one field of `Settings`. Left out, it does not override a settings file."""
    field = Settings.model_fields[name]
    kind: Any = str if name in _AS_TEXT else _unconstrained(field.annotation)
    is_list = name in _LISTS
    kind = GenericAlias(tuple, (_LISTS[name], ...)) if is_list else kind
    group = _MICROSCOPE if name in Microscope.model_fields else _METHOD
    parameter = Parameter(
        help=" ".join(str(field.description).split()),
        group=group,
        negative_iterable="",
        negative_none="",
        consume_multiple=is_list,
    )
    return name, Annotated[kind | None, parameter], None


_FILE = Parameter(help="A TOML file or a saved result. Other flags override it.", group=_METHOD)
Flags: Any = Parameter(name="*")(
    dataclasses.make_dataclass(
        "Flags",
        [
            ("settings", Annotated[Path | None, _FILE], None),
            *(_flag(n) for n in Settings.model_fields if n not in _IN_FILES),
        ],
        frozen=True,
        kw_only=True,
        namespace={"__module__": __name__},
    )
)
NO_FLAGS = Flags()


def settings_from(flags: Any) -> Settings:
    """Return the settings that the flags ask for, with the dark frame read."""
    from cslsm.io.settings_files import load_settings, with_dark_frame

    fields = given(flags)
    file = fields.pop("settings", None)
    return with_dark_frame(load_settings(file, **fields) if file else Settings(**fields))


def given(flags: Any) -> dict[str, Any]:
    """Return the flags that were typed."""
    return {key: value for key, value in vars(flags).items() if value is not None}


def candidates_from(base: Settings, denoisers: str, models: Models) -> list[Settings]:
    """Return the runs that --denoisers, given as "a,b,c", and --models ask for."""
    chosen = {"slice": MODELS[:1], "axial": MODELS[1:], "both": MODELS}[models]
    return candidates(base, filter(str.strip, denoisers.split(",")), chosen)
