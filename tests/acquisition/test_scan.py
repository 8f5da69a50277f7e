import numpy as np
import pytest

import cslsm
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.timing import Timeline, resample
from cslsm.calibration.diagnostics import check_layout


@pytest.mark.parametrize("time", [0, 1, 6])
@pytest.mark.parametrize("scan", ["linear", "sine"])
def test_a_drifting_two_way_scan_is_put_at_even_depth(scan, time):
    microscope = Microscope(
        scan=scan, bidirectional=True, shots_per_volume=10, skip_slices=7, period=50.3
    )
    # Each slice holds the depth at which a mirror, started 7 slices late, has the focus.
    angle = np.pi * (np.arange(400) + 0.5 - 7) / 50.3
    depth = (1 - np.cos(angle)) / 2 if scan == "sine" else np.arccos(np.cos(angle)) / np.pi

    window, positions = Timeline.of((80, 1, 1), 5, microscope).window(time)
    volume = resample(depth[5 * window.start : 5 * window.stop, None, None].astype("f4"), positions)

    np.testing.assert_allclose(volume.ravel(), (np.arange(50) + 0.5) / 50, atol=0.006)


def test_an_incomplete_last_volume_is_reported():
    timeline = Timeline.of((26, 8, 8), 5, Microscope(shots_per_volume=8))
    assert timeline.describe() == "26 shots × 5 masks → 3 volumes of 40 slices"
    assert "10 of 40 slices" in str(*check_layout((26, 8, 8), timeline))


def test_a_rolling_shutter_reaches_into_the_volume_before():
    timeline = Timeline.of((3, 4, 8, 8), 5, Microscope(rolling_shutter="top-down"))
    assert [timeline.window(time)[0] for time in (0, 1)] == [range(4), range(3, 8)]


def test_too_few_shots_for_a_volume_are_refused():
    with pytest.raises(cslsm.InputError, match="less than one volume"):
        Timeline.of((4, 8, 8), 5, Microscope(shots_per_volume=5))
