"""The iteration of the default denoiser, whose networks were trained with their data steps."""

import math

import numpy as np
from scipy import ndimage

from cslsm._arrays import frames_of
from cslsm._types import Floats, State
from cslsm.acquisition.data_step import StepSums
from cslsm.acquisition.measurement import Measurement
from cslsm.denoisers.base import Context
from cslsm.denoisers.networks.conditioning import GAMMA, INITIAL_STD, LAM, MIN_STD, Conditioning
from cslsm.denoisers.networks.volumetric import STAGES
from cslsm.denoisers.volumetric import Volumetric
from cslsm.solver.admm import segments
from cslsm.solver.algorithm import Algorithm
from cslsm.solver.device import DeviceStages
from cslsm.solver.resolve import noise_of
from cslsm.solver.settings import Settings

_UNMOVED = 1e12  # a ρ at which the data step leaves u as it is


class Unrolled(Algorithm):
    """Six networks Nₖ, each followed by a data step that is weighted by its predicted variance.

        u, s = Nₖ(u, v + d, s, b − Au)
        v    = c + SAᵀ(ρS̄ + N + ASAᵀ)⁻¹(b − Ac),  with c = u − αₖd and S = diag(s²)
        d    = αₖd + βₖ(v − u)

    N is the variance of the camera's noise, and αₖ and βₖ were learned. A data step opens the run.
    The networks were trained at one ρ, λ and γ. Another ρ scales N. Another λ or γ smooths or
    sharpens the result in a seventh iteration, which later iterations repeat.
    """

    stages = STAGES
    _conditioning: Conditioning
    _std: Floats
    _unfiltered: Floats

    def __init__(self, measurement: Measurement, prior: Volumetric) -> None:
        self._measurement = measurement
        self._prior = prior
        self._stage = 0
        self._segments = segments(measurement.model.shape[0], measurement.flybacks)

    @staticmethod
    def filters(settings: Settings) -> bool:
        """Say whether the iterations after the networks change anything."""
        return settings.parameters[1:] != (LAM, GAMMA)

    @property
    def is_unfiltered(self) -> bool:
        """Whether the iterations after the networks are yet to come."""
        return self._stage <= STAGES

    def filter(self, slices: Floats, out: Floats, settings: Settings) -> None:
        """Write `slices` to `out`, smoothed or sharpened as λ and γ ask."""
        post_filter(slices, out, self._segments, settings)

    def unfilter(self, v: Floats) -> None:
        """Set v back to what the networks gave, before λ and γ filtered it."""
        v[...] = self._unfiltered
        self._stage = STAGES

    def settles_after(self, settings: Settings) -> int | None:
        """Return the number of networks, unless λ or γ filter their result."""
        return STAGES if _runs_all_networks(settings) and not self.filters(settings) else None

    def step(
        self, state: State, settings: Settings, context: Context, last: bool
    ) -> tuple[StepSums, None]:
        """Update u, v and d in place. With `last`, λ and γ act at once."""
        u, v, _ = state
        if self._stage < STAGES and not self._prior.runner.on_cpu:
            return self._step_on_device(state, settings, context, last), None
        if self._stage == 0:
            self._conditioning = self._condition(settings, context)
            self._std = np.abs(u)
            self._std *= INITIAL_STD
            self._data_step(state, settings, context)
            measurement = self._measurement
            self._blocks = self._prior.foreground(u, measurement, self._segments, context.scale)
        if self._stage < STAGES:
            self._prior.apply(
                state, self._std, self._conditioning, self._blocks, self._stage, context
            )
            if last:
                post_filter(u, u, self._segments, settings)
        else:
            if self._stage == STAGES:
                self._unfiltered = self._std  # no longer needed, so its memory is reused
                self._unfiltered[...] = v
            post_filter(self._unfiltered, u, self._segments, settings)
        self._stage += 1
        return self._data_step(state, settings, context), None

    def run_ahead(
        self, settings: Settings, context: Context
    ) -> tuple[Floats, list[StepSums]] | None:
        """On a GPU, run all the networks in one trip. Return v, and each iteration's sums."""
        if self._stage > 0 or self._prior.runner.on_cpu or not _runs_all_networks(settings):
            return None
        (v,), sums = self._on_device(settings, context).run(range(STAGES), None, context, keep=1)
        self._stage = STAGES
        self._std = np.empty_like(v)
        if not self.filters(settings):
            # The seventh iteration is then the identity, so its sums need no pass on the host.
            sums.append(sums[-1]._replace(change=0, gap=0, gap_dual=0))
        return v, sums

    def _step_on_device(
        self, state: State, settings: Settings, context: Context, last: bool
    ) -> StepSums:
        """Run one network on the device, and bring the state back, as a watched run needs."""
        if self._stage == 0:
            self._device = self._on_device(settings, context)
            self._std = state[0]
        stages = range(self._stage, self._stage + 1)
        (v, u, d, self._std), (sums,) = self._device.run(stages, (state, self._std), context)
        for array, new in zip(state, (u, v, d), strict=True):
            array[...] = new
        if last:
            post_filter(v, state[1], self._segments, settings)
        self._stage += 1
        return sums

    def _on_device(self, settings: Settings, context: Context) -> DeviceStages:
        conditioning = self._condition(settings, context)
        rho = settings.parameters[0]
        return DeviceStages(
            self._measurement, self._prior.runner, conditioning, self._segments, rho
        )

    def _condition(self, settings: Settings, context: Context) -> Conditioning:
        noise = noise_of(self._measurement.conditions, settings)
        return Conditioning(self._measurement, context.scale, settings.parameters[0], noise)

    def _data_step(self, state: State, settings: Settings, context: Context) -> StepSums:
        model = self._measurement.model
        shots = self._measurement.shots
        rho = settings.parameters[0]
        scale = context.scale
        threads = context.threads
        if self._stage > STAGES:
            return model.data_step(
                shots, state, rho + _UNMOVED, decay=0, step=0, scale=scale, threads=threads
            )
        log_noise, decay, step = self._prior.schedule[self._stage]
        variance = np.float32(math.exp(log_noise)) * self._conditioning.variance
        sums = model.data_step(
            shots,
            state,
            rho,
            decay=decay,
            step=step,
            variances=(self._std, MIN_STD, variance),
            scale=scale,
            threads=threads,
        )
        self._conditioning.fill_steps(state)
        return sums


def _runs_all_networks(settings: Settings) -> bool:
    """Say whether the stopping rule lets a run go on past its networks."""
    return (settings.max_iter or 0) > STAGES and not settings.tol


def post_filter(volume: Floats, out: Floats, runs: list[range], settings: Settings) -> None:
    """Smooth as far as λ and γ exceed their defaults, and sharpen a little where they are lower."""
    _, lam, gamma = settings.parameters
    lateral = math.sqrt(lam / LAM) - 1
    axial = math.sqrt(gamma / GAMMA) - 1
    variances = axial * (0.25 if axial > 0 else 0.04), 0.2 * lateral, 0.2 * lateral
    out[...] = volume
    for slices in runs:
        part = frames_of(out, slices)
        for axis, variance in enumerate(variances):
            if variance > 0.5:
                width = min(math.sqrt(variance), 8)
                ndimage.gaussian_filter1d(part, width, axis, output=part, mode="nearest")
            elif abs(variance) > 1e-4:  # a sampled Gaussian this narrow has the wrong variance
                taps = variance / 2, 1 - variance, variance / 2
                ndimage.correlate1d(part, taps, axis, output=part, mode="nearest")
