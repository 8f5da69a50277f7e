"""How every numba kernel is compiled."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., object])

# Enough to vectorise sums and divisions. NaN and infinity keep their meaning, since they are how
# divergence is noticed.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}

contiguous = np.ascontiguousarray
"""In a kernel, tells numba that one slice of a strided batch is dense, so that loops vectorise.
It makes no copy of such a slice."""


@contextlib.contextmanager
def announcing_compilation(announce: Callable[[], object]) -> Iterator[None]:
    """Within this, `announce` is called whenever one of our kernels is not yet in the cache."""

    class Listener(event.Listener):
        def on_start(self, compiling: event.Event) -> None:
            if compiling.data["dispatcher"].py_func.__module__.startswith(__package__):
                announce()

        def on_end(self, compiling: event.Event) -> None:
            """numba requires this method."""

    with event.install_listener("numba:compile", Listener()):
        yield


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, cache it on disk, and run it without the GIL."""
    compile_ = functools.partial(numba.njit, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
    try:
        return cast(Function, compile_(cache=True)(function))
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        return cast(Function, compile_(cache=False)(function))
