import hashlib
import json
import shutil

import numpy as np
import pytest
import zarr

import cslsm
from cslsm.io.results import write_volume
from cslsm.io.store import Store

TV = {"denoiser": "tv", "max_iter": 5}


def test_each_volume_is_the_single_result_at_one_scale(recording, masks, tmp_path):
    volumes = cslsm.reconstruct_recording(
        recording, masks, tmp_path / "a.ome.zarr", times=range(2, 5), **TV
    )
    settings = cslsm.load_settings(tmp_path / "a.ome.zarr")
    assert settings.scale
    np.testing.assert_array_equal(
        volumes, [cslsm.reconstruct(recording[t], masks, settings).volume for t in (2, 3, 4)]
    )


def test_the_instrument_carries_across_volume_borders(movie, masks, tmp_path):
    instrument = {
        "bidirectional": True,
        "skip_slices": 7,
        "period": 20.3,
        "rolling_shutter": "center-out",
        "reverse_masks": True,
    }
    shots = cslsm.simulate(movie, masks, **instrument)
    with pytest.warns(cslsm.AcquisitionWarning, match="last volume is incomplete"):
        volumes = cslsm.reconstruct_recording(
            shots[:-1], masks, tmp_path / "a.zarr", denoiser="tv", shots_per_volume=4, **instrument
        )
    assert len(volumes) == 7
    for truth, volume in zip(movie, volumes, strict=False):
        ideal = cslsm.reconstruct(cslsm.simulate(truth, masks), masks, denoiser="tv").volume
        assert cslsm.psnr(truth, volume) > cslsm.psnr(truth, ideal) - 1.5


def test_independent_libraries_accept_the_store(recording, masks, tmp_path):
    from ome_zarr.io import parse_url
    from ome_zarr.reader import Reader
    from ome_zarr_models.v04 import Image

    path = tmp_path / "a.ome.zarr"
    volumes = cslsm.reconstruct_recording(
        recording, masks, path, voxel_size=(1.4, 0.5, 0.5), volume_rate=200, **TV
    )
    for part, expected, scale in (
        (path, volumes, [0.005, 1.4, 0.5, 0.5]),
        (path / "mip", volumes.max(axis=1), [0.005, 0.5, 0.5]),
    ):
        image = Image.from_zarr(zarr.open_group(part, mode="r")).attributes.multiscales[0]
        assert image.datasets[0].coordinateTransformations[0].scale == scale
        assert (image.axes[0].unit, image.axes[-1].unit) == ("second", "micrometer")
        np.testing.assert_array_equal(next(iter(Reader(parse_url(part))())).data[0], expected)


def test_a_full_disk_loses_one_volume_and_it_is_never_taken_for_finished(
    recording, masks, tmp_path, monkeypatch
):
    expected = cslsm.reconstruct_recording(recording, masks, tmp_path / "whole.zarr", **TV)
    write, path = zarr.Array.__setitem__, tmp_path / "a.zarr"

    def fills_up(array, index, value):
        if array.path == "mip/0" and index[0] == 3:  # the volume itself is already on disk
            raise OSError(28, "No space left on device")
        write(array, index, value)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", fills_up)
        with pytest.raises(OSError, match=r"(?s)a.zarr .*disk is full.*to resume"):
            cslsm.reconstruct_recording(recording, masks, path, **TV)
    assert np.isnan(Store(path).view()[3:]).all()
    assert np.isnan(cslsm.read_stack(path)[3]).all()

    reports = []
    resumed = cslsm.reconstruct_recording(
        recording, masks, path, progress=lambda *r: reports.append(r), threads=1, **TV
    )
    assert reports == [(n, 8) for n in range(4, 9)]
    np.testing.assert_array_equal(resumed, expected)


def test_other_settings_or_inputs_are_refused_not_mixed_in(recording, masks, tmp_path):
    shots, path = np.array(recording), tmp_path / "a.zarr"
    before = np.array(cslsm.reconstruct_recording(shots, masks, path, **TV))
    edited = shots.copy()
    edited[5, 0, 0, 0] += 0.01
    for arguments, keywords, message in (
        ((shots, masks), {"lam": 0.5}, r"other settings \(lam\)"),
        ((shots, 2 * masks + 0.01), {}, "other inputs"),
        ((shots, masks), {"times": range(3)}, "time points"),
        ((edited, masks), {}, "time point 5 was made from other shots"),
    ):
        with pytest.raises(cslsm.InputError, match=message):
            cslsm.reconstruct_recording(*arguments, path, **TV, **keywords)
    np.testing.assert_array_equal(Store(path).view(), before)
    assert (
        len(cslsm.reconstruct_recording(shots, masks, path, times=range(3), overwrite=True, **TV))
        == 3
    )


