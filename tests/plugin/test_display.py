"""Runs as layers, on napari's model and with no window."""

import dask.array as da
import numpy as np
import pytest
from napari.layers import Shapes

import cslsm
from cslsm.plugin.display.layers import geometry_of, run_of, show_plane
from cslsm.plugin.display.pair import BLINK, OVERLAY, SWIPE
from cslsm.plugin.workspace.tasks.saving import write_run

UM = {"units": ("um",) * 3}
BOX = np.array([[9.6, 4.6], [9.6, 36.4], [29.4, 36.4], [29.4, 4.6]])


def state(viewer):
    camera, grid = viewer.scene.camera, viewer.canvas.grid
    layers = [(layer.name, layer.visible) for layer in viewer.layers]
    view = camera.zoom, camera.center, viewer.dims.point, viewer.dims.order
    return layers, grid.enabled, grid.stride, view, viewer.layers.selection.active


def add_movie(display, movie):
    display.input_layers.pick("truth", None)
    transform = {"scale": (0.005, 7, 0.5, 0.5), "units": ("s", "um", "um", "um")}
    display.input_layers.pick("shots", display.viewer.add_image(movie, name="movie", **transform))


@pytest.fixture
def grid(display):
    display.settle(display.workspace.comparison.start)
    return display.scenes.grid


def test_a_run_is_shown_in_reused_and_calibrated_layers(display, tv, shots, masks):
    volume, mip = display.run(), display.results.mip
    np.testing.assert_array_equal(volume.data, tv)
    np.testing.assert_array_equal(mip.data, tv.max(axis=0))
    np.testing.assert_allclose([volume.scale, volume.translate], [(1.4, 0.5, 0.5), (10, 20, 30)])
    assert str(volume.units[0]) == "micrometer"

    white = volume.contrast_limits[1]
    display.settle(lambda: display.workspace.method.edit(lam=0.3))
    assert volume.contrast_limits[1] < white  # it follows the data, until the user sets it
    volume.contrast_limits = 0.1, 0.3
    display.settle(lambda: display.workspace.method.edit(denoiser="volumetric"))
    assert (len(display.viewer.layers), display.results.volume) == (9, volume)
    assert volume.name == "shots: Volumetric (bundled)"
    assert volume.contrast_limits == pytest.approx([0.1, 0.3])
    np.testing.assert_array_equal(volume.data, cslsm.reconstruct(shots, masks).volume)


@pytest.mark.parametrize("change", ["shots", "pixels", "masks"])
def test_a_result_of_other_data_stays_and_lends_the_new_one_nothing(
    display, tv, shots, masks, change
):
    viewer, old = display.viewer, display.run()
    old.name, old.scale = "my best", (9, 9, 9)
    if change == "pixels":
        viewer.layers["shots"].data = 2 * shots
    else:
        data = {"shots": 2 * shots, "masks": masks.copy()}[change]
        layer = viewer.add_image(data, name="fish 2", scale=(7, 0.5, 0.5), **UM)
        display.input_layers.pick(change, layer)
    display.settle()
    new = display.results.volume
    assert (old in viewer.layers, old.name, old.visible) == (True, "my best", False)
    np.testing.assert_array_equal(old.data, tv)
    assert new.name == ("fish 2: TV" if change == "shots" else "shots: TV")
    np.testing.assert_allclose(new.scale, (1.4, 0.5, 0.5))


def test_a_renamed_result_and_the_whole_volume_under_a_region_stay(display, tv, shots):
    layers, first = display.viewer.layers, display.run()
    first.name = "my best"
    display.settle(lambda: display.workspace.method.edit(lam=0.01))
    np.testing.assert_array_equal(layers["my best"].data, tv)
    whole = display.results.volume.data
    display.settle(display.rectangle.draw)
    display.settle(
        lambda: display.input_layers.pick("shots", display.viewer.add_image(shots, **UM))
    )
    assert layers["shots: TV"].data is whole


def test_a_saved_result_of_other_shots_is_marked_in_a_comparison(display, shots, tmp_path):
    layer = display.run()
    write_run(run_of(layer), geometry_of(layer), tmp_path / "a.tif", False)
    display.viewer.open(tmp_path / "a.tif", plugin="napari-cslsm")
    assert [run.name for run in display.workspace.comparison.plan()[1]] == ["a.tif"]
    other = display.viewer.add_image(shots, name="fish 2", scale=(7, 0.5, 0.5), **UM)
    display.settle(lambda: display.input_layers.pick("shots", other))
    assert [run.name for run in display.workspace.comparison.plan()[1]] == ["a.tif (from shots)"]


