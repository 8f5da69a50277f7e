"""Running an iteration: its state, its history, its stopping rule and changes of its settings."""

import time
from typing import Any, Protocol, Unpack

import numpy as np

from cslsm._arrays import as_stack
from cslsm._errors import InputError, by
from cslsm._resources import core_count
from cslsm._types import Checkpoint, Floats, State, no_checkpoint
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.model import StepSums
from cslsm.denoisers.base import Context, Denoiser, UnrolledNetwork
from cslsm.denoisers.registry import load_denoiser
from cslsm.solver.admm import ADMM
from cslsm.solver.resolve import resolve_for
from cslsm.solver.result import History, Iteration, Result
from cslsm.solver.settings import Options, Settings
from cslsm.solver.truth import Truth


class Algorithm(Protocol):
    """One of `ADMM`, `Unrolled` and `LegacyUnrolled`."""

    def step(
        self, state: State, settings: Settings, context: Context, last: bool
    ) -> tuple[StepSums, float | None]: ...


class IterativeSolver:
    """Reconstructs a calibrated measurement, one iteration at a time. `Solver` is its public form.

    The state u, v, d is in the units of the shots, with its slices in the order of time.
    """

    def __init__(
        self,
        measurement: Measurement,
        settings: Settings,
        truth: Truth | None = None,
        checkpoint: Checkpoint = no_checkpoint,
        init: Any = None,
    ) -> None:
        self._measurement, self._checkpoint = measurement, checkpoint
        self._requested, self.settings = settings, resolve_for(measurement.conditions, settings)
        self._denoiser = load_denoiser(settings.denoiser, self.settings.weights, settings.device)
        self._since_update = 0
        if init is None:
            self.u: Floats = measurement.model.start(measurement.shots)
        elif (init := as_stack(init, "init")).shape == measurement.shape:
            self.u = measurement.disarrange(init)
        else:
            raise InputError(
                f"init is {by(init.shape)}, but the volume is {by(measurement.shape)}."
            )
        self.v: Floats = self.u.copy()
        self.d: Floats = np.zeros(self.u.shape, np.float32)
        self._algorithm = _algorithm_for(measurement, self._denoiser)
        self._history = History(measurement, truth, init)
        self.history = self._history.lines

    def step(self) -> Iteration:
        """Run one iteration.

        Returns
        -------
        Iteration
            Its line of the history.
        """
        began, settings = time.perf_counter(), self.settings
        # The kernels write in place, which needs dense arrays, and a user may have assigned others.
        self.u, self.v, self.d = (np.ascontiguousarray(x, "f4") for x in (self.u, self.v, self.d))
        threads = settings.threads or core_count()
        # The convergence theorem assumes an exact proximal map.
        context = Context(settings.scale or 1, threads, self._checkpoint, self._theorem_holds)
        last = self._since_update + 1 == settings.max_iter
        sums, penalty = self._algorithm.step((self.u, self.v, self.d), settings, context, last)
        self._since_update += 1
        seconds = time.perf_counter() - began
        return self._history.add(settings, self.u, self.v, sums, penalty, seconds)

    def update(self, **changes: Unpack[Options]) -> None:
        """Change settings. The next step continues from the current state.

        A change of the problem allows `max_iter` more iterations. A new denoiser brings its own
        defaults for the settings that were never given. The iterations of the volumetric denoiser
        each depend on the one before, so it restarts when it is chosen, and for a new ρ.

        Parameters
        ----------
        **changes
            Fields of `Settings`, except those that describe the microscope.
        """
        old, requested = self.settings, self._requested.replace(**changes)
        if requested.microscope not in (old.microscope, self._requested.microscope):
            raise InputError("The microscope's settings cannot change in mid-run. Start a new run.")
        same_prior = (requested.denoiser, requested.preset) == (old.denoiser, old.preset)
        new = resolve_for(
            self._measurement.conditions, old.replace(**changes) if same_prior else requested
        )
        changed = {key for key, value in new if getattr(old, key) != value}
        if swapped := changed & {"denoiser", "weights", "device"}:
            self._denoiser = load_denoiser(new.denoiser, new.weights, new.device)
        self._requested, self.settings = requested, new
        restarts = not isinstance(self._denoiser, Denoiser) and self._denoiser.restarts
        if swapped or (restarts and changed & {"rho", "scale", "noisy"}):
            if restarts:
                self.u = self._measurement.model.start(self._measurement.shots)
                self.v = self.u.copy()
            self.d[...] = 0  # it balanced the old denoiser
            self._algorithm = _algorithm_for(self._measurement, self._denoiser)
        elif self._is_explicit and new.rho != old.rho:
            self.d *= old.parameters[0] / new.parameters[0]  # the multiplier ρd carries over
        if changed - {"max_iter", "tol", "threads", "temporal"}:
            self._since_update = 0

    @property
    def done(self) -> bool:
        """Whether the stopping rule is met: a change below `tol`, or `max_iter` iterations."""
        return self._converged or self._since_update >= (self.settings.max_iter or 0)

    def run(self) -> Result:
        """Iterate until `done`.

        Returns
        -------
        Result
            The volume, its settings and its history.
        """
        while not self.done:
            self.step()
        return self.result()

    def result(self) -> Result:
        """Return the current estimate.

        Returns
        -------
        Result
            A copy, which later steps do not change.
        """
        volume = self._measurement.arrange(self.v)
        settings = self.settings.replace(temporal=0)  # this volume was solved alone
        return Result(volume, settings, tuple(self.history), self._converged, self._theorem_holds)

    @property
    def _converged(self) -> bool:
        return self._since_update > 0 and self.history[-1].change < (self.settings.tol or 0)

    @property
    def _is_explicit(self) -> bool:
        return isinstance(self._denoiser, Denoiser) and self._denoiser.explicit

    @property
    def _theorem_holds(self) -> bool:
        rho, model = self.settings.parameters[0], self._measurement.model
        # Masks peak at 1, so ‖A‖² ≥ 1, and a small ρ needs no closer look.
        return self._is_explicit and rho > 2 and rho > 2 * model.squared_norm


def _algorithm_for(measurement: Measurement, denoiser: Denoiser | UnrolledNetwork) -> Algorithm:
    if isinstance(denoiser, Denoiser):
        return ADMM(measurement, denoiser)
    from cslsm.solver.unrolled import unrolled  # it loads torch

    return unrolled(measurement, denoiser)


def solve_slices(measurement: Measurement, settings: Settings, checkpoint: Checkpoint) -> Floats:
    """Run a solver to its end, and return its slices in the order of time."""
    solver = IterativeSolver(measurement, settings, checkpoint=checkpoint)
    while not solver.done:
        solver.step()
    return solver.v
