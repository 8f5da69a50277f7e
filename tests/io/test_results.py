import csv
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import cslsm
from cslsm.io import exports, results
from cslsm.io.provenance import FORMAT_VERSION

STORED = Path(__file__).parents[1] / "stored"
TOML = 'denoiser = "tv"  # réglé\nrho = 0.02\nvoxel_size = [1.4, 0.5, 0.5]\n'
EXPECTED = cslsm.Settings(denoiser="tv", rho=0.02, voxel_size=(1.4, 0.5, 0.5))


@pytest.fixture(scope="module")
def result(shots, masks):
    return cslsm.reconstruct(shots, masks, EXPECTED, max_iter=3)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif", "a.ome.zarr"])
def test_a_saved_result_keeps_its_voxels_and_settings(tmp_path, result, name):
    cslsm.save_result(result, tmp_path / name)
    stack = cslsm.read_stack(tmp_path / name)
    np.testing.assert_array_equal(stack, result.volume)
    assert (stack.z_step, *stack.pixel_size) == pytest.approx((1.4, 0.5, 0.5))
    assert cslsm.load_settings(tmp_path / name) == result.settings


def test_other_programs_read_what_is_saved(tmp_path, result):
    for name in ("a.ome.tif", "a.tif", "a.npy"):
        cslsm.save_result(result, tmp_path / name)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), result.volume)
    with (
        tifffile.TiffFile(tmp_path / "a.ome.tif") as ome,
        tifffile.TiffFile(tmp_path / "a.tif") as imagej,
    ):
        assert ome.series[0].axes == imagej.series[0].axes == "ZYX"
        assert 'PhysicalSizeZ="1.4"' in ome.ome_metadata
        assert f'"napari-cslsm": "{cslsm.__version__}"' in imagej.imagej_metadata["Info"]


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
def test_a_users_text_stays_text_in_a_tiff(tmp_path, result, name):
    settings = result.settings.replace(weights="</Description> & &amp; <b>é</b>\n.pth")
    results.write_volume(tmp_path / name, result.volume[:3], settings, overwrite=False)
    assert cslsm.load_settings(tmp_path / name) == settings
    assert cslsm.read_stack(tmp_path / name).shape == (3, 48, 56)


def test_nothing_is_overwritten_unasked_or_left_half_written(tmp_path, result, monkeypatch):
    (path := tmp_path / "a.tif").write_text("precious")
    (folder := tmp_path / "b.ome.zarr").mkdir()
    (folder / "thesis.tex").touch()
    with pytest.raises(cslsm.InputError, match="already exists"):
        cslsm.save_result(result, path)
    with pytest.raises(cslsm.InputError, match="folder of other files"):
        cslsm.save_result(result, folder, overwrite=True)

    def disk_fills(data):
        yield data[:2]
        raise OSError("No space left on device")

    monkeypatch.setattr(results, "_volumes", disk_fills)
    with pytest.raises(OSError, match="No space"):
        cslsm.save_result(result, path, overwrite=True)
    assert path.read_text() == "precious"
    assert sorted(p.name for p in tmp_path.iterdir()) == ["a.tif", "b.ome.zarr"]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_settings_file_reads_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "a.toml").write_text(TOML, encoding, newline=newline)
    assert cslsm.load_settings(tmp_path / "a.toml") == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gama = 1", "Did you mean 'gamma'"),
        ("rho = 0,01", "line 1.*decimal point"),
        ("rho = true", "rho"),
        (f"format_version = {FORMAT_VERSION + 1}", "Upgrade"),
        ('dark = "é.tif"', "UTF-8"),
        ("", "no settings"),
        ("#" * 200_000, "too large"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_settings_file_is_explained(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text, "cp1252")
    with pytest.raises(cslsm.InputError, match=message):
        cslsm.load_settings(tmp_path / "a.toml")


def test_a_file_cannot_import_a_denoiser_by_itself(tmp_path):
    cslsm.save_settings(cslsm.Settings(denoiser="antigravity:fly"), tmp_path / "a.toml")
    with pytest.raises(cslsm.InputError, match="name it yourself"):
        cslsm.load_settings(tmp_path / "a.toml")
    assert (
        cslsm.load_settings(tmp_path / "a.toml", denoiser="antigravity:fly").denoiser
        == "antigravity:fly"
    )
    assert "antigravity" not in sys.modules


def test_a_dark_frame_is_saved_by_its_name_and_read_again(tmp_path):
    np.save(tmp_path / "dark.npy", np.full((3, 8, 8), 7))
    cslsm.save_settings(cslsm.Settings(dark=tmp_path / "dark.npy"), tmp_path / "a.toml")
    assert cslsm.load_settings(tmp_path / "a.toml").dark.image.mean() == 7


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize(
    "name", ["settings.toml", "result.ome.tif", "result.tif", "recording.ome.zarr"]
)
def test_files_of_every_format_version_keep_opening(version, name):
    """The files under tests/stored were written by released code. Never write them again."""
    path = STORED / f"v{version}" / name
    settings = cslsm.load_settings(path)
    assert (settings.denoiser, settings.parameters, settings.rolling_shutter) == (
        "tv",
        (0.02, 0.001, 0.003),
        "top-down",
    )
    assert settings.voxel_size == (1.4, 0.5, 0.5)
    if name != "settings.toml":
        np.testing.assert_array_equal(
            np.asarray(cslsm.read_stack(path)).ravel()[:96], np.arange(96)
        )


@pytest.mark.filterwarnings("ignore::cslsm.AcquisitionWarning")
@pytest.mark.parametrize(("denoiser", "least"), [("tv", 90), ("volumetric", 55)])  # for bfloat16
def test_a_result_of_format_1_reruns_to_the_same_volume(denoiser, least):
    folder = STORED / "v1-reruns"
    data, path = (
        (np.load(folder / f"{n}.npy") for n in ("shots", "masks")),
        folder / f"{denoiser}.ome.tif",
    )
    again = cslsm.reconstruct(*data, cslsm.load_settings(path)).volume
    assert np.std(again - tifffile.imread(path)) < np.ptp(again) * 10 ** (-least / 20)


def test_a_table_holds_no_formulas(tmp_path):
    exports.write_table(tmp_path / "a.csv", [{"name": "=1+1", "psnr": -3.5}], overwrite=False)
    assert list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))[1] == ["'=1+1", "-3.5"]


def test_masks_for_a_dmd_are_one_bit_and_read_back(tmp_path, masks):
    for path in exports.write_masks(tmp_path, masks, overwrite=False):
        with Image.open(path) as image:
            assert (image.format, image.mode) == ("BMP", "1")
    np.testing.assert_array_equal(np.asarray(cslsm.read_stack(tmp_path)) > 0, masks)
