"""Shots with several channels, from Python and the command."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models.v04.image import Image

import cslsm
from cslsm.cli.app import main
from cslsm.io.provenance import read_record
from cslsm.io.stacks import read_channels

NAMES = ["wall <GFP>", "blood & µ"]
TV = {"denoiser": "tv", "max_iter": 8}


@pytest.fixture(scope="module")
def both(movie, masks):
    """(T, C, N, Y, X). The second is ten times as bright, and noisy."""
    blood = 10 * cslsm.simulate(movie[:3, :, ::-1], masks, photons=50, read_noise=2)
    return np.stack([cslsm.simulate(movie[:3], masks), blood], axis=1)


@pytest.fixture
def folder(tmp_path, monkeypatch, both, masks):
    monkeypatch.chdir(tmp_path)
    for name, data in (("two.ome.tif", both), ("one.ome.tif", both[0])):
        metadata = {"axes": "TCZYX"[-data.ndim :], "Channel": {"Name": NAMES}}
        tifffile.imwrite(name, data, photometric="minisblack", metadata=metadata)
    np.save("masks.npy", masks)


@pytest.fixture(scope="module")
def expected(both, masks, tmp_path_factory):
    paths = (tmp_path_factory.mktemp("alone") / "a.zarr" for _ in NAMES)
    return np.stack(
        [cslsm.reconstruct_recording(both[:, n], masks, p, **TV) for n, p in enumerate(paths)], 1
    )


@pytest.mark.parametrize("form", ["path", "array", "dictionary"])
def test_each_channel_comes_out_as_it_would_alone(folder, both, masks, expected, form):
    shots = {
        "path": "two.ome.tif",
        "array": both,
        "dictionary": dict(zip(NAMES, both.swapaxes(0, 1), strict=True)),
    }
    found = cslsm.reconstruct_recording(shots[form], masks, "a.ome.zarr", **TV)
    np.testing.assert_array_equal(found, expected)
    image = Image.from_zarr(zarr.open_group("a.ome.zarr", mode="r", use_consolidated=False))
    channels = [(each.label, each.color) for each in image.attributes.omero.channels]
    names = ["channel 0", "channel 1"] if form == "array" else NAMES
    assert channels == list(zip(names, ["00FF00", "FF00FF"], strict=True))
    first, second = (cslsm.load_settings(f"a.ome.zarr:channel={n}") for n in (0, 1))
    assert (second.scale > 5 * first.scale, second.lam > 5 * first.lam) == (True, True)
    again = cslsm.reconstruct_recording(both, masks, "b.zarr", cslsm.load_settings("a.ome.zarr"))
    np.testing.assert_array_equal(again, expected)


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
@pytest.mark.parametrize("output", ["a.ome.tif", "a.tif", "a.ome.zarr"])
@pytest.mark.parametrize("shots", ["two.ome.tif", "one.ome.tif"])
def test_the_command_writes_one_file_with_the_names(
    folder, both, masks, expected, shots, output, dtype
):
    flags = f"-o {output} --denoiser tv --max-iter 8 --dtype {dtype}"
    assert main(["reconstruct", shots, "masks.npy", *flags.split()]) == 0
    if shots == "one.ome.tif":
        expected = np.array([cslsm.reconstruct(each, masks, **TV).volume for each in both[0]])
    found = read_channels(output)
    assert (list(found), read_record(Path(output))["source"]) == (NAMES, shots)
    tolerance = 0 if dtype == "float32" else 1e-3
    np.testing.assert_allclose(np.stack(list(found.values()), -4), expected, 0, tolerance)
    if output == "a.tif":
        with tifffile.TiffFile(output) as tiff:
            assert tiff.imagej_metadata["mode"] == "composite"


def test_one_volume_in_five_axes_has_channels_and_a_member_keeps_its_file(folder, both, masks):
    assert cslsm.reconstruct_recording(both[:1], masks, "a.zarr", **TV).shape == (1, 2, 20, 48, 56)
    with h5py.File("fish.h5", "w") as file:
        file["t0/data"] = both[0, 0]
    cslsm.reconstruct_recording("fish.h5:t0/data", masks, "b.zarr", **TV)
    assert read_record(Path("b.zarr"))["source"] == "fish.h5:t0/data"


def test_one_channel_can_still_be_named_and_other_commands_ask(folder, expected, capsys):
    flags = ["-o", "a.npy", "--denoiser", "tv", "--max-iter", "8"]
    assert main(["reconstruct", "two.ome.tif:channel=1", "masks.npy", *flags]) == 0
    np.testing.assert_array_equal(np.load("a.npy"), expected[:, 1])
    assert main(["assess", "two.ome.tif", "masks.npy", "-o", "report.html"]) == 1
    assert "two.ome.tif:channel=0" in capsys.readouterr().err


def test_channels_resume_and_another_second_channel_is_refused(folder, both, masks, expected):
    def stop(done, total):
        assert total == 6
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cslsm.reconstruct_recording(both, masks, "a.zarr", progress=stop, **TV)
    assert np.isnan(cslsm.read_stack("a.zarr:channel=1")).all(axis=(1, 2, 3)).tolist() == [0, 1, 1]
    with pytest.raises(cslsm.InputError, match="already exists"):
        cslsm.reconstruct_recording(both * np.float32([[[[1]]], [[[2]]]]), masks, "a.zarr", **TV)
    with pytest.raises(cslsm.InputError, match="inside the store"):
        cslsm.reconstruct_recording(both, masks, "a.zarr/b.zarr", **TV)
    np.testing.assert_array_equal(
        cslsm.reconstruct_recording(both, masks, "a.zarr", **TV), expected
    )


def test_a_channel_that_cannot_show_the_scan_takes_the_timing_of_one_that_can(tmp_path):
    masks, heart = cslsm.random_masks(10, (48, 48)), cslsm.heart_phantom((33, 48, 48))
    scan = {"period": 33.37, "skip_slices": 12.6, "bidirectional": True, "scan": "sine"}
    specimens = {"even": np.repeat(heart.max(axis=0)[None], 33, axis=0), "heart": heart}
    shots = {
        name: cslsm.simulate(10 * [each], masks, photons=300, read_noise=2, dark=dark, **scan)
        for (name, each), dark in zip(specimens.items(), (0.5, 0.2), strict=True)
    }
    path = tmp_path / "a.zarr"
    found = cslsm.reconstruct_recording(shots, masks, path, auto=True, times=range(1), **TV)
    assert found.shape == (1, 2, 33, 48, 48)
    for number, dark in enumerate((0.5, 0.2)):
        settings = cslsm.load_settings(f"{path}:channel={number}")
        assert (settings.skip_slices, settings.dark) == pytest.approx(
            (12.6, dark), rel=0.05, abs=0.03
        )
        assert "skip_slices" in settings.estimated


def test_channels_that_cannot_go_together_are_refused(both, masks, tmp_path):
    first, second = both.swapaxes(0, 1)
    for shots, options, cause in (
        ({"a": first, "b": second[:2]}, {}, "differ in shape"),
        ({"a": first, "b": 1e4 * second}, {"dtype": "uint16"}, "differ too much in brightness"),
        ({"": first, "b": second}, {}, "need names"),
    ):
        with pytest.raises(cslsm.InputError, match=cause):
            cslsm.reconstruct_recording(shots, masks, tmp_path / "a.zarr", **options, **TV)
    assert not (tmp_path / "a.zarr").exists()
