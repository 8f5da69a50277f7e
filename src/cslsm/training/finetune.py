"""Fine-tuning the volumetric network on a user's own stacks."""

import copy
import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import save

from cslsm._arrays import as_stack, sample
from cslsm._errors import AcquisitionWarning, InputError
from cslsm._resources import core_count
from cslsm._types import Checkpoint, Floats, StrPath, no_checkpoint
from cslsm.acquisition.conditions import Noise
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.flat_field import clean_masks
from cslsm.denoisers.networks.devices import (
    MAX_PARALLEL,
    bundled_network,
    choose_device,
    run_in_parallel,
)
from cslsm.denoisers.weights import WeightsMetadata, checksum_of, find_weights
from cslsm.io.atomic import check_writable, replacing
from cslsm.solver.resolve import noise_of
from cslsm.solver.settings import Settings
from cslsm.training.datasets import Dataset
from cslsm.training.losses import PairedSamples, unrolled_loss
from cslsm.training.optimiser import Optimiser, weights_of
from cslsm.training.simulation import Example, Problem, Simulator
from cslsm.training.validation import Validation

_LEARNING_RATE = 1e-3
_WARM_UP = 10  # steps
_VALIDATIONS = 5  # per run
_LONGEST_WAIT = 120  # seconds between two validations
_CLEAR_GAIN = 0.1  # dB; a smaller gain is within the sampling error of the validation set
# Weights interpolated between the bundled (0) and the fine-tuned ones (1) gain nearly as much on
# the validation set, and more on regions unlike it. Each validation uses the first of these
# factors, and the last validation tries all.
_BLENDS = 0.7, 1.0, 0.4
# Weights that lower the probes' peak recovery by this much, about its error, are rejected.
_MAX_RECOVERY_DROP = 0.02
# The initial loss weight of the probes, and its growth when their peak recovery drops. It never
# falls, because probes elsewhere in a specimen weaken before those in the validation set do.
_PROBE_WEIGHT = 0.3
_PROBE_WEIGHT_GROWTH = 1.6


@dataclass(frozen=True)
class Adaptation:
    """The best weights so far, as the output file holds them."""

    path: Path
    gain: float
    """The gain in PSNR over the bundled weights on the validation set, in dB."""
    steps: int
    """The number of training steps so far."""
    truth: Floats = field(repr=False)
    """A validation patch. `before` and `after` are its reconstructions."""
    before: Floats = field(repr=False)
    after: Floats = field(repr=False)

    def volumes(self) -> dict[str, Floats]:
        """Return the three volumes by their labels."""
        return {"Ground truth": self.truth, "Bundled": self.before, "Adapted": self.after}

    def summary(self) -> str:
        """Return the gain as one sentence."""
        if not self.steps:
            return (
                f"The time ran out before any training was validated, so {self.path.name} holds "
                "the bundled weights. Allow more minutes."
            )
        if not self.gain:
            return (
                f"Nothing was gained on the validation set in {self.steps} steps, or only at the "
                f"cost of peak recovery, so {self.path.name} holds the bundled weights."
            )
        return f"{self.path.name} gains {self.gain:.2f} dB on the validation set."


def adapt(
    stacks: Any,
    masks: Any,
    output: StrPath,
    *,
    photons: float | None = None,
    read_noise: float | None = None,
    minutes: float = 4,
    shots: Any = None,
    settings: Settings | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: Callable[[Adaptation], None] | None = None,
) -> Adaptation:
    """Fine-tune the volumetric network on conventional stacks of your own specimens.

    Shots are simulated from the stacks, with your masks and noise. A fifth of each stack is the
    validation set. The output is rewritten whenever the PSNR there improves and the peak recovery
    of injected probes does not drop, so an interrupted run leaves its best weights. If nothing is
    gained, the output holds the bundled weights.

    Parameters
    ----------
    stacks
        One or several conventional (uncompressed) stacks, (Z, Y, X) or (T, Z, Y, X), as arrays,
        napari layers or paths. Each needs at least R slices of 32×64 pixels.
    masks
        The microscope's masks, (R, Y, X), of any size.
    output
        The weights file to write, ending in ".safetensors". Pass it to `reconstruct` as `weights`.
    photons, read_noise
        The camera noise, as in `simulate`. With neither, and no `shots`, no noise is simulated.
    minutes
        The time budget, including reading and validation.
    shots
        Example shots taken with these masks, to estimate the noise from.
    settings
        The `Settings` that `shots` need, such as `dark` and `align`. Its `voxel_size`, `device` and
        `threads` are used too.
    seed
        Seeds the patches and the noise. The number of steps depends on the machine's speed.
    overwrite
        Replace `output` if it exists.
    progress
        Called with the best `Adaptation` so far, after each validation.

    Returns
    -------
    Adaptation
        The `path` of the weights, their `gain` in dB on the validation set, the number of training
        `steps`, and a `summary()`.

    Examples
    --------
    A useful run takes minutes. This one only shows the call.

    >>> import cslsm
    >>> stack = cslsm.heart_phantom((10, 32, 64))
    >>> masks = cslsm.random_masks(5, (32, 32))
    >>> adaptation = cslsm.adapt(stack, masks, "mine.safetensors", photons=500, minutes=0.03)
    >>> shots = cslsm.simulate(stack[..., :32], masks, photons=500)
    >>> cslsm.reconstruct(shots, masks, weights=adaptation.path).volume.shape
    (10, 32, 32)
    """
    fine_tuning = FineTuning(
        stacks, masks, output, photons, read_noise, minutes, shots, settings, seed, overwrite
    )
    for best in fine_tuning.run():
        if progress:
            progress(best)
    return fine_tuning.best


