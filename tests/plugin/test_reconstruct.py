import dask.array as da
import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt, QThreadPool

import cslsm
from cslsm.plugin import pickers

SLICES = 20


@pytest.fixture
def dock(open_dock):
    dock = open_dock("Reconstruct")
    dock.parameters.denoiser.value = "tv"
    return dock


def type_into(qtbot, field, text):
    field.native.clear()
    qtbot.keyClicks(field.native, text)
    qtbot.keyClick(field.native, Qt.Key.Key_Return)


@pytest.fixture
def held(dock, gate, qtbot):
    """The dock in mid-run, held at the first slice of its second iteration."""
    type_into(qtbot, dock.parameters.own, "threading:gate")
    dock.run_button.native.click()
    gate.let(qtbot, SLICES)
    qtbot.waitUntil(lambda: dock.results.volume is not None)
    return dock


@pytest.mark.usefixtures("drawn")
def test_run_gives_the_solvers_volume_in_reused_and_calibrated_layers(
    dock, viewer, finish, shots, masks
):
    assert dock.inputs.summary.text() == "4 shots × 5 masks → 20 slices"
    finish(dock, dock.run_button)
    volume, mip = dock.results.volume, dock.results.mip
    np.testing.assert_array_equal(
        volume.data, cslsm.reconstruct(shots, masks, denoiser="tv").volume
    )
    np.testing.assert_array_equal(mip.data, volume.data.max(axis=0))
    np.testing.assert_allclose([volume.scale, volume.translate], [(1.4, 0.5, 0.5), (10, 20, 30)])
    assert str(volume.units[0]) == "micrometer"
    assert "PSNR" in dock.status.text()

    volume.contrast_limits = 0.1, 0.3
    dock.parameters.denoiser.value = "volumetric"  # Live is on
    finish(dock)
    assert (len(viewer.layers), dock.results.volume) == (5, volume)
    assert volume.name == "Volumetric (bundled)"
    assert volume.contrast_limits == pytest.approx([0.1, 0.3])
    np.testing.assert_array_equal(volume.data, cslsm.reconstruct(shots, masks).volume)

    dock.live.value = False
    dock.parameters.sliders["lam"].slider.value += 10
    assert not dock.busy


def test_what_is_wrong_shows_before_run(dock, viewer, qtbot):
    dock.inputs.shots.layer = viewer.layers["masks"]
    dock.inputs.masks.layer = viewer.layers["shots"]
    dock.inputs.truth.layer = None
    assert "swapped" in dock.inputs.summary.text()
    viewer.add_image(np.ones((5, 9, 9)), name="<b>masks</b>", units=("um",) * 3)
    assert "masks are 9×9" in dock.inputs.summary.text()
    assert not dock.run_button.enabled
    type_into(qtbot, dock.parameters.sliders["rho"].field, "0")
    assert "positive" in dock.status.text()


def test_small_values_survive_the_fields_and_sigma_follows(dock, qtbot):
    for name, text in (("rho", "0,02"), ("lam", "1.2e-9"), ("gamma", "0.005"), ("gamma", "junk")):
        type_into(qtbot, dock.parameters.sliders[name].field, text)
    assert dock.settings().parameters == (0.02, 1.2e-9, 0.005)
    assert dock.parameters.sigma.text() == "0.0002"
    dock.parameters.model.value = "slice-based"
    assert dock.settings().parameters == cslsm.Settings(denoiser="tv", gamma=0).parameters


def test_changes_in_mid_run_are_merged_into_the_next_iteration(held, gate, qtbot):
    for name, value in (("rho", 0.5), ("lam", 0.04), ("gamma", 0.25)):
        held.parameters.sliders[name].value = value
    gate.let(qtbot, 2 * SLICES)
    assert gate.sigmas[SLICES + 3] == gate.sigmas[3]
    assert gate.sigmas[2 * SLICES + 3] == pytest.approx(0.2)
    qtbot.waitUntil(lambda: len(held.results.volume.metadata["cslsm"].history) == 3)


def test_pause_stop_and_a_second_run_take_effect_within_a_slice(held, gate, qtbot, finish):
    job = held.runner.job
    held.run()
    assert held.runner.job is job
    held.pause_button.native.click()
    gate.permits.release(1)
    qtbot.wait(200)
    assert (len(gate.sigmas), held.pause_button.text) == (SLICES + 1, "Resume")
    held.pause_button.native.click()
    qtbot.waitUntil(lambda: len(gate.sigmas) == SLICES + 2)
    held.stop_button.native.click()
    gate.permits.release(5)
    finish(held)
    assert (len(gate.sigmas), held.status.text()) == (SLICES + 2, "Stopped.")
    assert held.run_button.enabled


@pytest.mark.parametrize("victim", ["shots", "result", "viewer"])
@pytest.mark.usefixtures("drawn")
def test_deleting_things_in_mid_run_ends_the_job(held, gate, viewer, qtbot, victim):
    job = held.runner.job
    job.pause(True)
    if victim == "viewer":
        viewer.close()
    else:
        viewer.layers.remove(held.results.volume if victim == "result" else victim)
    gate.permits.release(5)
    assert QThreadPool.globalInstance().waitForDone(5000)
    qtbot.wait(100)
    assert (job.ended, job.error, len(gate.sigmas)) == (True, None, SLICES + 1)


