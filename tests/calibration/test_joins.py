"""Folders of several files: the parts of one recording, or several fish."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from imperfect import Imperfect
from instruments import record, typed
from microscope import camera

import cslsm
from cslsm.calibration.acquisition import Acquisition

RIG = Imperfect(start=21.4)


@pytest.fixture(scope="module")
def fish():
    return record(RIG, "heart", sweeps=32)


def calibrate(folder, parts, masks, suffix="", **options):
    for number, part in enumerate(parts, 1):
        tifffile.imwrite(folder / f"fish{number}.tif", part, photometric="minisblack")
    stack = cslsm.read_stack(f"{folder}{suffix}")
    return Acquisition.of(stack, masks, cslsm.Settings(**options)).calibration


def test_files_that_continue_each_other_are_joined_and_that_is_said(fish, tmp_path):
    found = calibrate(tmp_path, np.split(fish.shots, [30, 60]), fish.masks, auto=True)
    assert "3 files were joined, from fish1.tif to fish3.tif." in found.notes
    assert not found.warnings


@pytest.mark.parametrize("start", [6.4, 13, 29.9, 36.4])
@pytest.mark.parametrize("options", [{"auto": True}, typed(RIG)], ids=["auto", "typed"])
def test_files_that_do_not_are_refused(fish, tmp_path, start, options):
    other = record(replace(RIG, start=start), "heart", sweeps=12, seed=0)
    with pytest.raises(cslsm.InputError, match=r"fish2\.tif does not continue fish1\.tif"):
        calibrate(tmp_path, [fish.shots[:40], other.shots], fish.masks, **options)


def test_another_fish_in_step_with_the_scan_is_refused_too(fish, tmp_path):
    other = np.roll(cslsm.heart_phantom((40, 64, 64), seed=5), (2, 5, -4), (0, 1, 2))
    parts = fish.shots[:40], camera(RIG.record(lambda _: other, fish.masks, 80))[40:]
    with pytest.raises(cslsm.InputError, match="does not continue"):
        calibrate(tmp_path, parts, fish.masks, auto=True)


def test_the_user_may_have_them_joined_across_a_lost_frame(fish, tmp_path):
    found = calibrate(tmp_path, [fish.shots[:40], fish.shots[41:]], fish.masks, ":all", auto=True)
    assert found.conditions.estimates["dropped_frames"] == (40,)
