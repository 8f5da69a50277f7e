"""Finding the timing. The shots come from `expose`, which shares no code with the package."""

import re
import warnings

import numpy as np
import pytest
from scipy import ndimage

import cslsm
from cslsm.calibration.acquisition import Acquisition
from cslsm.cli.app import main

RATIO, SIDE = 10, 48
MASKS = cslsm.random_masks(RATIO, (SIDE, SIDE))
TWO_WAY = {"period": 33.37, "skip_slices": 12.6, "bidirectional": True, "scan": "sine"}
ONE_WAY = {"period": 41.3, "skip_slices": 30.4}
SHUTTER = {"rolling_shutter": "center-out", "readout": 0.9}


def specimen(seed=0):
    noise = np.random.default_rng(seed).standard_normal((40, SIDE, SIDE))
    volume = np.maximum(ndimage.gaussian_filter(noise, 2), 0)
    return 0.02 + volume / volume.max()


def expose(volume, sweeps=12, period=30, skip_slices=0, seed=0, **options):
    """Sum the light at five instants of each mask, into the shot that each row then has open."""
    count, y = int((skip_slices + sweeps * period) / RATIO) + 1, np.arange(SIDE)
    wait = {"center-out": abs(2 * y - SIDE + 1), "top-down": y, "bottom-up": y[::-1], None: 0 * y}
    delay = options.get("readout", 1) * RATIO * wait[options.get("rolling_shutter")] / SIDE
    light, edges = np.zeros((count + 3, SIDE, SIDE)), np.arange(0, (count + 1) * RATIO, 0.2)
    for time in edges:
        phase = (time + 0.1 - skip_slices) / period
        depth = (1 - np.cos(np.pi * phase)) / 2 if options.get("bidirectional") else phase % 1
        below, share = divmod(np.clip(depth * len(volume) - 0.5, 0, len(volume) - 1.001), 1)
        plane = (1 - share) * volume[int(below)] + share * volume[int(below) + 1]
        plane = plane * MASKS[int(time + 0.1) % RATIO]
        shot, into = np.divmod(time + 0.2 - delay, RATIO)
        late = np.minimum(into, 0.2)[:, None]
        light[shot.astype(int) + 1, y] += late * plane
        light[shot.astype(int), y] += (0.2 - late) * plane
    rng = np.random.default_rng(seed)
    return np.rint(
        rng.poisson(300 * light[1 : count + 1]) + rng.normal(100, 2, (count, SIDE, SIDE))
    )


def calibrate(shots, masks=MASKS, **options):
    acquisition = Acquisition.of(shots, masks, cslsm.Settings(**options))
    return acquisition.timeline.microscope, acquisition.calibration


def worst_error(found, true, sweeps=12):
    errors = (found.skip_slices - true["skip_slices"], found.period - true["period"])
    return max(abs(errors[0]), abs(errors[0] + sweeps * errors[1]))


@pytest.fixture(scope="module")
def recording():
    return expose(specimen(), **TWO_WAY, **SHUTTER)


@pytest.mark.parametrize("scan", [TWO_WAY, ONE_WAY])
@pytest.mark.parametrize(
    "shutter", [{}, SHUTTER, {"rolling_shutter": "bottom-up", "readout": 0.55}], ids=str
)
def test_auto_finds_the_shutter_the_order_and_the_scan(scan, shutter):
    shots = expose(specimen(1), **scan, **shutter)
    found, calibration = calibrate(shots, np.roll(MASKS, 3, axis=0), auto=True)
    np.testing.assert_array_equal(calibration.masks, MASKS)
    assert found.dark == pytest.approx(100, abs=4)  # 2 % of the light
    assert found.rolling_shutter == shutter.get("rolling_shutter")
    assert found.readout == pytest.approx(shutter.get("readout", 1), abs=0.02)
    assert (found.bidirectional, found.scan) == (
        (True, "sine") if "scan" in scan else (False, "linear")
    )
    assert worst_error(found, scan) < 0.25
    assert not calibration.warnings
    assert any("runs from the top down" in line for line in calibration.notes)


