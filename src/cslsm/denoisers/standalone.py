"""A denoiser as a plain function, for use outside a reconstruction."""

from typing import Any

import numpy as np

from cslsm._arrays import as_array, as_stack, frames_of
from cslsm._errors import InputError
from cslsm._resources import core_count
from cslsm._types import Floats, StrPath
from cslsm.denoisers.base import Context
from cslsm.denoisers.function import DenoiseFunction
from cslsm.denoisers.registry import load_denoiser, spelt


def get_denoiser(
    name: str | DenoiseFunction, *, weights: StrPath | None = None, device: str = "auto"
) -> DenoiseFunction:
    """Return a function `denoise(image, sigma)`, for a slice or a stack in which white is about 1.

    `name` is a built-in name, the name of an entry point, "package.module:function", or a
    function. `weights` is "bundled" (the default), "published" or a path.

    >>> import numpy as np
    >>> get_denoiser("tv")(np.ones((8, 8)), 0.1).shape
    (8, 8)
    """
    name = spelt(name) if isinstance(name, str) else name
    if name == "volumetric" and weights in (None, "bundled"):
        weights = "first"  # the current ones need shots
    denoiser = load_denoiser(name, weights, device)

    def denoise(image: Any, sigma: float) -> Floats:
        """Return `image` without Gaussian noise of standard deviation `sigma`."""
        image = as_array(image, "image")
        noisy = as_stack(image, "image")
        if not 0 <= sigma < np.inf:
            raise InputError(f"sigma must be a finite number of at least 0, not {sigma}.")
        clean, context = noisy.copy(), Context(threads=core_count())
        for batch in denoiser.batches(range(len(noisy)), noisy[0].size) if sigma else ():
            g, u = frames_of(noisy, batch), frames_of(clean, batch)
            denoiser.denoise(g, u, np.full(len(batch), sigma, float), batch, context)
        return clean.reshape(image.shape)

    return denoise