def test_the_membranes_time_lapse_is_recovered_in_4d(data, tmp_path):
    movie = cslsm.read_stack(data / "volumes/membranes_timelapse.tif")[:, :50, 130:258, 110:238]
    movie = movie.astype(np.float32)
    masks = cslsm.random_masks(5, movie.shape[-2:])
    volumes = cslsm.reconstruct_recording(
        cslsm.simulate(movie, masks), masks, tmp_path / "a.zarr", denoiser="tv", max_iter=15
    )
    assert volumes.shape == (5, 50, 128, 128)
    for truth, volume in zip(movie, map(np.asarray, volumes), strict=True):
        assert cslsm.psnr(truth, volume) > 40
        assert volume.mean() == pytest.approx(truth.mean(), rel=0.03)  # so nothing flickers


@pytest.mark.parametrize(
    "mistake", [{"workers": 0}, {"workers": 10**9}, {"denoiser": "ffdnet", "weights": "no.pth"}]
)
def test_a_refused_run_leaves_the_store_that_it_would_replace(recording, masks, tmp_path, mistake):
    path, options = tmp_path / "a.zarr", TV | {"times": range(1), "overwrite": True}
    cslsm.reconstruct_recording(recording, masks, path, **options)
    with pytest.raises(cslsm.InputError):
        cslsm.reconstruct_recording(recording, masks, path, **options | mistake)
    assert Store(path).marks().all()


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_second_run_on_one_output_is_refused(recording, masks, tmp_path, overwrite):
    path, options = tmp_path / "a.zarr", TV | {"times": range(2)}

    def intrude(done, total):
        if done < total:
            with pytest.raises(cslsm.InputError, match="Another run is writing"):
                cslsm.reconstruct_recording(recording, masks, path, overwrite=overwrite, **options)
            with pytest.raises(cslsm.InputError, match="Another run is writing"):
                write_volume(path, recording[0], cslsm.Settings(), overwrite=True)

    volumes = cslsm.reconstruct_recording(recording, masks, path, progress=intrude, **options)
    assert np.isfinite(volumes).all()
    assert list(tmp_path.iterdir()) == [path]


def test_a_run_does_not_write_into_a_store_that_replaced_its_own(recording, masks, tmp_path):
    path, newer, options = tmp_path / "a.zarr", tmp_path / "b.zarr", TV | {"times": range(2)}
    expected = np.array(cslsm.reconstruct_recording(recording, masks, newer, lam=1, **options))

    def replace_it(done, total):
        shutil.rmtree(path)
        newer.rename(path)

    with pytest.raises(cslsm.InputError, match="replaced by another run"):
        cslsm.reconstruct_recording(recording, masks, path, progress=replace_it, **options)
    np.testing.assert_array_equal(Store(path).view(), expected)


def test_naparis_own_reader_shows_the_volumes(recording, masks, tmp_path):
    from napari_builtins.io import magic_imread

    path = tmp_path / "a.ome.zarr"
    volumes = cslsm.reconstruct_recording(recording, masks, path, times=range(2), **TV)
    [shown] = magic_imread(str(path))
    np.testing.assert_array_equal(shown, volumes)
    np.testing.assert_array_equal(cslsm.read_stack(f"{path}:mip"), volumes.max(axis=1))
    types = {json.loads(file.read_text())["dtype"] for file in path.rglob(".zarray")}
    assert types == {"<f4", "<u4"}  # Bio-Formats has no 64-bit integers


def test_a_store_of_format_1_resumes(recording, masks, tmp_path):
    path, options = tmp_path / "a.zarr", TV | {"times": range(3)}
    expected = np.array(cslsm.reconstruct_recording(recording, masks, path, edition=1, **options))
    (path / ".zmetadata").unlink()
    root = zarr.open_group(path, mode="r+")
    record = root.attrs["cslsm"]
    for newer in ("edition", "temporal"):
        record["settings"].pop(newer, None)
    root.attrs["cslsm"] = record | {"format_version": 1}
    first = hashlib.sha256(recording[0].tobytes()).digest()[:8]
    marks = np.array([int.from_bytes(first) | 1, 0, 0], "u8")
    root.create_array("finished", data=marks, chunks=(1,), overwrite=True)
    root["0"][1:] = np.nan

    reports = []
    for _ in range(2):
        resumed = cslsm.reconstruct_recording(
            recording, masks, path, progress=lambda *r: reports.append(r), **options
        )
    assert reports == [(2, 3), (3, 3)]
    np.testing.assert_array_equal(resumed, expected)