class FineTuning:
    """The training loop of `adapt`, with the same arguments. It can be shown and stopped."""

    def __init__(
        self,
        stacks: Any,
        masks: Any,
        output: StrPath,
        photons: float | None,
        read_noise: float | None,
        minutes: float,
        shots: Any = None,
        settings: Settings | None = None,
        seed: int = 0,
        overwrite: bool = False,
        checkpoint: Checkpoint = no_checkpoint,
    ) -> None:
        self._began = time.monotonic()
        self._seconds = 60 * minutes
        if not 0 < minutes < math.inf or seed < 0:
            raise InputError(
                f"Give positive minutes and a seed of 0 or more, not {minutes} and {seed}."
            )
        if Path(output).suffix != ".safetensors":
            raise InputError(f"The output {output} must end in .safetensors.")
        self._path = check_writable(output, overwrite)
        self._overwrite = overwrite
        self._settings = settings = settings or Settings()
        self._rng = np.random.default_rng(seed)
        self._checkpoint = checkpoint
        self._device = choose_device(settings.device)
        masks = as_stack(masks, "masks")
        noise = _given_noise(photons, read_noise, shots is not None)
        self._dataset = Dataset.of(stacks, len(masks), self._rng, checkpoint)
        self._simulator = (
            Simulator(clean_masks(masks).masks, noise, self._dataset.typical_peak)
            if shots is None
            else _simulator_for(Acquisition.of(shots, masks, settings), settings, self._dataset)
        )
        self._validation = Validation(
            self._dataset.validation, self._simulator, self._device, self._rng
        )
        self._base = find_weights("volumetric", "bundled")
        self._net = bundled_network()
        self._net.to(self._device)
        self._bundled = copy.deepcopy(self._net)
        self._steps = 0
        self._probe_weight = _PROBE_WEIGHT
        self._threads = (
            min(settings.threads or core_count(), 8) if self._device.type == "cpu" else 1
        )

    @property
    def elapsed(self) -> float:
        """The fraction of the time budget that is used."""
        return min((time.monotonic() - self._began) / self._seconds, 1)

    def run(self) -> Iterator[Adaptation]:
        """Train until the time is up, and yield the best so far after each validation."""
        try:
            yield from self._run()
        except KeyboardInterrupt as error:
            if self._steps and self.best.gain:
                error.add_note(self.best.summary())
            raise

    def _run(self) -> Iterator[Adaptation]:
        began = time.monotonic()
        self._baseline = baseline = self._validation.marks(
            self._net, self._threads, self._checkpoint
        )
        self.best = Adaptation(
            self._path, 0, 0, self._validation.truth, baseline.result, baseline.result
        )
        yield self.best
        now = time.monotonic()
        validation_seconds = now - began
        optimiser = Optimiser(self._net)
        end = self._began + self._seconds - len(_BLENDS) * validation_seconds
        length = end - now
        wait = min(max(length / _VALIDATIONS, 6 * validation_seconds), _LONGEST_WAIT)
        while now < end:
            until = now + wait if end - now > 1.5 * wait else end
            while (now := time.monotonic()) < until:
                self._checkpoint()
                self._train_step(optimiser, (end - now) / length)
            for blend in _BLENDS if until == end else _BLENDS[:1]:
                self._validate(blend)
            yield self.best
            now = time.monotonic()
        if not self.best.gain:
            self._write(weights_of(self._bundled), 0)

    def _train_step(self, optimiser: Optimiser, time_left: float) -> None:
        rng = self._rng
        simulator = self._simulator
        device = self._device
        count = 2 if device.type == "cpu" else 8  # one is slower than two
        ratio = len(simulator.masks)
        slices = 16 if self._steps % 4 else 28

        def examples(count: int) -> list[Example]:
            return [
                simulator.training_example(p, rng)
                for p in self._dataset.patches(count, ratio, slices, rng)
            ]

        def accumulate_gradient(batch: Problem | PairedSamples) -> None:
            if isinstance(batch, PairedSamples):
                loss, results = unrolled_loss(self._net, batch.problem)
                recovery_error = (1 - batch.peak_recovery(results)).abs().clamp(max=1.5).mean()
                loss = loss + self._probe_weight * recovery_error
            else:
                loss, _ = unrolled_loss(self._net, batch)
            torch.autograd.backward(loss)

        # Faint objects barely affect the squared error, so paired samples add a loss on their
        # peak recovery.
        batches: list[Problem | PairedSamples] = [
            PairedSamples.of(examples(1)[0], simulator.random_blobs(rng), device, rng)
        ]
        for _ in range(max(min(self._threads, MAX_PARALLEL) - 1, 1)):
            batches.append(Problem.of(examples(count)).to(device))
        run_in_parallel(accumulate_gradient, batches, self._threads)
        self._steps += 1
        optimiser.step(_LEARNING_RATE * min(self._steps / _WARM_UP, time_left))

    def _validate(self, blend: float) -> None:
        """Validate the weights interpolated by `blend`, and save them if they are the best yet."""
        net = copy.deepcopy(self._bundled)
        for blended, trained in zip(net.parameters(), self._net.parameters(), strict=True):
            blended.data.lerp_(trained.data, blend)
        metrics = self._validation.marks(net, self._threads, self._checkpoint)
        gain = metrics.psnr - self._baseline.psnr
        recovery_drop = self._baseline.peak_recovery - metrics.peak_recovery
        if recovery_drop > 0:
            self._probe_weight = min(self._probe_weight * _PROBE_WEIGHT_GROWTH, 4 * _PROBE_WEIGHT)
        self.best = replace(self.best, steps=self._steps)
        needed = self.best.gain + (_CLEAR_GAIN if blend > _BLENDS[0] else 0)
        if gain > max(needed, _CLEAR_GAIN) and recovery_drop < _MAX_RECOVERY_DROP:
            self._write(weights_of(net), gain)
            self.best = replace(self.best, gain=gain, after=metrics.result)

    def _write(self, weights: dict[str, torch.Tensor], gain: float) -> None:
        noise = self._simulator.noise
        record = WeightsMetadata(
            base=checksum_of(self._base),
            ratio=len(self._simulator.masks),
            photons=1 / noise.gain if noise.gain else None,
            read_noise=noise.floor / noise.gain if noise.gain else 0,
            voxel_size=self._settings.voxel_size or self._dataset.voxel_size,
            gain=round(gain, 3),
            steps=self._steps if gain else 0,
        )
        with replacing(self._path, self._overwrite) as draft:
            draft.write_bytes(save(weights, record.metadata()))
        self._overwrite = True  # from now on the file is this run's own


def _given_noise(photons: float | None, read_noise: float | None, from_shots: bool) -> Noise:
    if photons is None and not read_noise:
        return Noise()
    if from_shots:
        raise InputError("Give either photons and a read noise, or shots to take them from.")
    return Noise.of_photons(photons, read_noise or 0, peak=1)


def _simulator_for(acquisition: Acquisition, settings: Settings, dataset: Dataset) -> Simulator:
    """Return a simulator with an acquisition's masks, and its noise at the stacks' scale."""
    for message in acquisition.calibration.warnings:
        warnings.warn(message, AcquisitionWarning, stacklevel=4)
    masks = acquisition.calibration.masks
    conditions = acquisition.calibration.conditions
    slabs = [
        b[: len(b) // len(masks) * len(masks)].reshape(-1, len(masks), *b.shape[1:])
        for b in dataset.training
    ]
    scale = np.quantile(np.concatenate([sample(slab.mean(axis=1)) for slab in slabs]), 0.999)
    noise = noise_of(conditions, settings).relative_to(conditions.scale / float(scale))
    return Simulator(masks, noise, dataset.typical_peak)
