"""Teaching the volumetric prior a lab's own specimens."""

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
from safetensors.torch import load_file, save

from cslsm._arrays import as_stack, sample
from cslsm._errors import AcquisitionWarning, InputError
from cslsm._resources import core_count
from cslsm._types import Checkpoint, Floats, StrPath, no_checkpoint
from cslsm.acquisition.conditions import Noise
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.flat_field import clean_masks
from cslsm.denoisers.networks.devices import MAX_PARALLEL, choose_device, run_in_parallel
from cslsm.denoisers.networks.volumetric import VolumetricNet
from cslsm.denoisers.weights import WeightsMetadata, checksum_of, find_weights
from cslsm.io.atomic import check_writable, replacing
from cslsm.solver.resolve import noise_of
from cslsm.solver.settings import Settings
from cslsm.training.datasets import Dataset
from cslsm.training.losses import PairedSamples, unrolled_loss
from cslsm.training.optimiser import Optimiser, weights_of
from cslsm.training.simulation import Example, Problem, Simulator
from cslsm.training.validation import Validation

_RATE, _WARM_UP = 1e-3, 10
_TESTS, _LONGEST_WAIT = 5, 120  # in a run, and the most seconds between them
_CLEAR_GAIN = 0.1  # dB; less is within what the held-back pieces may differ from the rest by
# Weights part of the way from the bundled to the learned ones gain nearly as much on what was held
# back, and more on regions unlike it. The first share is the rule, and the last test tries all.
_SHARES = 0.7, 1.0, 0.4
_PROBES_LOST = 0.02  # of their peaks, at most, which is about the error of that figure
# The probes' weight in the loss at first, and by what it rises. It never falls, because probes
# elsewhere in a specimen weaken before those in the held-back pieces do.
_CARE, _DOSE = 0.3, 1.6


@dataclass(frozen=True)
class Adaptation:
    """The best weights so far, as the output file holds them."""

    path: Path
    gain: float
    """In dB of PSNR over the bundled weights, on the data that was held back."""
    steps: int
    """Of learning so far."""
    truth: Floats = field(repr=False)
    """A piece that was held back."""
    before: Floats = field(repr=False)
    after: Floats = field(repr=False)

    def volumes(self) -> dict[str, Floats]:
        """Return the three by the names under which they are shown."""
        return {"Held back": self.truth, "Bundled": self.before, "Adapted": self.after}

    def summary(self) -> str:
        """Say in a sentence what was gained."""
        if not self.gain:
            return (
                f"Nothing was gained in {self.steps} steps on the data that was held back, or "
                f"only by weakening faint objects, so {self.path.name} holds the bundled weights."
            )
        return f"{self.path.name} gains {self.gain:.2f} dB on the data that was held back."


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
    """Fine-tune the bundled prior on ordinary stacks, and write weights for `weights=output`.

    A fifth of each stack is held back. The file is rewritten whenever the result there improves
    and faint probes come back no weaker, so an interrupted run keeps its best.

    Parameters
    ----------
    stacks
        One or several ordinary stacks, (Z, Y, X), as arrays, napari layers or paths.
    masks
        The rig's, (R, Y, X), of any size.
    output
        A path that ends in ".safetensors".
    photons, read_noise
        The rig's noise, as in `simulate`. With neither, and no `shots`, there is none.
    minutes
        The time to take, all included.
    shots
        Example shots under these masks, to take the noise from.
    settings
        Those that the shots need, such as `dark` and `align`. `voxel_size`, `device` and `threads`
        count too.
    progress
        Called after each test on the data that was held back.
    """
    fine_tuning = FineTuning(
        stacks, masks, output, photons, read_noise, minutes, shots, settings, seed, overwrite
    )
    for best in fine_tuning.run():
        if progress:
            progress(best)
    return fine_tuning.best


