"""The path of a GPU, run on torch's CPU device."""

import functools
import pkgutil
import warnings

import numpy as np
import pytest
import torch
from scipy import ndimage
from storage import traced_peak

import cslsm
from cslsm.denoisers.networks import background, devices, iteration
from cslsm.denoisers.networks.devices import Runner
from cslsm.denoisers.registry import load_denoiser
from cslsm.io.provenance import read_record
from cslsm.timelapse import recording, requirements

ROLLING = {"rolling_shutter": "center-out", "readout": 0.93}


@pytest.fixture
def as_a_gpu(monkeypatch):
    """Return a function that switches the path on, and the bytes sent and received from then on."""
    monkeypatch.setattr(background, "_MAX_FOREGROUND", 0)  # a GPU skips no background
    monkeypatch.setattr(devices, "fast_precision", lambda _: torch.autocast("cpu", enabled=False))
    monkeypatch.setattr(devices, "_ceilings", {})
    make, send, receive, moved = Runner.__init__, Runner.send, Runner.receive, []

    def made(self, *arguments):
        make(self, *arguments)
        self.on_cpu = False

    def switch():
        monkeypatch.setattr(Runner, "__init__", made)
        monkeypatch.setattr(Runner, "send", lambda s, a: moved.append(a.nbytes) or send(s, a))
        monkeypatch.setattr(
            Runner, "receive", lambda s, t, o: moved.append(o.nbytes) or receive(s, t, o)
        )
        return moved

    return switch


@pytest.mark.parametrize(
    ("microscope", "method"),
    [
        ({}, {}),
        (ROLLING | {"reverse_masks": True}, {"rho": 0.03, "lam": 0.001}),
        (ROLLING, {"binning": 2}),
    ],
)
def test_the_device_gives_the_volume_of_the_cpu(truth, masks, microscope, method, as_a_gpu):
    shots = cslsm.simulate(truth, masks, photons=300, read_noise=2, **microscope)
    expected = cslsm.reconstruct(shots, masks, **microscope, **method)
    as_a_gpu()
    stepped = cslsm.Solver(shots, masks, **microscope, **method)
    stepped.step()
    for found in (cslsm.reconstruct(shots, masks, **microscope, **method), stepped.run()):
        assert cslsm.psnr(expected.volume, found.volume) > 80
        for ours, theirs in zip(found.history[1:6], expected.history[1:], strict=False):
            assert ours.change == pytest.approx(theirs.change, rel=0.01)


def test_a_run_on_the_device_ends_and_goes_on_as_one_on_the_cpu(shots, masks, as_a_gpu):
    on_cpu = cslsm.Solver(shots, masks)
    expected, last = on_cpu.run(), on_cpu.history[-1]
    as_a_gpu()
    solver = cslsm.Solver(shots, masks)
    history = solver.run().history
    assert len(history) == len(expected.history)
    assert history[-1].change == pytest.approx(last.change, abs=1e-6)
    assert history[-1].data_residual == pytest.approx(last.data_residual, rel=0.05)
    assert cslsm.psnr(on_cpu.u, solver.u) > 80
    for each in (on_cpu, solver):
        each.update(lam=0.002)
    assert cslsm.psnr(on_cpu.run().volume, solver.run().volume) > 80


@pytest.mark.parametrize("count", [1, 2, 3, 8, 13])
def test_cyclic_reduction_agrees_with_a_dense_solver(count):
    rng = np.random.default_rng(count)
    factor = np.eye(count, count + 1) + np.eye(count, count + 1, 1) * rng.random((count, 1))
    matrix, right, valid = factor @ factor.T, rng.normal(size=count), rng.random(count) < 0.8
    expected = np.zeros(count)
    expected[valid] = np.linalg.solve(matrix[np.ix_(valid, valid)], right[valid])
    arrays = np.diag(matrix), np.diag(matrix, 1), 1.0 * valid, right
    found = iteration._cyclic_reduction(*(torch.tensor(array)[None] for array in arrays))
    np.testing.assert_allclose(found[0], expected, atol=1e-9)


def test_pixels_without_data_under_soft_masks_are_filled_alike(truth, masks, as_a_gpu):
    masks = ndimage.gaussian_filter(1.0 * masks, (0, 1, 1))
    shots = np.where(
        np.random.default_rng(0).random((4, 48, 56)) < 0.05, 99, cslsm.simulate(truth, masks)
    )
    with warnings.catch_warnings(action="ignore", category=cslsm.AcquisitionWarning):
        expected = cslsm.reconstruct(shots, masks, saturation=99).volume
        as_a_gpu()
        assert cslsm.psnr(expected, cslsm.reconstruct(shots, masks, saturation=99).volume) > 60


def test_a_recording_sends_its_shots_once_and_gets_its_slices_once(as_a_gpu, tmp_path, monkeypatch):
    monkeypatch.setattr("cslsm.acquisition.timing._BLOCK_SLICES", 130)
    movie, masks = (
        np.array([cslsm.heart_phantom((30, 32, 32))] * 8),
        cslsm.random_masks(15, (32, 32)),
    )
    timing = ROLLING | {"period": 32.5, "skip_slices": 10}
    shots = cslsm.simulate(movie, masks, **timing)
    expected = np.array(cslsm.reconstruct_recording(shots, masks, tmp_path / "a.zarr", **timing))
    moved = as_a_gpu()
    calls = []

    def on_a_gpu(*arguments, load=requirements.load_denoiser):
        denoiser = load(*arguments)
        denoiser.device = "cuda"
        return denoiser

    def overlapped(*arguments, real=recording.overlapped):
        calls.append(arguments)
        return real(*arguments)

    monkeypatch.setattr(requirements, "load_denoiser", on_a_gpu)
    monkeypatch.setattr(recording, "overlapped", overlapped)
    found = np.array(cslsm.reconstruct_recording(shots, masks, tmp_path / "b.zarr", **timing))
    assert min(map(cslsm.psnr, expected, found)) > 80
    assert found.nbytes < sum(moved) < 2 * (shots.nbytes + found.nbytes)
    assert len(calls) == 1


