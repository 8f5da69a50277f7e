"""Irregular rhythms, gaps, small hearts and two rates. The true beats of each are known."""

import numpy as np
import pytest
from scipy import ndimage

import cslsm
from cslsm.analysis.plotting.heartbeats import beats_figure

# On frames this small, calibration may doubt the masks. It must not doubt the timing.
pytestmark = pytest.mark.filterwarnings(
    "ignore::cslsm.AcquisitionWarning", "error:.*(contradict the timing|pauses or stops)"
)

MOTION = 9  # volumes, after which a chamber rests


def chamber(onsets, count, centre=(16, 16), side=32, radius=9):
    """Return volumes of a shell that contracts quickly at each onset, relaxes, and rests."""
    since = (np.arange(count)[:, None] - onsets) / MOTION
    squeeze = np.sum(np.sin(np.pi * since.clip(0, 1) ** 0.7) ** 2, axis=1)
    z, y, x = np.ogrid[:10, :side, :side]
    distance = np.sqrt((y - centre[0]) ** 2 + (x - centre[1]) ** 2 + (1.4 * (z - 4)) ** 2)
    radii = radius * (1 - 0.25 * squeeze[:, None, None, None])
    return np.exp(-(((distance - radii) / 1.5) ** 2)).astype(np.float32)


def with_lengths(lengths):
    """The first contraction is in the first volume, and the last is recorded whole."""
    onsets = np.cumsum([0, *lengths])
    return chamber(onsets, int(onsets[-1]) + MOTION)


def film(volumes, seed=0):
    masks = cslsm.random_masks(5, volumes.shape[-2:])
    return cslsm.simulate(volumes, masks, photons=200, read_noise=2, dark=0.5, seed=seed), masks


def beats_in(volumes, **options):
    return cslsm.find_beats(*film(volumes), dark=0.5, **options)


@pytest.mark.parametrize(
    ("lengths", "irregular"),
    [
        ([10, 22] * 3, [0, 1, 2, 3, 4, 5]),
        ([15, 10, 20] * 2, [1, 2, 4, 5]),
        ([24] * 4 + [12] * 5, []),
        (np.linspace(11, 19, 9), []),
    ],
    ids=["bigeminy", "trigeminy", "doubling", "slowing"],
)
def test_every_beat_of_a_rhythm_is_counted(lengths, irregular):
    beats = beats_in(with_lengths(lengths))
    np.testing.assert_allclose(beats.periods, lengths, atol=1)
    assert np.flatnonzero(beats.irregular).tolist() == irregular


def test_a_recording_that_begins_at_rest_does_not_even_out_the_beats():
    lengths = [21, 10] * 3
    beats = beats_in(chamber(6 + np.cumsum([0, *lengths]), 108))
    np.testing.assert_allclose(beats.periods, lengths, atol=1.5)
    assert beats.starts[0] == 0


def test_the_mean_is_over_all_beats_and_the_rate_over_the_regular_ones():
    lengths = np.array([12, 12, 12, 12, 24, 12])
    beats = beats_in(with_lengths(lengths), volume_rate=28)
    assert (beats.mean_rate, beats.rate) == pytest.approx((120, 140), rel=0.02)
    assert beats.variability == pytest.approx(lengths.std(ddof=1) / 14, abs=0.03)
    assert beats.summary().startswith("6 whole beats of 14.0 volumes, or 120 beats per minute.")
    assert beats.rows()[0]["mean_beats_per_minute"] == pytest.approx(120, rel=0.02)


@pytest.mark.parametrize(
    ("gap", "level", "numbers"),
    [
        (range(20), 0.5, [0, 1, 2, 3, 4]),
        (range(38, 57), 0.5, [0, 1, 2, 5, 6]),
        (range(80, 93), 0, [0, 1, 2, 3, 4, 5]),
    ],
    ids=["late laser", "dark middle", "blank end"],
)
def test_a_dark_or_blank_stretch_is_left_out_and_named(gap, level, numbers):
    shots, masks = film(with_lengths([12] * 7))
    shots[gap] = level * np.random.default_rng(0).normal(1, 0.02, shots[gap].shape)
    beats = cslsm.find_beats(shots, masks, dark=0.5)
    assert beats.left_out == tuple(gap)
    assert beats.numbers.tolist() == numbers
    np.testing.assert_allclose(beats.periods, 12, atol=0.5)
    assert f"volumes {gap[0]} to {gap[-1]}" in beats.summary()
    assert "All are regular" in beats.summary()


