"""Telling whether a user's denoiser is the one that an earlier run used. Its name cannot."""

import functools
from typing import Any

import numpy as np

from cslsm.denoisers.base import Context, Denoiser
from cslsm.denoisers.registry import BUILT_IN, load_denoiser, name_of

_PROJECTIONS = 8
_SAME = 1e-5  # a GPU need not give the same last bits twice


def signature_of(denoiser: Any, frame: tuple[int, ...], sigma: float) -> dict[str, Any] | None:
    """Return its bound arguments and what it makes of a test image, unless it is built in.

    The image shows what the code cannot: a change of weights, of a global or of a library.
    """
    if isinstance(denoiser, str) and denoiser in BUILT_IN:
        return None
    rng = np.random.default_rng(0)
    loaded = load_denoiser(denoiser, None, "cpu")
    assert isinstance(loaded, Denoiser)
    y, x = np.indices(frame)
    image = (np.sin(y / 3) * np.cos(x / 5)) ** 4 + 0.1 * rng.standard_normal(frame) + 0.1
    noisy = image[None].astype(np.float32)
    clean = noisy.copy()
    loaded.denoise(noisy, clean, np.array([sigma or 0.1]), range(1), Context())
    response = [float(np.mean(rng.standard_normal(frame) * clean[0])) for _ in range(_PROJECTIONS)]
    return {"arguments": _arguments(denoiser), "response": np.nan_to_num(response).tolist()}


def is_same(stored: Any, signature: dict[str, Any] | None, denoiser: Any) -> bool:
    """Compare a store's signature with the present one. Stores before format 3 have none."""
    if signature is None:
        return True
    if stored is None:  # then only a plain function is known by its name
        is_function = isinstance(denoiser, str) or hasattr(denoiser, "__qualname__")
        return is_function and "<" not in name_of(denoiser)
    try:
        difference = np.linalg.norm(np.subtract(stored["response"], signature["response"]))
        is_alike = difference <= _SAME * np.linalg.norm(signature["response"])
        return bool(is_alike and stored["arguments"] == signature["arguments"])
    except (KeyError, TypeError, ValueError):
        return False


def _arguments(denoiser: Any) -> list[str]:
    """Return the function of a `partial` and those of its arguments that are plain values."""
    if not isinstance(denoiser, functools.partial):
        return []
    bound = {str(n): value for n, value in enumerate(denoiser.args)} | denoiser.keywords
    plain = (f"{k}={v!r}" for k, v in bound.items() if isinstance(v, int | float | str | None))
    return [name_of(denoiser.func), *sorted(plain)]
