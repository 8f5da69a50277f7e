"""Running an iteration: its state, its history, its stopping rule and changes of its settings."""

import time
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from cslsm._arrays import as_stack
from cslsm._errors import InputError, by
from cslsm._resources import core_count
from cslsm._types import Checkpoint, Floats, Progress, no_checkpoint
from cslsm.acquisition.measurement import Measurement
from cslsm.denoisers.base import Context, Denoiser, UnrolledNetwork
from cslsm.denoisers.registry import load_denoiser
from cslsm.solver.admm import ADMM
from cslsm.solver.algorithm import Algorithm
from cslsm.solver.resolve import resolve_for, weights_in_use
from cslsm.solver.result import History, Iteration, Result
from cslsm.solver.settings import Options, Settings
from cslsm.solver.truth import Truth

_STREAM_VOLUMES = 3  # a measurement with more slices than so many volumes is a block of a stream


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
        self._measurement = measurement
        self._checkpoint = checkpoint
        self._requested = settings
        self.settings = resolve_for(measurement.conditions, settings)
        self._denoiser = _denoiser_for(self.settings)
        self._since_update = 0
        self._is_reproducible = init is None
        self._is_fresh = init is None and truth is None
        if init is not None:
            if (init := as_stack(init, "init")).shape != measurement.shape:
                raise InputError(
                    f"init is {by(init.shape)}, but the volume is {by(measurement.shape)}."
                )
            self.u = measurement.disarrange(init)
        self._algorithm = _algorithm_for(measurement, self._denoiser)
        self._history = History(measurement, truth, init)
        self.history = self._history.lines

    # The state is made when it is first used, since a run on a GPU needs none of it on the host.
    @cached_property
    def u(self) -> Floats:
        if "v" in vars(self):
            return self.v.copy()
        return self._measurement.model.start(self._measurement.shots)

    @cached_property
    def v(self) -> Floats:
        return self.u.copy()

    @cached_property
    def d(self) -> Floats:
        return np.zeros(self._measurement.model.shape, np.float32)

    def step(self) -> Iteration:
        """Run one iteration.

        Returns
        -------
        Iteration
            Its line of the history.
        """
        began = time.perf_counter()
        settings = self.settings
        # The kernels write in place, which needs dense arrays, and a user may have assigned others.
        self.u, self.v, self.d = (np.ascontiguousarray(x, "f4") for x in (self.u, self.v, self.d))
        context = self._context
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
        old = self.settings
        requested = self._requested.replace(**changes)
        if requested.microscope not in (old.microscope, self._requested.microscope):
            raise InputError("The microscope's settings cannot change in mid-run. Start a new run.")
        same_prior = (requested.denoiser, requested.preset) == (old.denoiser, old.preset)
        new = resolve_for(
            self._measurement.conditions, old.replace(**changes) if same_prior else requested
        )
        changed = {key for key, value in new if getattr(old, key) != value}
        if swapped := changed & {"denoiser", "weights", "device"}:
            self._denoiser = _denoiser_for(new)
        self._requested = requested
        self.settings = new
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
            # λ and γ of the volumetric denoiser act on its result alone.
            is_post_filter = restarts and not swapped and not changed & {"rho", "scale", "noisy"}
            is_restart = restarts and not is_post_filter
            self._is_reproducible = is_restart or (
                self._is_reproducible and (is_post_filter or not self.history)
            )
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
        self._finish()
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
        return Result(
            volume,
            settings,
            tuple(self.history),
            self._converged,
            self._theorem_holds,
            self._denoiser.device,
            self._is_reproducible,
            self._measurement.conditions.findings,
            self._measurement.slice_times,
        )

    def _finish(self, report: Progress | None = None) -> None:
        """Iterate until `done`, with a call of `report` before each iteration."""
        self._run_ahead()
        while not self.done:
            if report:
                report(len(self.history), self.settings.max_iter or 0)
            self.step()

    def _run_ahead(self) -> None:
        """Let the algorithm run its first iterations at once, unless their states are needed."""
        has_state = "u" in vars(self)
        if has_state or not self._is_fresh:
            return
        began = time.perf_counter()
        if ahead := self._algorithm.run_ahead(self.settings, self._context):
            self.v, all_sums = ahead
            seconds = (time.perf_counter() - began) / len(all_sums)
            for sums in all_sums:
                self._history.add(self.settings, self.v, self.v, sums, None, seconds)
            self._since_update = len(all_sums)

    @property
    def _context(self) -> Context:
        threads = self.settings.threads or core_count()
        # The convergence theorem assumes an exact proximal map.
        scale = self.settings.scale or 1
        return Context(scale, threads, self._checkpoint, self._theorem_holds)

    @property
    def _converged(self) -> bool:
        return self._since_update > 0 and self.history[-1].change < (self.settings.tol or 0)

    @property
    def _is_explicit(self) -> bool:
        return isinstance(self._denoiser, Denoiser) and self._denoiser.explicit

    @property
    def _theorem_holds(self) -> bool:
        rho = self.settings.parameters[0]
        model = self._measurement.model
        # Masks peak at 1, so ‖A‖² ≥ 1, and a small ρ needs no closer look.
        return self._is_explicit and rho > 2 and rho > 2 * model.squared_norm


class _SliceSolver(IterativeSolver):
    """Solves for the slices alone, so it leaves out the iterations that would not change them."""

    def slices(self) -> tuple[Floats, str]:
        """Return the slices in the order of time, and the device that ran."""
        self._finish()
        return self.v, self._denoiser.device

    @property
    def done(self) -> bool:
        enough = self._algorithm.settles_after(self.settings)
        return super().done or (enough is not None and len(self.history) >= enough)

    @property
    def _context(self) -> Context:
        measurement = self._measurement
        is_stream = measurement.model.shape[0] > _STREAM_VOLUMES * measurement.shape[0]
        return replace(super()._context, is_stream=is_stream)


def _denoiser_for(settings: Settings) -> Denoiser | UnrolledNetwork:
    return load_denoiser(settings.denoiser, weights_in_use(settings), settings.device)


def _algorithm_for(measurement: Measurement, denoiser: Denoiser | UnrolledNetwork) -> Algorithm:
    """Return ADMM, or the iteration that a network was trained through."""
    if isinstance(denoiser, Denoiser):
        return ADMM(measurement, denoiser)
    # These load torch.
    from cslsm.denoisers.networks.legacy import LegacyVolumetric
    from cslsm.denoisers.volumetric import Volumetric
    from cslsm.solver.legacy import LegacyUnrolled
    from cslsm.solver.unrolled import Unrolled

    if isinstance(denoiser, LegacyVolumetric):
        return LegacyUnrolled(measurement, denoiser)
    assert isinstance(denoiser, Volumetric)
    return Unrolled(measurement, denoiser)


def solve_slices(
    measurement: Measurement, settings: Settings, checkpoint: Checkpoint
) -> tuple[Floats, str]:
    """Run a solver to its end. Return its slices in the order of time, and the device that ran."""
    return _SliceSolver(measurement, settings, checkpoint=checkpoint).slices()


def run_reporting(solver: IterativeSolver, report: Progress) -> Result:
    """Run a solver to its end, with a call of `report` before each iteration."""
    solver._finish(report)
    report(len(solver.history), len(solver.history))
    return solver.result()
