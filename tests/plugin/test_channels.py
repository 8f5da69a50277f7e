"""Shots with two colours, on napari's model and with no window."""

import numpy as np
import pytest
import tifffile

import cslsm
from cslsm.io.provenance import read_record
from cslsm.plugin.display.layers import geometry_of, run_of
from cslsm.plugin.workspace.tasks.saving import load_settings, write_run


@pytest.fixture
def both(truth, masks):
    blood = 20 * cslsm.simulate(truth[:, ::-1], masks, photons=100, read_noise=2)
    return np.stack([cslsm.simulate(truth, masks), blood], axis=1)


@pytest.fixture
def path(tmp_path, both, display):
    names = {"axes": "ZCYX", "Channel": {"Name": ["wall", "blood"]}}
    tifffile.imwrite(tmp_path / "two_shots.ome.tif", both, metadata=names)
    for name in ("shots", "truth"):
        display.viewer.layers.remove(name)
    display.viewer.layers["masks"].units = ("pixel",) * 3
    return tmp_path / "two_shots.ome.tif"


@pytest.mark.parametrize("reader", ["Open", "napari-cslsm", "napari"])
def test_one_run_gives_a_composite_that_is_saved_as_one_file(
    display, path, both, masks, tmp_path, reader
):
    viewer = display.viewer
    if reader == "Open":
        display.input_layers.open("shots", str(path))
    else:
        viewer.open(path, plugin=reader)
    assert display.workspace.inputs.describe() == "4 shots × 5 masks → 20 slices, 2 channels"
    display.run()
    shown = [layer for layer in viewer.layers if layer.visible and run_of(layer)]
    assert [(x.name, x.colormap.name, x.blending) for x in shown] == [
        ("two_shots.ome.tif: TV, wall", "green", "additive"),
        ("two_shots.ome.tif: TV, blood", "magenta", "additive"),
    ]
    assert sum(layer.visible for layer in viewer.layers) == 4  # with their MIPs, and no shots
    expected = [cslsm.reconstruct(both[:, n], masks, denoiser="tv").volume for n in (0, 1)]
    np.testing.assert_array_equal([layer.data for layer in shown], expected)

    write_run(run_of(shown[1]), geometry_of(shown[1]), saved := tmp_path / "a.ome.tif", False)
    assert read_record(saved)["source"] == "two_shots.ome.tif"
    again = viewer.open(saved, plugin="napari-cslsm")
    assert [layer.name for layer in again] == [x.name.replace("TV", saved.name) for x in shown]
    np.testing.assert_array_equal([layer.data for layer in again], expected)


def test_a_deleted_channel_is_left_out_and_the_composite_stays(display, path):
    display.input_layers.open("shots", str(path))
    old = display.run()
    display.settle(lambda: display.viewer.layers.remove("two_shots.ome.tif, blood"))
    assert old in display.viewer.layers
    assert display.results.volume is not old
    assert not run_of(display.results.volume).channels


def test_the_channels_of_a_result_move_together_and_outlive_each_other(display, path):
    display.input_layers.open("shots", str(path))
    wall, layers = display.run(), display.viewer.layers
    blood = layers["two_shots.ome.tif: TV, blood"]
    display.workspace.reconstruction.keep()
    display.workspace.reconstruction.live = False
    display.workspace.inputs.edit_microscope(voxel_size=(2, 0.5, 0.5))
    assert {tuple(layer.scale) for layer in layers if "Kept" in layer.name} == {(2, 0.5, 0.5)}
    wall.scale = 3, 0.7, 0.7
    assert tuple(blood.scale) == (3, 0.7, 0.7)
    load_settings(display.workspace, run_of(wall))
    assert display.workspace.requested().scale is None  # each channel has its own
    display.settle(lambda: layers.remove(wall))
    assert blood in layers


def test_a_lone_channel_gets_its_own_masks(display, path, masks, tmp_path):
    names = {"axes": "ZCYX", "Channel": {"Name": ["blood", "wall"]}}
    tifffile.imwrite(
        tmp_path / "m.ome.tif", np.stack([masks, 1 - masks], 1).astype("u1"), metadata=names
    )
    display.input_layers.open("shots", str(path))
    display.input_layers.open("masks", str(tmp_path / "m.ome.tif"))
    display.viewer.layers.remove("two_shots.ome.tif, blood")
    np.testing.assert_array_equal(display.workspace.inputs.picked["masks"].data, 1 - masks)
