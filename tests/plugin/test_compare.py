import csv

import numpy as np
import pytest
from qtpy.QtCore import Qt

import cslsm
from cslsm.analysis import comparison
from cslsm.plugin.jobs import Job


def state(viewer):
    camera, grid = viewer.scene.camera, viewer.canvas.grid
    layers = [(layer.name, layer.visible) for layer in viewer.layers]
    return (
        layers,
        grid.enabled,
        grid.stride,
        camera.zoom,
        camera.center,
        viewer.dims.point,
        viewer.layers.selection.active,
    )


@pytest.fixture
def dock(open_dock):
    dock = open_dock("Compare")
    dock.choices.denoisers["volumetric"].value = False
    return dock


@pytest.fixture
def compared(dock, finish):
    finish(dock, dock.run_button)
    return dock


@pytest.mark.usefixtures("drawn")
def test_tiles_have_their_own_cells_and_leaving_restores_the_viewer(dock, viewer, finish, qtbot):
    viewer.layers["masks"].visible = False
    qtbot.wait(100)
    before = state(viewer)
    finish(dock, dock.run_button)
    assert [image.name for image in dock.grid.images] == ["Ground truth", "TV, slice", "TV, axial"]
    cells = [
        viewer.canvas.grid.position(viewer.layers.index(image), viewer.layers)
        for image in dock.grid.images
    ]
    assert cells == sorted(set(cells))
    assert viewer.canvas.overlays.scale_bar.visible
    dock.leave_button.native.click()
    assert state(viewer) == before


def test_contrast_and_views_are_linked(compared, truth):
    images, volume = compared.grid.images, compared.outcomes[1].volume
    images[2].contrast_limits = 0.1, 0.4
    assert [tuple(image.contrast_limits) for image in images] == [(0.1, 0.4)] * 3
    compared.view.value = "MIP along y"
    np.testing.assert_array_equal(compared.grid.pictures()[2], volume.max(axis=1))
    np.testing.assert_allclose(images[2].scale[1:], (1.4, 0.5))
    compared.view.value = "Error map"
    np.testing.assert_array_equal(images[2].data, np.abs(volume - truth))
    compared.view.value = "Slice"
    assert images[2].colormap.name == "gray"


def test_a_line_gives_profiles_that_follow_the_slice_and_a_box_gives_crops(compared, viewer, truth):
    compared.grid.draw("line").add_lines([[[20, 4], [20, 44]]])
    for number in (7, 12):
        viewer.dims.set_point(0, 10 + 1.4 * number)
        curves = [curve.getData() for curve in compared.details.profile.listDataItems()]
        rows = np.array(
            [v[number, 20, 4:45] for v in (truth, *(o.volume for o in compared.outcomes))]
        )
        np.testing.assert_allclose(
            [y[::2] for _, y in curves], (rows - rows.min()) / np.ptp(rows), atol=1e-5
        )
        assert curves[0][0][-1] == pytest.approx(20)  # µm
    compared.grid.draw("rectangle").add_rectangles([[[9.5, 9.5], [19.5, 29.5]]])
    np.testing.assert_array_equal(
        compared.details.crops.getItem(0, 0).addedItems[0].image, truth[12, 10:20, 10:30]
    )
    assert {len(layer.data) for layer in viewer.layers if layer.name.startswith("drawing")} == {2}


def test_the_table_sorts_and_everything_exports(compared, finish, tmp_path, truth):
    scores = [cslsm.psnr(truth, outcome.volume) for outcome in compared.outcomes]
    compared.table.sortByColumn(1, Qt.SortOrder.DescendingOrder)
    assert [float(compared.table.item(n, 1).text()) for n in (0, 1)] == pytest.approx(
        sorted(scores)[::-1], abs=0.01
    )
    for name, start in (
        ("a.csv", b"denoiser"),
        ("a.png", b"\x89PNG"),
        ("a.pdf", b"%PDF"),
        ("a.svg", b"<?xml"),
    ):
        compared.export(tmp_path / name, False)
        finish(compared)
        assert (tmp_path / name).read_bytes().startswith(start)
    assert [
        float(row["psnr"]) for row in csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    ] == scores


def test_kept_results_join_and_no_truth_is_said(compared, open_dock, finish, viewer):
    compared.table.selectRow(0)
    compared.keep_selected()
    main = open_dock("Reconstruct")
    main.parameters.denoiser.value = "tikhonov"
    finish(main, main.run_button)
    main.keep_button.native.click()
    compared.inputs.truth.layer = None
    finish(compared, compared.run_button)
    assert [o.result.settings.denoiser for o in compared.outcomes] == ["tv", "tikhonov", "tv", "tv"]
    assert "does not measure fidelity" in compared.status.text()
    viewer.add_image(2 * viewer.layers["shots"].data, name="other shots", units=("um",) * 3)
    finish(compared, compared.run_button)
    assert len(compared.outcomes) == 2  # what was kept belongs to other data
    viewer.window.remove_dock_widget(compared)
    assert not viewer.canvas.grid.enabled


def test_a_failure_leaves_the_others_and_slow_choices_are_announced(
    dock, finish, viewer, monkeypatch
):
    dock.choices.denoisers["drunet"].value, dock.choices.parameters.value = True, "paper's preset"
    assert "minute" in dock.forecast.text()
    finish(dock, dock.run_button)
    assert len(dock.outcomes) == 2
    assert "DRUNet, axial-coupled failed" in dock.warnings.text()


def test_stop_keeps_what_has_finished(dock, finish, monkeypatch):
    real = comparison.ADMM

    def stop_at_the_second(measurement, settings, **keywords):
        if settings.gamma != 0:
            dock.runner.job.cancel()
        return real(measurement, settings, **keywords)

    monkeypatch.setattr(comparison, "ADMM", stop_at_the_second)
    finish(dock, dock.run_button)
    assert (len(dock.grid.images), dock.status.text()) == (2, "Stopped.")


def test_a_truth_on_another_scale_is_a_message(dock, viewer, finish, truth):
    viewer.layers["truth"].data = 255 * truth
    finish(dock, dock.run_button)
    assert "another intensity scale" in dock.status.text()
    assert dock.grid is None


def test_deleting_a_tile_leaves_the_comparison(compared, viewer, qtbot):
    viewer.layers.remove("TV, slice")
    qtbot.waitUntil(lambda: compared.grid is None)
    assert len(viewer.layers) == 3


def test_a_download_shows_its_progress(dock, finish, server, monkeypatch):
    said = []
    monkeypatch.setattr(Job, "post_latest", lambda job, handler, *words: said.append(words[-1]))
    dock.choices.denoisers["ffdnet"].value = True
    dock.choices.parameters.value = "published weights"
    finish(dock, dock.run_button)
    assert "Downloading, in MB…" in said
    assert "FFDNet (published)" in [outcome.name for outcome in dock.outcomes]


def test_a_failure_to_draw_ends_the_comparison_with_a_message(dock, finish, monkeypatch):
    monkeypatch.setattr(dock.details, "show_depth", lambda *_: 1 / 0)
    finish(dock, dock.run_button)
    assert "ZeroDivisionError" in dock.status.text()
