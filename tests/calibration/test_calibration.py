import numpy as np
import pytest
from scipy import ndimage

import cslsm
from cslsm.calibration.acquisition import Acquisition

NOISE = {"photons": 300, "read_noise": 2}


@pytest.fixture(scope="module")
def truth():
    return cslsm.heart_phantom((40, 96, 96), seed=1)


@pytest.fixture(scope="module")
def masks():
    return cslsm.random_masks(5, (96, 96))


@pytest.fixture(scope="module")
def shots(truth, masks):
    return cslsm.simulate(truth, masks)


def calibrate(shots, masks, **microscope):
    return Acquisition.of(shots, masks, cslsm.Settings(**microscope)).calibration


def quality(truth, shots, masks, inside=np.s_[:], **microscope):
    volume = cslsm.reconstruct(shots, masks, denoiser="tv", **microscope).volume
    return cslsm.psnr(truth[inside], volume[inside])


@pytest.mark.parametrize("noise", [{}, NOISE])
@pytest.mark.parametrize(
    ("ratio", "cell", "fraction"), [(2, 1, 0.5), (5, 1, 0.25), (5, 2, 0.75), (15, 1, 0.5)]
)
def test_good_data_raises_no_warning(cubes, ratio, cell, fraction, noise):
    for cube in cubes.values():
        masks = cslsm.random_masks(ratio, cube.shape[1:], cell=cell, open_fraction=fraction)
        assert calibrate(cslsm.simulate(cube, masks, **noise), masks).warnings == ()


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        ({"dark": 0.1}, "--dark auto"),
        ({"mask_shift": (3, -2)}, r"shifted by \+3.00 pixels in y and -2.00 in x.*--align"),
        ({"mask_shift": (0.4, 0)}, "--align"),
        ({"rolling_shutter": "center-out"}, "--rolling-shutter center-out"),
        ({"rolling_shutter": "bottom-up"}, "--rolling-shutter bottom-up"),
        ({"hot_pixels": 6, "dead_pixels": 4, **NOISE}, "6 hot, 4 dead"),
        ({"saturation": 1.2}, r"\d+ saturated"),
    ],
)
def test_each_fault_is_named_with_its_remedy(truth, masks, fault, advice):
    with pytest.warns(cslsm.AcquisitionWarning, match=advice):
        cslsm.Solver(cslsm.simulate(truth, masks, **fault), masks, denoiser="tv")


def test_foreign_masks_are_called_so_and_cannot_be_registered(shots):
    foreign = cslsm.random_masks(5, (96, 96), seed=9)
    assert "belong to this recording" in calibrate(shots, foreign).warnings[0]
    with pytest.raises(cslsm.InputError, match="could not be registered"):
        calibrate(shots, foreign, align=True)


def test_a_shutter_that_is_not_there_is_reported(shots, masks):
    assert "global one fits" in calibrate(shots, masks, rolling_shutter="top-down").warnings[0]


@pytest.mark.parametrize(
    "turn",
    [
        lambda m: m,
        lambda m: m[:, ::-1],
        lambda m: m[:, :, ::-1],
        lambda m: m.transpose(0, 2, 1),
        lambda m: np.rot90(m, axes=(1, 2)),
        lambda m: np.roll(m, (7, -4), axis=(1, 2)),
        lambda m: ~m,
    ],
)
def test_turned_masks_are_restored_exactly(shots, masks, turn):
    calibration = calibrate(shots, turn(masks), align=True)
    np.testing.assert_allclose(calibration.masks, masks, atol=1e-6)
    assert calibration.usable.all()


def test_transposed_masks_of_an_oblong_frame_need_alignment(shots, masks):
    narrow, turned = shots[..., :64], masks[..., :64].transpose(0, 2, 1)
    with pytest.raises(cslsm.InputError, match=r"transposed.*--align"):
        calibrate(narrow, turned)
    np.testing.assert_allclose(calibrate(narrow, turned, align=True).masks, masks[..., :64])


def test_a_fractional_shift_is_found_to_a_twentieth_of_a_pixel(truth, masks):
    moved = ndimage.shift(masks.astype(float), (0, 1.3, -2.6), order=1)
    calibration = calibrate(cslsm.simulate(truth, moved, **NOISE), masks, align=True)
    assert np.abs(calibration.masks - moved)[:, 4:-4, 4:-4].max() < 0.05
    assert not calibration.usable[0].any()