def test_a_ground_truth_stays_with_its_own_shots(display, shots):
    layers, viewer = display.input_layers, display.viewer
    layers.pick("shots", viewer.add_image(shots[::-1], **UM))
    assert layers.layers["truth"] is None
    layers.pick("shots", viewer.layers["shots"])
    assert layers.layers["truth"] is viewer.layers["truth"]


def test_live_follows_the_controls_after_a_recording_and_not_its_playback(display, movie, tmp_path):
    add_movie(display, movie)
    workspace = display.workspace
    display.settle(lambda: workspace.recording.start(tmp_path / "a.zarr"))
    recording = workspace.runs.current
    display.viewer.dims.set_point(0, 0.01)
    assert (workspace.jobs.busy, workspace.is_outdated(recording)) == (False, False)
    display.settle(lambda: workspace.method.edit(lam=0.01))
    assert workspace.is_outdated(recording)
    assert display.shown.name == "movie: TV, t = 2"
    assert "movie: a.zarr" in display.viewer.layers


def test_without_a_truth_the_error_map_favours_no_tile(display):
    display.input_layers.pick("truth", None)
    display.scenes.view = "Errors"
    display.settle(display.workspace.comparison.start)
    grid = display.scenes.grid
    for image in grid.images:
        np.testing.assert_allclose(image.data, np.abs(np.subtract(*grid.volumes)) / 2, atol=1e-6)
    caption = display.captions.overlays["bottom_left"]
    assert caption.text == "Difference from the mean of the tiles\nshots with masks"
    display.workspace.inputs.edit_microscope(saturation=100)
    assert caption.text.startswith("OUT OF DATE")


def test_the_mip_is_hidden_in_3d_and_in_side_views(display):
    display.run()
    dims, mip = display.viewer.dims, display.results.mip
    beside = mip.extent.world.copy()
    for leave, come_back in (
        ({"ndisplay": 3}, {"ndisplay": 2}),
        ({"order": (1, 0, 2)}, {"order": (0, 1, 2)}),
    ):
        dims.update(leave)
        display.settle(lambda: display.workspace.method.edit(lam=0.001 * dims.ndisplay))
        assert not mip.visible
        np.testing.assert_allclose(mip.extent.world, display.results.volume.extent.world[:, 1:])
        dims.update(come_back)
        assert mip.visible
        np.testing.assert_allclose(mip.extent.world, beside)


def test_a_new_run_is_not_hidden_under_a_later_layer(display, truth):
    volume, transform = display.run(), {"scale": (1.4, 0.5, 0.5), **UM}
    overlay = display.viewer.add_image(truth, name="overlay", blending="additive", **transform)
    cover = display.viewer.add_image(truth, name="cover", **transform)
    display.run()
    assert (volume.visible, cover.visible, overlay.visible) == (True, False, True)


@pytest.mark.parametrize("victim", ["shots", "shots: threading:gate"])
def test_deleting_a_layer_in_mid_run_ends_the_job_and_its_status(display, gate, victim):
    jobs = display.workspace.jobs
    display.workspace.method.edit(denoiser="threading:gate")
    display.workspace.reconstruction.run()
    gate.let(20)
    jobs.deliver()
    assert jobs.status.text == "Iteration 1…"
    job = jobs.job
    jobs.toggle_pause()
    display.viewer.layers.remove(victim)
    gate.permits.release(5)
    display.settle()
    assert (job.error, len(gate.sigmas), jobs.status.text) == (None, 21, "")


def test_deleting_a_result_layer_discards_the_run(display):
    volume = display.run()
    display.workspace.reconstruction.keep()
    display.settle(lambda: display.viewer.layers.remove(volume))
    assert (display.workspace.runs.current, display.workspace.jobs.status.text) == (None, "")
    assert display.viewer.layers.pop().name.startswith("shots: Kept 1: TV, ρ=")
    assert (len(display.viewer.layers), display.workspace.runs.kept) == (3, [])


