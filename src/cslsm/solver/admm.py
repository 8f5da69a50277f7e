"""Plug-and-play ADMM: Algorithm 1 of the paper."""

import math
import time
from typing import Any

import numpy as np

from cslsm._arrays import as_stack, frames_of
from cslsm._errors import InputError, by
from cslsm._resources import core_count, for_each
from cslsm._types import Checkpoint, Floats, carry_on
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.model import StepSums
from cslsm.denoisers.base import Context, Denoiser, Stage, Unrolled
from cslsm.denoisers.registry import load_denoiser
from cslsm.solver import sweep
from cslsm.solver.fitting import fitted_to, noise_of
from cslsm.solver.history import Iteration, Recorder
from cslsm.solver.result import Result
from cslsm.solver.settings import Settings
from cslsm.solver.truth import Truth


class ADMM:
    """Solves  min ½‖Av − b‖² + λ Σ ψ(vₙ) + γ/2 Σ ‖vₙ − vₙ₋₁‖²,  one iteration at a time.

    With v split from u, and the scaled dual d, an iteration is

        gₙ = (ρ(vₙ + dₙ) + γ(uₙ₋₁ + uₙ₊₁)) / (ρ + 2γ)     for each slice in turn
        uₙ = K_σ(gₙ),  with σ² = λ / (ρ + 2γ)
        v  = c + Aᵀ(ρ + AAᵀ)⁻¹(b − Ac),  with c = u − d
        d  = d + v − u

    The state u, v, d is in the units of the shots, with its slices in the order of time.
    """

    _denoiser: Denoiser
    _stage: int
    """The iterations that this denoiser has run."""
    _opened: bool
    """The data step that opens its schedule is done."""

    def __init__(
        self,
        measurement: Measurement,
        settings: Settings,
        truth: Truth | None = None,
        checkpoint: Checkpoint = carry_on,
        init: Any = None,
    ) -> None:
        self._measurement, self._checkpoint = measurement, checkpoint
        self._requested, self.settings = settings, fitted_to(measurement.conditions, settings)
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
        self._begin()
        self._recorder = Recorder(measurement, truth, init)
        self.history = self._recorder.lines

    def step(self) -> Iteration:
        """Run one iteration, and return its line of the history."""
        began = time.perf_counter()
        # The kernels write in place, which needs dense arrays, and a user may have assigned others.
        self.u, self.v, self.d = (np.ascontiguousarray(x, "f4") for x in (self.u, self.v, self.d))
        context, denoiser = self._context(), self._denoiser
        if denoiser.sees_depth and not self._opened:  # its schedule opens with a data step
            self._data_step(denoiser.stage(context, -1))
            self._opened = True
        penalty = self._prior_step(context)
        sums = self._data_step(denoiser.stage(context, self._stage))
        self._stage += 1
        self._since_update += 1
        seconds = time.perf_counter() - began
        return self._recorder.add(self.settings, self.u, self.v, sums, penalty, seconds)

    def update(self, **changes: Any) -> None:
        """Change settings. The next step carries on from the current state.

        A new problem gets `max_iter` iterations anew. A new denoiser brings its own defaults for
        the settings that were never given. Any other change leaves the rest as it is. The
        volumetric prior's iterations each expect the one before, so it starts afresh when it is
        taken up, and for a new ρ.
        """
        old, requested = self.settings, self._requested.replace(**changes)
        if requested.microscope not in (old.microscope, self._requested.microscope):
            raise InputError("The microscope's settings cannot change in mid-run. Start a new run.")
        same_prior = (requested.denoiser, requested.preset) == (old.denoiser, old.preset)
        new = fitted_to(
            self._measurement.conditions, old.replace(**changes) if same_prior else requested
        )
        changed = {key for key, value in new if getattr(old, key) != value}
        if swapped := changed & {"denoiser", "weights", "device"}:
            self._denoiser = load_denoiser(new.denoiser, new.weights, new.device)
        self._requested, self.settings = requested, new
        if swapped or changed.intersection(self._denoiser.restarts_for):
            if self._denoiser.restarts_for:
                self.u = self._measurement.model.start(self._measurement.shots)
                self.v = self.u.copy()
            self.d[...] = 0  # it balanced the old denoiser
            self._begin()
        elif self._denoiser.explicit and new.rho != old.rho:
            self.d *= old.parameters[0] / new.parameters[0]  # the multiplier ρd carries over
        if changed - {"max_iter", "tol", "threads", "temporal"}:
            self._since_update = 0

    @property
    def done(self) -> bool:
        """Whether the stopping rule is met: a change below `tol`, or `max_iter` iterations."""
        return self._converged or self._since_update >= (self.settings.max_iter or 0)

    def run(self) -> Result:
        """Step until `done`, and return the result."""
        while not self.done:
            self.step()
        return self.result()

    def result(self) -> Result:
        """Return the result as it stands. Later steps do not change it."""
        volume = self._measurement.arrange(self.v)
        settings = self.settings.replace(temporal=0)  # this volume was solved alone
        return Result(volume, settings, tuple(self.history), self._converged, self._guaranteed)

    def _prior_step(self, context: Context) -> float | None:
        """Update u, and return Σψ(u) if ψ is explicit."""
        (rho, lam, _), gamma, denoiser = self.settings.parameters, self._mixing, self._denoiser
        depth, flybacks = len(self.u), self._measurement.flybacks
        if isinstance(denoiser, Unrolled):
            denoiser.advance((self.u, self.v, self.d), sweep.stretches(depth, flybacks), context)
            return None
        periodic = self.settings.boundary == "periodic"
        pairs, penalties = sweep.neighbours(depth, periodic, flybacks), np.zeros(depth)

        def update(slices: range) -> None:
            context.checkpoint()
            g, weights = sweep.couple(self.u, self.v, self.d, slices, pairs, rho, gamma)
            u, sigma = frames_of(self.u, slices), np.sqrt(lam / weights)
            penalties[slices.start] = denoiser.denoise(g, u, sigma, slices, context) or 0

        if gamma == 0 or denoiser.sees_depth:
            groups = sweep.stretches(depth, flybacks)
        else:
            groups = sweep.groups(depth, self.settings.sweep, periodic)
        threads = context.threads if denoiser.threaded else 1
        for group in groups:
            for_each(update, denoiser.batches(group, self.u[0].size, threads), threads)
        return float(penalties.sum()) if denoiser.explicit else None

    def _data_step(self, stage: Stage) -> StepSums:
        """Update v and d."""
        sums = self._measurement.model.data_step(
            self._measurement.shots,
            (self.u, self.v, self.d),
            self.settings.parameters[0] + stage.extra_rho,
            decay=stage.dual_decay,
            step=stage.dual_step,
            relaxation=stage.relaxation,
            doubt=stage.doubt,
            scale=self._scale,
            threads=self._threads,
        )
        if stage.then:
            stage.then((self.u, self.v, self.d))
        return sums

    def _begin(self) -> None:
        self._stage, self._opened = 0, False
        self._denoiser.begin(self.u, self._context())

    def _context(self) -> Context:
        settings, conditions = self.settings, self._measurement.conditions
        rho, lam, gamma = settings.parameters
        return Context(
            scale=self._scale,
            threads=self._threads,
            checkpoint=self._checkpoint,
            exact=self._guaranteed,  # the theorem assumes an exact proximal map
            plain=self._guaranteed or bool(settings.preset or settings.edition),
            iteration=self._stage,
            sigma=math.sqrt(lam / (rho + 2 * self._mixing)),
            coupling=(gamma - self._mixing) / rho,
            parameters=settings.parameters,
            last=self._since_update + 1 == settings.max_iter,
            noisy=conditions.noisy if settings.noisy is None else settings.noisy,
            noise=noise_of(conditions, settings),
            measurement=self._measurement,
        )

    @property
    def _mixing(self) -> float:
        """The part of γ that goes into g. The rest is left to the denoiser."""
        rho, _, gamma = self.settings.parameters
        return min(gamma, rho * self._denoiser.max_coupling)

    @property
    def _threads(self) -> int:
        return self.settings.threads or core_count()

    @property
    def _scale(self) -> float:
        return self.settings.scale or 1

    @property
    def _converged(self) -> bool:
        return self._since_update > 0 and self.history[-1].change < (self.settings.tol or 0)

    @property
    def _guaranteed(self) -> bool:
        rho, model = self.settings.parameters[0], self._measurement.model
        # Masks peak at 1, so ‖A‖² ≥ 1, and a small ρ needs no closer look.
        return self._denoiser.explicit and rho > 2 and rho > 2 * model.squared_norm
