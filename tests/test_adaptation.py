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


def stripes(width, seed=0):
    """A specimen unlike any that the bundled weights met: every second slice is dark."""
    z, y, x = np.ogrid[:10, :32, :width]
    return ((z % 2) * (1.2 + np.sin(y / 5 + seed) * np.cos(x / 7)) / 2.2).astype(np.float32)


def tick(patch, step=1):
    """Let each look at the clock take `step` seconds, so that the machine's speed has no say."""
    clock = types.SimpleNamespace(monotonic=itertools.count(0, step).__next__)
    patch.setattr(finetune, "time", clock)
    patch.setattr(datasets, "_TESTS", 1)
    patch.setattr(finetune, "_WARM_UP", 2)


def ignore_probes(patch):
    """These stacks hold back room for only a few probes, whose verdict turns on rounding."""
    patch.setattr(finetune, "_PROBES_LOST", 1)


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    path, seen = tmp_path_factory.mktemp("adapted") / "mine.safetensors", []
    settings = cslsm.Settings(voxel_size=(2, 0.5, 0.5), threads=1)
    with pytest.MonkeyPatch.context() as patch:
        tick(patch)
        ignore_probes(patch)
        best = cslsm.adapt(
            stripes(96), MASKS, path, **NOISE, minutes=0.4, settings=settings, progress=seen.append
        )
    return best, seen


def test_it_gains_on_a_stack_that_it_never_saw_and_records_how(taught):
    best, seen = taught
    truth = stripes(40, seed=2)
    data = cslsm.simulate(truth, MASKS[:, :32], **NOISE), MASKS[:, :32]
    before, after = (cslsm.reconstruct(*data, weights=w) for w in ("bundled", best.path))
    assert cslsm.psnr(truth, after.volume) > cslsm.psnr(truth, before.volume) + 0.5
    assert after.settings.checksum != before.settings.checksum
    gains = [each.gain for each in seen]
    assert gains[0] == 0 < best.gain == gains[-1] == max(gains)
    record = WeightsMetadata.read(best.path)
    assert (record.ratio, record.voxel_size) == (5, (2, 0.5, 0.5))
    assert (record.photons, record.read_noise) == pytest.approx((500, 2))
    assert (record.base, record.gain) == (before.settings.checksum, round(best.gain, 3))


def test_far_from_what_was_taught_there_is_a_warning(taught, truth):
    path, masks = taught[0].path, cslsm.random_masks(10, truth.shape[1:])
    with pytest.warns(cslsm.AcquisitionWarning, match="R = 5, but these shots have R = 10"):
        cslsm.reconstruct(cslsm.simulate(truth, masks), masks, weights=path, max_iter=1)
    data = cslsm.simulate(truth, masks[:5]), masks[:5]
    with pytest.warns(cslsm.AcquisitionWarning, match="voxel size"):
        cslsm.reconstruct(*data, weights=path, voxel_size=(5, 0.5, 0.5), max_iter=1)


def test_a_file_of_a_later_format_is_refused(taught, tmp_path, shots, masks):
    with safe_open(taught[0].path, "numpy") as file:
        notes = file.metadata() | {"format_version": "2"}
    save_file(load_file(taught[0].path), path := tmp_path / "later.safetensors", notes)
    with pytest.raises(cslsm.InputError, match="Upgrade"):
        cslsm.reconstruct(shots, masks, weights=path)


def test_an_interruption_keeps_the_best_so_far(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    def stop(best):
        if best.gain:
            monkeypatch.setattr(finetune.FineTuning, "_learn", interrupt)

    tick(monkeypatch)
    ignore_probes(monkeypatch)
    with pytest.raises(KeyboardInterrupt, match=r"a\.safetensors gains"):
        cslsm.adapt(stripes(96), MASKS, tmp_path / "a.safetensors", minutes=0.5, progress=stop)
    assert WeightsMetadata.read(tmp_path / "a.safetensors").gain > 0


def test_a_gain_that_weakens_the_probes_is_not_kept(tmp_path, monkeypatch):
    marks, count = validation.Validation.marks, itertools.count()

    def better_but_weaker(*arguments):
        number = next(count)
        return marks(*arguments)._replace(psnr=30 + number, kept=0.5 - 0.1 * number)

    tick(monkeypatch)
    monkeypatch.setattr(validation.Validation, "marks", better_but_weaker)
    best = cslsm.adapt(stripes(96), MASKS, tmp_path / "a.safetensors", minutes=0.17)
    assert best.gain == 0 < best.steps


def test_the_command_says_when_nothing_was_gained(tmp_path, monkeypatch, capsys):
    tick(monkeypatch)
    monkeypatch.setattr(finetune, "_RATE", 0)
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
def test_what_can_teach_nothing_is_refused(tmp_path, stack, options, message):
    with pytest.raises(cslsm.InputError, match=message):
        cslsm.adapt(stack, MASKS, tmp_path / "a.safetensors", **options)
    assert not list(tmp_path.iterdir())


def test_a_huge_stack_is_sampled_and_no_voxel_is_both_taught_and_tested(monkeypatch):
    monkeypatch.setattr(datasets, "_MOST_VOXELS", 4_000_000)
    shape = 640, 7680, 9600
    ramp = da.broadcast_to(da.arange(shape[2], dtype="f4", chunks=960), shape, (64, 960, 960))
    tracemalloc.start()
    found = datasets.Dataset.of(ramp, 5, np.random.default_rng(0), lambda: None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    taught, tested = (np.concatenate([b[0, 0] for b in x]) for x in (found.blocks, found.tests))
    assert not np.intersect1d(taught, tested).size
    assert taught.min() < tested.min() < tested.max() < taught.max()


def test_the_crops_of_a_mostly_empty_stack_show_its_specimen():
    stack, rng = np.zeros((10, 32, 960), np.float32), np.random.default_rng(0)
    stack[..., 320:352] = stack[..., 800:832] = stripes(32)
    found = datasets.Dataset.of(stack, 5, rng, lambda: None)
    assert np.mean([crop.any() for crop in found.crops(40, 5, 10, rng)]) > 0.9
    assert all(piece.any() for piece in found.tests)


def test_twins_differ_by_their_probes_alone():
    rng, room = np.random.default_rng(0), Simulator(MASKS, Noise.of_photons(500, 2, peak=1), 1)
    kinds = [(1.0, 0.5), (1.0, 0.1), (1.0, 0.02)]
    twins = PairedSamples.of(room.test(stripes(32), rng), kinds, torch.device("cpu"), rng)
    truth, masks, shots = twins.problem.truth, twins.problem.masks, twins.problem.shots
    noise = shots - (truth * masks).sum(dim=2, keepdim=True)
    assert noise.std() > 0.01
    np.testing.assert_allclose(*noise, atol=1e-5)
    np.testing.assert_allclose(twins.peak_recovery(truth), [1, 1, 1], atol=1e-3)
    np.testing.assert_allclose(twins.peak_recovery(truth / 4), [0.25] * 3, atol=1e-3)
