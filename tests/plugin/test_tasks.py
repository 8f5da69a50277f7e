"""Assessment, calibration, fine-tuning and temporal coupling, from the window."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from napari.utils._test_utils import read_only_mouse_event
from napari.utils.interactions import mouse_press_callbacks

import cslsm
from cslsm.plugin.display.layers import run_of
from cslsm.training import datasets, finetune


@pytest.fixture
def dock(open_dock):
    dock = open_dock("Reconstruct")
    dock.workspace.method.edit(denoiser="tv", max_iter=10)
    return dock


def test_an_assessment_shows_its_probes_and_is_cleared_when_settings_change(
    dock, viewer, finish, answer, tmp_path, shots, masks
):
    finish(dock, dock.check.assess)
    expected = cslsm.assess(shots, masks, dock.workspace.settings(), voxel_size=(1.4, 0.5, 0.5))
    assert dock.check.verdict.value in expected.summary()
    table = {name.text(): value.text() for name, value in dock.check.table.cells}
    assert table["Peak recovery"] == f"{expected.peak_recovery:.0%}"
    outline, probes = (viewer.layers[f"Probes, {name}"].data for name in ("outlined", "injected"))
    assert 0 < probes[outline > 0].max() < 0.3 * probes.max()
    recovered = viewer.layers["Probes, recovered"]
    np.testing.assert_array_equal(recovered.data, expected.crops[0].injections[None].response)
    np.testing.assert_allclose(recovered.extent.world, viewer.layers["truth"].extent.world)

    dock.check.here.native.click()
    click = read_only_mouse_event(
        type="mouse_press", position=viewer.layers["truth"].data_to_world((9, 20, 31))
    )
    mouse_press_callbacks(viewer, click)
    finish(dock)
    assert "(9, 20, 31)" in dock.check.verdict.value
    injected = viewer.layers["Probes, injected"]
    peak = injected.data_to_world(np.unravel_index(injected.data.argmax(), injected.data.shape))
    np.testing.assert_allclose(peak, click.position)

    path = answer(tmp_path / "report.html")
    finish(dock, dock.check.report)
    assert f"{expected.kept:.0%}" in path.read_text("utf-8")
    dock.workspace.method.edit(lam=0.01)
    assert not dock.check.verdict.value
    assert "Probes, injected" not in viewer.layers


def test_a_click_in_3d_tests_the_brightest_voxel_on_its_ray(display):
    volume, viewer = display.run(), display.viewer
    viewer.dims.ndisplay = 3
    display.probes.arm(True)
    at, ray = volume.data_to_world((0, 20, 31)), {"view_direction": [1, 0, 0]}
    click = read_only_mouse_event(type="mouse_press", position=at, dims_displayed=[0, 1, 2], **ray)
    display.settle(lambda: mouse_press_callbacks(viewer, click))
    assert (
        f"({volume.data[:, 20, 31].argmax()}, 20, 31)" in display.workspace.assessment.result.text
    )


def test_calibrate_draws_an_overlay_and_stores_the_registration(dock, viewer, finish, truth, masks):
    viewer.layers["shots"].data = cslsm.simulate(truth, np.roll(masks, (3, -2), (1, 2)))
    finish(dock)
    finish(dock, dock.inputs.calibrate)
    assert "+3.00" in dock.workspace.settings().calibration.describe()
    assert dock.workspace.figure.png.startswith(b"\x89PNG")


def test_fine_tuned_weights_join_the_list_of_denoisers(
    dock, viewer, finish, answer, tmp_path, monkeypatch
):
    # A counter for the clock makes `minutes` a fixed number of training steps.
    monkeypatch.setattr(finetune, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    monkeypatch.setattr(finetune, "_WARM_UP", 2)
    monkeypatch.setattr(datasets, "_TESTS", 2)
    z, y, x = np.ogrid[:10, :64, :320]
    stripes = (z % 2) * (1.2 + np.sin(y / 5) * np.cos(x / 7)) / 2.2
    viewer.add_image(stripes.astype(np.float32), name="stack", units=("um",) * 3)
    dock.workspace.method.edit(threads=1)
    task = dock.workspace.fine_tuning
    task.minutes, task.photons = 0.25, 500
    path = answer(tmp_path / "mine.safetensors")
    finish(dock)
    finish(dock, dock.fine_tuning.start)
    chooser = dock.parameters.denoiser.native
    chooser.setCurrentIndex(next(n for n in range(99) if "mine" in chooser.itemText(n)))
    finish(dock, dock.run_button)
    assert dock.workspace.runs.current.settings.weights == str(path)


def test_a_time_point_is_previewed_with_its_neighbours_as_it_will_be_stored(
    display, truth, masks, tmp_path
):
    movie = cslsm.simulate(np.array([truth] * 3), masks, photons=50, read_noise=2)
    display.viewer.layers.remove("truth")
    display.viewer.layers.remove("shots")
    display.viewer.add_image(movie, name="shots")
    display.input_layers.set_time(1)
    display.workspace.method.edit(temporal=1)
    run = run_of(display.run())
    stored = cslsm.reconstruct_recording(movie, masks, tmp_path / "a.zarr", run.settings)
    np.testing.assert_array_equal(run.volume, stored[1])
    assert cslsm.psnr(truth, run.volume) > cslsm.psnr(truth, run.uncoupled.volume) + 0.3


@pytest.mark.parametrize("binning", [1, 2])
def test_run_finds_the_timing_of_the_raw_sample_and_shows_one_volume(display, binning):
    viewer, workspace = display.viewer, display.workspace
    viewer.open_sample("napari-cslsm", "beating_heart")
    workspace.inputs.edit_microscope(binning=binning)
    layer = display.run()
    run, truth = run_of(layer), np.asarray(display.input_layers.layers["truth"].data[0])
    assert run.settings.bidirectional
    assert run.settings.period == pytest.approx(len(truth), abs=0.6)
    small = truth.reshape(len(truth), -1, binning, truth.shape[2] // binning, binning).mean((2, 4))
    assert run.volume.shape == small.shape
    upright, flipped = (
        np.corrcoef(v.ravel(), run.volume.ravel())[0, 1] for v in (small, small[::-1])
    )
    assert upright > max(0.8, flipped + 0.2)  # TV, at R = 15
    size = display.input_layers.layers["truth"].scale[-1]
    assert layer.scale[-1] == pytest.approx(binning * size)
