"""The times of the slices, against a microscope in continuous time."""

import numpy as np
import pytest
from imperfect import Imperfect

import cslsm
from cslsm.cli.app import main

RIG = Imperfect(period=20.3, start=3.0, frozen=False)
GIVEN = {
    "period": RIG.period,
    "skip_slices": RIG.start,
    "scan": "sine",
    "bidirectional": True,
    "rolling_shutter": "center-out",
    "readout": RIG.readout,
    "dark": 0,
}
QUICK = GIVEN | {"denoiser": "tv", "max_iter": 3}
SPEED = 4  # pixels a volume
pytestmark = pytest.mark.filterwarnings("ignore::cslsm.AcquisitionWarning")


def rod(sweep):
    """A rod through all depths, which moves steadily along x."""
    y, x = np.indices((24, 48))
    image = np.exp(-((y - 12) ** 2 + (x - 12 - SPEED * sweep) ** 2) / 18).astype("f4")
    return np.array([image, image])


@pytest.fixture(scope="module")
def inputs():
    masks = cslsm.random_masks(5, (24, 48))
    return RIG.record(rod, masks, 25), masks


def centroids(volumes):
    profiles = np.asarray(volumes).sum(axis=2)
    return (profiles * np.arange(48)).sum(axis=2) / profiles.sum(axis=2)


def test_a_steady_speed_is_right_at_every_depth(inputs, tmp_path):
    volumes = cslsm.reconstruct_recording(*inputs, tmp_path / "a.zarr", slice_timing=True, **GIVEN)
    steps = np.diff(centroids(volumes)[1:-1], axis=0)
    assert steps.shape == (3, 20)
    np.testing.assert_allclose(steps, SPEED, rtol=0.1)


@pytest.mark.parametrize(
    ("name", "flags"), [("a.zarr", ""), ("a.tif", "--times 1:5"), ("a.ome.tif", "--slice-timing")]
)
def test_the_saved_times_say_where_the_specimen_was(
    inputs, tmp_path, monkeypatch, capsys, name, flags
):
    monkeypatch.chdir(tmp_path)
    np.savez("in.npz", shots=inputs[0], masks=inputs[1])
    cslsm.save_settings(cslsm.Settings(denoiser="tv", **GIVEN), "rig.toml")
    command = f"reconstruct in.npz:shots in.npz:masks -o {name} --settings rig.toml {flags}"
    assert main(command.split()) == 0
    assert capsys.readouterr().out.count("--slice-timing") == ("slice" not in flags)

    stack = cslsm.read_stack(name)
    assert stack.slice_times.shape == stack.shape[:2]
    errors = centroids(stack) - (12 + SPEED * stack.slice_times)
    assert np.abs(errors).max() < 0.2 * SPEED


def test_a_single_volume_has_times_and_nothing_to_correct(shots, masks, tmp_path):
    with pytest.warns(cslsm.AcquisitionWarning, match="slice timing correction has no neighbours"):
        result = cslsm.reconstruct(shots, masks, denoiser="tv", max_iter=1, slice_timing=True)
    cslsm.save_result(result, tmp_path / "a.zarr")
    times = cslsm.read_stack(tmp_path / "a.zarr").slice_times
    np.testing.assert_allclose(times, (np.arange(20) + 0.5) / 20)
    assert cslsm.read_stack(f"{tmp_path}/a.zarr:mip").slice_times is None


@pytest.mark.parametrize("temporal", [0, 1])
def test_a_resumed_part_is_that_part_of_the_whole(inputs, tmp_path, temporal):
    def stop(done, total):
        raise KeyboardInterrupt

    options = QUICK | {"temporal": temporal, "slice_timing": True}
    whole = cslsm.reconstruct_recording(*inputs, tmp_path / "whole.zarr", **options)
    options["times"] = range(2, 5)
    with pytest.raises(KeyboardInterrupt):
        cslsm.reconstruct_recording(*inputs, tmp_path / "a.zarr", progress=stop, **options)
    with pytest.raises(cslsm.InputError, match=r"other settings \(slice_timing\)"):
        cslsm.reconstruct_recording(*inputs, tmp_path / "a.zarr", **options | {"slice_timing": 0})
    resumed = cslsm.reconstruct_recording(*inputs, tmp_path / "a.zarr", **options)
    np.testing.assert_array_equal(resumed, whole[2:5])
