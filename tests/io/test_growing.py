"""Files that are read while they are written."""

import io
import os
import shutil

import numpy as np
import psutil
import pytest
import tifffile
import zarr
from PIL import Image

from cslsm.io.growing import path as growing
from cslsm.io.growing.folder import acquisition_of

FRAMES = np.random.default_rng(0).integers(90, 900, (24, 16, 20)).astype("u2")


@pytest.fixture(autouse=True)
def _searches_often(monkeypatch):
    monkeypatch.setattr(growing, "_IDLE", 0)


def seen(feed):
    """Return the acquisition and all its frames, once the feed has come to rest."""
    for _ in range(3):
        feed._next_search = 0
        arrived = feed.poll(0)
    return arrived.acquisition, feed.read(arrived.frames) if arrived.frames else FRAMES[:0]


def assert_holds(feed, frames, acquisition=0):
    number, found = seen(feed)
    np.testing.assert_array_equal(found, frames)
    assert number == acquisition


def as_tiff(frames, **options):
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer, bigtiff=options.pop("bigtiff", False)) as tiff:
        for frame in frames:
            tiff.write(frame, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "options", [{}, {"contiguous": True}, {"compression": "zlib"}, {"bigtiff": True}]
)
def test_a_tiff_cut_at_any_byte_gives_only_whole_frames(tmp_path, options):
    data = as_tiff(FRAMES[:6], **options)
    feed = growing.PathFeed(path := tmp_path / "shots.tif")
    counts = []
    for size in [*range(0, len(data), 97), len(data)]:
        path.write_bytes(data[:size])
        number, found = seen(feed)
        assert number == 0
        np.testing.assert_array_equal(found, FRAMES[: len(found)])
        counts.append(len(found))
    assert (counts[-1], counts == sorted(counts), len(set(counts)) > 4) == (6, True, True)


@pytest.mark.parametrize("contiguous", [True, False])
def test_an_open_tiff_writer_is_followed_and_its_file_is_not_held(tmp_path, contiguous):
    feed = growing.PathFeed(path := tmp_path / "shots.tif")
    with tifffile.TiffWriter(path) as tiff:
        for count, frame in enumerate(FRAMES, 1):
            tiff.write(frame, contiguous=contiguous)
            tiff.filehandle.flush()
            if count > 2:
                assert_holds(feed, FRAMES[:count])
    assert_holds(feed, FRAMES)
    assert str(path) not in [each.path for each in psutil.Process().open_files()]


def test_a_tiff_that_was_laid_out_in_advance_ends_where_its_pixels_do(tmp_path):
    stack = tifffile.memmap(path := tmp_path / "shots.tif", shape=FRAMES.shape, dtype="u2")
    feed = growing.PathFeed(path)
    assert_holds(feed, FRAMES[:0])
    stack[:7] = FRAMES[:7]
    stack[7, :9] = FRAMES[7, :9]
    stack.flush()
    assert_holds(feed, FRAMES[:7])


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("shape", [(0,), (24,), (6, 4), (24, 1, 1)])
def test_a_zarr_array_is_followed_as_it_is_appended_to_or_filled(tmp_path, zarr_format, shape):
    feed = growing.PathFeed(tmp_path)
    group = zarr.create_group(tmp_path / "run.ome.zarr", zarr_format=zarr_format)
    chunks = *[1] * len(shape), 16, 20
    array = group.create_array("0", shape=(*shape, 16, 20), chunks=chunks, dtype="u2")
    for number, frame in enumerate(FRAMES[:10]):
        if shape == (0,):
            array.resize((number + 2, 16, 20))
        array[np.unravel_index(number, array.shape[:-2])] = frame
        if number % 3 == 0:
            assert_holds(feed, FRAMES[: number + 1])


