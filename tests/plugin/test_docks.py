"""The docks, in a real window. Few tests show it, since OpenGL in software draws slowly."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from magicgui.widgets import Container
from napari.utils import progress
from qtpy.QtCore import QPoint, QPointF, Qt, QThreadPool
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import QAbstractSpinBox, QApplication, QComboBox, QLabel, QScrollArea, QSlider

import cslsm
from cslsm.denoisers.labels import labels_of
from cslsm.plugin.controls import dialogs, inputs, wording
from cslsm.plugin.docks.inspector import BEATS, STRIP, VIEWS, ZOOM
from cslsm.plugin.docks.reconstruct import CHECK, RECORDING
from cslsm.plugin.workspace.state import jobs


@pytest.fixture
def dock(open_dock):
    dock = open_dock("Reconstruct")
    dock.parameters.denoiser.value = "tv"
    return dock


def type_into(qtbot, field, text):
    field.native.clear()
    qtbot.keyClicks(field.native, text)
    qtbot.keyClick(field.native, Qt.Key.Key_Return)


def test_the_controls_edit_the_settings_and_outlast_their_dock(dock, viewer, open_dock, qtbot):
    panel = dock.parameters
    for name, text in (("rho", "0,02"), ("lam", "1.2e-9"), ("gamma", "0.005"), ("gamma", "junk")):
        type_into(qtbot, panel.sliders[name].field, text)
    type_into(qtbot, dock.microscope.form.controls["voxel_size"], "2 0.25 0.25")
    type_into(qtbot, dock.method.form.controls["max_iter"], "7")
    dock.live.value, dock.microscope.form.controls["align"].value = False, True
    settings = dock.workspace.settings()
    assert (settings.parameters, dock.method.sigma.value) == ((0.02, 1.2e-9, 0.005), "0.0002")
    assert (settings.voxel_size, settings.max_iter, settings.align) == ((2, 0.25, 0.25), 7, True)

    viewer.window.remove_dock_widget(dock.native)
    dock = open_dock("Reconstruct")
    panel = dock.parameters
    assert dock.workspace.settings() == settings
    assert (panel.denoiser.value, panel.sliders["lam"].field.value) == ("tv", "1.2e-09")
    assert (dock.live.value, dock.microscope.widget.section.text()) == (False, "Microscope: 2 set")
    panel.model.value = "slice-based"
    defaults = cslsm.Settings(denoiser="tv", gamma=0).parameters
    assert dock.workspace.settings().parameters == defaults
    type_into(qtbot, panel.sliders["rho"].field, "0")
    assert "positive" in dock.status.line.value

    for name in ("volumetric", "tv"):
        panel.denoiser.value, parameter = name, labels_of(name).rho
        assert panel.labels["rho"].text() == f"ρ {parameter.word}"
        assert parameter.effect in panel.sliders["rho"].widget.native.toolTip()


def test_settings_without_a_control_survive_loading_and_running(
    open_dock, monkeypatch, answer, finish, tmp_path, masks
):
    monkeypatch.delitem(wording.METHOD, "boundary")
    monkeypatch.delitem(wording.MICROSCOPE, "saturation")
    dock = open_dock("Reconstruct")
    settings = cslsm.Settings(denoiser="tv", boundary="periodic", saturation=900)
    cslsm.save_settings(settings, answer(tmp_path / "a.toml"))
    dock.settings_file.load.native.click()
    dock.parameters.sliders["lam"].slider.value += 5
    dock.microscope.form.controls["reverse_masks"].value = True
    finish(dock, dock.run_button)
    ran = dock.workspace.runs.current.settings
    assert (ran.boundary, ran.saturation, ran.reverse_masks) == ("periodic", 900, True)
    assert "boundary" in dock.method.others.value

    dock.viewer.layers["masks"].data = masks[:, ::-1]
    finish(dock)
    assert "(Advanced ▸ Register masks)" in dock.inputs.notice.tooltip  # and not the flag
    finish(dock, dock.inputs.remedy)
    assert dock.workspace.runs.current.settings.align


def test_a_closed_dock_loses_no_run_and_starts_none(dock, viewer, gate, qtbot, finish, shots):
    type_into(qtbot, dock.method.form.controls["max_iter"], "2")
    type_into(qtbot, dock.method.own, "threading:gate")
    dock.run_button.native.click()
    dock.pause_button.native.click()
    assert (dock.pause_button.text, dock.run_button.enabled) == ("Resume", False)
    dock.pause_button.native.click()
    viewer.window.remove_dock_widget(dock.native)
    gate.permits.release(40)
    finish(dock)
    assert len(viewer.layers["shots: threading:gate"].metadata["cslsm"].history) == 2
    dock.display.input_layers.pick("shots", viewer.add_image(2 * shots, units=("um",) * 3))
    assert not dock.busy


def test_closing_the_viewer_in_mid_run_ends_the_job(dock, viewer, gate, qtbot):
    type_into(qtbot, dock.method.own, "threading:gate")
    dock.run_button.native.click()
    gate.let(20)
    qtbot.waitUntil(lambda: dock.display.results.volume is not None)
    job = dock.workspace.jobs.job
    job.pause(True)
    viewer.close()
    assert job.cancelled
    gate.permits.release(5)
    jobs.stop_all()
    qtbot.wait(60)
    assert (job.error, len(gate.sigmas)) == (None, 21)


def test_open_asks_which_stack_and_reports_a_bad_file(
    dock, tmp_path, monkeypatch, answer, shots, masks
):
    np.savez(answer(tmp_path / "both.npz"), a=masks, b=shots[:3])
    monkeypatch.setattr(inputs.QInputDialog, "getItem", lambda *arguments: (arguments[3][1], True))
    dock.inputs.shots.open.native.click()
    dock.check.truth.choice.setCurrentText("truth")
    assert "The truth is 20×48×56" in dock.inputs.notice.value
    assert not dock.run_button.enabled
    dock.check.truth.choice.setCurrentText("none")
    assert dock.inputs.summary.value == "3 shots × 5 masks → 15 slices"
    dock.inputs.masks.open_path(str(tmp_path / "<b>none.tif"))
    assert "<b>none.tif does not exist" in dock.status.line.value


@pytest.mark.parametrize("name", ["4fan14_cacti.mat", "4hand14_cacti.mat"])
def test_shots_from_real_hardware_reconstruct(dock, viewer, data, finish, qtbot, name):
    viewer.layers.clear()
    path = data / "real" / name
    dock.inputs.shots.open_path(f"{path}:meas")
    dock.inputs.masks.open_path(f"{path}:mask")
    type_into(qtbot, dock.method.form.controls["max_iter"], "5")
    finish(dock, dock.run_button)
    shots, masks = (np.asarray(cslsm.read_stack(f"{path}:{key}")) for key in ("meas", "mask"))
    volume = dock.display.results.volume.data
    coded = (volume.reshape(len(shots), *masks.shape) * masks).sum(axis=1)
    assert np.corrcoef(coded.ravel(), shots.ravel())[0, 1] > 0.99


def test_save_after_reconstruct_all_writes_the_recording_and_movie_exports_it(
    dock, viewer, finish, answer, tmp_path, movie
):
    dock.check.truth.choice.setCurrentText("none")
    transform = {"scale": (0.005, 7, 0.5, 0.5), "units": ("s", "um", "um", "um")}
    viewer.add_image(movie, name="movie", translate=(0, 10, 20, 30), **transform)
    dock.inputs.shots.choice.setCurrentText("movie")
    dock.scope.time.value = 1
    finish(dock, dock.run_button)
    explored = dock.display.results.volume.data
    store, dock.recording.first.value = answer(tmp_path / "a.ome.zarr"), 1
    finish(dock, dock.recording.run)
    assert "All 2 volumes" in dock.status.line.value
    for layer in (dock.display.shown, viewer.open(store, plugin="napari-cslsm")[-1]):
        assert not isinstance(layer.data, np.ndarray)
        np.testing.assert_array_equal(layer.data[0], explored)
        np.testing.assert_allclose(layer.translate, (0.005, 10, 20, 30))
        np.testing.assert_allclose(layer.scale, (0.005, 1.4, 0.5, 0.5))

    saved = answer(tmp_path / "a.ome.tif")
    finish(dock, dock.saving.save)
    assert "2 time points" in answer.titles[-1]
    np.testing.assert_array_equal(cslsm.read_stack(saved), cslsm.read_stack(store))
    np.testing.assert_allclose(
        viewer.open(saved, plugin="napari-cslsm")[0].translate, (0.005, 10, 20, 30)
    )
    series = answer(tmp_path / "a.gif")
    finish(dock, dock.recording.movie)
    assert len(iio.imread(series)) == 2


def test_a_saved_crop_is_labelled_and_opens_again_in_place_with_its_settings(
    dock, viewer, finish, answer, tmp_path, qtbot
):
    type_into(qtbot, dock.parameters.sliders["lam"].field, "0.00123")
    dock.scope.region.value = True
    dock.region.first.value = 1
    finish(dock, dock.run_button)
    path, shown = answer(tmp_path / "a.ome.tif"), dock.display.results.volume
    finish(dock, dock.saving.save)
    for text in (answer.titles[-1], dock.status.line.value, dock.saving.caption.value):
        assert "a crop of 15×32×37 from 20×48×56" in text
    dock.live.value, dock.parameters.denoiser.value = False, "tikhonov"
    assert "The controls have changed" in dock.saving.caption.value
    (layer,) = viewer.open(path, plugin="napari-cslsm")
    np.testing.assert_array_equal(layer.data, shown.data)
    np.testing.assert_allclose(layer.extent.world, shown.extent.world)
    assert [run.name for run in dock.workspace.comparison.plan()[1]] == ["a.ome.tif"]
    dock.settings_file.from_layer.native.click()
    assert dock.workspace.settings().resolved() == cslsm.load_settings(path)
    assert dock.workspace.settings().lam == 0.00123


def test_a_result_opens_in_the_units_of_layers_that_have_none(
    dock, viewer, finish, answer, tmp_path
):
    for layer in reversed(viewer.layers):  # the shots first, or they would lend theirs again
        layer.units = ("pixel",) * 3
    finish(dock, dock.run_button)
    path = answer(tmp_path / "a.tif")
    finish(dock, dock.saving.save)
    (layer,) = viewer.open(path, plugin="napari-cslsm")
    assert viewer.layers.extent.units is not None  # or napari would warn
    np.testing.assert_allclose(layer.extent.world, viewer.layers["truth"].extent.world)


def test_the_table_sorts_keeps_and_shows_no_residual(open_dock, finish, truth):
    dock = open_dock("Compare")
    choices, table, comparison = dock.choices, dock.table, dock.workspace.comparison
    choices.denoisers["drunet"].value, choices.parameters.value = True, "paper's preset"
    assert "minute" in dock.notes.value
    choices.denoisers["drunet"].value = choices.denoisers["volumetric"].value = False
    choices.parameters.value = "our defaults"
    finish(dock, dock.run_button)
    scores = [cslsm.psnr(truth, entry.run.volume) for entry in comparison.entries]
    table.sortByColumn(1, Qt.SortOrder.DescendingOrder)
    assert [table.item(n, 1).text() for n in (0, 1)] == [f"{x:.2f}" for x in sorted(scores)[::-1]]
    table.selectRow(0)
    dock.keep_button.native.click()
    assert dock.workspace.runs.kept[0].volume is comparison.entries[np.argmax(scores)].run.volume

    dock.display.scenes.grid.draw("line").add_lines([[[0, 20, 4], [0, 20, 44]]])
    curves = [curve.getData()[1] for curve in dock.plots.profile.listDataItems()]
    np.testing.assert_array_equal(curves, dock.display.scenes.grid.profiles()[1])
    dock.pickers["truth"].choice.setCurrentText("none")
    finish(dock, dock.run_button)
    assert not any(
        "resid" in table.horizontalHeaderItem(n).text().lower() for n in range(table.columnCount())
    )
    assert table.rowCount() == 3
    dock.viewer.window.remove_dock_widget(dock.native)
    assert not dock.viewer.canvas.grid.enabled


def test_simulate_exports_its_masks_and_studies_the_ratio(open_dock, finish, answer, tmp_path):
    dock = open_dock("Simulate")
    dock.fields["ratio"].value, dock.fields["cell"].value, dock.fields["seed"].value = 6, 2, 3
    assert "Trimmed from 20 to 18" in dock.summary.value
    folder = answer(tmp_path / "masks")
    finish(dock, dock.dmd.export)
    expected = cslsm.random_masks(6, (48, 56), seed=3, cell=2)
    np.testing.assert_array_equal(np.asarray(cslsm.read_stack(folder)) > 0, expected)

    dock.study.ratios.value = "2, ten"
    assert not dock.study.run_button.enabled
    dock.study.ratios.value = "2, 10"
    finish(dock, dock.study.run_button)
    curves = [curve.getData() for curve in dock.study.plots["psnr"].listDataItems()]
    assert [(list(x), y[0] > y[1]) for x, y in curves] == [([2, 10], True)] * 2
    figure = answer(tmp_path / "a.png")
    finish(dock, dock.study.export_button)
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_the_docks_are_tabs_that_fit_a_laptop_with_a_stable_layout(
    dock, viewer, open_dock, finish, qtbot
):
    viewer.show()
    viewer.window.resize(1366, 768)
    qtbot.wait(50)
    buttons = dock.run_button.native, dock.stop_button.native, dock.saving.save.native

    def places():
        qtbot.wait(10)
        return [(button.mapTo(dock.native, QPoint()), button.size()) for button in buttons]

    def assert_nothing_scrolls():
        for step in (CHECK, RECORDING):
            dock.steps.front = step
            qtbot.wait(20)
            for area in filter(QScrollArea.isVisible, dock.native.findChildren(QScrollArea)):
                assert area.widget().width() <= area.viewport().width()
                assert area.verticalScrollBar().maximum() == 0, (
                    step,
                    area.geometry(),
                    area.widget().findChild(QLabel).text(),
                )
        assert viewer.window.geometry()[2:] == (1366, 768)

    finish(dock, dock.check.assess)
    assert_nothing_scrolls()
    before = places()
    dock.run_button.native.click()
    dock.pause_button.native.click()
    assert places() == before
    finish(dock, dock.pause_button)
    viewer.layers["shots"].data = viewer.layers["shots"].data + 0.5  # a warning, with its button
    finish(dock)
    assert dock.inputs.remedy.visible
    assert_nothing_scrolls()
    dock.workspace.jobs.fail(ValueError("A long story. " * 40))
    assert places() == before

    for button in (dock.check.simulate, dock.check.compare):
        button.native.click()
    others = [
        viewer.window.dock_widgets[f"{name} (napari-cslsm)"] for name in ("Simulate", "Compare")
    ]
    frames = {other.frame for other in others}
    qtbot.waitUntil(lambda: set(dock.native.window().tabifiedDockWidgets(dock.frame)) == frames)
    qtbot.waitUntil(lambda: bool(dock.workspace.reconstruction.hidden_by))
    others[1].pickers["truth"].choice.setCurrentText("none")
    assert not dock.busy  # the dock with Live is behind another
    settings, experiment = dock.workspace.settings(), dock.workspace.simulation.experiment
    for each in (dock, *others):
        size = each.native.minimumSizeHint()
        # Of a laptop's 768 pixels, napari's menu, status bar and the dock's title and tabs take 78.
        assert (size.height() < 690, size.width() < 420) == (True, True)
        for control in each.native.findChildren((QComboBox, QAbstractSpinBox, QSlider)):
            none, at = Qt.MouseButton.NoButton, QPointF(5, 5)
            plain, phase = Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase
            wheel = QWheelEvent(at, at, QPoint(), QPoint(0, -120), none, plain, phase, False)
            QApplication.sendEvent(control, wheel)
    assert (dock.workspace.settings(), dock.workspace.simulation.experiment) == (
        settings,
        experiment,
    )


def test_the_inspector_responds_to_the_mouse(dock, viewer, open_dock, finish, qtbot):
    viewer.show()
    viewer.window.resize(1366, 768)
    finish(dock, dock.run_button)
    dock.check.views.native.click()
    pages = viewer.window.dock_widgets["Inspect"].pages

    def click(page, number, x, y):
        qtbot.waitUntil(lambda: len(pages[page].pictures) > number)
        frame = pages[page].frames()[number][1]
        at = QPointF(frame.left() + x * frame.width(), frame.top() + y * frame.height())
        qtbot.mouseClick(pages[page], Qt.MouseButton.LeftButton, pos=at.toPoint())

    click(VIEWS, 1, 40.5 / 56, 6.5 / 20)
    assert viewer.dims.point[::2] == pytest.approx((10 + 6 * 1.4, 30 + 40 / 2))
    qtbot.waitUntil(lambda: pages[VIEWS].pictures[0].caption == "XY, z = 6")

    finish(dock, dock.parameters.strips["gamma"])
    gamma = dock.workspace.settings().gamma
    click(STRIP, 4, 0.5, 0.5)
    finish(dock)
    assert dock.workspace.runs.current.settings.gamma == pytest.approx(10 * gamma)

    compare = open_dock("Compare")
    compare.choices.denoisers["volumetric"].value = False
    finish(compare, compare.run_button)
    compare.box_button.native.click()
    corners = [[0, 9.5, 9.5], [0, 9.5, 29.5], [0, 29.5, 29.5], [0, 29.5, 9.5]]
    viewer.layers.selection.active.add_rectangles([corners])
    qtbot.waitUntil(lambda: len(pages[ZOOM].pictures) == 3)
    assert min(frame.width() for _, frame in pages[ZOOM].frames()) > 150
    blink = compare.pair.modes["Blink"].native
    blink.click()
    qtbot.keyClick(blink, Qt.Key.Key_B)
    assert [layer.name for layer in viewer.layers if layer.visible] == [
        "B: TV, axial",
        "B: TV, axial, MIP",
    ]
    table = compare.table
    assert table.horizontalHeader().length() <= table.viewport().width()
    assert all(table.columnWidth(n) >= table.sizeHintForColumn(n) for n in range(1, 5))


def test_a_job_runs_in_naparis_worker_and_shows_in_its_activity_panel(dock, gate, qtbot, finish):
    assert isinstance(dock, Container)
    type_into(qtbot, dock.method.form.controls["max_iter"], "30")
    type_into(qtbot, dock.method.own, "threading:gate")
    dock.run_button.native.click()
    gate.let(20)
    assert QThreadPool.globalInstance().activeThreadCount() > 0
    qtbot.waitUntil(lambda: [(bar.n, bar.total) for bar in progress._all_instances] == [(1, 30)])
    icons = [label.movie() for label in dock.native.window().statusBar().findChildren(QLabel)]
    assert {icon.state().name for icon in icons if icon} == {"Paused"}  # or it slows the solver
    gate.permits.release(600)
    finish(dock)
    qtbot.waitUntil(lambda: not progress._all_instances)


def test_the_sliders_show_the_values_that_a_run_will_use(dock, viewer, finish, qtbot, truth, masks):
    noisy = cslsm.simulate(truth, masks, photons=50, read_noise=2)
    viewer.layers["shots"].data, slider = noisy, dock.parameters.sliders["lam"]
    assert (slider.slider.enabled, slider.field.value) == (False, "")
    expected = cslsm.reconstruct(noisy, masks, denoiser="tv").settings.lam
    assert expected > 10 * cslsm.Settings(denoiser="tv").parameters[1]
    qtbot.waitUntil(lambda: slider.field.value == f"{expected:.3g}")
    finish(dock, dock.inputs.calibrate)
    slider.slider.value += 1
    assert dock.workspace.settings().lam == pytest.approx(1.05 * expected, rel=0.2)


def test_calibrate_keeps_the_warning_of_a_dark_level_that_was_typed_wrongly(dock, viewer, finish):
    viewer.layers["shots"].data = viewer.layers["shots"].data + 0.6
    dock.workspace.inputs.edit_microscope(dark=0.1)
    finish(dock, dock.inputs.calibrate)
    assert "further camera offset" in dock.inputs.notice.value
    finish(dock, dock.inputs.remedy)
    finish(dock, dock.run_button)
    assert not dock.workspace.calibration.notices()


@pytest.mark.parametrize(
    ("answer", "store"),
    [("a", "a.ome.zarr"), ("a.zarr", "a.zarr"), ("a.ome.zarr/recording.ome.zarr", "a.ome.zarr")],
)
def test_a_name_within_a_store_means_that_store(answer, store):
    assert dialogs.store_named(answer) == Path(store)


def test_two_files_become_a_beating_heart_and_an_averaged_beat_with_nothing_typed(
    dock, viewer, finish, answer, qtbot, tmp_path
):
    viewer.layers.clear()
    masks = cslsm.random_masks(10, (48, 48))
    beat = [cslsm.heart_phantom((33, 48, 48), phase=n / 11) for n in range(11)]
    scan = {"period": 33.37, "skip_slices": 12.6, "bidirectional": True, "scan": "sine"}
    shots = cslsm.simulate(4 * beat, masks, photons=300, read_noise=2, dark=0.3, **scan)
    for role, data in (("shots", shots), ("masks", masks)):
        np.save(answer(tmp_path / f"{role}.npy"), data)
        getattr(dock.inputs, role).open.native.click()
    qtbot.waitUntil(lambda: dock.inputs.remedy.text == "Calibrate", timeout=60_000)
    finish(dock, dock.inputs.remedy)
    assert dock.steps.front == RECORDING
    answer(tmp_path / "all.ome.zarr")
    finish(dock, dock.recording.run)
    recording = dock.display.shown
    assert recording.contrast_limits[1] == pytest.approx(float(recording.data[0].max()), rel=0.2)
    qtbot.waitUntil(lambda: dock.workspace.inputs.time > 1)  # it plays by itself

    finish(dock, dock.recording.find)
    inspector = viewer.window.dock_widgets["Inspect"]
    assert inspector.tabs.front == BEATS
    qtbot.waitUntil(inspector.beats.bars.isVisible)
    inspector.beats.resize(600, 200)
    at = inspector.beats.mapFromScene(inspector.beats.plotItem.vb.mapViewToScene(QPointF(27, 5)))
    qtbot.mouseClick(inspector.beats.viewport(), Qt.MouseButton.LeftButton, pos=at)
    assert viewer.dims.point[0] == pytest.approx(22.5, abs=1)
    viewer.dims.set_point(0, 5)
    qtbot.waitUntil(lambda: inspector.beats.now.value() == 5)
    table = answer(tmp_path / "beats.csv")
    qtbot.waitUntil(lambda: inspector.export.enabled)
    finish(dock, inspector.export)
    periods = np.genfromtxt(table, delimiter=",", names=True)["period_volumes"]
    np.testing.assert_allclose(periods, [11, 11, 11], atol=0.3)
    figure = answer(tmp_path / "beats.png")
    qtbot.waitUntil(lambda: inspector.export.enabled)
    finish(dock, inspector.export)
    assert iio.imread(figure).std() > 0

    dock.recording.phases.value, _ = 3, answer(tmp_path / "beat.ome.zarr")
    finish(dock, dock.recording.average)
    cycle, phases = dock.display.shown, []
    assert cycle.name == "shots.npy: beat.ome.zarr, average of 3 beats"
    assert (len(cycle.data), recording in viewer.layers) == (3, True)
    viewer.dims.events.point.connect(
        lambda _: phases.append(round(viewer.dims.point[0] / cycle.scale[0]))
    )
    qtbot.waitUntil(lambda: len(phases) > 4)
    assert set(phases) == {0, 1, 2}
    saved = answer(tmp_path / "beat.ome.tif")
    finish(dock, dock.saving.save)
    dock.display.go_to(12)
    assert (dock.display.shown, viewer.dims.point[0]) == (recording, 12)
    (again,) = viewer.open(saved, plugin="napari-cslsm")
    assert again.name.endswith("average of 3 beats")
    assert again.scale[0] == pytest.approx(11 / 3, rel=0.03)
