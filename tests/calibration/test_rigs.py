"""Mask order, geometry and captured masks. The faults are made by benchmarks/rigs.py."""

import numpy as np
import pytest
import rigs
from scipy import ndimage

import cslsm
from cslsm.analysis.plotting.diagnostics import overlays
from cslsm.calibration.acquisition import Acquisition

FRAME = 64, 72
RIGS = rigs.rigs(10, FRAME)
INSIDE = np.s_[:, 6:-6, 6:-6]
NOISE = {"photons": 500, "read_noise": 2}


@pytest.fixture(scope="module")
def truth():
    return cslsm.heart_phantom((30, *FRAME), seed=2)


def expose(truth, masks):
    return (truth.reshape(-1, *masks.shape) * masks).sum(axis=1)


def two_shots(cube):
    return cube[:30, :96, :96], rigs.binary(15, cube[0, :96, :96].shape)


def calibrate(shots, masks, **microscope):
    return Acquisition.of(shots, masks, cslsm.Settings(**microscope)).calibration


def quality(truth, shots, masks, **settings):
    volume = cslsm.reconstruct(shots, masks, denoiser="tv", noisy=False, **settings).volume
    return cslsm.psnr(truth[INSIDE], volume[INSIDE])


@pytest.mark.parametrize("fault", RIGS)
def test_each_fault_corrected_nearly_matches_an_ideal_instrument(truth, fault):
    true, given, settings = RIGS[fault]
    shots = expose(truth, true)
    assert quality(truth, shots, given, align=True, **settings) > quality(truth, shots, true) - 0.5


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        (
            "masks start late",
            r"order: each shot starts at mask 3.*--mask-order 3,4,5,6,7,8,9,0,1,2",
        ),
        ("masks run backwards", "order: they run backwards"),
        ("rotation by 1°", r"rotated by \+(0\.9|1\.0)\d°"),
        ("magnification by 3 %", r"magnified 1\.0(29|30)\d times"),
        (
            "3°, −5 %, shift and flip",
            r"flipped left to right, rotated by \+(2\.9|3\.0)\d°, magnified",
        ),
        ("captured masks", "uneven illumination"),
    ],
)
def test_each_fault_gets_one_warning_with_its_remedy(truth, fault, named):
    with pytest.warns(cslsm.AcquisitionWarning, match=named) as caught:
        cslsm.Solver(expose(truth, RIGS[fault].true), RIGS[fault].given, denoiser="tv")
    assert ["--align" in str(warning.message) for warning in caught] == [True]


@pytest.mark.parametrize("fault", ["a window of the masks", "masks of the DMD"])
def test_masks_of_another_size_are_refused_with_the_remedy(truth, fault):
    with pytest.raises(cslsm.InputError, match="--align and --mirror-size"):
        calibrate(expose(truth, RIGS[fault].true), RIGS[fault].given)


def test_a_window_is_found_exactly(truth):
    true, given, _ = RIGS["a window of the masks"]
    found = calibrate(cslsm.simulate(truth, true, **NOISE), given, align=True)
    np.testing.assert_allclose(found.masks, true, atol=1e-5)


def test_a_wrong_order_is_reported_on_nine_real_cubes_of_ten(cubes):
    reported = []
    for number, cube in enumerate(cubes.values()):
        for ratio, noise in ((10, NOISE), (15, {})):
            masks = rigs.binary(ratio, cube.shape[1:])
            shown = masks[::-1] if number % 3 == 0 else np.roll(masks, number, axis=0)
            found = calibrate(cslsm.simulate(cube, shown, **noise), masks)
            reported.append("order" in " ".join(found.warnings))
    assert np.mean(reported) >= 0.9


@pytest.mark.parametrize("shutter", [None, "center-out"])
@pytest.mark.parametrize("name", ["cortex", "embryo", "membranes", "organoid"])
def test_two_shots_show_a_late_start(cubes, name, shutter):
    cube, masks = two_shots(cubes[name])
    shots = cslsm.simulate(cube, np.roll(masks, -3, axis=0), rolling_shutter=shutter)
    found = calibrate(shots, masks, rolling_shutter=shutter, align=True)
    assert found.conditions.registration.order[:3] == (3, 4, 5)


