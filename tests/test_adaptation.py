import itertools
import tracemalloc
import types

import dask.array as da
import numpy as np
import pytest
import tifffile
import torch
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import cslsm
from cslsm.acquisition.conditions import Noise
from cslsm.cli.app import main
from cslsm.denoisers.weights import WeightsMetadata, find_weights
from cslsm.training import datasets, finetune, validation
from cslsm.training.losses import PairedSamples
from cslsm.training.simulation import Simulator

MASKS = cslsm.random_masks(5, (40, 40))
NOISE = {"photons": 500, "read_noise": 2}


def stripes(width, seed=0, rows=32):
    """A specimen unlike the synthetic training data: every second slice is dark."""
    z, y, x = np.ogrid[:10, :rows, :width]
    return ((z % 2) * (1.2 + np.sin(y / 5 + seed) * np.cos(x / 7)) / 2.2).astype(np.float32)


# Its validation strip is 64×64, so that two patches hold 32 probes. The mean peak recovery of only
# a few probes is too noisy for the check that rejects weights which lower it.
LARGE_STACK = stripes(320, rows=64)


def count_steps(patch, validation_patches=1):
    """Replace the clock by a counter, so that `minutes` fixes the number of training steps."""
    patch.setattr(finetune, "time", types.SimpleNamespace(monotonic=itertools.count().__next__))
    patch.setattr(datasets, "_TESTS", validation_patches)
    patch.setattr(finetune, "_WARM_UP", 2)


@pytest.fixture(scope="module")
def adapted(tmp_path_factory):
    path, reports = tmp_path_factory.mktemp("adapted") / "mine.safetensors", []
    settings = cslsm.Settings(voxel_size=(2, 0.5, 0.5), threads=1)
    with pytest.MonkeyPatch.context() as patch:
        count_steps(patch, validation_patches=2)
        best = cslsm.adapt(
            LARGE_STACK,
            MASKS,
            path,
            **NOISE,
            minutes=0.25,
            settings=settings,
            progress=reports.append,
        )
    return best, reports


def test_it_gains_on_a_stack_that_it_never_saw_and_records_how(adapted):
    best, reports = adapted
    truth = stripes(40, seed=2)
    data = cslsm.simulate(truth, MASKS[:, :32], **NOISE), MASKS[:, :32]
    before, after = (cslsm.reconstruct(*data, weights=w) for w in ("bundled", best.path))
    assert cslsm.psnr(truth, after.volume) > cslsm.psnr(truth, before.volume) + 0.5
    assert after.settings.checksum != before.settings.checksum
    gains = [each.gain for each in reports]
    assert gains[0] == 0 < best.gain == gains[-1] == max(gains)
    assert best.steps == 7
    record = WeightsMetadata.read(best.path)
    assert (record.ratio, record.voxel_size) == (5, (2, 0.5, 0.5))
    assert (record.photons, record.read_noise) == pytest.approx((500, 2))
    assert (record.base, record.gain) == (before.settings.checksum, round(best.gain, 3))


def test_far_from_the_training_conditions_there_is_a_warning(adapted, truth):
    path, masks = adapted[0].path, cslsm.random_masks(10, truth.shape[1:])
    with pytest.warns(cslsm.AcquisitionWarning, match="R = 5, but these shots have R = 10"):
        cslsm.reconstruct(cslsm.simulate(truth, masks), masks, weights=path, max_iter=1)
    data = cslsm.simulate(truth, masks[:5]), masks[:5]
    with pytest.warns(cslsm.AcquisitionWarning, match="voxel size"):
        cslsm.reconstruct(*data, weights=path, voxel_size=(5, 0.5, 0.5), max_iter=1)


def test_a_file_of_a_later_format_is_refused(adapted, tmp_path, shots, masks):
    with safe_open(adapted[0].path, "numpy") as file:
        notes = file.metadata() | {"format_version": "2"}
    save_file(load_file(adapted[0].path), path := tmp_path / "later.safetensors", notes)
    with pytest.raises(cslsm.InputError, match="Upgrade"):
        cslsm.reconstruct(shots, masks, weights=path)


