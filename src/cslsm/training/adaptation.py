"""Teaching the volumetric prior a lab's own specimens."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file, save

from cslsm._arrays import as_stack, sample
from cslsm._errors import AcquisitionWarning, InputError
from cslsm._resources import core_count
from cslsm._types import Checkpoint, Floats, StrPath, carry_on
from cslsm.acquisition.noise import Noise
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.captured import clean_masks
from cslsm.denoisers.networks.runner import choose_device
from cslsm.denoisers.networks.volumetric import VolumetricNet
from cslsm.denoisers.taught import Taught
from cslsm.denoisers.weights import checksum_of, find_weights
from cslsm.io.atomic import check_writable, replacing
from cslsm.solver.fitting import noise_of
from cslsm.solver.settings import Settings
from cslsm.training.classroom import Classroom
from cslsm.training.lessons import Lessons
from cslsm.training.optimiser import Optimiser, weights_of
from cslsm.training.problems import Problem
from cslsm.training.unrolled import iterate, log_error, unrolled_loss

_RATE, _WARM_UP = 1e-3, 10
_TESTS, _LONGEST_WAIT = 7, 120  # in a run, and the most seconds between them
_CLEAR_GAIN = 0.1  # dB; less is within what the held-back pieces may differ from the rest by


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
                f"Nothing was gained in {self.steps} steps on the data that was held back, so "
                f"{self.path.name} holds the bundled weights unchanged."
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

    A quarter of each stack is held back. The file is rewritten whenever the result there improves,
    so an interrupted run keeps its best.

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
    teaching = Teaching(
        stacks, masks, output, photons, read_noise, minutes, shots, settings, seed, overwrite
    )
    for best in teaching.run():
        if progress:
            progress(best)
    return teaching.best


class Teaching:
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
        checkpoint: Checkpoint = carry_on,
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
        self._lessons = Lessons.of(stacks, len(masks), self._rng, checkpoint)
        self._room = (
            Classroom(clean_masks(masks).masks, noise)
            if shots is None
            else _like(Acquisition.of(shots, masks, settings), settings, self._lessons)
        )
        self._tests = [
            Problem.of([self._room.test(piece, self._rng)]).to(self._device)
            for piece in self._lessons.tests
        ]
        self._base, self._net = find_weights("volumetric", "bundled"), VolumetricNet()
        self._net.load_state_dict(load_file(self._base))
        self._net.to(self._device)
        self._steps = 0

    @property
    def elapsed(self) -> float:
        """The share of the time that has passed."""
        return min((time.monotonic() - self._began) / self._seconds, 1)

    def run(self) -> Iterator[Adaptation]:
        """Learn until the time is up, and yield the best so far after each test."""
        threads = torch.get_num_threads()
        torch.set_num_threads(min(self._settings.threads or core_count(), 8))
        try:
            yield from self._run()
        except KeyboardInterrupt as error:
            if self._steps and self.best.gain:
                error.add_note(self.best.summary())
            raise
        finally:
            torch.set_num_threads(threads)

    def _run(self) -> Iterator[Adaptation]:
        unchanged, began = weights_of(self._net), time.monotonic()
        start, before = self._test()
        truth = self._tests[0].truth[0].flatten(0, 1).cpu().numpy()
        self.best = Adaptation(self._path, 0, 0, truth, before, before)
        yield self.best
        now = time.monotonic()
        end, optimiser = self._began + self._seconds - 1.5 * (now - began), Optimiser(self._net)
        wait, length = min(max((end - now) / _TESTS, 6 * (now - began)), _LONGEST_WAIT), end - now
        while now < end:
            until = now + wait if end - now > 1.5 * wait else end
            while (now := time.monotonic()) < until:
                self._checkpoint()
                self._learn(optimiser, (end - now) / length)
            score, after = self._test()
            gain = score - start
            better = gain > max(self.best.gain, _CLEAR_GAIN)
            gain, after = (gain, after) if better else (self.best.gain, self.best.after)
            if better:
                self._write(weights_of(self._net), gain)
            self.best = Adaptation(self._path, gain, self._steps, truth, before, after)
            yield self.best
            now = time.monotonic()
        if not self.best.gain:
            self._write(unchanged, 0)

    def _learn(self, optimiser: Optimiser, time_left: float) -> None:
        count, ratio = 2 if self._device.type == "cpu" else 8, len(self._room.masks)
        pieces = (self._lessons.crop(ratio, self._rng) for _ in range(count))
        problem = Problem.of([self._room.lesson(piece, self._rng) for piece in pieces])
        self._steps += 1
        rate = _RATE * min(self._steps / _WARM_UP, time_left)
        optimiser.step(unrolled_loss(self._net, problem.to(self._device)), rate)

    def _test(self) -> tuple[float, Floats]:
        """Return the PSNR on the held-back pieces, up to a constant, and the first one's result."""
        errors, results = [], []
        for problem in self._tests:
            self._checkpoint()
            with torch.no_grad():
                *_, (_, _, v) = iterate(self._net, problem)
            errors.append(log_error(v, problem.truth).item())
            results.append(v[0].flatten(0, 1).cpu().numpy())
        return float(-10 / math.log(10) * np.mean(errors)), results[0]

    def _write(self, weights: dict[str, torch.Tensor], gain: float) -> None:
        noise = self._room.noise
        taught = Taught(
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


def _like(acquisition: Acquisition, settings: Settings, lessons: Lessons) -> Classroom:
    """Return a rig with the masks of some shots, and as much noise against the specimen's white."""
    for message in acquisition.calibration.warnings:
        warnings.warn(message, AcquisitionWarning, stacklevel=4)
    masks, conditions = acquisition.calibration.masks, acquisition.calibration.conditions
    slabs = [
        b[: len(b) // len(masks) * len(masks)].reshape(-1, len(masks), *b.shape[1:])
        for b in lessons.blocks
    ]
    white = np.quantile(np.concatenate([sample(slab.mean(axis=1)) for slab in slabs]), 0.999)
    return Classroom(
        masks, noise_of(conditions, settings).relative_to(conditions.scale / float(white))
    )
