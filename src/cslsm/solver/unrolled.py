"""The iterations of the unrolled networks, which were trained together with their data steps."""

import math

import numpy as np
from scipy import ndimage

from cslsm._arrays import frames_of
from cslsm._errors import InputError
from cslsm._types import Floats, State
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.model import StepSums
from cslsm.denoisers.base import Context, UnrolledNetwork
from cslsm.denoisers.networks.conditioning import GAMMA, INITIAL_STD, LAM, MIN_STD, Conditioning
from cslsm.denoisers.networks.legacy import MAX_COUPLING, LegacyVolumetric, Mode
from cslsm.denoisers.networks.volumetric import STAGES
from cslsm.denoisers.volumetric import Volumetric
from cslsm.solver.admm import coupled_input, neighbours, segments
from cslsm.solver.device import DeviceStages
from cslsm.solver.resolve import is_noisy, noise_of
from cslsm.solver.settings import Settings

_UNMOVED = 1e12  # a ρ at which the data step leaves u as it is


def unrolled(measurement: Measurement, network: UnrolledNetwork) -> "Unrolled | LegacyUnrolled":
    """Return the iteration that `network` was trained through."""
    if isinstance(network, LegacyVolumetric):
        if measurement.model.binning > 1:
            raise InputError("The weights 'first' do not work with binning. Use the bundled ones.")
        return LegacyUnrolled(measurement, network)
    assert isinstance(network, Volumetric)
    return Unrolled(measurement, network)


class Unrolled:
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
        self._measurement, self._prior, self._stage = measurement, prior, 0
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
        """Do to `slices` what those iterations do."""
        post_filter(slices, out, self._segments, settings)

    def unfilter(self, v: Floats) -> None:
        """Undo those iterations."""
        v[...], self._stage = self._unfiltered, STAGES

    @property
    def can_run_stages(self) -> bool:
        """Whether `run_stages` applies: the run is on a GPU, and has not begun."""
        return self._stage == 0 and not self._prior.runner.on_cpu

    def step(
        self, state: State, settings: Settings, context: Context, last: bool
    ) -> tuple[StepSums, None]:
        """Update u, v and d in place. With `last`, λ and γ act at once."""
        u, v, _ = state
        if self._stage < STAGES and not self._prior.runner.on_cpu:
            return self._step_on_device(state, settings, context, last), None
        if self._stage == 0:
            self._conditioning, self._std = self._condition(settings, context), np.abs(u)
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

    def run_stages(self, settings: Settings, context: Context) -> tuple[Floats, list[StepSums]]:
        """Run all the networks on the device, in one trip. Return v, and each iteration's sums."""
        (v,), sums = self._on_device(settings, context).run(range(STAGES), None, context, keep=1)
        self._stage, self._std = STAGES, np.empty_like(v)
        return v, sums

    def _step_on_device(
        self, state: State, settings: Settings, context: Context, last: bool
    ) -> StepSums:
        """A run that is watched needs its state back after each iteration."""
        if self._stage == 0:
            self._device, self._std = self._on_device(settings, context), state[0]
        stages = range(self._stage, self._stage + 1)
        (v, u, d, self._std), (sums,) = self._device.run(stages, (state, self._std), context)
        for array, new in zip(state, (u, v, d), strict=True):
            array[...] = new
        if last:
            post_filter(v, state[1], self._segments, settings)
        self._stage += 1
        return sums

    def _on_device(self, settings: Settings, context: Context) -> DeviceStages:
        conditioning, rho = self._condition(settings, context), settings.parameters[0]
        return DeviceStages(
            self._measurement, self._prior.runner, conditioning, self._segments, rho
        )

    def _condition(self, settings: Settings, context: Context) -> Conditioning:
        noise = noise_of(self._measurement.conditions, settings)
        return Conditioning(self._measurement, context.scale, settings.parameters[0], noise)

    def _data_step(self, state: State, settings: Settings, context: Context) -> StepSums:
        model, shots, rho = self._measurement.model, self._measurement.shots, settings.parameters[0]
        scale, threads = context.scale, context.threads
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


def post_filter(volume: Floats, out: Floats, runs: list[range], settings: Settings) -> None:
    """Smooth as far as λ and γ exceed their defaults, and sharpen a little where they are lower."""
    _, lam, gamma = settings.parameters
    lateral, axial = math.sqrt(lam / LAM) - 1, math.sqrt(gamma / GAMMA) - 1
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


class LegacyUnrolled:
    """The iteration of the weights 'first': ADMM, with a learned schedule for ρ and the dual."""

    def __init__(self, measurement: Measurement, prior: LegacyVolumetric) -> None:
        self._measurement, self._prior, self._stage = measurement, prior, 0

    def step(
        self, state: State, settings: Settings, context: Context, last: bool
    ) -> tuple[StepSums, None]:
        """Update u, v and d in place."""
        measurement, u, (rho, lam, gamma) = self._measurement, state[0], settings.parameters
        mixed = min(gamma, rho * MAX_COUPLING)
        sigma, noisy = (
            math.sqrt(lam / (rho + 2 * mixed)),
            is_noisy(measurement.conditions, settings),
        )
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
