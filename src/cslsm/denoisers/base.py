"""What the solver asks of a denoiser."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from cslsm._resources import shares
from cslsm._types import Checkpoint, Floats, carry_on
from cslsm.acquisition.noise import Noise

if TYPE_CHECKING:  # it would load numba
    from cslsm.acquisition.measurement import Measurement
    from cslsm.acquisition.model import Doubt

State = tuple[Floats, Floats, Floats]
"""u, v and d."""
RELAXATION = 1.7
"""Over-relaxation, which saves a third of the iterations. 1.5 and 1.8 do nearly as well."""


class Stage(NamedTuple):
    """How a denoiser wants the data step that follows it. The defaults are plain ADMM."""

    extra_rho: float = 0.0
    dual_decay: float = 1.0
    dual_step: float = 1.0
    relaxation: float = 1.0
    doubt: "Doubt | None" = None
    then: Callable[[State], None] | None = None
    """Called afterwards, to change the state further."""


@dataclass(frozen=True)
class Context:
    """What a denoiser may want to know about the reconstruction that calls it."""

    scale: float = 1.0
    """The intensity that σ is relative to."""
    threads: int = 1
    checkpoint: Checkpoint = carry_on
    exact: bool = True
    """Solve a proximal map to convergence, instead of carrying on from the last call."""
    plain: bool = True
    """Keep to the iteration as the paper prints it."""
    iteration: int = 0
    """Counted from this denoiser's first."""
    sigma: float = 0.0
    """That of a slice with two neighbours."""
    coupling: float = 0.0
    """The part of γ/ρ beyond `max_coupling`, which is left to the denoiser."""
    parameters: tuple[float, float, float] = (1, 0, 0)
    """ρ, λ and γ."""
    last: bool = False
    """The run ends with this iteration."""
    noisy: bool | None = None
    """Whether the shots are known to have sensor noise."""
    noise: Noise = Noise()  # noqa: RUF009 - a tuple
    measurement: "Measurement | None" = None
    """None outside a reconstruction."""


class Denoiser(ABC):
    """The map K_σ of the paper."""

    sees_depth: ClassVar[bool] = False
    """It takes the whole volume at once, and follows a schedule of its own."""
    threaded: ClassVar[bool] = False
    """The solver may run several batches at once. Otherwise, threads are the denoiser's affair."""
    explicit: ClassVar[bool] = False
    """It is the proximal map of a convex ψ, whose value `denoise` returns."""
    max_coupling: ClassVar[float] = np.inf
    """The highest γ/ρ with which its input may be mixed along depth."""
    restarts_for: ClassVar[tuple[str, ...]] = ()
    """The settings whose change in mid-run makes it start again."""
    batch_pixels: int = 0
    """Slices are handed over together, up to this many pixels."""

    def batches(self, slices: range, pixels: int, threads: int = 1) -> list[range]:
        """Split a group of slices, each of `pixels`, into batches that `threads` share evenly."""
        most = len(slices) if self.sees_depth else max(1, self.batch_pixels // pixels)
        return shares(slices, threads * math.ceil(len(slices) / most / threads))

    @abstractmethod
    def denoise(
        self, g: Floats, u: Floats, sigma: np.ndarray, slices: range, context: Context
    ) -> float | None:
        """Overwrite `u`, the last estimate of `slices`, with K_σ(`g`).

        `g` and `u` are (B, Y, X) in the data's units, and `sigma` has one value for each slice.
        An explicit denoiser returns Σψ(u/scale).
        """

    def begin(self, u: Floats, context: Context) -> None:  # noqa: B027 - most have nothing to do
        """Prepare what is kept between the iterations that start from `u`."""

    def stage(self, context: Context, iteration: int) -> Stage:
        """Return the data step that follows `iteration`, or that opens the run if it is −1."""
        return Stage()


class Unrolled(Denoiser):
    """A prior that was trained through the iteration, and sees all of its state in place of g."""

    sees_depth = True

    @abstractmethod
    def advance(self, state: State, stretches: list[range], context: Context) -> None:
        """Overwrite u. Slices lie next to each other only within each of the `stretches`."""
