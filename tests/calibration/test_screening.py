"""Frames as cameras deliver them: four volumes of six shots, with one thing wrong."""

import warnings

import numpy as np
import pytest

import cslsm
from cslsm.calibration.acquisition import Acquisition

MASKS = cslsm.random_masks(5, (48, 48))
TRUTH = np.array([200 * cslsm.heart_phantom((30, 48, 48), phase=time / 8) for time in range(4)])
LIGHT = cslsm.simulate(TRUTH, MASKS).reshape(24, 48, 48)


def camera(light, seed=0):
    rng = np.random.default_rng(seed)
    return np.rint(rng.poisson(light) + rng.normal(100, 1.6, light.shape)).astype(np.uint16)


FRAMES = camera(LIGHT)


def changed(where, values, frames=FRAMES):
    frames = frames.copy()
    frames[where] = values
    return frames


def calibrate(frames, **options):
    settings = cslsm.Settings(**{"dark": "auto", "shots_per_volume": 6} | options)
    return Acquisition.of(frames, MASKS, settings)


def run(frames, path):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", cslsm.AcquisitionWarning)
        volumes = cslsm.reconstruct_recording(
            frames, MASKS, path / "a.zarr", denoiser="tv", dark="auto", shots_per_volume=6
        )
    said = [str(w.message) for w in said if w.category is cslsm.AcquisitionWarning]
    return np.array(list(map(cslsm.psnr, TRUTH, np.array(volumes)))), " ".join(said)


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    scores, said = run(FRAMES, tmp_path_factory.mktemp("good"))
    assert not said
    return scores


@pytest.mark.parametrize(
    "frames",
    [
        changed(8, 0),
        changed(np.s_[8, 30:], 0),
        changed(8, 65535),
        changed(np.s_[8, :20, :30], 4095),
        changed(np.s_[8, 20:24, 20:24], 65535),
        changed(8, camera(LIGHT[8] + 1500)),
        changed(8, FRAMES[7]),
    ],
    ids=["blank", "torn", "white", "saturated part", "saturated spot", "stray light", "stand-in"],
)
def test_a_bad_frame_is_named_and_harms_only_its_own_volume(frames, good, tmp_path):
    scores, said = run(frames, tmp_path)
    assert "frame 8 of the file" in said
    assert "volume 1." in said
    np.testing.assert_allclose(scores[[0, 2, 3]], good[[0, 2, 3]], atol=0.2)
    assert scores[1] > good[1] - 3


def test_a_bad_frame_of_a_single_volume_names_its_slices():
    (warning,) = calibrate(changed(3, 0)[:6], dark=100).calibration.warnings
    assert "between slices 15 and 19" in warning


@pytest.mark.parametrize("gain", [4, 30])
def test_a_flash_in_the_specimen_is_no_bad_frame(gain):
    assert not calibrate(camera(changed(8, gain * LIGHT[8], LIGHT))).calibration.warnings


def test_empty_or_equal_shots_without_noise_are_no_bad_frames():
    volume = np.pad(
        np.repeat(TRUTH[0, 10:14], 5, axis=0)[[*range(20), *range(15, 20)]],
        ((5, 0), (0, 0), (0, 0)),
    )
    found = calibrate(cslsm.simulate(volume, MASKS), dark=None).calibration
    assert (found.screening.causes, found.screening.gaps.repeated, found.warnings) == ({}, (), ())


def stamped(frames, counts, decimal):
    frames = frames.copy()
    for frame, count in zip(frames, counts, strict=True):
        digits = bytes.fromhex(f"{count:08d}20240312101530{5003 * count:06d}")
        values = list(digits) if decimal else [count % 256, count // 256, 60000, 7]
        frame[0, : len(values)] = values
    return frames


@pytest.mark.parametrize(("decimal", "pixels"), [(True, 14), (False, 4)])
def test_a_stamp_is_left_out_and_its_counter_shows_a_dropped_frame(decimal, pixels):
    taken = np.delete(np.arange(24), 9)
    acquisition = calibrate(stamped(FRAMES[taken], taken + 1, decimal))
    np.testing.assert_array_equal(np.flatnonzero(~acquisition.calibration.usable), range(pixels))
    np.testing.assert_array_equal(acquisition.raw(2)[:, 1:], FRAMES[12:18, 1:])
    assert "dropped, before frame 9" in " ".join(acquisition.calibration.warnings)


def test_a_repeated_frame_is_left_out(good, tmp_path):
    scores, said = run(np.insert(FRAMES, 9, FRAMES[8], axis=0), tmp_path)
    assert "repeat of the one before: frame 9" in said
    np.testing.assert_allclose(scores, good, atol=0.01)


def test_what_one_file_lacked_is_not_carried_to_the_next(tmp_path):
    run(np.insert(FRAMES, 9, FRAMES[8], axis=0), tmp_path)
    settings = cslsm.load_settings(tmp_path / "a.zarr")
    assert settings.repeated_frames == (9,)
    assert Acquisition.of(FRAMES, MASKS, settings).timeline.count == 4


@pytest.mark.parametrize(
    ("late", "dropped"),
    [
        ({8: 1}, (8,)),
        ({8: 2, 20: 1}, (8, 8, 20)),
        ({8: 0.9, 9: -0.9}, ()),
        (dict.fromkeys(range(6, 42, 6), 3), ()),
        ({8: 1}, ()),
    ],
    ids=["one", "three", "a late timestamp", "a pause after each volume", "no loss in the shots"],
)
def test_timestamps_show_dropped_frames(late, dropped, tmp_path):
    import tifffile

    times = 0.005 * np.cumsum([1 + late.get(frame, 0) for frame in range(42)])
    taken = np.arange(42) + np.searchsorted(dropped, np.arange(42), "right")
    frames = camera(np.tile(LIGHT, (2, 1, 1)))[taken]
    metadata = {"axes": "TYX", "Plane": {"DeltaT": times.tolist()}}
    tifffile.imwrite(tmp_path / "a.ome.tif", frames, photometric="minisblack", metadata=metadata)
    found = calibrate(cslsm.read_stack(tmp_path / "a.ome.tif")).timeline.microscope
    assert found.dropped_frames == dropped


@pytest.mark.parametrize("dark", [-30, -8])
def test_a_negative_dark_level_is_reported(dark):
    (warning,) = calibrate(FRAMES[:6] - 100.0 + dark, dark=None).calibration.warnings
    assert float(warning.split("about ")[1].split()[0]) == pytest.approx(dark, abs=1)


@pytest.mark.parametrize("photons", [1, 2, 4])
@pytest.mark.parametrize("seed", range(3))
def test_very_dim_shots_get_no_warning_about_their_masks(photons, seed):
    assert not calibrate(camera(LIGHT[:6] * photons / 200, seed), dark=100).calibration.warnings


def test_a_nan_is_named_by_its_frame_in_the_file(tmp_path):
    with pytest.raises(cslsm.InputError, match="in frame 14"):
        run(changed(14, np.nan, FRAMES.astype("f4")), tmp_path)
