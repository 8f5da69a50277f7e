"""The preview, against the truth of the independent microscope."""

import imageio_ffmpeg
import numpy as np
import pytest
import tifffile
from imperfect import Imperfect
from instruments import record, typed

import cslsm
from cslsm.cli.app import main

pytestmark = pytest.mark.filterwarnings("ignore:The last volume is incomplete")
RIG = Imperfect(start=21.4)


@pytest.fixture(scope="module")
def recording():
    return record(RIG, "heart", sweeps=8)


@pytest.fixture(scope="module")
def volumes(recording):
    return cslsm.preview(recording.shots, recording.masks, **typed(RIG))


def error_of(volume, truth):
    """Return the error against the means of 4×4 voxels, relative to their variation."""
    depth, rows, columns = volume.shape
    cells = truth[:, : 4 * rows, : 4 * columns].reshape(depth, rows, 4, columns, 4).mean((2, 4))
    return np.sqrt(np.mean((volume - cells) ** 2)) / cells.std()


def test_it_is_the_truth_binned_in_the_units_of_the_shots(recording, volumes):
    assert volumes.shape == (8, 38, 16, 16)
    assert max(error_of(volumes[time], recording.truth(time, 38)) for time in range(8)) < 0.55


@pytest.mark.filterwarnings("ignore::cslsm.AcquisitionWarning")
@pytest.mark.parametrize("fault", [{"exposure": 0.7, "latency": 0.5}, {"harmonics": (0.05, 0.07)}])
def test_it_corrects_for_the_instrument(fault, data):
    rig = Imperfect(start=21.4, **fault)
    found = record(rig, "dense", sweeps=4)
    corrected, ignored = (
        error_of(cslsm.preview(found.shots, found.masks, **typed(each))[1], found.truth(1, 38))
        for each in (rig, RIG)
    )
    assert corrected < min(0.6, 0.85 * ignored)


def test_it_obeys_odd_frames_a_dropped_frame_flipped_masks_and_a_hot_pixel(recording):
    shots = np.delete(recording.shots[:, :, :61], 6, axis=0)
    shots[:, 30, 30] = 60000
    masks = recording.masks[:, ::-1, :61]
    with pytest.warns(cslsm.AcquisitionWarning):
        volumes = cslsm.preview(shots, masks, align=True, **typed(RIG, dropped=(6,)))
    assert volumes.shape == (8, 38, 16, 15)
    assert error_of(volumes[5], recording.truth(5, 38)) < 0.52


@pytest.mark.parametrize(
    "index",
    [3, -1, np.s_[2:7:2, 5], np.s_[..., 3], [4, 0, 1], np.s_[1, :, 2:5], np.s_[3:4], np.s_[:0]],
)
def test_it_is_indexed_like_an_array_whichever_time_points_are_computed_together(volumes, index):
    np.testing.assert_allclose(volumes[index], np.asarray(volumes)[index], atol=1e-3)


def test_a_time_point_reads_only_its_own_shots(recording):
    class Counting:
        shape, dtype, read = recording.shots.shape, recording.shots.dtype, 0

        def __getitem__(self, index):
            self.read += len(recording.shots[index])
            return recording.shots[index]

    volumes = cslsm.preview(shots := Counting(), recording.masks, **typed(RIG))
    before = shots.read
    volumes[5]
    assert 2 < shots.read - before < 8


@pytest.fixture
def command(recording, tmp_path):
    """Writes two channels, and returns the start of a command on them."""
    both = np.stack([recording.shots, 2 * recording.shots - 100], axis=1)
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "TimeIncrement": 0.002}
    tifffile.imwrite(tmp_path / "a.ome.tif", both, metadata={"axes": "TCYX", **sizes})
    tifffile.imwrite(tmp_path / "masks.tif", recording.masks)
    cslsm.save_settings(cslsm.Settings(**typed(RIG), depth_range=76), tmp_path / "rig.toml")
    names = [str(tmp_path / name) for name in ("a.ome.tif", "masks.tif", "rig.toml")]
    return ["preview", *names[:2], "--settings", names[2], "--times", "2:5"]


@pytest.mark.parametrize("name", ["quick.ome.tif", "quick.tif", "quick.ome.zarr"])
def test_a_saved_one_is_labelled_and_has_its_own_voxel_size(
    command, volumes, tmp_path, name, capsys
):
    path = tmp_path / name
    assert main([*command, "--crop", "8", "40", "16", "64", "-o", str(path)]) == 0
    first, second = (cslsm.read_stack(f"{path}:channel={number}") for number in (0, 1))
    assert (first.pixel_size, first.z_step) == ((2, 2), 2)
    assert first.interval == pytest.approx(0.002 * RIG.period / 15)
    np.testing.assert_allclose(np.asarray(second), 2 * np.asarray(first), atol=0.05)
    assert np.corrcoef(first[1].ravel(), volumes[3, :, 2:10, 4:].ravel())[0, 1] > 0.99
    assert cslsm.load_settings(path).voxel_size == (2, 0.5, 0.5)  # they still suit a full run
    if path.is_dir():
        assert '"name": "preview"' in (path / ".zattrs").read_text()
    else:
        with tifffile.TiffFile(path) as tiff:
            assert 'Name="preview"' in str(tiff.ome_metadata) or "preview" in str(
                tiff.imagej_metadata["Labels"]
            )
    capsys.readouterr()
    assert main(["methods", str(path)]) == 0
    assert "are a preview" in capsys.readouterr().out


def test_it_can_be_a_movie_but_no_file_that_would_lose_the_label(command, tmp_path, capsys):
    assert main([*command, "-o", str(tmp_path / "quick.mp4")]) == 0
    assert imageio_ffmpeg.count_frames_and_secs(tmp_path / "quick.mp4")[0] == 3
    assert main([*command, "-o", str(tmp_path / "quick.npy")]) == 1
    assert "that it is a preview" in capsys.readouterr().err
