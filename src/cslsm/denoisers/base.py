"""The interface between the solver and a denoiser."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cslsm._errors import InputError
from cslsm._resources import shares
from cslsm._types import Checkpoint, Floats, no_checkpoint

RELAXATION = 1.7
"""Over-relaxation, which saves a third of the iterations. 1.5 and 1.8 do nearly as well."""


@dataclass(frozen=True)
class Context:
    """How a denoiser is to run."""

    scale: float = 1.0
    """The intensity scale, to which σ is relative."""
    threads: int = 1
    checkpoint: Checkpoint = no_checkpoint
    exact: bool = True
    """Whether a proximal map is solved to convergence, or only warm-started from the last call."""
    is_stream: bool = False
    """Whether the slices are several sweeps of a recording, whose history nobody reads."""


class Denoiser(ABC):
    """The map K_σ of the paper."""

    threaded: ClassVar[bool] = False
    """Whether the solver may run several batches at once. If not, the denoiser uses the threads."""
    explicit: ClassVar[bool] = False
    """Whether the denoiser is the proximal map of a convex ψ, whose value `denoise` returns."""
    batch_pixels: int = 0
    """The most pixels that a batch of several slices may have."""
    device = "cpu"
    """The device that the denoiser runs on."""

    def batches(self, slices: range, pixels: int, threads: int = 1) -> list[range]:
        """Split a group of slices, each of `pixels`, into batches that `threads` share evenly."""
        most = max(1, self.batch_pixels // pixels)
        return shares(slices, threads * math.ceil(len(slices) / most / threads))

    @abstractmethod
    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> float | None:
        """Overwrite `u`, the last estimate of `slices`, with K_σ(`g`).

        `g` and `u` are (B, Y, X) in the data's units, and `sigma` has one value for each slice.
        An explicit denoiser returns Σψ(u/scale).
        """

    def begin(self, shape: tuple[int, ...]) -> None:  # noqa: B027 - most have nothing to do
        """Allocate what is kept between the iterations on a volume of this shape."""

    def relaxation(self, noisy: bool) -> float:
        """Return the over-relaxation parameter that suits this denoiser. 1 is plain ADMM."""
        return 1


class UnrolledNetwork:
    """A 3D network that was trained through an iteration of its own: see `solver.unrolled`."""

    restarts: ClassVar[bool] = False
    """Whether a run must begin again for a new ρ, since each stage depends on the one before."""
    device = "cpu"
    """The device that the denoiser runs on."""

    def denoise_stack(self, noisy: Floats, sigma: float, context: Context) -> Floats:
        """Return a stack without Gaussian noise, outside any reconstruction."""
        raise InputError(
            "These weights work only within a reconstruction. To denoise a stack, use 'first'."
        )
