"""The denoisers by name. Importing this module imports none of them."""

import importlib.util
import pkgutil
from dataclasses import dataclass
from importlib.metadata import entry_points
from typing import Any

from cslsm._errors import InputError, explain, suggest
from cslsm._types import StrPath
from cslsm.denoisers.base import Denoiser
from cslsm.denoisers.function import DenoiseFunction, FunctionDenoiser

ENTRY_POINT_GROUP = "cslsm.denoisers"


@dataclass(frozen=True)
class Entry:
    """What is known about a denoiser without loading it."""

    label: str
    target: str
    """What makes it, as "module:name" within this package."""
    cost: float
    """Core-seconds for one iteration over a million voxels, roughly, for warnings and crops."""
    published_cost: float = 0
    network: bool = False


BUILT_IN = {
    "volumetric": Entry("Volumetric", "volumetric:load", 0.6, network=True),
    "tv": Entry("TV", "tv:TotalVariation", 0.01),
    "tikhonov": Entry("Tikhonov", "tikhonov:Tikhonov", 0.005),
    "ffdnet": Entry("FFDNet", "planar:PlanarNetwork", 0.7, 4, network=True),
    "dncnn": Entry("DnCNN", "planar:PlanarNetwork", 0.8, 15, network=True),
    "drunet": Entry("DRUNet", "planar:PlanarNetwork", 0.8, 60, network=True),
    "bm3d": Entry("BM3D", "bm3d:BM3D", 30),
}


def load_denoiser(
    denoiser: str | DenoiseFunction, weights: StrPath | None, device: str
) -> Denoiser:
    """Import and make a denoiser. Only a network has any use for `weights` and `device`."""
    if not isinstance(denoiser, str):
        return FunctionDenoiser(denoiser, name_of(denoiser))
    if denoiser not in BUILT_IN:
        return FunctionDenoiser(_import_function(denoiser), denoiser)
    if reason := why_unavailable(denoiser):
        raise InputError(reason)
    entry = BUILT_IN[denoiser]
    try:
        kind = pkgutil.resolve_name(f"{__package__}.{entry.target}")
    except OSError as error:
        raise InputError(
            f"torch could not be loaded ({error}). On Windows this happens when Qt is loaded "
            "first: start napari with `cslsm view`, or import torch before napari."
        ) from None
    made: Denoiser = kind(denoiser, str(weights or "bundled"), device) if entry.network else kind()
    return made


def denoiser_names() -> list[str]:
    """Return the built-in names, then those that other packages have registered."""
    registered = sorted(point.name for point in entry_points(group=ENTRY_POINT_GROUP))
    return list(dict.fromkeys([*BUILT_IN, *registered]))


def entry_of(denoiser: object) -> Entry:
    """Return the entry of a built-in denoiser, and a neutral one for any other."""
    return BUILT_IN.get(name_of(denoiser), Entry(name_of(denoiser), "", cost=1))


def spelt(name: str) -> str:
    """Return a name as the registry spells it. Only the built-in ones may come in any case."""
    name = name.strip()
    return name.lower() if name.lower() in BUILT_IN else name


def name_of(denoiser: Any) -> str:
    """Return the name under which a denoiser is shown and saved."""
    if isinstance(denoiser, str):
        return denoiser
    named = denoiser if hasattr(denoiser, "__qualname__") else type(denoiser)
    return f"{named.__module__}:{named.__qualname__}"


def why_unavailable(name: str) -> str | None:
    """Say why a built-in denoiser cannot run here, if it cannot."""
    if name == "bm3d" and importlib.util.find_spec("bm3d") is None:
        return (
            "BM3D needs the bm3d package, which is for non-commercial use and has no build for "
            "ARM Linux. Install it with `pip install bm3d`."
        )
    return None


def check_name(name: str) -> None:
    """Refuse a name that is neither listed nor of the form "module:function"."""
    if ":" not in name and name not in BUILT_IN and name not in (names := denoiser_names()):
        raise InputError(
            f"There is no denoiser {name!r}.{suggest(name, names)} Choose one of "
            f"{', '.join(names)}, or give 'package.module:function'."
        )


def _import_function(name: str) -> DenoiseFunction:
    check_name(name)
    points = entry_points(group=ENTRY_POINT_GROUP, name=name)
    try:
        function: DenoiseFunction = points[name].load() if points else pkgutil.resolve_name(name)
    except Exception as error:  # importing runs the user's code
        raise InputError(
            f"The denoiser {name!r} could not be imported: {explain(error)}"
        ) from error
    if not callable(function):
        raise InputError(f"The denoiser {name!r} is not a function f(slice, sigma).")
    return function