@pytest.mark.parametrize(
    "name",
    [
        "shot{n}.tif",
        "{n:05d}.png",
        "img_{n:09d}_Default_000.tif",
        "img_channel000_position000_time{n:09d}_z000.tif",
        "fish 2_t{t}_z{z}.tif",
        "2026-01-05_10-59-{n:02d}.123.tif",
        "frame_{n}_17000{n}.25.tif",
    ],
)
def test_a_folder_is_followed_and_a_half_written_file_is_not_there_yet(tmp_path, name):
    feed = growing.PathFeed(tmp_path)
    (tmp_path / "metadata.txt").write_text("{")
    for n, frame in enumerate(FRAMES[:12]):
        path = tmp_path / name.format(n=n, t=n // 4, z=n % 4)
        Image.fromarray(frame).save(path)
        data = path.read_bytes()
        path.write_bytes(data[: len(data) // 2])
        assert_holds(feed, FRAMES[:n])
        path.write_bytes(data)
        assert_holds(feed, FRAMES[: n + 1])


def test_a_stack_that_goes_on_in_further_files_is_one_acquisition(tmp_path):
    feed = growing.PathFeed(tmp_path)
    for number, suffix in enumerate(["", "_1", "_2"]):
        for count in (3, 8):
            part = FRAMES[8 * number :][:count]
            (tmp_path / f"run_MMStack_Pos0{suffix}.ome.tif").write_bytes(as_tiff(part))
            assert_holds(feed, FRAMES[: 8 * number + count])


def write_series(folder, name, frames, age=0):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(frames):
        tifffile.imwrite(path := folder / name.format(number), frame)
        os.utime(path, (path.stat().st_mtime - age,) * 2)
    os.utime(folder, (folder.stat().st_mtime - age,) * 2)


@pytest.mark.parametrize("how", ["another name", "a subfolder", "deleted", "overwritten"])
def test_a_new_acquisition_is_told_from_the_old_one(tmp_path, how):
    folder = tmp_path / "camera"
    write_series(folder, "a_{}.tif", FRAMES[:12], age=60)
    feed = growing.PathFeed(folder)
    assert_holds(feed, FRAMES[:12])
    if how == "deleted":
        shutil.rmtree(folder)
    name = "b_{}.tif" if how == "another name" else "a_{}.tif"
    write_series(folder / "next" if how == "a subfolder" else folder, name, FRAMES[12:17])
    assert_holds(feed, FRAMES[12:17], acquisition=1)


def test_a_file_that_stays_damaged_is_a_blank_frame(tmp_path):
    write_series(tmp_path, "{}.tif", FRAMES)
    (tmp_path / "5.tif").write_bytes(b"II*\0")
    assert_holds(growing.PathFeed(tmp_path), FRAMES * (np.arange(24) != 5)[:, None, None])


@pytest.mark.parametrize(
    "names",
    [
        ("fish1.tif", "fish2.tif"),
        ("fish1_0499.tif", "fish2_0000.tif"),
        ("run_t5_ch0.tif", "run_t5_ch1.tif"),
        ("20260105_105900_0001.tif", "20260105_110300_0001.tif"),
    ],
)
def test_names_that_differ_in_more_than_a_count_are_of_other_acquisitions(names):
    assert len(set(map(acquisition_of, names))) == 2


def test_a_file_that_a_listing_missed_shifts_no_later_frame(tmp_path, monkeypatch):
    def write(*numbers):
        for number in numbers:
            tifffile.imwrite(tmp_path / f"shot_{number}.tif", FRAMES[number])

    def while_writing(folder, listdir=os.listdir):
        write(4, 5)
        os.utime(folder, (1, 1))  # whatever the step of the file system's clock
        return [name for name in listdir(folder) if name != "shot_4.tif"]

    write(0, 1, 2, 3)
    feed = growing.PathFeed(tmp_path)
    assert_holds(feed, FRAMES[:4])
    with monkeypatch.context() as patch:
        patch.setattr(os, "listdir", while_writing)
        assert feed.poll(0).frames == range(4)
    assert_holds(feed, FRAMES[:6])
