"""A user's own denoiser: any function f(slice, sigma) -> slice."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cslsm._errors import InputError, by
from cslsm._types import Floats
from cslsm.denoisers.base import Context, Denoiser

DenoiseFunction = Callable[[Floats, float], Any]


class FunctionDenoiser(Denoiser):
    """A user's function, called on one slice at a time and never from two threads at once."""

    def __init__(self, function: DenoiseFunction, name: str) -> None:
        self._function = function
        self._name = name

    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> None:
        for noisy, clean, level in zip(g, u, sigma, strict=True):
            try:
                answer = np.asarray(self._function(noisy / context.scale, float(level)))
            except Exception as error:
                error.add_note(f"(raised by the denoiser {self._name})")
                raise
            if answer.shape != noisy.shape or answer.dtype.kind not in "iuf":
                raise InputError(
                    f"The denoiser {self._name} must return a {by(noisy.shape)} image like its "
                    f"input, but returned {answer.dtype} of shape {answer.shape}."
                )
            with np.errstate(over="ignore"):  # the solver reports divergence
                clean[...] = answer * context.scale
