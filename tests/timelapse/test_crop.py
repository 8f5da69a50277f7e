"""A crop is the same part of the whole frame's result, and keeps its place."""

import numpy as np
import pytest
import tifffile
import zarr

import cslsm
from cslsm.cli.app import main

INSTRUMENT = {"bidirectional": True, "period": 10.4, "rolling_shutter": "center-out"}


def difference(part, whole):
    whole = np.asarray(whole)
    return np.linalg.norm(np.asarray(part) - whole) / np.linalg.norm(whole)


@pytest.fixture(scope="module")
def masks():
    return cslsm.random_masks(5, (88, 80))


@pytest.fixture(scope="module")
def movie():
    return np.array([cslsm.heart_phantom((10, 88, 80), phase=t / 12) for t in range(4)])


@pytest.mark.parametrize(
    ("binning", "crop", "part"),
    [(1, (27, 44, 0, 30), np.s_[:, 27:44, :30]), (2, (47, 88, 9, 32), np.s_[:, 23:, 4:16])],
)
def test_a_crop_of_a_volume_is_that_part_of_the_whole(movie, masks, binning, crop, part):
    shots = cslsm.simulate(movie[0], masks, rolling_shutter="top-down")
    options = {"binning": binning, "rolling_shutter": "top-down"}
    whole = cslsm.reconstruct(shots, masks, **options).volume
    cropped = cslsm.reconstruct(shots, masks, crop=crop, **options).volume
    assert difference(cropped, whole[part]) < 0.02


def test_a_crop_is_registered_with_the_whole_frame(movie, masks):
    shots = cslsm.simulate(movie[0], np.roll(masks, (3, -2), (1, 2)))
    options = {"denoiser": "tv", "align": True, "tol": 0, "max_iter": 15}
    whole = cslsm.reconstruct(shots, masks, **options).volume
    cropped = cslsm.reconstruct(shots, masks, crop=(30, 50, 30, 50), **options).volume
    assert difference(cropped, whole[:, 30:50, 30:50]) < 0.02


@pytest.mark.filterwarnings("ignore:.*last volume is incomplete")
@pytest.mark.parametrize("options", [{}, {"temporal": 1}, {"binning": 2}])
def test_a_crop_of_a_recording_is_that_part_of_the_whole(movie, masks, tmp_path, options):
    shots = cslsm.simulate(movie, masks, **INSTRUMENT)
    options = INSTRUMENT | {"denoiser": "tv", "max_iter": 15, "times": range(1, 3)} | options
    whole = cslsm.reconstruct_recording(shots, masks, tmp_path / "whole.zarr", **options)
    cropped = cslsm.reconstruct_recording(
        shots, masks, tmp_path / "part.zarr", crop=(24, 56, 40, 60), **options
    )
    part = np.s_[..., 12:28, 20:30] if "binning" in options else np.s_[..., 24:56, 40:60]
    assert difference(cropped, whole[part]) < 0.02


def test_a_crop_is_scored_against_its_own_part_of_the_truth(movie, masks):
    shots = cslsm.simulate(movie[0], masks)
    truth = movie[0, :, 30:60, 20:50]
    result = cslsm.reconstruct(shots, masks, denoiser="tv", crop=(30, 60, 20, 50), truth=truth)
    assert result.history[-1].psnr == pytest.approx(cslsm.psnr(truth, result.volume), abs=0.01)


@pytest.mark.parametrize("is_recording", [False, True])
@pytest.mark.parametrize("name", ["a.ome.zarr", "a.ome.tif", "a.tif"])
def test_a_saved_crop_keeps_its_position(movie, masks, tmp_path, monkeypatch, name, is_recording):
    from cslsm.plugin.contributions import read_layers

    monkeypatch.chdir(tmp_path)
    np.save("shots.npy", cslsm.simulate(movie[:2] if is_recording else movie[0], masks))
    np.save("masks.npy", masks)
    flags = "--denoiser tv --max-iter 1 --crop 21 40 8 24 --binning 2 --voxel-size 1.4 0.5 0.25"
    assert main(["reconstruct", "shots.npy", "masks.npy", "-o", name, *flags.split()]) == 0

    position = [0, 10.0, 2.0]
    for data, keywords, _ in read_layers(name):
        assert data.shape[-3:] == (10, 10, 8)
        assert list(keywords["translate"][-3:]) == position
    if name.endswith(".zarr"):
        (image,) = zarr.open_group(name, mode="r").attrs["multiscales"]
        assert image["datasets"][0]["coordinateTransformations"][1]["translation"][-3:] == position
    elif name == "a.ome.tif":
        with tifffile.TiffFile(name) as file:
            plane = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]["Plane"][0]
        assert [plane[f"Position{axis}"] for axis in "ZYX"] == position
