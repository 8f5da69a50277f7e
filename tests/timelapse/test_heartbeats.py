"""Finding and averaging beats. The true phase of each volume is known."""

import csv
import functools
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import cslsm
from cslsm.cli.app import main
from cslsm.io.movies import open_series
from cslsm.io.provenance import read_record
from cslsm.timelapse.heartbeats import average
from cslsm.timelapse.heartbeats.model import Sampling
from cslsm.timelapse.heartbeats.parts import find_parts

SHAPE, TV = (20, 32, 32), {"denoiser": "tv", "max_iter": 20}
MASKS = cslsm.random_masks(10, SHAPE[1:])
SCAN = {"period": 20.83, "bidirectional": True, "scan": "sine", "rolling_shutter": "center-out"}
_NOISE = np.random.default_rng(0).standard_normal(SHAPE)
TISSUE = np.maximum(ndimage.gaussian_filter(_NOISE, 1.6), 0).astype(np.float32)
TISSUE /= TISSUE.max()

pytestmark = pytest.mark.filterwarnings("ignore:.*The last volume")


def tissue(phase, shift=(0, 0, 0)):
    """It squeezes along X, and lags along Y, so that no two phases look alike."""
    z, y, x = np.indices(SHAPE, np.float32) + np.reshape(shift, (3, 1, 1, 1))
    x = x + 0.15 * (x - 16) * np.sin(np.pi * phase) ** 2
    places = z, y + np.sin(2 * np.pi * phase), x
    return ndimage.map_coordinates(TISSUE, places, order=1, mode="mirror")


def film(volumes, **scan):
    return cslsm.simulate(np.array(volumes), MASKS, photons=200, read_noise=2, **scan)


@functools.cache
def beating(*lengths):
    """Return shots and the true phase. The specimen bleaches, and each beat lies a little apart."""
    phase = np.interp(
        np.arange(sum(lengths)), np.cumsum([0, *lengths]), np.arange(len(lengths) + 1)
    )
    shifts = np.random.default_rng(1).normal(0, 0.3, (len(lengths) + 1, 3))
    fading = np.linspace(1, 0.9, len(phase))
    volumes = [
        f * tissue(p, shifts[round(p)] * np.cos(np.pi * p) ** 2)
        for p, f in zip(phase, fading, strict=True)
    ]
    return film(volumes, **SCAN), phase


REGULAR, UNEVEN = (15, 16, 15, 14, 15, 16, 15, 9), (16, 15, 10, 16, 17, 26, 16, 15, 7)


@pytest.mark.parametrize(("lengths", "irregular"), [(REGULAR, []), (UNEVEN, [2, 5])])
def test_the_phase_and_the_irregular_beats_are_found(lengths, irregular):
    shots, phase = beating(*lengths)
    beats = cslsm.find_beats(shots, MASKS, volume_rate=40, **SCAN)
    whole = sum(lengths[:-1])
    assert beats.phase[0] == 0
    assert (np.diff(beats.phase) > 0).all()
    assert np.std(beats.phase[:whole] - phase[:whole]) < 0.03
    np.testing.assert_allclose(beats.periods[: len(lengths) - 1], lengths[:-1], atol=1.2)
    assert np.flatnonzero(beats.irregular[: len(lengths) - 1]).tolist() == irregular
    assert beats.rate == pytest.approx(60 * 40 / 15.5, rel=0.04)


def test_a_premature_beat_is_flagged_wherever_the_recording_begins():
    shots, _ = beating(*UNEVEN)
    beats = cslsm.find_beats(shots, MASKS, times=range(8, 70), **SCAN)
    assert beats.starts[0] == 8
    assert np.flatnonzero(beats.irregular).tolist() == [1, 2]  # each holds half of it


@pytest.mark.parametrize("period", [20.5, 20.83, 25.02])
@pytest.mark.parametrize("drift", [0, 3])
def test_a_specimen_that_only_drifts_and_bleaches_is_not_beating(period, drift):
    """At 20.5 and 20.83 slices, the sweeps meet the same masks again every 20 and 12 volumes."""
    scan, times = SCAN | {"period": period}, np.linspace(0, 1, 90)
    shots = film([(1 - 0.3 * t) * tissue(0, (0, drift * t, drift * t / 2)) for t in times], **scan)
    with pytest.raises(cslsm.InputError, match="not beating"):
        cslsm.find_beats(shots, MASKS, **scan)