def test_a_device_with_little_memory_gets_tiles(as_a_gpu, monkeypatch):
    truth, masks = cslsm.heart_phantom((10, 96, 64)), cslsm.random_masks(5, (96, 64))
    shots = cslsm.simulate(truth, masks)
    expected = cslsm.reconstruct(shots, masks).volume
    as_a_gpu()
    send = Runner.send
    most = [80 * 64]
    refusals = []

    def within_memory(self, array):
        if array.ndim == 3 and array[0].size > most[0]:
            refusals.append(array.shape)
            raise torch.OutOfMemoryError("CUDA out of memory")
        return send(self, array)

    monkeypatch.setattr(Runner, "free_memory", lambda _: 800 * truth.size)
    monkeypatch.setattr(Runner, "send", within_memory)
    found = cslsm.reconstruct(shots, masks).volume
    assert 55 < cslsm.psnr(expected, found) < np.inf
    assert refusals
    refusals.clear()
    cslsm.reconstruct(shots, masks, max_iter=1)
    assert not refusals  # the size that failed is remembered
    most[0] = 0
    with pytest.raises(cslsm.InputError, match="--device cpu"):
        cslsm.reconstruct(shots, masks)


@pytest.mark.parametrize(("ratio", "options"), [(15, ROLLING), (2, ROLLING | {"binning": 2})])
def test_the_iteration_keeps_to_the_free_memory_and_uses_it(ratio, options):
    masks = cslsm.random_masks(ratio, (192, 192))
    shots = cslsm.simulate(cslsm.heart_phantom((30, 192, 192)), masks, **ROLLING)
    free = 80e6
    peak = traced_peak(lambda: cslsm.reconstruct(shots, masks, **options), free)
    assert 0.15 * free < peak < 0.8 * free


@pytest.mark.parametrize("name", ["dncnn", "ffdnet", "drunet"])
def test_a_2d_network_keeps_to_the_free_memory_and_uses_it(name):
    images = np.ones((32, 512, 512), "f4")
    free = 300e6
    peak = traced_peak(lambda: cslsm.get_denoiser(name)(images, 0.1), free)
    assert 0.15 * free < peak < 0.8 * free


@pytest.mark.parametrize(
    ("denoiser", "weights", "broken"),
    [
        ("volumetric", "bundled", "cslsm.denoisers.networks.layers._join"),  # only in a stream
        ("volumetric", "bundled", "cslsm.denoisers.networks.iteration._eliminated"),  # binning
        ("volumetric", "first", "cslsm.denoisers.networks.layers._join"),
        ("ffdnet", "bundled", "cslsm.denoisers.networks.planar._with_sigma"),
    ],
)
def test_a_device_that_computes_a_part_wrongly_is_not_used(monkeypatch, denoiser, weights, broken):
    right = pkgutil.resolve_name(broken)

    def on_the_cpu(device, file, trial=devices._trial):
        with monkeypatch.context() as patch:
            if device.type == "cuda":
                patch.setattr(broken, lambda *arguments: 1.5 * right(*arguments))
            return trial(torch.device("cpu"), file)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_trial", on_the_cpu)
    monkeypatch.setattr(devices, "_fault", functools.cache(devices._fault.__wrapped__))
    monkeypatch.setattr(devices, "_warn_once", devices._warn_once.__wrapped__)
    with pytest.warns(RuntimeWarning, match="differs from the CPU's by"):
        assert load_denoiser(denoiser, weights, "auto").device == "cpu"
    with pytest.raises(cslsm.InputError, match="failed its test"):
        load_denoiser(denoiser, weights, "cuda")


def test_a_device_that_computes_rightly_is_used(monkeypatch):
    trial = devices._trial
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_trial", lambda _, file: trial(torch.device("cpu"), file))
    monkeypatch.setattr(devices, "_fault", devices._fault.__wrapped__)
    assert devices.choose_device("auto").type == "cuda"


def test_a_cpu_build_beside_an_nvidia_driver_says_how_to_get_the_other(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", None)
    monkeypatch.setattr(devices.shutil, "which", lambda name: name)
    monkeypatch.setattr(devices, "_warn_once", devices._warn_once.__wrapped__)
    with pytest.warns(RuntimeWarning, match="CUDA build"):
        devices.choose_device("auto")
    with pytest.raises(cslsm.InputError, match="CUDA build"):
        devices.choose_device("cuda")


def test_a_result_says_where_it_ran_and_whether_its_settings_repeat_it(shots, masks, tmp_path):
    solver = cslsm.Solver(shots, masks, denoiser="tv", max_iter=2)
    assert "on the CPU" in solver.run().summary()
    cslsm.save_result(solver.result(), tmp_path / "plain.tif")
    solver.update(lam=0.01)
    cslsm.save_result(solver.run(), tmp_path / "steered.tif")
    plain, steered = (read_record(tmp_path / f"{name}.tif") for name in ("plain", "steered"))
    assert (plain["device"], plain.get("reproducible"), steered["reproducible"]) == (
        "cpu",
        None,
        False,
    )
