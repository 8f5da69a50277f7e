"""Recordings from the independent microscope, with what labs meet: changing light, and stalls."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from imperfect import Imperfect
from instruments import measured_waveform, pose, record, typed
from microscope import camera
from scipy import ndimage

import cslsm
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.verification import outcome_of
from cslsm.cli.app import main

RIG = Imperfect(start=21.4)
FRAMES = np.arange(100)


@pytest.fixture(scope="module")
def masks():
    return cslsm.random_masks(15, (64, 64))


@pytest.fixture(scope="module")
def light(masks):
    return RIG.record(lambda sweep: pose("heart", sweep / 40), masks, len(FRAMES))


def calibrate(shots, masks, **options):
    acquisition = Acquisition.of(shots, masks, cslsm.Settings(**options))
    findings = acquisition.calibration.conditions.findings
    faults = {f.code: f for f in findings if f.is_warning and f.code != "incomplete-volume"}
    return acquisition.timeline.microscope, faults


def worst_error(found, rig=RIG, sweeps=38):
    first = found.skip_slices - rig.start
    return max(abs(first), abs(first + sweeps * (found.period - rig.period)))


@pytest.mark.parametrize(
    ("gains", "dark"),
    [
        (np.exp(-FRAMES / 25), None),
        (np.where(FRAMES < 40, 1, 0.3), ()),
        ((FRAMES < 40) | (FRAMES > 44), tuple(range(40, 45))),
        ((FRAMES < 40) | (FRAMES > 65), tuple(range(40, 66))),
        (FRAMES >= 30, tuple(range(30))),
    ],
    ids=["bleaching", "dimmed", "five dark frames", "a dark stretch", "a late laser"],
)
@pytest.mark.parametrize("options", [{"auto": True}, typed(RIG)], ids=["auto", "typed"])
def test_the_scan_does_not_depend_on_the_light(light, masks, gains, dark, options):
    found, faults = calibrate(camera(light * gains[:, None, None]), masks, **options)
    assert worst_error(found) < 0.3
    assert found.dropped_frames == ()
    named = faults.pop("dark-frames", None)
    assert dark is None or (named.frames if named else ()) == dark
    assert not faults


def test_a_specimen_may_leave_the_field(masks):
    wide = np.pad(cslsm.heart_phantom((40, 64, 64)), ((0, 0), (0, 0), (80, 0)))

    def drifting(sweep):
        shift = int(np.clip(2 * (sweep - 5), 0, 80))
        return wide[:, :, 80 - shift : 144 - shift]

    found, faults = calibrate(camera(RIG.record(drifting, masks, 100)), masks, auto=True)
    assert worst_error(found, sweeps=24) < 0.4
    assert faults.keys() <= {"dark-frames"}


def test_a_heartbeat_is_not_taken_for_the_scan(masks):
    even_in_depth = [np.repeat(pose("heart", n / 8)[20][None], 4, axis=0) for n in range(8)]
    shots = camera(RIG.record(lambda sweep: even_in_depth[sweep % 8], masks, 100))
    found, faults = calibrate(shots, masks, auto=True)
    assert faults or abs(found.period - RIG.period) < 0.1


@pytest.mark.parametrize("options", [{"auto": True}, {"dark": 100}])
def test_a_missing_mask_is_reported(light, masks, options):
    _, faults = calibrate(camera(light), masks[:14], **options)
    assert "masks do not explain the shots" in faults["masks-unexplained"].text


def test_masks_too_soft_to_show_the_scan_are_reported_and_a_given_direction_is_used(light, masks):
    shots = camera(ndimage.gaussian_filter(light[:60], (0, 0.8, 0.8)))
    assert "masks-soft" in calibrate(shots, masks, auto=True)[1]
    given = {"bidirectional": True, "rolling_shutter": "center-out", "readout": 0.985}
    found, faults = calibrate(shots, masks, auto=True, **given)
    assert found.period == pytest.approx(RIG.period, abs=0.05)
    assert ("masks-soft" in faults, "timing" in faults) == (True, False)


def test_masks_that_move_in_mid_recording_are_reported_from_that_frame(light, masks):
    shots = camera(np.concatenate([light[:67], np.roll(light[67:], 1, axis=2)]))
    _, faults = calibrate(shots, masks, **typed(RIG))
    assert abs(faults["masks-unexplained"].frames[0] - 67) <= 17


def test_a_dmd_that_runs_slow_is_reported():
    recording = record(replace(RIG, slip=0.003), "heart", sweeps=24)
    assert "masks-slip" in calibrate(recording.shots, recording.masks, auto=True)[1]


def test_a_scan_that_wanders_is_reported_and_no_timing_is_advised():
    recording = record(replace(RIG, wander=12), "heart", sweeps=60)
    _, faults = calibrate(recording.shots, recording.masks, **typed(RIG))
    assert faults.keys() & {"scan-wanders", "out-of-step"}
    assert not any(each.changes for each in faults.values())


def psnr_of(recording, path, **options):
    with warnings.catch_warnings(action="ignore"):
        volumes = cslsm.reconstruct_recording(
            recording.shots, recording.masks, path, times=range(2, 4), overwrite=True, **options
        )
    side = volumes.shape[-1]
    truths = (recording.truth(n, 38).reshape(38, side, -1, side, 64 // side) for n in (2, 3))
    return np.mean(
        [cslsm.psnr(t.mean(axis=(2, 4)), v) for t, v in zip(truths, volumes, strict=True)]
    )


@pytest.fixture(scope="module")
def ideal(tmp_path_factory):
    return psnr_of(record(RIG, "heart"), tmp_path_factory.mktemp("ideal") / "a.zarr", auto=True)


@pytest.mark.parametrize(
    ("fault", "measured", "loss"),
    [
        ({"exposure": 0.9}, False, 1.2),
        ({"latency": 0.5}, False, 0.5),
        ({"harmonics": (0.05, 0)}, False, 0.5),
        ({"harmonics": (0, 0.07)}, True, 0.5),
    ],
    ids=str,
)
def test_auto_undoes_an_imperfection(fault, measured, loss, ideal, tmp_path):
    rig = replace(RIG, **fault)
    options = {"waveform": 3 - 40 * measured_waveform(rig)} if measured else {}
    assert psnr_of(record(rig, "heart"), tmp_path / "a.zarr", auto=True, **options) > ideal - loss


@pytest.mark.parametrize("specimen", ["heart", "organoid"])
def test_a_short_exposure_does_not_hide_a_two_way_scan(specimen, data):
    recording = record(replace(RIG, exposure=0.6), specimen)
    found, warnings = calibrate(recording.shots, recording.masks, auto=True)
    assert (found.bidirectional, warnings) == (True, {})
    assert found.period == pytest.approx(RIG.period, abs=0.15)


@pytest.mark.parametrize(
    "order", [[0, 1, 2, 9, *range(4, 9), 3, *range(10, 15)], sorted(range(15), key=str)], ids=str
)
def test_masks_out_of_order_are_warned_of(order, light, masks):
    warnings = calibrate(camera(light[:25]), masks[order], auto=True, dark=100, align=False)[1]
    assert "masks-out-of-order" in warnings


def test_a_wrong_period_is_warned_of_though_no_flyback_shows():
    masks = cslsm.random_masks(5, (48, 48))
    shots = np.concatenate(cslsm.simulate(8 * [cslsm.heart_phantom((40, 48, 48))], masks))
    (finding,) = calibrate(shots, masks, period=40.5)[1].values()
    assert finding.changes["period"] == pytest.approx(40, abs=0.05)
    for options in ({"period": 40}, {"auto": True}):
        acquisition = Acquisition.of(shots, masks, cslsm.Settings(**options))
        assert outcome_of([acquisition.calibration.conditions.findings]) == "incomplete"


@pytest.mark.parametrize("fault", [{"exposure": 0.7}, {"harmonics": (0.05, 0)}], ids=str)
def test_the_advice_for_an_undeclared_imperfection_passes_the_tests(fault):
    recording = record(replace(RIG, **fault), "heart")
    (finding,) = calibrate(recording.shots, recording.masks, **typed(RIG))[1].values()
    assert not calibrate(recording.shots, recording.masks, **typed(RIG) | finding.changes)[1]


@pytest.mark.parametrize("options", [{"denoiser": "tv"}, {"binning": 2}, {"temporal": 1}], ids=str)
def test_every_solver_allows_for_the_exposure(options, tmp_path):
    recording = record(replace(RIG, exposure=0.7), "heart", sweeps=5)
    path = tmp_path / "a.zarr"
    ignored = psnr_of(recording, path, **typed(RIG), **options)
    assert psnr_of(recording, path, **typed(recording.instrument), **options) > ignored + 1.5


def test_the_outcome_is_saved_and_the_settings_give_the_same_result(light, masks, tmp_path):
    shots = camera(light[:50] * ((FRAMES[:50] < 30) | (FRAMES[:50] > 34))[:, None, None])
    options = {"denoiser": "tv", "max_iter": 2, "times": range(1)}
    with pytest.warns(cslsm.AcquisitionWarning, match="dark in frames 30, 31"):
        first = cslsm.reconstruct_recording(shots, masks, tmp_path / "a.zarr", auto=True, **options)
    saved = {each.code: each for each in cslsm.read_stack(tmp_path / "a.zarr").findings}
    assert saved["dark-frames"].frames == (30, 31, 32, 33, 34)
    assert not saved["volumes-checked"].is_warning
    settings = cslsm.load_settings(tmp_path / "a.zarr")
    with pytest.warns(cslsm.AcquisitionWarning):
        again = cslsm.reconstruct_recording(
            shots, masks, tmp_path / "b.zarr", settings, times=range(1)
        )
    np.testing.assert_array_equal(first, again)


@pytest.mark.parametrize("given", [{}, {"skip_slices": 0}, {"dropped_frames": ()}], ids=str)
def test_what_was_given_survives_a_dump(given):
    settings = cslsm.Settings(auto=True, **given)
    again = cslsm.Settings(**settings.model_dump())
    assert again == settings
    assert (again == cslsm.Settings(auto=True)) == (not given)


def test_two_tidy_volumes_stay_as_they_are(tmp_path):
    masks = cslsm.random_masks(5, (40, 48))
    poses = [1000 * cslsm.heart_phantom((15, 40, 48), phase=n / 4) for n in range(2)]
    shots = cslsm.simulate(poses, masks, photons=800, dark=100).round()
    options = {"denoiser": "tv", "max_iter": 2}
    first = cslsm.reconstruct_recording(shots, masks, tmp_path / "a.zarr", auto=True, **options)
    settings = cslsm.load_settings(tmp_path / "a.zarr")
    assert (first.shape[:2], settings.period, settings.bidirectional) == ((2, 15), None, False)
    again = cslsm.reconstruct_recording(shots, masks, tmp_path / "b.zarr", settings)
    np.testing.assert_array_equal(first, again)


class TestTimestamps:
    MASKS = cslsm.random_masks(5, (32, 32))
    CUT = {"dark": 100, "shots_per_volume": 4}  # noqa: RUF012

    @pytest.fixture(scope="class")
    def frames(self):
        poses = np.array([cslsm.heart_phantom((20, 32, 32), phase=n / 15) for n in range(15)])
        return camera((poses.reshape(-1, *self.MASKS.shape) * self.MASKS).sum(axis=1))

    @staticmethod
    def stalled():
        times = np.arange(60) / 400
        times[22:27] = times[27] - 1e-4 * np.arange(5, 0, -1)
        return times

    @staticmethod
    def ome(folder, frames, times, axes="TYX", **metadata):
        metadata |= {"axes": axes, "Plane": {"DeltaT": times.tolist()}}
        tifffile.imwrite(folder / "a.ome.tif", frames, photometric="minisblack", metadata=metadata)
        return cslsm.read_stack(folder / "a.ome.tif")

    def test_a_stall_is_no_loss(self, frames, tmp_path):
        found, faults = calibrate(
            self.ome(tmp_path, frames, self.stalled()), self.MASKS, **self.CUT
        )
        assert (found.dropped_frames, faults) == ((), {})

    def test_a_counter_without_a_gap_overrules_the_times(self, frames, tmp_path):
        with tifffile.TiffWriter(tmp_path / "a.tif") as file:
            for number, frame in enumerate(frames):
                time = 2.5 * (number + 3 * (number > 21))
                tag = json.dumps({"ElapsedTime-ms": time, "ImageNumber": str(number)})
                file.write(frame, metadata=None, extratags=[(51123, "s", 0, tag, False)])
        found, faults = calibrate(cslsm.read_stack(tmp_path / "a.tif"), self.MASKS, **self.CUT)
        assert (found.dropped_frames, faults) == ((), {})

    def test_a_pause_between_two_volumes_is_no_loss(self, frames, tmp_path):
        times = np.arange(8) / 400 + np.repeat([0, 0.1], 4)
        stack = self.ome(tmp_path, frames[:8].reshape(2, 4, 32, 32), times, "TZYX")
        found, faults = calibrate(stack, self.MASKS, dark=100)
        assert (found.dropped_frames, faults) == ((), {})

    def test_losses_at_equal_distances_are_no_pauses_and_can_be_switched_off(
        self, frames, tmp_path
    ):
        kept = np.delete(np.arange(60), [21, 43])
        stack = self.ome(tmp_path, frames[kept], kept / 400)
        assert calibrate(stack, self.MASKS, **self.CUT)[0].dropped_frames == (21, 42)
        np.save(tmp_path / "m.npy", self.MASKS)
        files = stack.source, str(tmp_path / "m.npy"), "-o", str(tmp_path / "r.zarr")
        flags = "--dark 100 --shots-per-volume 4 --denoiser tv --times 0 --dropped-frames"
        assert main(["reconstruct", *files, *flags.split()]) == 0
        assert cslsm.load_settings(tmp_path / "r.zarr").dropped_frames == ()

    @pytest.mark.parametrize("nominal", [{}, {"TimeIncrement": 0.001}], ids=str)
    def test_the_frames_own_times_give_the_rate(self, frames, nominal, tmp_path):
        stack = self.ome(tmp_path, frames, self.stalled(), **nominal)
        options = self.CUT | {"denoiser": "tv", "times": range(1)}
        cslsm.reconstruct_recording(stack, self.MASKS, tmp_path / "r.zarr", **options)
        assert cslsm.load_settings(tmp_path / "r.zarr").volume_rate == pytest.approx(100)
