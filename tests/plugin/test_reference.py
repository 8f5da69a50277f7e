"""Steering beside a reference."""

import numpy as np
import pytest

from cslsm.plugin.display.pair import MODES
from cslsm.plugin.workspace.state.selection import InputStack
from cslsm.plugin.workspace.tasks.reference import NONE, PREVIOUS


def steer(display, **changes):
    display.settle(lambda: display.workspace.method.edit(**changes))
    return display.workspace.runs.current.volume


def test_the_truth_and_the_difference_follow_the_run_at_its_contrast(display, truth):
    result = display.run()
    volume = steer(display, lam=0.02)
    reference, mip, difference, of_mips = layers = display.results.reference.layers
    np.testing.assert_allclose(reference.data, truth)
    np.testing.assert_allclose(mip.data, truth.max(axis=0))
    np.testing.assert_allclose(difference.data, np.abs(volume - truth), atol=1e-6)
    np.testing.assert_allclose(of_mips.data, np.abs(volume.max(0) - truth.max(0)), atol=1e-6)
    reference.contrast_limits = 0.1, 0.4
    steer(display, lam=0.01)
    shown = [result, display.results.mip, *layers]
    assert all(x.visible and list(x.contrast_limits) == [0.1, 0.4] for x in shown)
    assert len({tuple(x.extent.world[0, -2:]) for x in shown}) == 6
    assert display.captions.overlays["top_center"].text == "Ground truth"


def test_only_the_last_result_of_the_denoiser_before_is_held(display):
    display.run()
    last_of_tv = steer(display, lam=0.02)
    tikhonov = steer(display, denoiser="tikhonov")
    display.workspace.reference.choose(PREVIOUS)
    np.testing.assert_array_equal(display.results.reference.layers[0].data, last_of_tv)
    steer(display, denoiser="tv")
    assert display.workspace.runs.previous.volume is tikhonov
    np.testing.assert_array_equal(display.results.reference.layers[0].data, tikhonov)


def test_deleting_one_of_its_layers_turns_the_reference_off(display):
    display.run()
    display.settle(lambda: display.viewer.layers.remove(display.results.reference.layers[2]))
    assert (display.workspace.reference.chosen, display.results.reference.layers) == (NONE, [])


@pytest.mark.parametrize("mode", MODES)
def test_a_pair_stays_open_and_follows_a_slider(display, mode):
    display.run()
    workspace = display.workspace
    display.scenes.show_pair(workspace.reference.run, workspace.comparison.current(), mode)
    pair = display.scenes.pair
    volume = steer(display, lam=0.02)
    assert display.scenes.pair is pair
    width = pair.slices[1].data.shape[-1]
    np.testing.assert_array_equal(pair.slices[1].data, volume[..., -width:])
    np.testing.assert_array_equal(pair.mips[1].data[3], volume.max(axis=0)[:, -width:])
    display.scenes.leave()
    assert display.results.volume.data is volume


def test_the_sliders_span_the_result_and_not_a_hidden_stack(display):
    viewer = display.viewer
    viewer.add_image(np.zeros((900, 4, 4)), scale=(7, 1, 1), units=("um",) * 3, visible=False)
    result = display.run()
    viewer.dims.ndisplay = 3
    viewer.dims.ndisplay = 2
    assert viewer.dims.nsteps[0] == len(result.data)
    assert result.extent.world[0, 0] <= viewer.dims.point[0] <= result.extent.world[1, 0]


def test_new_shots_do_not_get_the_caption_of_an_old_result(display, shots):
    display.run()
    display.workspace.reconstruction.live = False
    layer = display.viewer.add_image(2 * shots, scale=(7, 0.5, 0.5), units=("um",) * 3)
    display.input_layers.pick("shots", layer)
    assert not any(overlay.text for overlay in display.captions.overlays.values())
    assert [x for x in display.viewer.layers if x.visible] == [layer]


def test_a_scan_that_was_estimated_for_a_recording_is_not_forced_on_a_small_volume(
    workspace, shots
):
    scan = {"period": 37.5, "skip_slices": 21.49}
    workspace.inputs.pick(shots=InputStack("recording", np.tile(shots, (8, 1, 1))), truth=None)
    workspace.inputs.edit_microscope(**scan, estimated=tuple(scan))
    workspace.inputs.pick(shots=InputStack("volume", shots))
    workspace.reconstruction.run()
    workspace.jobs.wait()
    assert workspace.runs.current.volume.shape == (20, 48, 56)