def test_a_typed_voxel_size_calibrates_the_inputs_and_results(display, shots, masks):
    viewer, workspace = display.viewer, display.workspace
    display.settle(viewer.layers.clear)
    viewer.add_image(shots, name="shots")
    viewer.add_image(masks, name="masks")
    display.rectangle.draw()
    corner = run_of(display.run()).extent.corner
    workspace.reconstruction.keep()
    workspace.reconstruction.live = False
    workspace.inputs.edit_microscope(voxel_size=["2", "0.25", "0.25"])
    np.testing.assert_allclose(
        [viewer.layers["shots"].scale, display.results.volume.scale],
        [(10, 0.25, 0.25), (2, 0.25, 0.25)],
    )
    assert {str(unit) for layer in viewer.layers for unit in layer.units} == {"micrometer"}
    assert workspace.inputs.selection.extent.corner == corner
    display.input_layers.pick("shots", viewer.add_image(shots, scale=(5, 3, 3), **UM))
    assert workspace.settings().voxel_size == (1, 3, 3)


def test_only_a_name_that_is_clear_picks_a_layer_and_only_into_an_empty_slot(display, shots):
    picked = dict(display.input_layers.layers)
    display.viewer.add_image(shots, name="nuclei_mask.tif", **UM)
    assert display.input_layers.layers == picked
    display.input_layers.pick("shots", None)
    picked = dict(display.input_layers.layers)
    display.viewer.add_image(shots, name="masked shots", **UM)
    assert display.input_layers.layers == picked
    layer = display.viewer.add_image(shots, name="with_masks.mat:meas", **UM)
    assert display.input_layers.layers == picked | {"shots": layer}


def test_masks_take_the_units_of_the_shots_and_a_useful_contrast(display, masks):
    display.viewer.layers.remove("masks")
    layer = display.viewer.add_image(masks.astype("u1"), name="plain masks", scale=(1, 0.5, 0.5))
    assert display.viewer.layers.extent.units is not None  # or napari would warn
    assert list(layer.contrast_limits) == [0, 1]


@pytest.mark.parametrize("whole_first", [True, False])
def test_the_region_lies_where_the_rectangle_does_over_the_overview(
    display, shots, masks, tv, whole_first
):
    inputs, layers = display.workspace.inputs, display.viewer.layers
    display.workspace.reconstruction.live = False
    if whole_first:
        display.run()
    display.rectangle.draw()
    layers["Region"].data = [BOX]
    inputs.edit_region(shots=(1, 2))
    volume, around = display.run(), display.results.overview
    expected = cslsm.reconstruct(
        shots[1:3, 10:30, 5:37], masks[:, 10:30, 5:37], run_of(volume).settings
    )
    np.testing.assert_array_equal(volume.data, expected.volume)
    np.testing.assert_allclose(volume.translate, (17, 25, 32.5))
    assert around.visible
    assert layers.index(around) < layers.index(volume)
    assert np.corrcoef(around.data.ravel(), tv.ravel())[0, 1] > (0.999 if whole_first else 0.6)
    assert layers["Region"].mode == "select"

    display.workspace.reconstruction.live = True
    display.settle(lambda: inputs.edit_region(shots=(1, 3)))
    assert (volume.name, volume.data.shape) == ("shots: TV region", (15, 20, 32))
    layers.remove("Region")
    assert (inputs.region.enabled, display.workspace.jobs.busy) == (False, False)
    display.run()
    assert display.results.overview is None


def test_multiscale_and_dask_layers_are_inputs(display, shots, masks, tv):
    viewer = display.viewer
    viewer.layers.clear()
    viewer.add_image([da.from_array(shots), da.from_array(shots[:, ::2, ::2])], name="shots")
    colours = da.from_array(np.repeat(masks[..., None], 3, -1).astype("u1"))
    viewer.add_image(colours, name="masks", rgb=True)
    np.testing.assert_array_equal(display.run().data, tv)


def test_a_volume_is_labelled_with_its_time_point(display, movie, masks):
    add_movie(display, movie)
    display.input_layers.set_time(2)
    assert display.viewer.dims.point[0] == pytest.approx(0.01)
    display.viewer.dims.set_point(0, 0.005)
    volume = display.run()
    display.workspace.reconstruction.live = False
    display.viewer.dims.set_point(0, 0)
    assert volume.name == "movie: TV, t = 1"
    captions = [overlay.text for overlay in display.captions.overlays.values()]
    assert captions == ["Slice, z = 10\nmovie\nTV, t = 1", "", "MIP", ""]
    assert display.workspace.is_outdated(run_of(volume))
    expected = cslsm.reconstruct(movie[1], masks, run_of(volume).settings)
    np.testing.assert_array_equal(volume.data, expected.volume)


