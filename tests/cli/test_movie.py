from pathlib import Path

import imageio.v3 as iio
import imageio_ffmpeg
import numpy as np
import pytest

import cslsm
from cslsm.analysis.plotting.movie import movie_frames, time_label
from cslsm.cli.app import main
from cslsm.io.exports import write_image
from cslsm.io.movies import ImageSeries
from cslsm.io.provenance import record_of
from cslsm.io.results import write_volume
from cslsm.io.store import Store

SETTINGS = cslsm.Settings(voxel_size=(2, 1, 0.5), volume_rate=200)


@pytest.fixture
def recording(tmp_path, monkeypatch):
    """32 by 32 µm. A square in slice 1 fades, and one in slice 3 does not."""
    monkeypatch.chdir(tmp_path)
    data = np.zeros((4, 5, 32, 64), np.float32)
    data[:, 1, 4:12, 8:24] = np.array([100, 75, 50, 25])[:, None, None]
    data[:, 3, 20:28, 40:56] = 60
    for name in ("a.ome.zarr", "a.ome.tif"):
        write_volume(name, data, SETTINGS, overwrite=False)


def frames_of(name):
    if name.endswith(".gif"):
        return iio.imread(name, mode="L", index=...)
    reader = imageio_ffmpeg.read_frames(name, pix_fmt="gray", bits_per_pixel=8)
    size = next(reader)["size"][::-1]
    return np.array([np.frombuffer(frame, "u1").reshape(size) for frame in reader])


@pytest.mark.usefixtures("recording")
@pytest.mark.parametrize(("source", "name"), [("a.ome.zarr", "a b.mp4"), ("a.ome.tif", "a.gif")])
def test_a_movie_has_a_frame_for_each_time_point_one_contrast_and_a_true_scale_bar(source, name):
    assert main(["movie", source, "-o", name]) == 0
    frames = frames_of(name).astype(float)
    assert (len(frames), frames.shape[2]) == (4, 512)  # 16 pixels for each µm, both ways
    np.testing.assert_allclose(frames[:, 128, 128], [255, 191, 128, 64], atol=4)
    np.testing.assert_allclose(frames[:, 384, 384], 153, atol=4)
    band = frames[:, 512:] > 128
    bar = band[0, band.shape[1] // 2, ::-1]
    assert np.diff(np.flatnonzero(np.diff(bar))[:2]) == 5 * 16
    assert len({frame[:, :200].tobytes() for frame in band}) == 4  # the time


@pytest.mark.usefixtures("recording")
def test_a_movie_of_a_slice_at_a_given_contrast():
    assert main("movie a.ome.zarr -o a.gif --slice 1 --limits 0 50".split()) == 0  # noqa: SIM905
    frames = frames_of("a.gif")
    assert (frames[:, 128, 128].tolist(), frames[:, 384, 384].max()) == ([255, 255, 255, 128], 0)


@pytest.mark.parametrize("pixel", [(1e4, 1), (1, 1e4), (1e-3, 1e3)])
def test_pixels_too_oblong_to_draw_get_a_message(tmp_path, pixel, capsys):
    settings = cslsm.Settings(voxel_size=(1, *pixel))
    write_volume(tmp_path / "a.ome.tif", np.ones((2, 5, 32, 32), "f4"), settings, overwrite=False)
    assert main(["movie", str(tmp_path / "a.ome.tif"), "-o", str(tmp_path / "a.mp4")]) == 1
    assert "Check the voxel size" in capsys.readouterr().err


@pytest.mark.parametrize("pixel", [(1000, 1), (1, 1000), (1e300, 1e300), (1e-300, 1e-300)])
def test_frames_are_of_a_bounded_size(pixel):
    series = ImageSeries(lambda _: np.eye(32), 1, 0, pixel, None)
    (frame,) = movie_frames(series, None, lambda *_: None)
    assert 512 <= max(frame.shape) <= 4400


@pytest.mark.parametrize(
    ("interval", "label"),
    [(0.005, "60 ms"), (0.0125, "150.0 ms"), (2, "24 s"), (None, "time point 12")],
)
def test_the_time_counts_from_the_start_of_the_recording(interval, label):
    assert time_label(ImageSeries(None, 5, 10, None, interval), 2) == label


@pytest.mark.usefixtures("recording")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.ome.zarr -o a.avi", "must end in .mp4 or .gif"),
        ("a.ome.zarr -o a.gif --slice 5", "from 0 to 4"),
        ("a.ome.zarr -o a.gif --fps 0", "frames per second"),
        ("a.ome.zarr -o a.gif --limits 5 1", "black and then white"),
        ("a.ome.zarr -o old.gif", "already exists"),
        ("half.ome.zarr -o a.mp4", "1 of 2 volumes"),
        ("holes.npy -o a.mp4 --limits 0 1", "Time point 1 of holes.npy has NaN"),
    ],
)
def test_a_bad_movie_gets_a_message_and_no_file(arguments, message, capsys):
    Path("old.gif").write_text("mine")
    Store.create(Path("half.ome.zarr"), (2, 5, 8, 8), SETTINGS, record_of(SETTINGS))
    Store(Path("half.ome.zarr"), "r+").write(0, np.ones((5, 8, 8), "f4"))
    np.save("holes.npy", np.ones((2, 5, 8, 8)) * np.array([1, np.nan])[:, None, None, None])
    before = sorted(Path().iterdir())
    assert main(["movie", *arguments.split()]) == 1
    assert message in capsys.readouterr().err
    assert (sorted(Path().iterdir()), Path("old.gif").read_text()) == (before, "mine")


@pytest.mark.parametrize(("source", "name"), [("c.ome.zarr", "c.mp4"), ("c.ome.tif", "c.gif")])
def test_each_channel_has_its_own_colour_and_contrast(source, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = np.zeros((2, 2, 5, 32, 32), np.float32)
    data[:, 0, 1, 16:, :20] = 1000
    data[:, 1, 3, 16:, 12:] = 3
    write_image(source, data, "TCZYX", {}, {}, overwrite=False)
    assert main(["movie", source, "-o", name]) == 0
    if name.endswith(".gif"):
        frame = iio.imread(name, index=0, mode="RGB")
    else:
        reader = imageio_ffmpeg.read_frames(name)
        width, height = next(reader)["size"]
        frame = np.frombuffer(next(reader), "u1").reshape(height, width, 3)
        reader.close()
    green_white_magenta = [(0, 255, 0), (255, 255, 255), (255, 0, 255)]
    np.testing.assert_allclose(frame[400, [64, 256, 448]], green_white_magenta, atol=6)
    assert main(["movie", f"{source}:channel=1", "-o", "one.gif"]) == 0
    assert frames_of("one.gif")[0, 400, [64, 448]].tolist() == [0, 255]