def test_auto_gives_the_volumes_of_the_true_timing_and_resumes(recording, tmp_path):
    options = {"denoiser": "tv", "times": range(9, 12)}
    typed = cslsm.Settings(dark=100, **TWO_WAY, **SHUTTER)
    with pytest.warns(cslsm.AcquisitionWarning, match="last volume"):
        expected = cslsm.reconstruct_recording(
            recording, MASKS, tmp_path / "a.zarr", typed, **options
        )
    for _ in range(2):
        found = cslsm.reconstruct_recording(
            recording, MASKS, tmp_path / "b.zarr", auto=True, **options
        )
    assert min(map(cslsm.psnr, np.array(expected), np.array(found))) > 40
    assert worst_error(cslsm.load_settings(tmp_path / "b.zarr"), TWO_WAY) < 0.1


def test_forward_and_backward_volumes_of_a_still_specimen_agree_in_depth(recording, tmp_path):
    volumes = cslsm.reconstruct_recording(
        recording, MASKS, tmp_path / "a.zarr", auto=True, denoiser="tv"
    )
    forward, backward = (np.array(volumes[n::2]).mean(axis=0) for n in (0, 1))
    slope = np.gradient(ndimage.gaussian_filter(forward + backward, 1) / 2, axis=0)
    assert (
        abs(np.sum(ndimage.gaussian_filter(forward - backward, 1) * slope) / np.sum(slope**2)) < 0.1
    )


@pytest.mark.parametrize(
    "given", [{"skip_slices": 0}, {"bidirectional": False}, {"period": 33}, {"readout": 0.5}]
)
def test_what_is_given_is_questioned_but_never_overruled(recording, given):
    found, calibration = calibrate(recording, auto=True, **given)
    assert {name: getattr(found, name) for name in given} == given
    assert any("--auto" in warning for warning in calibration.warnings)


def test_a_recording_that_is_taken_for_one_volume_gets_its_timing_in_a_warning(recording):
    (warning,) = calibrate(recording, dark=100, **SHUTTER)[1].warnings
    period, start = map(float, re.search(r"--period (\S+) --skip-slices (\S+)", warning).groups())
    assert (period, start) == pytest.approx((33.37, 12.6), abs=0.15)
    assert "--auto" in warning


@pytest.mark.parametrize("true", [TWO_WAY, ONE_WAY])
def test_a_wrong_start_or_period_is_reported_and_the_right_one_is_not(true):
    shots = expose(specimen(2), **true, **SHUTTER)
    for change, is_wrong in (
        ({}, False),
        ({"skip_slices": true["skip_slices"] - 1.5}, True),
        ({"period": true["period"] - 0.15}, True),
    ):
        said = calibrate(shots, dark=100, **SHUTTER, **true | change)[1].warnings
        assert any("contradict" in warning for warning in said) == is_wrong


def test_a_single_volume_stays_as_it_is(shots, masks):
    plain, auto = (cslsm.reconstruct(shots, masks, denoiser="tv", auto=a) for a in (False, True))
    np.testing.assert_allclose(auto.volume, plain.volume, atol=1e-4)


def test_a_specimen_that_cannot_show_the_timing_is_said_so(tmp_path):
    even = expose(np.repeat(specimen()[:1], 40, axis=0), **TWO_WAY)
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(cslsm.InputError, match="--period"),
    ):
        cslsm.reconstruct_recording(even, MASKS, tmp_path / "a.zarr", auto=True, denoiser="tv")
    hollow = specimen() * np.pad(np.hanning(24), 8)[:, None, None] + 0.02
    found, calibration = calibrate(expose(hollow, **ONE_WAY), auto=True)
    assert any("does not show exactly where a sweep begins" in w for w in calibration.warnings)
    assert worst_error(found, ONE_WAY) < 2


@pytest.mark.parametrize("kind", ["cut off", "faint jump"])
def test_edges_within_the_specimen_are_not_taken_for_a_fainter_flyback(kind, monkeypatch):
    monkeypatch.setattr("cslsm.calibration.scan.tracking._CHUNK_SLICES", 500)
    volume = specimen(1) - 0.02
    volume[22:27] = specimen(2)[22:27]  # two edges that are sharper than the flyback
    rising = np.pad(np.hanning(16)[:8], (12, 20), constant_values=(0, 1))
    if kind == "cut off":
        volume *= (rising * np.interp(range(40), [28, 39], [1, 0.35]))[:, None, None]
    else:
        volume *= (rising * np.interp(range(40), [27, 34], [1, 0]))[:, None, None]
        volume[28:] += 0.03
    found, calibration = calibrate(expose(volume + 0.02, 30, **ONE_WAY), auto=True)
    assert worst_error(found, ONE_WAY, 30) < 0.6
    (warning,) = calibration.warnings
    assert "does not show exactly where a sweep begins" in warning