def test_closing_the_dock_stops_its_job_and_its_live_restarts(held, gate, viewer, finish, shots):
    viewer.window.remove_dock_widget(held)
    gate.permits.release(5)
    finish(held)
    viewer.add_image(2 * shots, name="more shots", units=("um",) * 3)
    assert (held.busy, len(gate.sigmas)) == (False, SLICES + 1)


def test_a_typed_voxel_size_calibrates_plain_layers(dock, viewer, finish, qtbot, shots, masks):
    viewer.layers.clear()
    viewer.add_image(shots, name="shots")
    viewer.add_image(masks, name="masks")
    type_into(qtbot, dock.inputs.microscope.controls["voxel_size"], "2 0.25 0.25")
    finish(dock, dock.run_button)
    np.testing.assert_allclose(
        [viewer.layers["shots"].scale, dock.results.volume.scale],
        [(10, 0.25, 0.25), (2, 0.25, 0.25)],
    )
    assert {str(unit) for layer in viewer.layers for unit in layer.units} == {"micrometer"}
    viewer.add_image(shots, name="other shots", scale=(5, 3, 3), units=("um",) * 3)
    assert dock.settings().voxel_size == (1, 3, 3)


def test_a_denoiser_that_throws_is_a_message(dock, qtbot, finish):
    type_into(qtbot, dock.parameters.own, "math:hypot")
    finish(dock, dock.run_button)
    assert "raised by the denoiser math:hypot" in dock.status.text()
    assert dock.run_button.enabled


def test_the_preview_lies_where_the_rectangle_does(dock, viewer, finish, shots, masks):
    dock.inputs.preview.draw.native.click()
    viewer.layers["Preview region"].data = [
        np.array([[9.6, 4.6], [9.6, 36.4], [29.4, 36.4], [29.4, 4.6]])
    ]
    dock.inputs.preview.first.value, dock.inputs.preview.last.value = 1, 2
    finish(dock, dock.run_button)
    volume = dock.results.volume
    expected = cslsm.reconstruct(
        shots[1:3, 10:30, 5:37], masks[:, 10:30, 5:37], volume.metadata["cslsm"].settings
    )
    np.testing.assert_array_equal(volume.data, expected.volume)
    np.testing.assert_allclose(volume.translate, (17, 25, 32.5))
    dock.inputs.preview.last.value = 3
    finish(dock)
    assert volume.data.shape == (15, 20, 32)


def test_multiscale_and_dask_layers_are_inputs(dock, viewer, finish, shots, masks):
    viewer.layers.clear()
    viewer.add_image([da.from_array(shots), da.from_array(shots[:, ::2, ::2])], name="shots")
    viewer.add_image(
        da.from_array(np.repeat(masks[..., None], 3, -1).astype("u1")), name="masks", rgb=True
    )
    finish(dock, dock.run_button)
    np.testing.assert_array_equal(
        dock.results.volume.data, cslsm.reconstruct(shots, masks, denoiser="tv").volume
    )


def test_open_asks_which_stack_and_reports_a_bad_file(dock, tmp_path, monkeypatch, shots, masks):
    np.savez(tmp_path / "both.npz", a=masks, b=shots[:3])
    monkeypatch.setattr(pickers, "ask_to_open", lambda *_: tmp_path / "both.npz")
    monkeypatch.setattr(pickers.QInputDialog, "getItem", lambda *arguments: (arguments[3][1], True))
    dock.inputs.truth.layer = None
    dock.inputs.shots.open.native.click()
    assert dock.inputs.summary.text() == "3 shots × 5 masks → 15 slices"
    dock.inputs.masks.open_path(str(tmp_path / "none.tif"))
    assert "does not exist" in dock.inputs.summary.text()


def test_a_fault_is_reported_and_mended_from_the_microscope_section(
    dock, viewer, finish, qtbot, shots
):
    viewer.add_image(shots + 0.3, name="dark shots", units=("um",) * 3)
    finish(dock, dock.run_button)
    assert "dark level" in dock.warnings.text()
    type_into(qtbot, dock.inputs.microscope.controls["dark"], "auto")
    finish(dock)
    assert not dock.warnings.text()
    assert (
        "dark level is about 0.3" in dock.inputs.summary.text()
        or "0.29" in dock.inputs.summary.text()
    )


def test_a_saved_result_opens_again_with_its_settings(dock, viewer, finish, tmp_path):
    dock.parameters.sliders["lam"].value = 0.00123
    finish(dock, dock.run_button)
    dock.saving.save_volume(path := tmp_path / "a.ome.tif", False)
    finish(dock)
    dock.live.value, dock.parameters.denoiser.value = False, "tikhonov"
    (layer,) = viewer.open(path, plugin="napari-cslsm")
    np.testing.assert_array_equal(layer.data, dock.results.volume.data)
    np.testing.assert_allclose(layer.scale, (1.4, 0.5, 0.5))
    dock.saving.load_from_layer()
    assert dock.settings().resolved() == cslsm.load_settings(path)
    assert dock.settings().lam == 0.00123
    layer.save(str(tmp_path / "b.ome.tif"), plugin="napari-cslsm")
    assert cslsm.load_settings(tmp_path / "b.ome.tif") == cslsm.load_settings(path)