@pytest.mark.parametrize(
    ("key", "understood"),
    [
        ("heart", "24 shots × 5 masks → 120 slices"),
        ("camera_heart", "10 shots × 15 masks → 150 slices"),
        ("beating_heart", "42 shots. Calibrate or Run finds their timing."),
    ],
)
def test_a_sample_is_ready_to_run_and_its_settings_do_not_carry_over(
    display, shots, masks, key, understood
):
    viewer, workspace = display.viewer, display.workspace
    viewer.open_sample("napari-cslsm", key)
    assert workspace.inputs.describe() == understood
    assert workspace.settings().align == (key == "camera_heart")
    assert workspace.settings().voxel_size[0] == pytest.approx(1.4)
    assert display.input_layers.layers["truth"] is viewer.layers[-3]
    display.input_layers.pick("masks", viewer.add_image(masks))
    display.input_layers.pick("shots", viewer.add_image(shots))
    assert workspace.settings().microscope == cslsm.Settings().microscope
    assert workspace.inputs.selection.truth is None


@pytest.mark.parametrize("transform", [{}, {"scale": (1.4, 0.5, 0.5), **UM}])
def test_simulated_shots_lie_on_top_and_are_ready_to_run(display, truth, transform):
    viewer, simulation = display.viewer, display.workspace.simulation
    viewer.layers.clear()
    source = viewer.add_image(truth, name="cube", **transform)
    display.input_layers.pick("volume", source)
    simulation.edit(ratio=6, cell=2, photons=500, seed=3)
    assert "Trimmed from 20 to 18" in simulation.describe()
    display.settle(simulation.simulate)
    top, masks = viewer.layers[-1], cslsm.random_masks(6, (48, 56), seed=3, cell=2)
    np.testing.assert_array_equal(top.data, cslsm.simulate(truth[:18], masks, photons=500, seed=3))
    assert [layer for layer in viewer.layers if layer.visible] == [top]
    assert top.get_value(viewer.dims.point, world=True) is not None
    assert display.workspace.inputs.describe() == "3 shots × 6 masks → 18 slices"
    assert display.workspace.settings().voxel_size == pytest.approx(transform.get("scale"))
    assert display.input_layers.layers["volume"] is source


def test_tiles_have_their_own_cells_and_leaving_restores_the_viewer(display):
    viewer = display.viewer
    viewer.layers["masks"].visible = False
    display.run()
    show_plane(viewer, (0, 2))
    before = state(viewer)
    display.settle(display.workspace.comparison.start)
    images = display.scenes.grid.images
    assert [image.name for image in images] == ["Ground truth", "TV, slice", "TV, axial"]
    cells = [viewer.canvas.grid.position(viewer.layers.index(x), viewer.layers) for x in images]
    assert cells == sorted(set(cells))
    assert viewer.canvas.overlays.scale_bar.visible
    display.scenes.leave()
    assert state(viewer) == before


def test_live_leaves_the_tiles_alone_and_they_can_be_shown_again(display):
    display.run()
    display.settle(display.workspace.comparison.start)
    grid = display.scenes.grid
    display.settle(lambda: display.workspace.inputs.edit_microscope(saturation=100))
    assert display.scenes.grid is grid
    display.settle(lambda: display.viewer.layers.remove("TV, slice"))
    assert (display.scenes.grid, len(display.viewer.layers)) == (None, 9)
    display.scenes.show_grid()
    assert display.scenes.grid.names == grid.names


