"""How every numba kernel is compiled."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., object])

# Enough to vectorise sums and divisions. NaN and infinity keep their meaning, since they are how
# divergence is noticed.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}

contiguous = np.ascontiguousarray
"""In a kernel, tells numba that one slice of a strided batch is dense, so that loops vectorise.
It makes no copy of such a slice."""


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, cache it on disk, and run it without the GIL."""
    compile_ = functools.partial(numba.njit, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
    try:
        return cast(Function, compile_(cache=True)(function))
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        return cast(Function, compile_(cache=False)(function))