@pytest.mark.parametrize(("amplitude", "is_beat"), [(0.04, False), (0.15, True)])
def test_a_cycle_in_step_with_the_masks_is_a_beat_only_if_it_is_strong(amplitude, is_beat):
    """A still specimen's preview errs in this way, by up to 4 % of its brightness."""
    rng = np.random.default_rng(0)
    mask_phase = np.arange(120) * 45.38 / 15
    angles = 3 * 2 * np.pi * mask_phase
    patterns = rng.standard_normal((2, 2, 8, 8))
    changes = np.tensordot(np.stack([np.cos(angles), np.sin(angles)], 1), patterns, 1)
    thumbnails = 1 + amplitude * changes + rng.normal(0, 0.001, changes.shape)
    sampling = Sampling(np.ones(120, bool), mask_phase, bidirectional=False)
    assert bool(find_parts(thumbnails.astype("f4"), sampling, lambda: None)) == is_beat


@pytest.mark.parametrize("beats", [1, 2.7])
def test_no_beat_is_invented_while_the_heart_rests(beats):
    times = np.arange(130)
    phase = np.where(times < 50, times, np.maximum(50, times - 15 * beats)) / 15
    found = cslsm.find_beats(film(list(map(tissue, phase)), **SCAN), MASKS, **SCAN)
    assert np.std(found.phase - phase[: len(found.phase)]) < 0.03
    assert np.flatnonzero(found.irregular).tolist() == [3]


def test_a_heart_that_stops_is_not_called_regular():
    shots = film([tissue(min(time, 64) / 15) for time in range(110)], **SCAN)
    with pytest.warns(cslsm.AcquisitionWarning, match="pauses or stops .* after time point 60"):
        beats = cslsm.find_beats(shots, MASKS, **SCAN)
    assert "regular" not in beats.summary()


@pytest.mark.filterwarnings("ignore:The shots contradict")  # sweeps this unlike hide the scan
@pytest.mark.parametrize("length", [3.2, 5])
def test_a_beat_that_is_too_short_is_not_taken_for_a_longer_one(length):
    shots = film([tissue(time / length) for time in range(60)], **SCAN)
    with pytest.raises(cslsm.InputError, match="too fast"):
        cslsm.find_beats(shots, MASKS, **SCAN)


@pytest.mark.parametrize("volumes", [10, 26, 40])
def test_fewer_than_three_beats_give_no_rate(volumes):
    with pytest.raises(cslsm.InputError, match="three"):
        cslsm.find_beats(beating(*REGULAR)[0], MASKS, times=range(volumes), **SCAN)


def test_the_average_beats_single_volumes_and_names_what_it_left_out(tmp_path):
    shots, path = beating(*UNEVEN)[0], tmp_path / "beat.ome.zarr"
    with pytest.warns(cslsm.AcquisitionWarning, match="irregular: beats 2"):
        cycle = cslsm.average_beat(
            shots, MASKS, path, phases=4, times=range(136), volume_rate=40, **SCAN, **TV
        )
    single = cslsm.reconstruct_recording(
        shots, MASKS, tmp_path / "a.zarr", times=range(1), **SCAN, **TV
    )
    depths = np.linspace(0, SHAPE[0] - 1, cycle.shape[1])

    def quality(phase, volume):
        return cslsm.psnr(
            ndimage.zoom(
                tissue(phase), (len(depths) / 20, 1, 1), order=1, grid_mode=True, mode="nearest"
            ),
            np.asarray(volume),
        )

    scores = np.array([[quality(k / 4, volume) for k in range(4)] for volume in cycle])
    assert scores.argmax(axis=1).tolist() == [0, 1, 2, 3]
    assert scores.diagonal().mean() > quality(0, single[0]) + 1
    assert read_record(path)["average"]["left_out"] == [2, 5]
    assert open_series(path).caption == "average of 6 beats"
    assert cslsm.read_stack(path).interval == pytest.approx(15.8 / 40 / 4, rel=0.03)