@pytest.mark.parametrize("captured", [False, True])
def test_the_dark_level_is_estimated_and_comes_off_captured_masks(truth, masks, captured):
    shots = cslsm.simulate(1000 * truth, masks, dark=100, **NOISE)
    calibration = calibrate(shots, 100 + 900.0 * masks if captured else masks, dark="auto")
    assert calibration.dark == pytest.approx(100, abs=3)
    np.testing.assert_allclose(calibration.masks, masks, atol=0.005)


def test_a_dark_number_or_frame_gives_the_clean_result(truth, shots, masks):
    frame = np.random.default_rng(0).uniform(0.2, 0.3, masks.shape[1:])
    clean = quality(truth, shots, masks)
    assert quality(truth, shots + 0.25, 255 * masks, dark=0.25) == pytest.approx(clean, abs=0.02)
    assert quality(truth, shots + frame, masks, dark=frame) == pytest.approx(clean, abs=0.02)


@pytest.mark.parametrize(
    "geometry",
    [
        {"rolling_shutter": "center-out"},
        {"rolling_shutter": "top-down", "readout": 0.6},
        {"reverse_masks": True},
        {"skip_slices": 3},
    ],
)
def test_a_described_instrument_nearly_matches_an_ideal_one(truth, shots, masks, geometry):
    faulty, inside = cslsm.simulate(truth, masks, **geometry), np.s_[5:]
    if "skip_slices" in geometry:
        with pytest.warns(cslsm.AcquisitionWarning, match="2 of 40 slices"):
            got = quality(truth, faulty, masks, inside, shots_per_volume=8, **geometry)
    else:
        got = quality(truth, faulty, masks, inside, **geometry)
    assert got > quality(truth, shots, masks, inside) - 0.7


def test_a_sine_scan_is_put_back_at_even_depth(truth, masks):
    """It stays short of an ideal scan, since its middle slices lie 1.57 times as far apart."""
    faulty = cslsm.simulate(truth, masks, scan="sine")
    assert quality(truth, faulty, masks, scan="sine") > quality(truth, faulty, masks) + 4


def test_stuck_and_saturated_pixels_leave_no_mark(truth, masks):
    faulty = cslsm.simulate(truth, masks, hot_pixels=10, dead_pixels=10, saturation=1.5, **NOISE)
    with pytest.warns(cslsm.AcquisitionWarning, match="left out"):
        got = quality(truth, faulty, masks)
    assert got > quality(truth, cslsm.simulate(truth, masks, **NOISE), masks) - 0.3


def test_a_hot_pixel_in_captured_masks_does_not_set_their_peak(shots, masks):
    captured = 800.0 * masks
    captured[:, 10, 10] = 4095
    np.testing.assert_array_equal(calibrate(shots, captured).masks[:, 11:], masks[:, 11:])


def test_other_mistakes_are_named(shots, masks):
    assert "too high" in calibrate(shots + 0.1, masks, dark=0.2).warnings[0]
    assert (
        "swapped"
        in calibrate(ndimage.gaussian_filter(1.0 * masks, (0, 0.5, 0.5)), shots).warnings[0]
    )
    assert "shots per volume" in calibrate(shots, masks, bidirectional=True).warnings[0]
    with pytest.raises(cslsm.InputError, match="slices, not shots"):
        calibrate(shots, masks, shots_per_volume=4, period=4)


@pytest.mark.parametrize("seed", range(4))
def test_a_few_shots_in_whole_counts_show_no_bad_pixels(seed):
    masks = cslsm.random_masks(5, (96, 96), seed=seed)
    volume = 300 * cslsm.heart_phantom((20, 96, 96), seed)
    for noise in ({}, NOISE):
        assert calibrate(np.rint(cslsm.simulate(volume, masks, **noise)), masks).warnings == ()


def test_sensor_noise_is_seen_in_closed_pixels(truth, shots, masks):
    assert calibrate(shots, masks).conditions.noisy is False
    assert calibrate(cslsm.simulate(truth, masks, **NOISE), masks).conditions.noisy is True
    grey = 0.1 + 0.9 * masks
    assert calibrate(cslsm.simulate(truth, grey), grey).conditions.noisy is None


@pytest.mark.parametrize("function", [cslsm.reconstruct, cslsm.Solver])
def test_a_warning_points_at_the_users_line(shots, masks, function):
    with pytest.warns(cslsm.AcquisitionWarning) as caught:
        function(shots, masks[:, ::-1], denoiser="tv", max_iter=1)
    assert caught[0].filename == __file__
