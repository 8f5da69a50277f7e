"""The preview and the live view in the window."""

import numpy as np
import pytest
import tifffile
from imperfect import Imperfect
from instruments import record

import cslsm
from cslsm.calibration import acquisition
from cslsm.plugin.display.layers import geometry_of, is_beside, run_of
from cslsm.plugin.docks.inspector import LIVE
from cslsm.plugin.workspace.tasks.saving import write_run


@pytest.fixture(scope="module")
def recording():
    return record(Imperfect(start=21.4), "heart", sweeps=12)


def visible(display):
    return [x.name for x in display.viewer.layers if x.visible and not is_beside(x)]


@pytest.fixture
def previewed(display, movie):
    viewer, workspace = display.viewer, display.workspace
    viewer.layers.remove("truth")
    layer = viewer.add_image(movie, name="movie", scale=(1, 7, 0.5, 0.5), translate=(0, 10, 20, 30))
    display.input_layers.pick("shots", layer)
    workspace.check_inputs()
    workspace.checks.wait()
    workspace.preview.prepare()
    workspace.preview.jobs.wait()
    return display


def test_it_lies_on_the_full_result_and_is_saved_as_a_preview(previewed, movie, masks, tmp_path):
    quick = previewed.shown
    assert visible(previewed) == ["movie: Preview"]
    assert "Preview, at ¼ of the resolution" in previewed.captions.overlays["top_left"].text
    np.testing.assert_allclose(quick.data[1], cslsm.preview(movie, masks)[1], atol=1e-5)
    previewed.workspace.inputs.edit_microscope(depth_range=50)
    full = previewed.run()
    edges = [geometry_of(layer).bounds(layer.data.shape[-3:]) for layer in (quick, full)]
    np.testing.assert_allclose(*edges)
    write_run(run_of(quick), geometry_of(quick), path := tmp_path / "a.ome.tif", False)
    (again,) = previewed.viewer.open(path, plugin="napari-cslsm")
    assert again.name == "movie: a.ome.tif, preview"
    np.testing.assert_allclose(again.extent.world, quick.extent.world)


def test_run_sharpens_one_time_point_and_the_others_stay_a_preview(previewed):
    previewed.workspace.reconstruction.live = False
    previewed.viewer.dims.set_point(0, 1)
    previewed.run()
    for time, name in enumerate(["Preview", "TV, t = 1", "Preview"]):
        previewed.viewer.dims.set_point(0, time)
        assert visible(previewed) == [f"movie: {name}"]
        assert name in previewed.captions.overlays["top_left"].text


def test_finished_volumes_take_its_place(previewed, tmp_path):
    previewed.workspace.recording.span = 1, 2
    previewed.settle(lambda: previewed.workspace.recording.start(tmp_path / "a.ome.zarr"))
    for time, name in [(2, "a.ome.zarr"), (0, "Preview"), (1, "a.ome.zarr")]:
        previewed.viewer.dims.set_point(0, time)
        assert visible(previewed) == [f"movie: {name}"]
        assert previewed.viewer.dims.nsteps[0] == 3


def test_it_goes_with_its_shots_and_leaves_no_empty_canvas(previewed):
    previewed.settle(lambda: previewed.input_layers.pick("shots", previewed.viewer.layers["shots"]))
    assert [layer.name for layer in previewed.viewer.layers] == ["masks", "shots", "movie"]
    assert visible(previewed) == ["shots"]


def test_only_this_region_crops_a_whole_recording_in_its_place(previewed, movie, masks, tmp_path):
    previewed.workspace.inputs.edit_region(enabled=True)
    _, y, x = previewed.workspace.inputs.selection.region
    previewed.settle(lambda: previewed.workspace.recording.start(tmp_path / "a.ome.zarr"))
    layer = previewed.shown
    whole = cslsm.reconstruct(movie[1], masks, run_of(layer).settings.replace(crop=None)).volume
    np.testing.assert_allclose(layer.data[1], whole[:, y, x], atol=1e-3)
    again = previewed.viewer.open(tmp_path / "a.ome.zarr", plugin="napari-cslsm")[-1]
    for each in (layer, again):
        np.testing.assert_allclose(each.translate[1:], (10, 20 + y.start / 2, 30 + x.start / 2))


def test_a_file_plays_after_calibrate_and_is_not_calibrated_again(
    viewer, open_dock, finish, qtbot, recording, tmp_path, monkeypatch
):
    viewer.layers.clear()
    dock = open_dock("Reconstruct")
    dock.workspace.method.edit(denoiser="tv", max_iter=2)
    for role in ("masks", "shots"):
        tifffile.imwrite(tmp_path / f"{role}.tif", getattr(recording, role))
        dock.display.input_layers.open(role, str(tmp_path / f"{role}.tif"))
    calibrate, calls = acquisition.calibrate, []
    monkeypatch.setattr(acquisition, "calibrate", lambda *a: calls.append(a) or calibrate(*a))
    finish(dock, dock.inputs.calibrate)
    qtbot.waitUntil(lambda: dock.workspace.inputs.time == 2, timeout=60_000)
    assert visible(dock.display) == ["shots.tif: Preview"]
    assert viewer.dims.nsteps[:2] == (12, 38)
    viewer.dims.ndisplay = 3
    finish(dock, dock.run_button)
    assert visible(dock.display) == [f"shots.tif: TV, t = {dock.workspace.inputs.time}"]
    assert len(calls) == 1
    dock.recording.play.native.click()
    assert visible(dock.display) == ["shots.tif: Preview"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["masks.tif", "shots.tif"]


def test_watch_shows_the_newest_volume_and_its_verdicts(
    viewer, open_dock, finish, answer, qtbot, recording, tmp_path
):
    viewer.layers.clear()
    viewer.add_image(recording.masks, name="masks")
    dock = open_dock("Reconstruct")
    dock.workspace.inputs.edit_microscope(
        dark=100, period=37.545, scan="sine", bidirectional=True, rolling_shutter="center-out"
    )
    answer(tmp_path)
    dock.inputs.watch.native.click()
    watch = dock.workspace.watch
    for frames, time in [(range(22), 7), (range(22, 32), 11)]:
        for number in frames:
            tifffile.imwrite(tmp_path / f"shot{number}.tif", recording.shots[number])
        qtbot.waitUntil(lambda t=time: bool(watch.view) and watch.view.time == t, timeout=120_000)
    assert dock.display.live.volume.data is watch.view.volume
    assert visible(dock.display) == [f"{tmp_path.name}: Live preview"]
    assert "Volume 11, in step" in dock.display.captions.overlays["top_left"].text
    inspector = viewer.window.dock_widgets["Inspect"]
    inspector.draw()
    assert inspector.tabs.front == LIVE
    assert inspector.readout.verdicts[0].value == "Focus of the masks: sharp."
    finish(dock, dock.stop_button)
    assert "Stopped at volume 11" in dock.display.captions.overlays["top_left"].text