def test_the_average_shows_every_depth_at_the_same_phase(tmp_path):
    """The tissue circles while each sweep goes on, so a single volume is sheared."""
    length = 9.3

    def moved(times):
        z, y, x = np.indices(SHAPE, np.float32)
        angles = 2 * np.pi * np.reshape(times, (-1, 1, 1)) / length
        places = z, y + 2 * np.cos(angles), x + 2 * np.sin(angles)
        return ndimage.map_coordinates(TISSUE, places, order=1, mode="mirror")

    delays = (np.arange(20) + 0.5) / 20 - 0.5
    shots = film([moved(time + delays) for time in range(68)])
    (volume,) = cslsm.average_beat(shots, MASKS, tmp_path / "a.zarr", phases=1, **TV)
    times = np.linspace(-2, 2, 81)
    errors = np.array([(moved(time) - np.asarray(volume)) ** 2 for time in times])
    top, bottom = (
        times[errors[:, z].sum(axis=(1, 2, 3)).argmin()] for z in (range(5), range(15, 20))
    )
    assert abs(bottom - top) < 0.3  # of the 0.75 volumes between them


def test_the_average_resumes_and_workers_binning_and_channels_change_nothing(tmp_path, monkeypatch):
    shots = beating(*REGULAR)[0]
    options = {"phases": 3, "times": range(50), "binning": 2, **SCAN, **TV}
    expected = np.array(cslsm.average_beat(shots, MASKS, tmp_path / "a.zarr", **options))
    assert expected.shape == (3, 21, 16, 16)

    def stop(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cslsm.average_beat(shots, MASKS, tmp_path / "b.zarr", progress=stop, **options)
    with monkeypatch.context() as patch:
        patch.delattr(average, "solve_block")  # the single volumes are there already
        resumed = cslsm.average_beat(shots, MASKS, tmp_path / "b.zarr", **options)
    np.testing.assert_array_equal(resumed, expected)
    assert not list((tmp_path / "b.zarr").rglob("*.npz"))
    both = cslsm.average_beat(
        {"a": shots, "b": 4 * shots}, MASKS, tmp_path / "c.zarr", workers=2, **options
    )
    np.testing.assert_allclose(both, np.stack([expected, 4 * expected], 1), atol=1e-4)


def test_an_average_and_a_recording_never_replace_each_other(tmp_path):
    shots, options = beating(*REGULAR)[0], {"times": range(50), **SCAN, **TV, "max_iter": 1}
    cslsm.reconstruct_recording(shots, MASKS, tmp_path / "a.zarr", **options)
    with pytest.raises(cslsm.InputError, match="never replaces"):
        cslsm.average_beat(shots, MASKS, tmp_path / "a.zarr", overwrite=True, **options)
    cslsm.average_beat(shots, MASKS, tmp_path / "b.zarr", phases=1, **options)
    with pytest.raises(cslsm.InputError, match="is an average of 3 beats"):
        cslsm.reconstruct_recording(shots, MASKS, tmp_path / "b.zarr", **options)
    for phases in (0, 2.5, 10**6):
        with pytest.raises(cslsm.InputError, match="phases must be"):
            cslsm.average_beat(shots, MASKS, tmp_path / "c.zarr", phases=phases)


def test_the_command_writes_a_table_a_figure_and_later_the_average(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("=fish.tif", beating(*UNEVEN)[0])
    np.save("masks.npy", MASKS)
    command = "beats =fish.tif masks.npy -o out --auto --volume-rate 40 --denoiser tv --times 0:136"
    assert main(command.split()) == 0
    assert "Irregular: beats 2 and 5." in capsys.readouterr().out
    with Path("out/beats.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["period_s"]) for row in rows] == pytest.approx(
        np.divide(UNEVEN[:-1], 40), abs=1.2 / 40
    )
    assert ([row["irregular"] for row in rows][1:3], rows[0]["source"]) == (
        ["False", "True"],
        "'=fish.tif",
    )
    assert Path("out/beats.png").read_bytes().startswith(b"\x89PNG")
    assert main(command.split()) == 1
    assert main([*command.split(), "--average", "--phases", "2"]) == 0
    assert "average of 6 beats. Left out as irregular: beats 2 and 5." in capsys.readouterr().out
    assert cslsm.read_stack("out/beat.ome.zarr").shape == (2, 21, 32, 32)
    assert main([*command.replace("0:136", "0:100").split(), "--average"]) == 1