def test_dropped_frames_are_no_pause():
    shots, masks = film(with_lengths([12] * 6))
    stream = np.delete(shots.reshape(-1, 32, 32), range(52, 68), axis=0)
    beats = cslsm.find_beats(stream, masks, dark=0.5, shots_per_volume=2, dropped_frames=[52] * 16)
    assert beats.left_out == tuple(range(26, 34))
    np.testing.assert_allclose(beats.periods, [12] * 5, atol=0.5)


def test_a_small_heart_among_drifting_tissue_is_found_and_offered_as_the_crop():
    tissue = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((10, 96, 96)), 2)
    tissue = (tissue / tissue.max()).clip(0).astype(np.float32)
    volumes = chamber(np.arange(0, 70, 13), 70, centre=(66, 26), side=96, radius=5) / 2
    volumes += [ndimage.shift(tissue, (0, t / 30, 0), order=1, mode="mirror") for t in range(70)]
    beats = beats_in(volumes)
    assert beats.mean_period == pytest.approx(13, abs=0.2)
    top, bottom, left, right = beats.crop
    margins = np.array([60 - top, bottom - 72, 20 - left, right - 32])
    assert np.all((margins >= 0) & (margins <= 20))
    assert f"--crop {top} {bottom} {left} {right}" in beats.summary()
    outlines = beats_figure(beats, "fish").axes[0].patches
    assert outlines[-1].get_bbox().bounds == (left, top, right - left, bottom - top)
    cropped = beats_in(volumes, crop=beats.crop)
    np.testing.assert_allclose(cropped.periods, beats.periods, atol=0.5)
    assert cropped.location.region == pytest.approx(beats.location.region, abs=8)


def two_chambers(atrial, ventricular):
    atrium = chamber(np.arange(0, 125, atrial), 125, (11, 24), side=48, radius=6)
    return atrium + chamber(np.arange(4, 125, ventricular), 125, (33, 24), side=48, radius=8)


@pytest.mark.parametrize(("atrial", "ventricular"), [(14, 28), (12, 29)])
def test_both_rates_of_a_block_are_given(atrial, ventricular):
    with pytest.warns(cslsm.AcquisitionWarning, match="Another part beats every"):
        beats = beats_in(two_chambers(atrial, ventricular))
    (atrium,) = beats.other_parts
    assert (atrium.mean_period, beats.mean_period) == pytest.approx((atrial, ventricular), rel=0.03)
    assert atrium.region[0] < 11 < atrium.region[1] < 33 < beats.location.region[1]
    assert f"every {atrium.mean_period:.1f} volumes" in beats.summary()


def test_two_chambers_in_step_have_one_rate():
    beats = beats_in(two_chambers(14, 14))
    assert (beats.mean_period, beats.other_parts) == (pytest.approx(14, abs=0.1), ())


@pytest.mark.parametrize("seed", range(2))
def test_a_specimen_that_moves_at_random_gets_no_rate(seed):
    steps = np.random.default_rng(seed).standard_normal((90, 3)) * [0, 1, 1]
    still = chamber(np.zeros(0), 1)[0]
    volumes = [ndimage.shift(still, at, order=1) for at in ndimage.gaussian_filter1d(steps, 2, 0)]
    with pytest.raises(cslsm.InputError, match="three"):
        beats_in(np.array(volumes))


def real_heart(data, name, step):
    """Return a movie of planes as volumes, each plane of which is dimmed and moved a little."""
    planes = np.load(data / "hearts" / f"{name}.npy")[::step].astype(np.float32)
    planes = (planes - planes.min()) / np.ptp(planes)
    return np.stack([np.sin(0.3 + z / 4) * np.roll(planes, z // 3, 1) for z in range(10)], 1)


@pytest.mark.parametrize(
    ("name", "length"),
    [("embryo", 13.9), ("cardiomyocytes", 46.5), ("zebrafish", 6.39)],
)
def test_real_hearts_have_the_rate_of_their_movies(data, name, length):
    beats = beats_in(real_heart(data, name, 1))
    assert beats.mean_period == pytest.approx(length, rel=0.02)
    assert not beats.irregular.any()


def test_a_real_heart_that_is_too_fast_is_refused_and_the_timing_is_not_blamed(data):
    with pytest.raises(cslsm.InputError, match="too fast"):
        beats_in(real_heart(data, "zebrafish", 2))