def test_an_interruption_keeps_the_best_so_far(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    def stop(best):
        if best.gain:
            monkeypatch.setattr(finetune.FineTuning, "_train_step", interrupt)

    count_steps(monkeypatch, validation_patches=2)
    with pytest.raises(KeyboardInterrupt, match=r"a\.safetensors gains"):
        cslsm.adapt(
            LARGE_STACK,
            MASKS,
            tmp_path / "a.safetensors",
            **NOISE,
            minutes=0.25,
            settings=cslsm.Settings(threads=1),
            progress=stop,
        )
    assert WeightsMetadata.read(tmp_path / "a.safetensors").gain > 0


def test_a_gain_that_lowers_peak_recovery_is_rejected(tmp_path, monkeypatch):
    marks, count = validation.Validation.marks, itertools.count()

    def better_but_weaker(*arguments):
        number = next(count)
        return marks(*arguments)._replace(psnr=30 + number, peak_recovery=0.5 - 0.1 * number)

    count_steps(monkeypatch)
    monkeypatch.setattr(validation.Validation, "marks", better_but_weaker)
    best = cslsm.adapt(stripes(96), MASKS, tmp_path / "a.safetensors", minutes=0.17)
    assert best.gain == 0 < best.steps


def test_the_command_says_when_nothing_was_gained(tmp_path, monkeypatch, capsys):
    count_steps(monkeypatch)
    monkeypatch.setattr(finetune, "_LEARNING_RATE", 0)
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("stack.tif", stripes(96))
    np.save("masks.npy", MASKS)
    np.save("shots.npy", cslsm.simulate(cslsm.heart_phantom((20, 40, 40)), MASKS, **NOISE))
    line = "adapt stack.tif --masks masks.npy --shots shots.npy --minutes 0.17 -o a.safetensors"
    assert main(line.split()) == 0
    assert "Nothing was gained" in capsys.readouterr().out
    assert WeightsMetadata.read(tmp_path / "a.safetensors").photons == pytest.approx(500, rel=0.6)
    np.testing.assert_equal(
        load_file("a.safetensors"), load_file(find_weights("volumetric", "bundled"))
    )
    assert (tmp_path / "a.png").exists()
    assert main(line.split()) == 1
    assert "exists" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("stack", "options", "message"),
    [
        (stripes(40), {}, "too small"),
        (stripes(96)[:4], {}, "at least 5 slices"),
        (stripes(96)[0], {}, "must be"),
        (np.ones((10, 64, 64)), {}, "1 everywhere"),
        (np.random.default_rng(0).poisson(5, (10, 64, 64)), {}, "too noisy"),
        ([], {}, "no stack"),
        (stripes(96), {"minutes": 0}, "minutes"),
        (stripes(96), {"photons": 9, "shots": np.ones((2, 40, 40))}, "either"),
    ],
)
def test_unusable_training_input_is_refused(tmp_path, stack, options, message):
    with pytest.raises(cslsm.InputError, match=message):
        cslsm.adapt(stack, MASKS, tmp_path / "a.safetensors", **options)
    assert not list(tmp_path.iterdir())


def test_a_huge_stack_is_sampled_and_its_training_and_validation_sets_are_disjoint(monkeypatch):
    monkeypatch.setattr(datasets, "_MAX_VOXELS", 4_000_000)
    shape = 640, 7680, 9600
    ramp = da.broadcast_to(da.arange(shape[2], dtype="f4", chunks=960), shape, (64, 960, 960))
    tracemalloc.start()
    dataset = datasets.Dataset.of(ramp, 5, np.random.default_rng(0), lambda: None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    training, held_out = (
        np.concatenate([b[0, 0] for b in x]) for x in (dataset.training, dataset.validation)
    )
    assert not np.intersect1d(training, held_out).size
    assert training.min() < held_out.min() < held_out.max() < training.max()


def test_the_crops_of_a_mostly_empty_stack_show_its_specimen():
    stack, rng = np.zeros((10, 32, 960), np.float32), np.random.default_rng(0)
    stack[..., 320:352] = stack[..., 800:832] = stripes(32)
    dataset = datasets.Dataset.of(stack, 5, rng, lambda: None)
    assert np.mean([crop.any() for crop in dataset.patches(40, 5, 10, rng)]) > 0.9
    assert all(patch.any() for patch in dataset.validation)


def test_paired_samples_differ_by_their_probes_alone():
    rng, simulator = np.random.default_rng(0), Simulator(MASKS, Noise.of_photons(500, 2, peak=1), 1)
    kinds = [(1.0, 0.5), (1.0, 0.1), (1.0, 0.02)]
    pair = PairedSamples.of(simulator.acquire(stripes(32), rng), kinds, torch.device("cpu"), rng)
    truth, masks, shots = pair.problem.truth, pair.problem.masks, pair.problem.shots
    noise = shots - (truth * masks).sum(dim=2, keepdim=True)
    assert noise.std() > 0.01
    np.testing.assert_allclose(*noise, atol=1e-5)
    np.testing.assert_allclose(pair.peak_recovery(truth), [1, 1, 1], atol=1e-3)
    np.testing.assert_allclose(pair.peak_recovery(truth / 4), [0.25] * 3, atol=1e-3)
