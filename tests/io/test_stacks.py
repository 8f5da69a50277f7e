"""Every way of saving the same frames must read as the same frames."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

import cslsm
from cslsm.acquisition.spacing import Spacing, with_spacing

FRAMES = np.random.default_rng(0).integers(0, 250, (12, 9, 14)).astype(np.uint16)


def read(path):
    return np.asarray(cslsm.read_stack(path))


def appended(path, frames):
    for frame in frames:
        tifffile.imwrite(path, frame, append=True)


def matlab_73(path, frames):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["meas"] = np.moveaxis(frames, 0, -1).T  # MATLAB's (Y, X, frame), in its own order
        file["#refs#/a"] = np.zeros((2, 2))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def hdf5(path, frames):
    with h5py.File(path, "w") as file:
        file.create_dataset("camera/shots", data=frames, compression="gzip", fletcher32=True)
        file["camera/exposure"] = 0.5


def ome_zarr(path, frames):
    from ome_zarr.writer import write_image

    write_image(
        frames[None, None], zarr.open_group(path, mode="w"), axes="tczyx", scale_factors=(2,)
    )


def tiff(**options):
    return lambda path, frames: tifffile.imwrite(path, frames, **options)


WRITERS = {
    "plain.tif": tiff(),
    "BIG ENDIAN é.TIFF": tiff(byteorder=">"),
    "big.tif": tiff(bigtiff=True),
    "lzw.tif": tiff(compression="lzw", predictor=True),
    "deflate.tif": tiff(compression="zlib", metadata=None),
    "zstd-tiled.tif": tiff(compression="zstd", tile=(16, 16)),
    "packed.tif": tiff(bitspersample=12),
    "imagej.tif": tiff(imagej=True),
    "imagej-one-page.tif": tiff(imagej=True, truncate=True, metadata={"axes": "TYX"}),
    "channels.ome.tif": tiff(metadata={"axes": "CYX"}),
    "float.tif": lambda path, frames: tifffile.imwrite(path, frames.astype("f8")),
    "ones.tif": lambda path, frames: tifffile.imwrite(path, frames[None, :, None]),
    "trailing-one.tif": lambda path, frames: tifffile.imwrite(path, frames[..., None]),
    "grey-as-rgb.tif": lambda path, frames: tifffile.imwrite(path, frames[..., None].repeat(3, -1)),
    "appended.tif": appended,
    "appended-blocks.tif": lambda path, frames: appended(path, frames.reshape(6, 2, 9, 14)),
    "a.npy": np.save,
    "fortran.npy": lambda path, frames: np.save(path, np.asfortranarray(frames.astype(">f4"))),
    "a.npz": lambda path, frames: np.savez_compressed(path, shots=frames, ratio=5),
    "v5.mat": lambda path, frames: scipy.io.savemat(
        path, {"meas": np.moveaxis(frames, 0, -1), "note": "x"}, do_compression=True
    ),
    "v73.mat": matlab_73,
    "a.h5": hdf5,
    "a.zarr": zarr.save,
    "group.zarr": lambda path, frames: zarr.save(path, shots=frames),
    "a.ome.zarr": ome_zarr,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_frames(tmp_path, name):
    WRITERS[name](tmp_path / name, FRAMES)
    np.testing.assert_array_equal(read(tmp_path / name), FRAMES)
    np.testing.assert_array_equal(cslsm.read_stack(tmp_path / name)[3:5], FRAMES[3:5])


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("planar", ["separate", "contig"])
def test_a_short_stack_tagged_as_rgb_is_still_a_stack(tmp_path, count, planar):
    stored = FRAMES[:count] if planar == "separate" else np.moveaxis(FRAMES[:count], 0, -1)
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", planarconfig=planar)
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), FRAMES[:count])


def test_a_micro_manager_set_that_spans_files_is_one_stack(tmp_path):
    names = ["run_MMStack_Pos0.ome.tif", "run_MMStack_Pos0_1.ome.tif"]
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="{t % 6}" PlaneCount="1">'
        f'<UUID FileName="{names[t // 6]}">urn:uuid:{t // 6}</UUID></TiffData>'
        for t in range(12)
    )
    for part, name in enumerate(names):
        xml = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{part}" '
            'xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" '
            'SizeX="14" SizeY="9" SizeC="1" SizeZ="1" SizeT="12">'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(
            tmp_path / name, FRAMES[6 * part :][:6], description=xml, metadata=None, ome=False
        )
    for path in (tmp_path / names[0], tmp_path):
        np.testing.assert_array_equal(read(path), FRAMES)
    (tmp_path / names[1]).unlink()
    with pytest.raises(cslsm.InputError, match=r"Pos0_1.ome.tif.* is missing"):
        read(tmp_path / names[0])


@pytest.mark.parametrize("suffix", [".tif", ".PNG"])
def test_a_folder_is_read_in_natural_order_past_stray_files(tmp_path, suffix):
    for number, frame in enumerate(FRAMES, 1):
        Image.fromarray(frame).save(
            tmp_path / f"{'Prise' if number % 2 else 'PRISE'} é {number}{suffix}"
        )
    for stray in ("Thumbs.db", f"._Prise é 1{suffix}", "metadata.txt", ".DS_Store"):
        (tmp_path / stray).write_bytes(b"junk")
    np.testing.assert_array_equal(read(tmp_path), FRAMES)
    Image.fromarray(FRAMES[0]).save(tmp_path / "preview.png")
    np.testing.assert_array_equal(read(tmp_path), FRAMES)
    Image.fromarray(FRAMES[0, :5]).save(tmp_path / f"Prise é 13{suffix}")
    with pytest.raises(cslsm.InputError, match=r"13.* is 5×14"):
        read(tmp_path)
    (tmp_path / f"Prise é 3{suffix}").unlink()
    with pytest.warns(cslsm.AcquisitionWarning, match="jumps after PRISE é 2"):
        cslsm.read_stack(tmp_path)


@pytest.mark.parametrize(
    "names",
    [
        ("t{}_ch00.tif", "t{}_ch01.tif"),
        ("img_{}_GFP_0.tif", "img_{}_RFP_0.tif"),
        ("m{}.png", "m{}.tif"),
    ],
)
def test_a_folder_of_two_series_asks_for_one(tmp_path, names):
    for number, frame in enumerate(FRAMES):
        Image.fromarray(frame).save(tmp_path / names[number % 2].format(number // 2))
    with pytest.raises(cslsm.InputError, match="several series") as caught:
        read(tmp_path)
    np.testing.assert_array_equal(read(f"{tmp_path}:{caught.value.choices[1]}"), FRAMES[1::2])


def test_a_folder_of_two_channel_files_asks_for_one(tmp_path):
    for number in range(6):
        tifffile.imwrite(tmp_path / f"{number}.tif", FRAMES[2 * number :][:2], imagej=True)
    with pytest.raises(cslsm.InputError, match="channel=0"):
        read(tmp_path)
    np.testing.assert_array_equal(read(f"{tmp_path}:channel=1"), FRAMES[1::2])


@pytest.mark.parametrize("suffix", [".bmp", ".png", ".tif"])
@pytest.mark.parametrize("mode", ["1", "L", "RGB", "white-first palette"])
def test_masks_as_images_are_open_where_they_are_white(tmp_path, masks, suffix, mode):
    for number, mask in enumerate(masks):
        if mode.endswith("palette"):
            image = Image.fromarray((~mask).astype("u1"))
            image.putpalette([255, 255, 255, 0, 0, 0])
        else:
            image = Image.fromarray(mask).convert(mode)
        image.save(tmp_path / f"{number}{suffix}")
    np.testing.assert_array_equal(read(tmp_path) > 0, masks)


def test_several_stacks_or_channels_are_listed_and_can_be_named(tmp_path):
    np.savez(tmp_path / "a.npz", shots=FRAMES, masks=FRAMES[:5])
    with pytest.raises(
        cslsm.InputError, match=r"shots \(12×9×14\), masks \(5×9×14\).*a\.npz:shots"
    ):
        read(tmp_path / "a.npz")
    with pytest.raises(cslsm.InputError, match="Did you mean 'masks'"):
        read(f"{tmp_path}/a.npz:mask")
    np.testing.assert_array_equal(read(f"{tmp_path}/a.npz:masks"), FRAMES[:5])

    both = FRAMES.reshape(6, 2, 9, 14)
    tifffile.imwrite(tmp_path / "a.tif", both, imagej=True, metadata={"axes": "ZCYX"})
    with pytest.raises(cslsm.InputError, match=r"2 channel.*:channel=0"):
        read(tmp_path / "a.tif")
    np.testing.assert_array_equal(read(f"{tmp_path}/a.tif:channel=1"), both[:, 1])
    np.testing.assert_array_equal(read(f"{tmp_path}/a.tif:channel=all"), both)


@pytest.mark.parametrize(
    "options",
    [
        {
            "imagej": True,
            "resolution": (2, 2),
            "metadata": {"axes": "ZYX", "spacing": 7, "unit": "micron"},
        },
        {
            "imagej": True,
            "resolution": (0.002, 0.002),
            "metadata": {"axes": "ZYX", "spacing": 7000, "unit": "nm"},
        },
        {
            "imagej": True,
            "resolution": (2, 2),
            "metadata": {"axes": "ZYX", "spacing": 7, "unit": "\\u00B5m"},
        },
        {
            "ome": True,
            "metadata": {
                "axes": "ZYX",
                "PhysicalSizeX": 500,
                "PhysicalSizeXUnit": "nm",
                "PhysicalSizeY": 0.5,
                "PhysicalSizeZ": 0.007,
                "PhysicalSizeZUnit": "mm",
            },
        },
    ],
)
def test_voxel_sizes_come_in_micrometres_and_can_be_overridden(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, **options)
    stack = cslsm.read_stack(tmp_path / "a.tif")
    assert with_spacing(cslsm.Settings(), Spacing.of(stack), 5).voxel_size == pytest.approx(
        (1.4, 0.5, 0.5)
    )
    assert with_spacing(cslsm.Settings(voxel_size=(3, 2, 1)), Spacing.of(stack), 5).voxel_size == (
        3,
        2,
        1,
    )


def test_a_screen_resolution_is_not_a_pixel_size(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, resolution=(72, 72), resolutionunit="inch")
    assert cslsm.read_stack(tmp_path / "a.tif").pixel_size is None


def test_pickles_missing_files_and_huge_claims_are_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([[{}, {}]] * 2), allow_pickle=True)
    (tmp_path / "pickle.npy").write_bytes(pickle.dumps(FRAMES))
    (tmp_path / "a.doc").touch()
    zarr.create_array(
        tmp_path / "wide.zarr", shape=(2, 10**6, 10**6), chunks=(1, 99, 99), dtype="f4"
    )
    zarr.create_array(tmp_path / "long.zarr", shape=(10**9, 8, 8), chunks=(1, 8, 8), dtype="f4")
    expected = {
        "objects.npy": "pickled",
        "pickle.npy": "pickled",
        "none.tif": "does not exist",
        "a.doc": "kind of file",
        "wide.zarr": "GB of memory",
        "long.zarr": "frames",
    }
    for name, message in expected.items():
        with pytest.raises(cslsm.InputError, match=message):
            read(tmp_path / name)


FILES = [name for name in WRITERS if not name.endswith(".zarr")]
REUSED = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)


@pytest.mark.parametrize("name", [name for name in FILES if "appended" not in name])
@REUSED
@given(share=st.floats(0, 0.999))
def test_a_cut_file_is_refused_or_read_whole(tmp_path, name, share):
    WRITERS[name](path := tmp_path / name, FRAMES)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    try:
        frames = read(path)
    except cslsm.InputError as error:
        frames, message = None, str(error)
    assert name in message if frames is None else np.array_equal(frames, FRAMES)


@pytest.mark.parametrize("name", FILES)
@REUSED
@given(seed=st.integers(0, 10**6))
def test_an_altered_file_gives_frames_or_a_clear_error(tmp_path, name, seed):
    (path := tmp_path / f"{seed}{name}").unlink(missing_ok=True)
    WRITERS[name](path, FRAMES)
    rng, content = np.random.default_rng(seed), np.fromfile(path, np.uint8)
    places = rng.integers(0, min(len(content), rng.choice([300, 10**6])), 4)
    content[places] = rng.integers(0, 256, 4)
    content.tofile(path)
    try:
        outcome = read(path).ndim in (3, 4)
    except (cslsm.InputError, cslsm.AcquisitionWarning) as error:
        outcome = name in str(error)
    assert outcome
