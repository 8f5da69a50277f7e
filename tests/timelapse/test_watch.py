"""The live view, on frames from the independent microscope."""

import itertools
import threading
import time
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from imperfect import Imperfect
from instruments import pose, record, typed
from microscope import at_even_depth, camera
from scipy import ndimage

import cslsm
from cslsm.cli.app import main

RIG = Imperfect(start=21.4)
SAVED = {name: value for name, value in typed(RIG).items() if name != "skip_slices"}


@pytest.fixture(scope="module")
def recording():
    return record(RIG, "heart", sweeps=64)


def binned(volume):
    depth, rows, columns = volume.shape
    return volume.reshape(depth, rows // 4, 4, columns // 4, 4).mean(axis=(2, 4))


def depth_error(volume, truth):
    """Return the shift, in slices, at which the truth fits best. Upside down, it is infinite."""
    shifts = np.arange(-4, 4.1, 0.25)
    rivals = [ndimage.shift(binned(truth), (shift, 0, 0), order=1) for shift in shifts]
    rivals.append(binned(truth)[::-1])
    best = np.argmax([np.corrcoef(each.ravel(), volume.ravel())[0, 1] for each in rivals])
    return abs(np.append(shifts, np.inf)[best])


def is_right(recording, view, skipped=0):
    truth = recording.truth(view.time + skipped, len(view.volume))
    return view.in_step and depth_error(view.volume, truth) <= 0.5


def test_without_a_calibration_the_first_frames_give_one(recording):
    views = list(cslsm.watch(iter(recording.shots), recording.masks))
    times = [view.time for view in views]
    assert times == sorted(set(times))
    assert (times[0] < 26, times[-1], len(views) > 5) == (True, 63, True)
    assert all(is_right(recording, view) for view in views)
    assert (views[-1].mask_blur, views[-1].saturated) == (0, 0)
    assert 25 < views[-1].photons < 200  # a lower bound


def test_a_saved_calibration_finds_another_start_within_a_few_sweeps(recording):
    views = list(cslsm.watch(recording.shots[5:70], recording.masks, **SAVED))
    assert views[0].time < 8
    assert all(is_right(recording, view, skipped=2) for view in views)


def test_with_the_timing_typed_the_last_view_is_that_of_the_preview(recording):
    shots = recording.shots[:40]
    *_, view = cslsm.watch(shots, recording.masks, **typed(RIG))
    with warnings.catch_warnings(action="ignore"):  # of the incomplete last volume
        volumes = cslsm.preview(shots, recording.masks, **typed(RIG))
    assert view.time == len(volumes) - 1
    np.testing.assert_allclose(view.volume, volumes[-1], atol=1)


def test_it_keeps_step_with_a_scan_that_drifts_from_its_calibration(recording):
    views = list(cslsm.watch(recording.shots, recording.masks, **SAVED | {"period": 37.4}))
    assert views[-1].time == 63  # by then the calibration is nine slices off
    assert all(is_right(recording, view) for view in views)


@pytest.mark.parametrize("missing", [1, 3, 7])
def test_it_says_when_a_pause_loses_the_step_and_recovers_the_right_way_up(missing):
    heart = cslsm.heart_phantom((40, 64, 64)) * np.linspace(1, 0.3, 40)[:, None, None]
    masks = cslsm.random_masks(15, (64, 64))
    shots = np.delete(camera(RIG.record(lambda _: heart, masks, 90)), range(42, 42 + missing), 0)
    with pytest.warns(cslsm.AcquisitionWarning, match="Lost step"):
        views = list(cslsm.watch(shots, masks, **SAVED))
    assert views[-1].in_step
    for view in views:
        if view.in_step:
            assert depth_error(view.volume, at_even_depth(heart, 38)) <= 1


def test_a_laser_that_comes_on_late_is_waited_for(recording):
    shots = np.concatenate([camera(np.zeros((80, 64, 64))), recording.shots])
    with pytest.warns(cslsm.AcquisitionWarning):
        views = list(cslsm.watch(shots, recording.masks))
    assert not views[0].in_step
    assert views[-1].in_step
    assert min(depth_error(views[-1].volume[::way], recording.truth(63, 38)) for way in (1, -1)) < 1
    assert 25 < views[-1].photons < 200  # a lower bound


def test_soft_masks_keep_step_and_are_seen_to_be_focused(recording):
    light = RIG.record(lambda sweep: pose("heart", sweep / 80), recording.masks, 70)
    light[:40] = ndimage.gaussian_filter(light[:40], (0, 0.8, 0.8))
    with warnings.catch_warnings(action="ignore"):
        views = list(cslsm.watch(camera(light), recording.masks, **SAVED))
    assert (views[0].mask_blur, views[-1].mask_blur) == (pytest.approx(0.8, abs=0.1), 0)
    assert all(view.in_step for view in views)
    assert is_right(recording, views[-1])


def test_a_one_way_scan_is_followed():
    rig = replace(RIG, sine=False, bidirectional=False)
    found = record(rig, "heart", sweeps=24)
    views = list(cslsm.watch(found.shots, found.masks, **typed(rig)))
    assert views[-1].time == 23
    assert all(is_right(found, view) for view in views)


def test_a_slow_viewer_skips_and_never_holds_up_the_camera(recording):
    done = threading.Event()

    def camera_with_one_buffer():
        buffer = np.empty_like(recording.shots[0])
        for frame in recording.shots:
            time.sleep(0.002)
            buffer[...] = frame
            yield buffer
        done.set()

    views = cslsm.watch(camera_with_one_buffer(), recording.masks, **SAVED)
    first = next(views)
    assert done.wait(60)
    *others, last = first, *views
    assert (last.time, len(others) <= 2) == (63, True)
    assert is_right(recording, last)


def test_memory_does_not_grow_with_the_frames(masks):
    shots = cslsm.simulate(cslsm.heart_phantom((10, *masks.shape[1:])), masks)
    blocks = itertools.repeat(np.tile(shots, (100, 1, 1)), 100)  # 200 MB in all
    views = cslsm.watch(blocks, masks, shots_per_volume=2)
    next(views)
    tracemalloc.start()
    last = max(view.time for view in views)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (last, peak < 30e6) == (9999, True)


def test_a_camera_that_falls_silent_ends_the_watch_and_one_that_fails_says_why(recording):
    release = threading.Event()

    def frames(error):
        yield from recording.shots[:30]
        if error:
            raise error
        release.wait()

    *_, view = cslsm.watch(frames(None), recording.masks, timeout=0.3, **SAVED)
    release.set()
    assert view.time == 10
    with pytest.raises(OSError, match="unplugged"):
        list(cslsm.watch(frames(OSError("unplugged")), recording.masks, **SAVED))


def test_a_new_acquisition_in_the_folder_is_followed_as_a_new_one(recording, tmp_path):
    def write(name, shots):
        for number, frame in enumerate(shots):
            tifffile.imwrite(tmp_path / f"{name}_{number}.tif", frame)

    write("fish1", recording.shots)
    tifffile.imwrite(tmp_path / "masks.tif", recording.masks)
    views = cslsm.watch(tmp_path, tmp_path / "masks.tif", timeout=1, **SAVED)
    first = next(views)
    write("fish2", recording.shots[5:35])
    *_, second = views
    assert (first.acquisition, first.time, second.acquisition, second.time) == (0, 63, 1, 10)
    assert is_right(recording, first)
    assert is_right(recording, second, skipped=2)


def test_the_command_prints_the_verdicts(recording, tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("shots.tif", "masks.tif", "rig.toml")]
    tifffile.imwrite(paths[0], recording.shots[:70])
    tifffile.imwrite(paths[1], recording.masks)
    assert main(["calibrate", *paths[:2], "-o", paths[2]]) == 0
    assert "Focus of the masks: sharp." in capsys.readouterr().out
    tifffile.imwrite(paths[0], recording.shots[5:35])
    assert main(["watch", *paths[:2], "--settings", paths[2], "--timeout", "0.2"]) == 0
    printed = capsys.readouterr()
    assert "Volume 10" in printed.out
    assert "Focus of the masks: sharp." in printed.out
    assert not printed.err


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (3, "a path or an iterable"),
        ([np.zeros(5)], "must be an image"),
        ([np.ones((64, 64)), np.ones((32, 64))], "Frame 1 has 32×64"),
        (np.ones((99, 128, 128)), "the masks are 64×64"),
        ("no/such/folder", "does not exist"),
        (__file__, "cannot be followed"),
    ],
)
def test_what_cannot_be_watched_is_refused(recording, source, message):
    with pytest.raises(cslsm.InputError, match=message):
        list(cslsm.watch(source, recording.masks, timeout=5))