class FineTuning:
    """An adaptation that can be watched and stopped. The arguments are those of `adapt`."""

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
        self._began, self._seconds = time.monotonic(), 60 * minutes
        if not 0 < minutes < math.inf or seed < 0:
            raise InputError(
                f"Give positive minutes and a seed of 0 or more, not {minutes} and {seed}."
            )
        if Path(output).suffix != ".safetensors":
            raise InputError(f"The output {output} must end in .safetensors.")
        self._path, self._overwrite = check_writable(output, overwrite), overwrite
        self._settings = settings = settings or Settings()
        self._rng, self._checkpoint = np.random.default_rng(seed), checkpoint
        self._device, masks = choose_device(settings.device), as_stack(masks, "masks")
        noise = _given_noise(photons, read_noise, shots is not None)
        self._lessons = Dataset.of(stacks, len(masks), self._rng, checkpoint)
        self._room = (
            Simulator(clean_masks(masks).masks, noise, self._lessons.typical)
            if shots is None
            else _like(Acquisition.of(shots, masks, settings), settings, self._lessons)
        )
        self._exam = Validation(self._lessons.tests, self._room, self._device, self._rng)
        self._base, self._net = find_weights("volumetric", "bundled"), VolumetricNet()
        self._net.load_state_dict(load_file(self._base))
        self._net.to(self._device)
        self._bundled, self._steps, self._care = copy.deepcopy(self._net), 0, _CARE
        self._threads = (
            min(settings.threads or core_count(), 8) if self._device.type == "cpu" else 1
        )

    @property
    def elapsed(self) -> float:
        """The share of the time that has passed."""
        return min((time.monotonic() - self._began) / self._seconds, 1)

    def run(self) -> Iterator[Adaptation]:
        """Learn until the time is up, and yield the best so far after each test."""
        try:
            yield from self._run()
        except KeyboardInterrupt as error:
            if self._steps and self.best.gain:
                error.add_note(self.best.summary())
            raise

    def _run(self) -> Iterator[Adaptation]:
        began = time.monotonic()
        self._start = start = self._exam.marks(self._net, self._threads, self._checkpoint)
        self.best = Adaptation(self._path, 0, 0, self._exam.truth, start.result, start.result)
        yield self.best
        now = time.monotonic()
        test, optimiser = now - began, Optimiser(self._net)
        end = self._began + self._seconds - len(_SHARES) * test
        wait, length = min(max((end - now) / _TESTS, 6 * test), _LONGEST_WAIT), end - now
        while now < end:
            until = now + wait if end - now > 1.5 * wait else end
            while (now := time.monotonic()) < until:
                self._checkpoint()
                self._learn(optimiser, (end - now) / length)
            for share in _SHARES if until == end else _SHARES[:1]:
                self._consider(share)
            yield self.best
            now = time.monotonic()
        if not self.best.gain:
            self._write(weights_of(self._bundled), 0)

    def _learn(self, optimiser: Optimiser, time_left: float) -> None:
        rng, room, device = self._rng, self._room, self._device
        count = 2 if device.type == "cpu" else 8  # one is slower than two
        ratio, slices = len(room.masks), 16 if self._steps % 4 else 28

        def lessons(count: int) -> list[Example]:
            return [room.lesson(p, rng) for p in self._lessons.crops(count, ratio, slices, rng)]

        def study(work: Problem | PairedSamples) -> None:
            if isinstance(work, PairedSamples):
                loss, results = unrolled_loss(self._net, work.problem)
                loss = (
                    loss
                    + self._care * (1 - work.peak_recovery(results)).abs().clamp(max=1.5).mean()
                )
            else:
                loss, _ = unrolled_loss(self._net, work)
            torch.autograd.backward(loss)

        # Squared errors hardly feel a faint object, so twins ask outright that it come back.
        works: list[Problem | PairedSamples] = [
            PairedSamples.of(lessons(1)[0], room.strangers(rng), device, rng)
        ]
        for _ in range(max(min(self._threads, MAX_PARALLEL) - 1, 1)):
            works.append(Problem.of(lessons(count)).to(device))
        run_in_parallel(study, works, self._threads)
        self._steps += 1
        optimiser.step(_RATE * min(self._steps / _WARM_UP, time_left))

    def _consider(self, share: float) -> None:
        """Test the weights at this `share` of the way, and keep them if they are the best yet."""
        net = copy.deepcopy(self._bundled)
        for blend, learned in zip(net.parameters(), self._net.parameters(), strict=True):
            blend.data.lerp_(learned.data, share)
        marks = self._exam.marks(net, self._threads, self._checkpoint)
        gain, lost = marks.psnr - self._start.psnr, self._start.peak_recovery - marks.peak_recovery
        if lost > 0:
            self._care = min(self._care * _DOSE, 4 * _CARE)
        self.best = replace(self.best, steps=self._steps)
        needed = self.best.gain + _CLEAR_GAIN * (share > _SHARES[0])
        if gain > max(needed, _CLEAR_GAIN) and lost < _PROBES_LOST:
            self._write(weights_of(net), gain)
            self.best = replace(self.best, gain=gain, after=marks.result)

    def _write(self, weights: dict[str, torch.Tensor], gain: float) -> None:
        noise = self._room.noise
        taught = WeightsMetadata(
            base=checksum_of(self._base),
            ratio=len(self._room.masks),
            photons=1 / noise.gain if noise.gain else None,
            read_noise=noise.floor / noise.gain if noise.gain else 0,
            voxel_size=self._settings.voxel_size or self._lessons.voxel_size,
            gain=round(gain, 3),
            steps=self._steps if gain else 0,
        )
        with replacing(self._path, self._overwrite) as draft:
            draft.write_bytes(save(weights, taught.metadata()))
        self._overwrite = True  # from now on the file is this run's own


def _given_noise(photons: float | None, read_noise: float | None, from_shots: bool) -> Noise:
    if photons is None and not read_noise:
        return Noise()
    if from_shots:
        raise InputError("Give either photons and a read noise, or shots to take them from.")
    return Noise.of_photons(photons, read_noise or 0, peak=1)


def _like(acquisition: Acquisition, settings: Settings, lessons: Dataset) -> Simulator:
    """Return a rig with the masks of some shots, and as much noise against the specimen's white."""
    for message in acquisition.calibration.warnings:
        warnings.warn(message, AcquisitionWarning, stacklevel=4)
    masks, conditions = acquisition.calibration.masks, acquisition.calibration.conditions
    slabs = [
        b[: len(b) // len(masks) * len(masks)].reshape(-1, len(masks), *b.shape[1:])
        for b in lessons.blocks
    ]
    white = np.quantile(np.concatenate([sample(slab.mean(axis=1)) for slab in slabs]), 0.999)
    noise = noise_of(conditions, settings).relative_to(conditions.scale / float(white))
    return Simulator(masks, noise, lessons.typical)