def test_files_that_are_not_ours_are_not_claimed_or_trusted(dock, tmp_path, shots):
    from cslsm.plugin.files import get_reader

    tifffile.imwrite(tmp_path / "plain.tif", shots[0])
    assert get_reader(str(tmp_path / "plain.tif")) is None
    cslsm.save_settings(cslsm.Settings(denoiser="antigravity:fly"), tmp_path / "a.toml")
    dock.saving.load(tmp_path / "a.toml")
    assert "name it yourself" in dock.status.text()
    assert dock.settings().denoiser == "tv"


def test_auto_tune_ends_on_the_best_even_when_stopped(dock, finish, qtbot, shots, masks, truth):
    dock.trials.value = 6
    finish(dock, dock.tune_button)
    best = cslsm.tune(shots, masks, denoiser="tv", truth=truth, trials=6).settings
    assert dock.settings().parameters == best.parameters
    np.testing.assert_array_equal(
        dock.results.volume.data, cslsm.reconstruct(shots, masks, best).volume
    )

    dock.live.value, dock.trials.value = False, 1000
    dock.parameters.sliders["lam"].value = poor = best.lam / 300
    dock.tune_button.native.click()
    qtbot.waitUntil(lambda: dock.progress.value() >= 6, timeout=60_000)
    finish(dock, dock.stop_button)
    assert dock.settings().lam != poor
    assert "The best of" in dock.verdict.text()


@pytest.mark.usefixtures("drawn")
def test_a_recording_is_explored_under_the_slider_and_then_filled_in(
    dock, viewer, finish, tmp_path, shots, masks
):
    dock.inputs.truth.layer = None
    movie = np.array([shots, shots[::-1], 0.5 * shots])
    viewer.add_image(
        movie, name="movie shots", scale=(0.005, 7, 0.5, 0.5), units=("s", "um", "um", "um")
    )
    dock.inputs.time.value = 2
    assert viewer.dims.point[0] == pytest.approx(0.01)
    viewer.dims.set_point(0, 0.005)
    assert "3 volumes" in dock.inputs.summary.text()
    finish(dock, dock.run_button)
    explored = dock.results.volume
    np.testing.assert_array_equal(
        explored.data,
        cslsm.reconstruct(movie[1], masks, explored.metadata["cslsm"].settings).volume,
    )

    dock.reconstruct_all(path := tmp_path / "a.ome.zarr")
    finish(dock)
    assert "All 3 volumes" in dock.status.text()
    for layer in (dock.recording.layers[-1], viewer.open(path, plugin="napari-cslsm")[-1]):
        assert isinstance(layer.data, da.Array)
        np.testing.assert_array_equal(layer.data[1], explored.data)
        np.testing.assert_allclose(layer.scale, (0.005, 1.4, 0.5, 0.5))


@pytest.mark.parametrize(
    ("key", "understood"),
    [
        ("heart", "24 shots × 5 masks → 120 slices"),
        ("camera_heart", "10 shots × 15 masks → 150 slices"),
        ("beating_heart", "192 shots × 5 masks → 16 volumes of 60 slices"),
    ],
)
def test_a_sample_is_ready_to_run(dock, viewer, key, understood):
    viewer.layers.clear()
    viewer.open_sample("napari-cslsm", key)
    assert dock.inputs.summary.text() == understood
    assert dock.settings().align == (key == "camera_heart")
    assert dock.settings().voxel_size[0] == pytest.approx(1.4)


def test_the_docks_fit_a_laptop(open_dock):
    for name in ("Reconstruct", "Compare", "Simulate"):
        size = open_dock(name).minimumSizeHint()
        assert size.height() < 600
        assert size.width() < 420


def test_a_new_run_is_not_hidden_under_a_later_layer(dock, viewer, finish, truth):
    finish(dock, dock.run_button)
    placed = {"scale": (1.4, 0.5, 0.5), "units": ("um",) * 3}
    overlay = viewer.add_image(truth, name="overlay", blending="additive", **placed)
    cover = viewer.add_image(truth, name="late truth", **placed)  # Live starts again
    finish(dock)
    assert (dock.results.volume.visible, cover.visible, overlay.visible) == (True, False, True)
    dock.keep_button.native.click()
    assert dock.saving.save.enabled


def test_a_warning_names_the_control_and_not_the_flag(dock, viewer, finish, masks):
    viewer.layers["masks"].data = masks[:, ::-1]
    finish(dock, dock.run_button)
    assert dock.warnings.text().endswith("mask alignment (Microscope ▸ Masks).")


@pytest.mark.usefixtures("drawn")
def test_our_docks_open_as_tabs(dock, open_dock, qtbot):
    frames = {open_dock(name).parent() for name in ("Compare", "Simulate")}
    qtbot.waitUntil(lambda: set(dock.window().tabifiedDockWidgets(dock.parent())) == frames)