def test_contrast_and_views_are_linked(display, grid, truth, tv):
    grid.images[2].contrast_limits = 0.1, 0.4
    assert [tuple(image.contrast_limits) for image in grid.images] == [(0.1, 0.4)] * 3
    display.scenes.view = "MIP"
    show_plane(display.viewer, (0, 2))
    np.testing.assert_array_equal(grid.pictures()[2], tv.max(axis=1))
    assert grid.spacing == pytest.approx((1.4, 0.5))
    display.scenes.view = "Errors"
    np.testing.assert_array_equal(grid.images[2].data, np.abs(tv - truth))
    display.scenes.view = "Slice"
    assert grid.images[2].colormap.name == "gray"


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0), (0, 2, 1)])
def test_profiles_and_crops_are_of_what_napari_shows(display, grid, order):
    dims, (hidden, _, along) = display.viewer.dims, order
    dims.order = order
    ends, box = np.array([[0, 8, 2], [0, 8, 18]]), np.array([[0, 3.5, 4.5], [0, 9.5, 12.5]])
    grid.draw("line").add_lines([ends[:, np.argsort(order)]])
    corners = np.array([box[0], (0, box[0, 1], box[1, 2]), box[1], (0, box[1, 1], box[0, 2])])
    drawing = grid.draw("rectangle")
    drawing.add_rectangles([corners[:, np.argsort(order)]])
    for number in (7, 12):
        dims.set_point(hidden, grid.images[0].data_to_world((number,) * 3)[hidden])
        shown = [volume.transpose(order)[number] for volume in grid.volumes]
        distance, curves = grid.profiles()
        rows = np.array([picture[8, 2:19] for picture in shown])
        np.testing.assert_allclose(curves[:, ::2], (rows - rows.min()) / np.ptp(rows), atol=1e-5)
        assert distance[-1] == pytest.approx(16 * (1.4, 0.5, 0.5)[along])
        np.testing.assert_array_equal(grid.crops(), [picture[4:10, 5:13] for picture in shown])
        on_the_box = drawing.data_to_world(corners[0, np.argsort(order)] + 1)
        point = np.where(np.arange(3) == hidden, dims.point, on_the_box)
        assert drawing.get_value(point, world=True)[0] is not None  # it shows at every depth
    assert {len(x.data) for x in display.viewer.layers if isinstance(x, Shapes)} == {2}


def test_long_names_stay_within_their_tiles(display, grid, tv):
    grid.add("Kept 12: Volumetric (a prior that was fine-tuned on organoids.safetensors)", tv)
    width = display.viewer.canvas.viewbox_size(display.viewer.layers)[1]
    assert grid.images[-1].name.startswith("Kept 12: Vol")
    assert 7 * len(grid.images[-1].name) < width


def test_two_runs_blink_swipe_and_overlay_on_the_voxels_that_they_share(display, truth):
    viewer, scenes = display.viewer, display.scenes
    display.run()
    display.rectangle.draw()
    viewer.layers["Region"].data = [BOX]
    display.settle()
    before, runs = state(viewer), display.workspace.comparison.comparable()
    assert list(runs) == ["Ground truth region", "Current: TV region"]
    pair, part = list(runs.values()), display.results.volume.data

    scenes.show_pair(*pair, BLINK)
    (blink,) = (function for key, function in viewer.keymap.items() if str(key) == "B")
    for name, expected in [("A: Ground", truth[:, 10:30, 5:37]), ("B: Current", part)] * 2:
        shown, mip = (layer for layer in viewer.layers if layer.visible)
        assert shown.name.startswith(name)
        np.testing.assert_array_equal(mip.data[0], expected.max(axis=0))
        np.testing.assert_array_equal(shown.data, expected)
        blink(viewer)

    scenes.show_pair(*pair, SWIPE)
    scenes.pair.swipe(0.25)
    right = scenes.pair.images[1]
    np.testing.assert_array_equal(right.data, part[..., 8:])
    np.testing.assert_allclose(right.translate, (10, 25, 30 + 0.5 * 13))

    scenes.show_pair(*pair, OVERLAY)
    scenes.pair.images[1].contrast_limits = 0.1, 0.5
    assert [(x.colormap.name, x.blending, list(x.contrast_limits)) for x in scenes.pair.slices] == [
        (colour, "additive", [0.1, 0.5]) for colour in ("magenta", "green")
    ]
    scenes.leave()
    assert (state(viewer), viewer.keymap) == (before, {})


def test_three_planes_meet_at_the_crosshair_and_move_the_slider(display, tv):
    display.run()
    planes = display.planes
    planes.pictures()
    planes.point_at(0, 11, 40)
    planes.point_at(1, 6, 40)
    assert display.viewer.dims.point == pytest.approx((10 + 6 * 1.4, 20 + 11 / 2, 30 + 40 / 2))
    xy, xz, yz = planes.pictures()
    for picture, expected in ((xy, tv[6]), (xz, tv[:, 11]), (yz, tv[:, :, 40])):
        np.testing.assert_array_equal(picture.pixels, expected)
    assert (xz.caption, xz.spacing) == ("XZ, y = 11", pytest.approx((1.4, 0.5)))
    planes.zoom(4)
    assert [picture.pixels[picture.cross] for picture in planes.pictures()] == [tv[6, 11, 40]] * 3
    assert planes.pictures()[0].pixels.shape == (14, 14)
