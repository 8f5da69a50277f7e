import csv
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import cslsm
from cslsm.io import exports, results
from cslsm.io.provenance import FORMAT_VERSION, record_of
from cslsm.io.store import Store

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


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif", "a.ome.zarr"])
def test_a_16_bit_result_reads_back_in_its_units(tmp_path, result, name):
    cslsm.save_result(result, tmp_path / name, dtype="uint16")
    stack = cslsm.read_stack(tmp_path / name)
    assert stack.dtype == np.float32
    np.testing.assert_allclose(stack, result.volume, atol=result.settings.scale / 4000)
    assert (stack.z_step, *stack.pixel_size) == pytest.approx((1.4, 0.5, 0.5))
    assert cslsm.load_settings(tmp_path / name) == result.settings


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif", "a.ome.zarr"])
@pytest.mark.parametrize("brightest", [0, 1e-6, 1e6])
def test_a_16_bit_recording_may_have_blank_volumes(tmp_path, frames, name, brightest):
    movie = np.stack([0 * frames, brightest * (frames / 2**16 - 0.2)]).astype("f4")
    results.write_volume(tmp_path / name, movie, EXPECTED, overwrite=False, dtype="uint16")
    np.testing.assert_allclose(cslsm.read_stack(tmp_path / name), movie, atol=brightest / 6e4)


def test_16_bit_results_keep_their_units_however_they_are_named(tmp_path, frames):
    movie = np.stack([frames / 100, frames * 100.0]).astype("f4")
    for name, volume in (("t0.tif", movie[0]), ("t1.tif", movie[1]), ("a.zarr", movie[0])):
        results.write_volume(tmp_path / name, volume, EXPECTED, overwrite=False, dtype="uint16")
    mip = movie[0].max(axis=0)[None]
    for name, expected in (("", movie), ("a.zarr/0", movie[0]), ("a.zarr:mip", mip)):
        found = cslsm.read_stack(tmp_path / name)
        np.testing.assert_allclose(found, expected, rtol=0.02, atol=0.01)


def test_an_unfinished_16_bit_store_reads_as_nan_and_a_lost_chunk_is_named(tmp_path, frames):
    record = record_of(EXPECTED, encoding={"gain": 2.0, "offset": 1024})
    Store.create(path := tmp_path / "a.zarr", (2, *frames.shape), EXPECTED, record)
    Store(path, "r+").write(0, np.zeros(frames.shape, "f4"))
    stack = cslsm.read_stack(path)
    assert (stack[0] == 0).all()
    assert np.isnan(stack[1]).all()
    Store(path, "r+").write(1, np.full(frames.shape, 6, "f4"))
    assert (cslsm.read_stack(path)[1] == 6).all()
    (path / "0/1/0/0/0").unlink()
    with pytest.warns(cslsm.AcquisitionWarning, match="missing 1 of its 2 chunks"):
        cslsm.read_stack(path)


def test_a_chunk_of_stored_zeros_is_not_taken_for_lost_data(tmp_path, frames):
    record = record_of(EXPECTED, encoding={"gain": 1.0, "offset": 1024})
    Store.create(path := tmp_path / "a.zarr", (2, *frames.shape), EXPECTED, record)
    for time, value in enumerate([5, -1024]):
        Store(path, "r+").write(time, np.full(frames.shape, value, "f4"))
    assert (cslsm.read_stack(path)[1] == -1024).all()


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
def test_a_result_has_a_display_range_in_its_stored_values(tmp_path, result, dtype):
    from ome_zarr_models.v04 import Image as OmeZarr

    for name in ("a.tif", "a.ome.zarr"):
        cslsm.save_result(result, tmp_path / name, dtype=dtype)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        stored, ranges = file.asarray(), [[file.imagej_metadata[key] for key in ("min", "max")]]
    for part in ("a.ome.zarr", "a.ome.zarr/mip"):
        image = OmeZarr.from_zarr(zarr.open_group(tmp_path / part, mode="r"))
        window = image.attributes.omero.channels[0].window
        assert window.min <= window.start < window.end <= window.max
        ranges.append([window.start, window.end])
    black = 1024 if dtype == "uint16" else 0
    assert stored.dtype == dtype
    np.testing.assert_allclose(ranges, [[black, stored.max()]] * 3, rtol=0.05)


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
        ("max_iter = " + "9" * 5000, "too many digits"),
        ("rho = " + "9" * 400, "rho is a number with too many digits"),
        ("voxel_size = [1, 1, 0x" + "f" * 5000 + "]", "too many digits"),
        ("lam = " + "9" * 5000 + ".0", "lam"),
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


def test_a_stored_16_bit_result_keeps_its_units_and_timing():
    path = STORED / "v3" / "uint16.ome.tif"
    np.testing.assert_allclose(np.ravel(cslsm.read_stack(path)), np.arange(96), atol=0.1)
    settings = cslsm.load_settings(path)
    assert (settings.skip_slices, settings.dropped_frames, settings.binning) == (0.4, (7,), 2)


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


@pytest.mark.parametrize("name", ["result.ome.tif", "result.tif", "recording.ome.zarr"])
def test_a_result_of_format_4_keeps_its_waveform_and_its_findings(name):
    path = STORED / "v4" / name
    settings = cslsm.load_settings(path)
    assert (settings.exposure, len(settings.waveform)) == (0.9, 16)
    assert settings.given == ("repeated_frames",)
    assert [(f.code, f.frames) for f in cslsm.read_stack(path).findings] == [("dark-frames", (3,))]


@pytest.mark.parametrize("wrap", [False, True])
def test_a_users_text_stays_text_in_a_figure(tmp_path, wrap):
    from matplotlib.figure import Figure

    figure = Figure()
    figure.suptitle("fish_$1_$2.tif", wrap=wrap)
    for name in ("a.svg", "b.svg"):
        exports.write_figure(tmp_path / name, figure, overwrite=False)
        assert ">fish_$1_$2.tif<" in (tmp_path / name).read_text("utf-8")


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
def test_a_16_bit_tiff_has_no_predictor_which_old_imagej_would_ignore(tmp_path, result, name):
    cslsm.save_result(result, tmp_path / name, dtype="uint16")
    with tifffile.TiffFile(tmp_path / name) as file:
        assert file.pages[0].compression == tifffile.COMPRESSION.ADOBE_DEFLATE
        assert "Predictor" not in file.pages[0].tags


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
def test_a_tif_beyond_4_gib_is_one_plain_block(tmp_path, result, dtype, monkeypatch):
    """`benchmarks/storage.py imagej` writes one of the real size, and opens it in ImageJ."""
    monkeypatch.setattr("cslsm.io.ome._CLASSIC_TIFF_BYTES", 1000)
    cslsm.save_result(result, tmp_path / "a.tif", dtype=dtype)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert len(file.pages) == 1
    np.testing.assert_allclose(cslsm.read_stack(tmp_path / "a.tif"), result.volume, atol=1e-3)
    assert cslsm.load_settings(tmp_path / "a.tif") == result.settings
