"""The denoisers by name. Importing this module imports none of them."""

import importlib.util
import pkgutil
from dataclasses import dataclass
from importlib.metadata import entry_points
from typing import Any

import numpy as np

from cslsm._arrays import as_array, as_stack, frames_of
from cslsm._errors import InputError, explain, suggest
from cslsm._resources import core_count
from cslsm._types import Floats, StrPath
from cslsm.denoisers.base import Context, Denoiser, UnrolledNetwork
from cslsm.denoisers.function import DenoiseFunction, FunctionDenoiser

ENTRY_POINT_GROUP = "cslsm.denoisers"


@dataclass(frozen=True)
class DenoiserInfo:
    """What is known about a denoiser without loading it."""

    label: str
    target: str
    """What makes the denoiser, as "module:name" within this package."""
    cost: float
    """Core-seconds for one iteration over a million voxels, roughly, for warnings and crops."""
    published_cost: float = 0
    network: bool = False


BUILT_IN = {
    "volumetric": DenoiserInfo("Volumetric", "volumetric:load", 0.6, network=True),
    "tv": DenoiserInfo("TV", "tv:TotalVariation", 0.01),
    "tikhonov": DenoiserInfo("Tikhonov", "tikhonov:Tikhonov", 0.005),
    "ffdnet": DenoiserInfo("FFDNet", "planar:PlanarNetwork", 0.7, 4, network=True),
    "dncnn": DenoiserInfo("DnCNN", "planar:PlanarNetwork", 0.8, 15, network=True),
    "drunet": DenoiserInfo("DRUNet", "planar:PlanarNetwork", 0.8, 60, network=True),
    "bm3d": DenoiserInfo("BM3D", "bm3d:BM3D", 30),
}


def load_denoiser(
    denoiser: str | DenoiseFunction, weights: StrPath | None, device: str
) -> Denoiser | UnrolledNetwork:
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
    return kind(denoiser, str(weights or "bundled"), device) if entry.network else kind()


def denoiser_names() -> list[str]:
    """Return the built-in names, then those that other packages have registered."""
    registered = sorted(point.name for point in entry_points(group=ENTRY_POINT_GROUP))
    return list(dict.fromkeys([*BUILT_IN, *registered]))


def info_of(denoiser: object) -> DenoiserInfo:
    """Return the entry of a built-in denoiser, and a neutral one for any other."""
    return BUILT_IN.get(name_of(denoiser), DenoiserInfo(name_of(denoiser), "", cost=1))


def canonical_name(name: str) -> str:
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


def get_denoiser(
    name: str | DenoiseFunction, *, weights: StrPath | None = None, device: str = "auto"
) -> DenoiseFunction:
    """Return a denoiser as a plain function, for use outside a reconstruction.

    Parameters
    ----------
    name
        A built-in name, the name of an entry point, "package.module:function", or a function.
    weights
        For a network: "bundled" (the default), "published" or a path.
    device
        For a network: "auto", "cpu", "cuda" or "mps".

    Returns
    -------
    callable
        `denoise(image, sigma)`, for a slice or a stack with intensities from 0 to about 1.

    Examples
    --------
    >>> import numpy as np
    >>> from cslsm import get_denoiser
    >>> get_denoiser("tv")(np.ones((8, 8)), 0.1).shape
    (8, 8)
    """
    name = canonical_name(name) if isinstance(name, str) else name
    if name == "volumetric" and weights in (None, "bundled"):
        weights = "first"  # the current ones need shots
    denoiser = load_denoiser(name, weights, device)

    def denoise(image: Any, sigma: float) -> Floats:
        """Return `image` without Gaussian noise of standard deviation `sigma`."""
        image = as_array(image, "image")
        noisy = as_stack(image, "image")
        if not 0 <= sigma < np.inf:
            raise InputError(f"sigma must be a finite number of at least 0, not {sigma}.")
        clean = noisy.copy()
        context = Context(threads=core_count())
        if sigma and isinstance(denoiser, UnrolledNetwork):
            clean = denoiser.denoise_stack(noisy, sigma, context)
        elif sigma and isinstance(denoiser, Denoiser):
            for batch in denoiser.batches(range(len(noisy)), noisy[0].size):
                g = frames_of(noisy, batch)
                u = frames_of(clean, batch)
                denoiser.denoise(g, u, np.full(len(batch), sigma, float), batch, context)
        return clean.reshape(image.shape)

    return denoise
