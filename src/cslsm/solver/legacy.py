"""The iteration of the weights 'first'. Their network is in `denoisers.networks.legacy`."""

import math

from cslsm._arrays import frames_of
from cslsm._errors import InputError
from cslsm._types import State
from cslsm.acquisition.data_step import StepSums
from cslsm.acquisition.measurement import Measurement
from cslsm.denoisers.base import Context
from cslsm.denoisers.networks.legacy import MAX_COUPLING, LegacyVolumetric, Mode
from cslsm.solver.admm import coupled_input, neighbours, segments
from cslsm.solver.algorithm import Algorithm
from cslsm.solver.resolve import is_noisy
from cslsm.solver.settings import Settings


class LegacyUnrolled(Algorithm):
    """ADMM with a learned schedule for ρ and the dual."""

    def __init__(self, measurement: Measurement, prior: LegacyVolumetric) -> None:
        if measurement.model.binning > 1:
            raise InputError("The weights 'first' do not work with binning. Use the bundled ones.")
        self._measurement = measurement
        self._prior = prior
        self._stage = 0

    def step(
        self, state: State, settings: Settings, context: Context, last: bool
    ) -> tuple[StepSums, None]:
        """Update u, v and d in place."""
        measurement = self._measurement
        u = state[0]
        rho, lam, gamma = settings.parameters
        mixed = min(gamma, rho * MAX_COUPLING)
        sigma = math.sqrt(lam / (rho + 2 * mixed))
        noisy = is_noisy(measurement.conditions, settings)
        mode = Mode(measurement.model, self._stage, noisy, sigma, (gamma - mixed) / rho)

        def data_step(stage: int) -> StepSums:
            extra_rho, decay, step = self._prior.step_sizes(mode._replace(stage=stage))
            return measurement.model.data_step(
                measurement.shots,
                state,
                rho + extra_rho,
                decay=decay,
                step=step,
                scale=context.scale,
                threads=context.threads,
            )

        if self._stage == 0:
            data_step(0)
        pairs = neighbours(len(u), settings.boundary == "periodic", measurement.flybacks)
        for slices in segments(len(u), measurement.flybacks):
            g, _ = coupled_input(state, slices, pairs, rho, mixed)
            self._prior.apply(g, frames_of(u, slices), slices, mode, context)
        self._stage += 1
        return data_step(self._stage), None