@pytest.mark.parametrize("scan", [TWO_WAY, ONE_WAY])
@pytest.mark.parametrize("count", [1, 2])
def test_dropped_frames_are_found_from_the_scan_and_named(scan, count):
    shots = np.delete(expose(specimen(3), **scan, **SHUTTER), range(17, 17 + count), axis=0)
    found, calibration = calibrate(shots, auto=True)
    place = found.dropped_frames[0]
    assert found.dropped_frames == (place,) * count
    assert abs(place - 17) <= 1  # a rolling shutter spreads the gap over two shots
    assert worst_error(found, scan) < 0.25
    (warning,) = calibration.warnings
    assert f"before frame {place}" in warning
    said = calibrate(shots, dark=100, **scan, **SHUTTER)[1].warnings
    assert any(f"--dropped-frames {place}" in warning for warning in said)


def test_a_long_recording_is_as_well_placed_at_its_end():
    """150 shots are exactly 37 cycles, so they can be repeated."""
    true = TWO_WAY | {"period": 750 / 37}
    light = expose(specimen(), sweeps=75, **true)[:150]
    noise = np.random.default_rng(0).normal(0, 2, (3000, SIDE, SIDE)).astype("f4")
    found, _ = calibrate(np.delete(np.tile(light, (20, 1, 1)) + noise, 2222, axis=0), auto=True)
    assert found.dropped_frames == (2222,)
    assert worst_error(found, true, sweeps=1480) < 0.15


def test_a_calibration_carries_the_instrument_and_finds_the_next_start(
    recording, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    later = TWO_WAY | {"skip_slices": 3.3}
    for name, data in {
        "a": recording,
        "b": expose(specimen(4), **later, **SHUTTER),
        "m": MASKS,
    }.items():
        np.save(name, data)
    assert main(["calibrate", "a.npy", "m.npy", "-o", "rig.toml"]) == 0
    assert (tmp_path / "rig.png").exists()
    assert cslsm.load_settings("rig.toml").rolling_shutter == "center-out"
    flags = "--settings", "rig.toml", "--denoiser", "tv", "--times", "0:1"
    assert main(["reconstruct", "b.npy", "m.npy", "-o", "b.ome.zarr", *flags]) == 0
    assert worst_error(cslsm.load_settings("b.ome.zarr"), later) < 0.15


def test_a_fractional_start_reaches_the_solver_from_the_command(recording, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a", recording[:8])
    np.save("m", MASKS)
    flags = "--period 33.37 --skip-slices 12.6 --denoiser tv --max-iter 1 --dropped-frames 3 5"
    assert main(["reconstruct", "a.npy", "m.npy", "-o", "a.tif", *flags.split()]) == 0
    found = cslsm.load_settings("a.tif")
    assert (found.skip_slices, found.dropped_frames) == (12.6, (3, 5))


def test_a_given_default_stays_given_in_a_settings_file(tmp_path):
    cslsm.save_settings(cslsm.Settings(auto=True, scan="linear"), tmp_path / "s.toml")
    loaded = cslsm.load_settings(tmp_path / "s.toml")
    assert loaded == cslsm.Settings(auto=True, scan="linear") != cslsm.Settings(auto=True)


def test_the_shutter_of_a_smooth_dim_specimen_is_not_taken_for_reversed_masks():
    smooth = ndimage.gaussian_filter1d(specimen(), 8, axis=0)
    scan = TWO_WAY | {"period": 120.3, "rolling_shutter": "top-down"}
    found, _ = calibrate(expose(smooth / smooth.max() / 10, sweeps=6, **scan), auto=True)
    assert (found.rolling_shutter, found.reverse_masks) == ("top-down", False)


def test_the_shutter_shows_in_a_slow_scan_of_a_specimen_that_is_smooth_in_depth():
    smooth = ndimage.gaussian_filter1d(specimen(), 3, axis=0)
    scan = TWO_WAY | {"period": 120.3, "rolling_shutter": "bottom-up"}
    found, _ = calibrate(expose(smooth / smooth.max(), sweeps=6, **scan), auto=True)
    assert found.rolling_shutter == "bottom-up"
    assert worst_error(found, scan, sweeps=6) < 0.5