@pytest.mark.parametrize("shutter", ["center-out", "top-down"])
@pytest.mark.parametrize("name", ["dense", "walls", "neurons"])
def test_two_shots_tell_an_undeclared_shutter_from_an_order(cubes, name, shutter):
    cube, masks = two_shots(cubes[name])
    (warning,) = calibrate(cslsm.simulate(cube, masks, rolling_shutter=shutter), masks).warnings
    assert f"--rolling-shutter {shutter}" in warning


def test_a_calibration_says_when_it_cannot_confirm_the_order(truth):
    masks = rigs.binary(10, FRAME)
    for depth, confirmed in ((30, True), (10, False)):
        findings = calibrate(expose(truth[-depth:], masks), masks, align=True).notes
        assert any("cannot confirm the order" in each for each in findings) != confirmed


@pytest.mark.parametrize("blur", [0, 0.5])
@pytest.mark.parametrize("name", ["cortex", "membranes"])
def test_two_shots_do_not_take_a_blur_or_the_specimen_for_a_turn(cubes, name, blur):
    cube, masks = two_shots(cubes[name])
    true = ndimage.gaussian_filter(masks, (0, blur, blur))
    found = calibrate(expose(cube, true), masks, align=True)
    assert (found.masks - true)[INSIDE].std() < 0.01


@pytest.mark.parametrize("noise", [{}, NOISE])
def test_two_shots_show_stuck_pixels(truth, noise):
    masks = rigs.binary(15, FRAME)
    shots = np.rint(500 * cslsm.simulate(truth, masks, **noise)) + 100
    assert calibrate(shots, masks, dark=100).usable.all()
    shots[:, 5, 7], shots[:, 30, 31] = 2 * shots.max(), 0
    usable = calibrate(shots, masks, dark=100).usable
    assert np.argwhere(~usable).tolist() == [[5, 7], [30, 31]]


def test_an_order_given_by_hand_is_used_and_not_overruled(truth):
    masks, order = rigs.binary(10, FRAME), (4, 0, 9, 1, 3, 2, 8, 5, 7, 6)
    shots = expose(truth, masks[list(order)])
    for canonical_name in (order, np.array(order), "4, 0,9,1,3,2,8,5,7,6"):
        np.testing.assert_array_equal(
            calibrate(shots, masks, mask_order=canonical_name).masks, masks[list(order)]
        )
    late = calibrate(shots, masks, mask_order=np.roll(order, 4), align=True)
    np.testing.assert_array_equal(late.masks, masks[np.roll(order, 4)])
    assert "--mask-order 4,0,9,1,3,2,8,5,7,6" in late.warnings[0]
    for wrong, message in (
        ("0,1,1", "each mask once"),
        ("1,2,3", "from 0"),
        ("1,0", "there are 10"),
    ):
        with pytest.raises(cslsm.InputError, match=message):
            calibrate(shots, masks, mask_order=wrong)


@pytest.mark.parametrize(
    "timing",
    [{"reverse_masks": True}, {"rolling_shutter": "top-down", "reverse_masks": True}],
)
def test_the_order_is_found_under_other_timings(truth, timing):
    masks = rigs.binary(10, FRAME)
    shots = cslsm.simulate(truth, np.roll(masks, -4, axis=0), **timing)
    found = calibrate(shots, masks, align=True, **timing)
    assert found.conditions.registration.order == (4, 5, 6, 7, 8, 9, 0, 1, 2, 3)


def test_masks_that_reverse_in_every_second_shot_are_reported(truth):
    masks = rigs.binary(5, FRAME)
    (warning,) = calibrate(cslsm.simulate(truth, masks, reverse_masks=True), masks).warnings
    assert "--reverse-masks" in warning


