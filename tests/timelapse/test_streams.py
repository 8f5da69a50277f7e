"""Recordings whose sweeps share shots, and results that must not be mistaken for others."""

import shutil
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from safetensors.numpy import load_file, save_file
from scipy import ndimage

import cslsm
from cslsm.acquisition import timing
from cslsm.cli.app import main
from cslsm.denoisers.weights import find_weights
from cslsm.io.provenance import read_record
from cslsm.timelapse import tasks

MASKS = cslsm.random_masks(10, (32, 32))
MOVIE = np.array([cslsm.heart_phantom((25, 32, 32), phase=n / 40) for n in range(10)])
TIMING = {
    "period": 25.1,
    "skip_slices": 9,
    "scan": "sine",
    "bidirectional": True,
    "rolling_shutter": "center-out",
}
SHOTS = cslsm.simulate(MOVIE, MASKS, photons=300, read_noise=2, **TIMING)


def run(path, shots=SHOTS, **options):
    return np.array(
        cslsm.reconstruct_recording(shots, MASKS, path, **TIMING | {"denoiser": "tv"} | options)
    )


@pytest.fixture(autouse=True)
def _short_blocks(monkeypatch):
    monkeypatch.setattr(timing, "_BLOCK_SLICES", 100)


@pytest.mark.parametrize("temporal", [0, 1])
def test_times_and_resuming_change_nothing_and_each_block_is_solved_once(
    temporal, tmp_path, monkeypatch
):
    solved, solve = [], tasks.solve_slices
    monkeypatch.setattr(
        tasks, "solve_slices", lambda m, *a: solved.append(len(m.shots)) or solve(m, *a)
    )
    whole = run(tmp_path / "a.zarr", temporal=temporal)
    assert len(solved) == 3
    assert sum(solved) <= len(SHOTS) + 4
    assert min(map(cslsm.psnr, MOVIE, whole)) > 26
    np.testing.assert_array_equal(
        run(tmp_path / "b.zarr", times=range(3, 6), temporal=temporal), whole[3:6]
    )

    def stop(done, total):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "c.zarr", progress=stop, temporal=temporal)
    np.testing.assert_array_equal(run(tmp_path / "c.zarr", temporal=temporal), whole)


def test_workers_give_the_same_stream(tmp_path, monkeypatch):
    monkeypatch.undo()  # the workers have blocks of the usual length
    np.testing.assert_array_equal(run(tmp_path / "a.zarr", workers=2), run(tmp_path / "b.zarr"))


def test_uint16_keeps_the_units_and_reports_clipping(tmp_path, monkeypatch):
    exact, stored = run(tmp_path / "a.zarr"), run(tmp_path / "b.zarr", dtype="uint16")
    assert min(map(cslsm.psnr, exact, stored)) > 75
    np.testing.assert_array_equal(cslsm.read_stack(tmp_path / "b.zarr"), stored)
    with pytest.raises(cslsm.InputError, match="another dtype"):
        run(tmp_path / "b.zarr")
    monkeypatch.setattr("cslsm.io.encoding._STEPS", 10**9)
    monkeypatch.setattr("cslsm.timelapse.recording._HEADROOM", 0.1)
    with pytest.warns(cslsm.AcquisitionWarning, match="were clipped"):
        run(tmp_path / "c.zarr", dtype="uint16")


def test_a_disk_that_is_too_small_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=MOVIE.nbytes / 2))
    with pytest.raises(cslsm.InputError, match="GB free"):
        run(tmp_path / "a.zarr")
    assert not any(tmp_path.iterdir())
    assert run(tmp_path / "a.zarr", dtype="uint16").shape == MOVIE.shape


def test_the_command_forecasts_a_long_run_and_keeps_the_first_time_point(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cslsm.analysis.comparison.candidates.cost_of", lambda _: 100)
    np.save("s", SHOTS)
    np.save("m", MASKS)
    cslsm.save_settings(cslsm.Settings(denoiser="tv", **TIMING), "s.toml")
    flags = "--settings s.toml --times 2:4 --dtype uint16 --binning 2"
    assert main(["reconstruct", "s.npy", "m.npy", "-o", "a.ome.tif", *flags.split()]) == 0
    printed = capsys.readouterr().out
    assert "Expected: about" in printed
    assert "Solved on the CPU" in printed
    assert read_record(tmp_path / "a.ome.tif")["first_time_point"] == 2
    expected = run("b.zarr", times=range(2, 4), binning=2)
    np.testing.assert_allclose(cslsm.read_stack("a.ome.tif"), expected, atol=1e-3)


def blur(image, sigma, k):
    return ndimage.gaussian_filter(image, k)


def test_only_the_same_denoiser_resumes(tmp_path):
    def closure(k):
        return lambda image, sigma: blur(image, sigma, k)

    for name, make in (("a.zarr", lambda k: partial(blur, k=k)), ("b.zarr", closure)):
        options = {"times": range(1), "max_iter": 2}
        first = run(tmp_path / name, denoiser=make(0.5), **options)
        np.testing.assert_array_equal(run(tmp_path / name, denoiser=make(0.5), **options), first)
        with pytest.raises(cslsm.InputError, match="cannot be shown to be this one"):
            run(tmp_path / name, denoiser=make(5), **options)


def test_time_points_of_one_shot_do_not_turn_into_depth(shots, masks, tmp_path):
    volumes = cslsm.reconstruct_recording(shots[:, None], masks, tmp_path / "a.zarr", denoiser="tv")
    assert volumes.shape == (4, 5, 48, 56)
    with pytest.warns(cslsm.AcquisitionWarning, match="--shots-per-volume 1"):
        cslsm.reconstruct(shots[:, None], masks, denoiser="tv")


def test_a_results_parameters_do_not_pass_to_another_denoiser(shots, masks):
    other = cslsm.reconstruct(shots, masks, denoiser="tikhonov").settings
    plain, switched = (cslsm.reconstruct(shots, masks, s, denoiser="tv") for s in (None, other))
    np.testing.assert_array_equal(switched.volume, plain.volume)


def test_one_exact_slice_does_not_make_the_psnr_infinite(truth):
    volume = truth + 0.01
    volume[3] = truth[3]
    assert cslsm.psnr(truth, volume) == pytest.approx(cslsm.psnr(truth, truth + 0.01), abs=0.01)
    assert cslsm.psnr(truth, truth) == np.inf


def test_weights_that_hold_nan_and_absurd_sizes_are_named(shots, masks, tmp_path):
    weights = load_file(find_weights("volumetric", "bundled"))
    save_file(weights | {"schedule": weights["schedule"] * np.nan}, tmp_path / "w.safetensors")
    with pytest.raises(cslsm.InputError, match="hold NaN"):
        cslsm.reconstruct(shots, masks, weights=tmp_path / "w.safetensors")
    with pytest.raises(cslsm.InputError, match="voxel_size"):
        cslsm.Settings(voxel_size=(1e300, 1, 1))
