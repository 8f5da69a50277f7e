"""napari's reader and writer."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from napari.components import ViewerModel
from napari.layers import Image
from PIL import Image as Picture

import cslsm


def opened(path, **keywords):
    return ViewerModel().open(path, plugin="napari-cslsm", **keywords)


def counts(*shape):
    return np.random.default_rng(0).integers(0, 4000, shape, np.uint16)


@pytest.mark.parametrize("frames", [1, 3, 4, 7])
def test_a_plain_tiff_opens_lazily_with_its_scale(tmp_path, frames):
    data, spacing = counts(frames, 20, 30), {"axes": "ZYX", "spacing": 1.4, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, resolution=(2, 2), metadata=spacing)
    (layer,) = opened(tmp_path / "a.tif")
    assert not isinstance(layer.data, np.ndarray)
    np.testing.assert_array_equal(layer.data, data)
    np.testing.assert_allclose(layer.scale[frames == 1 :], (1.4, 0.5, 0.5)[frames == 1 :])
    assert str(layer.units[-1]) == "micrometer"


@pytest.mark.filterwarnings("ignore:.*stored as RGB")
@pytest.mark.parametrize("frames", [3, 4])
def test_a_stack_that_was_stored_as_colours_opens_as_frames(tmp_path, frames):
    data = counts(frames, 20, 30)
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(opened(tmp_path / "a.tif")[0].data, data)


def test_folders_zarr_and_lists_of_files_open_and_masks_get_a_useful_contrast(tmp_path):
    masks = (counts(5, 20, 30) % 2).astype("u1")
    (tmp_path / "folder").mkdir()
    files = [str(tmp_path / "folder" / f"mask{number}.tif") for number in range(5)]
    for file, mask in zip(files, masks, strict=True):
        tifffile.imwrite(file, mask)
    zarr.save_array(tmp_path / "a.zarr", masks)
    for layers in (
        opened(tmp_path / "folder"),
        opened(tmp_path / "a.zarr"),
        opened(files, stack=True),
    ):
        np.testing.assert_array_equal(layers[0].data, masks)
        assert list(layers[0].contrast_limits) == [0, 1]


def test_each_channel_becomes_a_layer(tmp_path):
    data = counts(5, 2, 20, 30)
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata={"axes": "ZCYX"})
    layers = opened(tmp_path / "a.tif")
    np.testing.assert_array_equal([layer.data for layer in layers], data.swapaxes(0, 1))


def test_what_only_napari_can_open_opens_with_a_warning_and_junk_gets_our_message(tmp_path):
    (tmp_path / "photos").mkdir()
    for name in "ab":
        Picture.new("L", (30, 20), 77).save(tmp_path / "photos" / f"{name}.jpg")
    with pytest.warns(UserWarning, match="napari's own reader"):
        (layer,) = opened(tmp_path / "photos")
    np.testing.assert_array_equal(layer.data, np.full((2, 20, 30), 77))
    (tmp_path / "junk.tif").write_bytes(b"no image")
    with pytest.raises(cslsm.InputError, match=r"junk\.tif"):
        opened(tmp_path / "junk.tif")


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((20, 30), "u2"),
        ((3, 20, 30), "i8"),
        ((5, 20, 30), "?"),
        ((20, 30, 3), "u1"),
        ((2, 5, 20, 30), "f8"),
        ((2, 2, 5, 20, 30), "f2"),
    ],
)
def test_an_ordinary_layer_is_saved_with_its_values_and_scale(tmp_path, shape, dtype):
    data = (counts(*shape) % 7).astype(dtype)
    layer = Image(data, rgb=shape[-1] == 3)
    layer.scale = (1,) * (layer.ndim - 2) + (0.25, 0.5)
    for name in ("a.ome.tif", "a.ome.zarr"):
        assert layer.save(str(tmp_path / name)) == [str(tmp_path / name)]
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), data)
        assert 'PhysicalSizeY="0.25"' in tiff.ome_metadata
    group = zarr.open_group(tmp_path / "a.ome.zarr", mode="r")
    np.testing.assert_array_equal(group["0"][...], np.moveaxis(data, -1, 0) if layer.rgb else data)
    level = group.attrs["multiscales"][0]["datasets"][0]
    assert level["coordinateTransformations"][0]["scale"][-2:] == [0.25, 0.5]
    with pytest.raises(cslsm.InputError, match="no settings"):
        cslsm.load_settings(tmp_path / "a.ome.tif")


def test_a_layer_that_cannot_be_written_raises_and_leaves_nothing(tmp_path):
    with pytest.raises(OSError, match="64-bit"):
        Image(np.full((9, 9), 2**60)).save(str(tmp_path / "a.ome.tif"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr"])
def test_a_result_is_saved_as_it_now_lies_and_opens_there(display, tmp_path, tv, name):
    layer = display.run()
    layer.scale, layer.translate, layer.units = (3000, 250, 250), (-6000, 500, 750), ("nm",) * 3
    layer.save(str(tmp_path / name))
    settings = cslsm.load_settings(tmp_path / name)
    assert (settings.denoiser, settings.voxel_size) == ("tv", pytest.approx((3, 0.25, 0.25)))
    assert cslsm.read_stack(tmp_path / name).z_step == pytest.approx(3)
    again = opened(tmp_path / name)[-1]
    np.testing.assert_array_equal(again.data, tv)
    np.testing.assert_allclose([again.scale, again.translate], [(3, 0.25, 0.25), (-6, 0.5, 0.75)])
    if name.endswith(".tif"):  # as other programs find it
        with tifffile.TiffFile(tmp_path / name) as tiff:
            planes = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]["Plane"]
        assert [planes[1][f"Position{axis}"] for axis in "ZYX"] == pytest.approx([-3, 0.5, 0.75])
    else:
        from ome_zarr_models import v04

        image = v04.Image.from_zarr(zarr.open_group(tmp_path / name, mode="r"))
        transform = image.attributes.multiscales[0].datasets[0].coordinateTransformations
        assert transform[1].translation == pytest.approx([-6, 0.5, 0.75])
    again.save(str(tmp_path / "b.ome.tif"))
    assert cslsm.load_settings(tmp_path / "b.ome.tif") == settings


def test_the_manifest_offers_the_reader_every_file_that_can_be_opened():
    import npe2

    from cslsm.io.formats.kinds import OPENERS

    manifest = npe2.PluginManifest.from_file(Path(cslsm.__file__).with_name("napari.yaml"))
    (reader,) = manifest.contributions.readers
    assert set(reader.filename_patterns) == {f"*{suffix}" for suffix in (*OPENERS, ".zarr")}