@pytest.mark.parametrize(("blur", "tolerance"), [(0, 1e-6), (0.6, 0.04)])
@pytest.mark.parametrize("fall", [0, 0.5])
def test_captured_masks_keep_the_brightness_of_the_true_ones(truth, blur, tolerance, fall):
    masks = rigs.binary(10, (32, 36)).repeat(2, 1).repeat(2, 2)
    masks = ndimage.gaussian_filter(masks, (0, blur, blur))
    given = rigs.add_camera_noise(masks, noise=0.05, fall=fall)
    found = calibrate(expose(truth, masks), given, align=bool(fall)).masks
    for corner in (np.s_[:, :24, :24], np.s_[:, -24:, -24:]):
        assert found[corner].mean() == pytest.approx(masks[corner].mean(), rel=tolerance)


@pytest.mark.parametrize(
    ("cell", "blur", "leak"), [(1, 0.5, 0), (1, 1, 0), (2, 0.7, 0.1), (4, 1, 0)]
)
def test_grey_masks_without_noise_are_used_as_they_are(truth, cell, blur, leak):
    masks = ndimage.gaussian_filter(1.0 * cslsm.random_masks(10, FRAME, cell=cell), (0, blur, blur))
    masks = leak + (1 - leak) * masks / masks.max()
    found = calibrate(expose(truth, masks), masks)
    np.testing.assert_allclose(found.masks, masks, atol=1e-6)
    assert found.warnings == ()


def test_a_dark_level_in_the_masks_alone_is_reported_and_taken_off(truth):
    masks = rigs.binary(10, FRAME)
    shots, given = expose(truth + 0.2, masks), 300 + 1500 * masks
    assert "dark level of their own" in calibrate(shots, given).warnings[0]
    np.testing.assert_allclose(calibrate(shots, given, align=True).masks, masks, atol=1e-6)


def test_a_saved_calibration_serves_other_shots_until_the_rig_moves(truth, tmp_path):
    true, given, _ = RIGS["order, geometry, window, capture"]
    first = cslsm.reconstruct(expose(truth, true), given, denoiser="tv", align=True)
    cslsm.save_settings(first.settings, tmp_path / "rig.toml")
    kept = cslsm.load_settings(tmp_path / "rig.toml")
    assert kept == first.settings
    np.testing.assert_array_equal(
        cslsm.reconstruct(expose(truth, true), given, kept).volume, first.volume
    )

    # One shot cannot show an order, so only the saved calibration can know it.
    later = Acquisition.of(expose(truth[10:20], true), given, kept).calibration
    assert later.conditions.registration == kept.calibration
    assert np.abs(later.masks - true)[INSIDE].mean() < 0.02

    bumped = np.roll(true, 1, axis=2)
    again = Acquisition.of(expose(truth, bumped), given, kept).calibration
    assert any("does not fit" in finding for finding in again.notes)
    assert np.abs(again.masks - bumped)[INSIDE].mean() < 0.02


def test_the_picture_shows_the_masks_matching_only_after_calibration(truth):
    true, given, _ = RIGS["3°, −5 %, shift and flip"]
    acquisition = Acquisition.of(expose(truth, true), given, cslsm.Settings(align=True))
    before, after = overlays(acquisition, given)
    assert abs(before.correlation) < 0.1 < 0.6 < after.correlation
    assert before.image.shape == after.image.shape == (*FRAME, 3)


@pytest.mark.parametrize(
    ("fault", "true"),
    [
        ({"mask_order": [3, 4, 5, 6, 7, 8, 9, 0, 1, 2]}, "masks start late"),
        ({"mask_rotation": 1}, "rotation by 1°"),
        ({"mask_window": (20, 9)}, "a window of the masks"),
        ({"mask_magnification": 1.03}, "magnification by 3 %"),
    ],
)
def test_the_simulator_makes_each_fault_as_other_code_does(truth, fault, true):
    ours, theirs = cslsm.simulate(truth, RIGS[true].given, **fault), expose(truth, RIGS[true].true)
    assert np.linalg.norm((ours - theirs)[INSIDE]) < 0.01 * np.linalg.norm(theirs[INSIDE])
