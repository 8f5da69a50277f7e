import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import cslsm


def write(path, data, **options):
    tifffile.imwrite(path, data, **{"photometric": "minisblack", **options})


def write_pages(path, pages, description):
    with tifffile.TiffWriter(path, ome=False) as file:
        for number, page in enumerate(pages):
            file.write(page, description=None if number else description, metadata=None)


def replan(path, old, new):
    text = tifffile.tiffcomment(path)
    assert old in text
    tifffile.tiffcomment(path, text.replace(old, new))


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
@pytest.mark.parametrize("order", "<>")
def test_a_16_bit_display_table_leaves_the_counts(reads_as, frames, name, order):
    table = np.outer([0, 1, 0], np.arange(2**16)).astype("u2")
    write(name, frames, photometric="palette", colormap=table, byteorder=order)
    assert reads_as(name, frames).dtype == np.uint16


@pytest.mark.parametrize("order", "<>")
def test_imagejs_signed_integers_lose_their_offset(reads_as, frames, order):
    line = {"axes": "ZYX", "cf": 0, "c0": -32768.0, "c1": 1.0}
    write("a.tif", frames, imagej=True, metadata=line, byteorder=order)
    assert reads_as("a.tif", frames.astype(int) - 32768).dtype == np.int16


def test_a_straight_calibration_is_applied_and_a_curved_one_is_named(reads_as, frames):
    write("a.tif", frames, imagej=True, metadata={"cf": 0, "c0": -100, "c1": 0.5})
    reads_as("a.tif", frames / 2 - 100)
    write("b.tif", frames, imagej=True, metadata={"cf": 1, "c0": 0, "c1": 1, "c2": 2})
    with pytest.warns(cslsm.AcquisitionWarning, match="curved ImageJ calibration"):
        reads_as("b.tif", frames)


@pytest.mark.parametrize(("mode", "compression"), [("1", None), ("1", "group4"), ("L", None)])
def test_min_is_white_masks_are_open_where_pillow_shows_white(
    tmp_path, patterns, mode, compression
):
    first, *rest = (Image.fromarray(mask).convert(mode) for mask in patterns)
    options = {"tiffinfo": {262: 0}, "compression": compression}
    first.save(tmp_path / "a.tif", save_all=True, append_images=rest, **options)
    with Image.open(tmp_path / "a.tif") as shown:
        assert shown.tag_v2[262] == 0
        np.testing.assert_array_equal(np.asarray(shown) > 0, patterns[0])
    np.testing.assert_array_equal(np.asarray(cslsm.read_stack(tmp_path / "a.tif")) > 0, patterns)


@pytest.mark.parametrize("metadata", [{}, None])
def test_tifffiles_booleans_are_not_inverted(reads_as, patterns, metadata):
    tifffile.imwrite("a.tif", patterns, metadata=metadata)
    reads_as("a.tif", patterns)


def test_min_is_white_counts_stay_counts_with_a_warning(reads_as, frames):
    write("a.tif", frames, photometric="miniswhite")
    with pytest.warns(cslsm.AcquisitionWarning, match="min-is-white"):
        reads_as("a.tif", frames)


def test_an_alpha_channel_is_not_a_frame(reads_as, frames):
    grey = (frames[0] >> 8).astype("u1")
    Image.fromarray(grey).convert("LA").save("a.tif")
    reads_as("a.tif", grey[None])


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "zstd", "packbits", "lzma", "png"])
@pytest.mark.parametrize("layout", [{"rowsperstrip": 8}, {"tile": (16, 16)}])
@pytest.mark.parametrize("fault", ["file is cut", "is absent", "is half there"])
def test_a_strip_or_tile_that_is_not_whole_is_refused(refused, frames, compression, layout, fault):
    with tifffile.TiffWriter("a.tif") as file:
        for frame in frames[:2]:
            file.write(frame, compression=compression, metadata=None, **layout)
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        page = file.pages[1]
        tag = page.tags["TileByteCounts" if page.is_tiled else "StripByteCounts"]
        if fault != "file is cut":
            tag.overwrite((0 if fault == "is absent" else tag.value[0] // 2, *tag.value[1:]))
    if fault == "file is cut":
        Path("a.tif").write_bytes(Path("a.tif").read_bytes()[: page.dataoffsets[-1] + 9])
    refused("a.tif", "damaged")


def test_an_unknown_compression_is_named(refused, frames):
    write("a.tif", frames[0], compression="zlib")
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages.first.tags["Compression"].overwrite(32909)
    refused("a.tif", "compression, PIXARLOG")


@pytest.mark.parametrize(
    ("header", "shape"),
    [
        ("images=4\nslices=4", (6,)),
        ("images=4\nframes=4", (6,)),
        ("images=4", (6,)),
        ("images=4\nslices=2\nframes=2", (3, 2)),
    ],
)
def test_more_pages_than_imagej_planned_are_all_read(reads_as, frames, header, shape):
    write_pages("a.tif", frames, f"ImageJ=1.54\n{header}\n")
    with pytest.warns(cslsm.AcquisitionWarning, match="6 pages, and its header plans 4"):
        reads_as("a.tif", frames.reshape(*shape, 20, 24))


def test_more_pages_than_ome_planned_are_all_read(reads_as, frames):
    write("a.ome.tif", frames, metadata={"axes": "TYX"})
    replan("a.ome.tif", 'SizeT="6"', 'SizeT="4"')
    with pytest.warns(cslsm.AcquisitionWarning, match="6 pages, and its header plans 4"):
        reads_as("a.ome.tif", frames)


@pytest.mark.parametrize("kind", ["ome", "imagej", "tifffile"])
def test_an_acquisition_that_stopped_early_gives_what_it_took(reads_as, frames, kind):
    if kind == "ome":
        write("a.tif", frames, ome=True, metadata={"axes": "TYX"})
        replan("a.tif", 'SizeT="6"', 'SizeT="10"')
    else:
        plans = {
            "imagej": "ImageJ=1.54\nimages=10\nframes=10\n",
            "tifffile": '{"shape": [10, 20, 24]}',
        }
        write_pages("a.tif", frames, plans[kind])
    with pytest.warns(cslsm.AcquisitionWarning, match="6 of 10 frames"):
        reads_as("a.tif", frames)


def test_a_volume_that_was_begun_and_not_finished_is_left_out(reads_as, frames):
    write_pages("a.tif", frames[:5], "ImageJ=1.54\nimages=8\nslices=2\nframes=4\n")
    with pytest.warns(cslsm.AcquisitionWarning, match="5 of 8 frames"):
        reads_as("a.tif", frames[:4].reshape(2, 2, 20, 24))


def test_time_comes_first_however_it_is_stored(reads_as, frames):
    movie = frames.reshape(2, 3, 20, 24)
    write("a.ome.tif", movie.swapaxes(0, 1), metadata={"axes": "ZTYX"})
    reads_as("a.ome.tif", movie)
    write("b.tif", frames.T, metadata={"axes": "XYZ"})
    reads_as("b.tif", frames)


def test_named_channels_are_not_taken_for_frames(reads_as, refused, frames):
    write("a.ome.tif", frames[:2], metadata={"axes": "CYX", "Channel": {"Name": ["GFP", "RFP"]}})
    write_pages("b.tif", frames[:2], "ImageJ=1.54\nimages=2\nchannels=2\nmode=composite\n")
    for name in ("a.ome.tif", "b.tif"):
        refused(name, "2 channel")
        reads_as(f"{name}:channel=1", frames[1:2])


def test_each_ome_image_has_its_own_voxel_size(reads_as, refused, frames):
    with tifffile.TiffWriter("a.ome.tif") as file:
        for number, (pixel, step) in enumerate([(4, 9), (0.25, 2)]):
            sizes = {"PhysicalSizeX": pixel, "PhysicalSizeY": pixel, "PhysicalSizeZ": step}
            file.write(frames // (number + 1), metadata={"axes": "ZYX", **sizes})
    assert refused("a.ome.tif", "several stacks").choices == ["0", "1"]
    stack = reads_as("a.ome.tif:1", frames // 2)
    assert (stack.z_step, *stack.pixel_size) == (2, 0.25, 0.25)


@pytest.mark.parametrize(
    ("dots", "unit", "pixel"),
    [
        (28.35, "centimeter", None),
        (37.8, "centimeter", None),
        (1, "centimeter", None),
        (144, "inch", None),
        (600, "inch", None),
        (1000, "centimeter", 10),
        (50800, "inch", 0.5),
    ],
)
def test_a_screens_or_printers_resolution_is_no_pixel_size(reads_as, frames, dots, unit, pixel):
    write("a.tif", frames, resolution=(dots, dots), resolutionunit=unit)
    assert reads_as("a.tif", frames).pixel_size == (pixel and pytest.approx((pixel, pixel)))


@pytest.mark.parametrize(
    ("tags", "step"),
    [({"axes": "ZYX"}, 1), ({"axes": "ZYX", "spacing": -3}, 3), ({"axes": "TYX"}, None)],
)
def test_imagej_leaves_out_a_step_of_one(reads_as, frames, tags, step):
    write("a.tif", frames, imagej=True, resolution=(5, 5), metadata={"unit": "um", **tags})
    stack = reads_as("a.tif", frames)
    assert (stack.z_step, stack.pixel_size) == (step, (0.2, 0.2))


def test_pages_of_mixed_compression_keep_their_order(reads_as, frames):
    with tifffile.TiffWriter("a.tif") as file:
        for number, frame in enumerate(frames):
            file.write(frame, metadata=None, compression=("lzw", None)[number % 2])
    reads_as("a.tif", frames)


def test_grey_saved_as_planes_of_colour_is_grey(reads_as, frames):
    write("a.tif", np.stack([frames] * 3, axis=1), photometric="rgb", planarconfig="separate")
    reads_as("a.tif", frames)


def scanimage(path, pages, settings, stamp="", channels=1, modern=False):
    """Write each page's directory and then its pixels. Since 2016 the settings are in Software."""
    with tifffile.TiffWriter(path, bigtiff=modern) as file:
        for number, page in enumerate(pages):
            text = stamp.format(number // channels + 1, number // channels / 8)
            tags = {"description": text, "software": settings}
            tags = tags if modern else {"description": text + settings}
            file.write(page, metadata=None, contiguous=False, **tags)


class TestScanImage:
    @pytest.mark.parametrize("count", [1, 2, 6, 12])
    @pytest.mark.parametrize(
        "settings", ["scanimage.SI4.channelsSave = 2\n", "state.acq.numberOfChannelsSave=1\r"]
    )
    def test_the_last_page_is_read(self, reads_as, frames, settings, count):
        pages = np.concatenate([frames, frames // 2])[:count]
        scanimage("a.tif", pages, settings)
        assert reads_as("a.tif", pages).frame_times is None

    @pytest.mark.parametrize(
        "settings",
        [
            "state.configPath=''\rstate.acq.numberOfChannelsSave=2\r",
            "state.acq.savingChannel1=1\rstate.acq.savingChannel2=0\rstate.acq.savingChannel3=1\r",
            "scanimage.SI4.channelsSave = [1;2]\n",
            "scanimage.SI5.channelsSave = [1 3]\n" + " " * 400,
            "scanimage.SI.hChannels.channelSave = [2,4]\n",
            "SI.hChannels.channelSave = [1;2]\nSI.hStackManager.framesPerSlice = Inf\n",
        ],
        ids=range(6),
    )
    def test_a_channel_is_asked_for(self, reads_as, refused, frames, settings):
        scanimage("a.tif", frames, settings, modern=settings.startswith("SI."))
        refused("a.tif", "2 channel")
        reads_as("a.tif:channel=1", frames[1::2])

    def test_a_last_frame_may_lack_a_channel(self, reads_as, frames):
        scanimage("a.tif", frames[:5], "scanimage.SI4.channelsSave = [1;2]\n")
        reads_as("a.tif:channel=0", frames[::2])
        with pytest.warns(cslsm.AcquisitionWarning, match="2 of 3 frames"):
            reads_as("a.tif:channel=1", frames[1:4:2])

    def test_frames_repeated_at_each_slice_are_time_points(self, reads_as, frames):
        settings = "SI.hChannels.channelSave = 1\nSI.hStackManager.framesPerSlice = 2\n"
        scanimage("a.tif", frames, settings, modern=True)
        reads_as("a.tif", frames.reshape(3, 2, 20, 24).swapaxes(0, 1))

    @pytest.mark.parametrize(
        ("stamp", "settings"),
        [
            ("Frame Number = {:9}\nFrame Timestamp(s) = {:12.6f}\n", "scanimage.SI5.channelsSave"),
            ("frameNumbers = {}\nframeTimestamps_sec = {:f}\n", "SI.hChannels.channelSave"),
        ],
    )
    def test_frames_have_times_and_numbers(self, reads_as, frames, stamp, settings):
        scanimage("a.tif", frames, f"{settings} = [1;2]\n", stamp, 2, settings.startswith("SI."))
        stack = reads_as("a.tif:channel=1", frames[1::2])
        assert stack.frame_times.tolist() == [0, 0.125, 0.25]
        assert stack.frame_numbers.tolist() == [1, 2, 3]

    def test_the_offsets_of_a_large_file_are_not_followed(self, reads_as, frames, monkeypatch):
        monkeypatch.setattr("cslsm.io.formats.scanimage._LARGE", 5000)
        scanimage("a.tif", frames, "scanimage.SI4.channelsSave = [1;2]\n")
        with tifffile.TiffFile("a.tif", is_scanimage=False) as file:
            link = file.pages[4].offset + 2 + 12 * len(file.pages[4].tags)
        with Path("a.tif").open("r+b") as file:
            file.seek(link)
            file.write(struct.pack("<I", 2**31))
        assert reads_as("a.tif:channel=1", frames[1::2]).frame_times is None


def test_the_times_of_omes_planes_follow_the_order_of_the_stack(reads_as, frames):
    planes = {"DeltaT": [0, 10, 20, 30, 50, 60], "DeltaTUnit": ["ms"] * 6}
    movie = frames.reshape(3, 2, 20, 24)
    write("a.ome.tif", movie, metadata={"axes": "ZTYX", "Plane": planes})
    stack = reads_as("a.ome.tif", movie.swapaxes(0, 1))
    assert stack.frame_times == pytest.approx([0, 0.02, 0.05, 0.01, 0.03, 0.06])
    assert stack.frame_numbers is None


@pytest.mark.parametrize("planes", [{}, {"Plane": {"DeltaT": [0] * 6}}])
def test_times_that_are_absent_or_all_alike_are_none(reads_as, frames, planes):
    write("a.ome.tif", frames, metadata={"axes": "TYX", **planes})
    assert reads_as("a.ome.tif", frames).frame_times is None


def micro_manager(path, position, frames, planned):
    """Write one position's file of an image stack: a header, the pages, and a map of them."""
    summary = {"MicroManagerVersion": "2.0", "Frames": planned, "Positions": 2, "z-step_um": 1}
    text = json.dumps(summary).encode().ljust(200)
    marks = 240, 54773648, 240 + 1200 * len(frames), 0, 0, 0, 0, 2355492, len(text)
    content, index = struct.pack("<4s9I", b"II*\0", *marks) + text, b""
    for time, frame in enumerate(frames):
        at, following = len(content), (len(content) + 1200) * (time + 1 < len(frames))
        tags = {256: 24, 257: 20, 258: 16, 259: 1, 262: 1, 273: at + 162, 277: 1, 278: 20, 279: 960}
        tags |= {284: 1, 296: 1, 339: 1}
        entries = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items())
        content += struct.pack("<H144sHHIII", 13, entries, 51123, 2, 78, at + 1122, following)
        notes = json.dumps({"ElapsedTime-ms": 5 * time + position, "ImageNumber": str(time)})
        content += frame.astype("<u2").tobytes() + notes.encode().ljust(77) + b"\0"
        index += struct.pack("<5I", 0, 0, time, position, at)
    Path(path).write_bytes(content + struct.pack("<II", 3453623, len(frames)) + index)


def test_micro_managers_positions_are_asked_for(reads_as, refused, frames):
    micro_manager("a_MMStack_Pos0.ome.tif", 0, frames, planned=6)
    micro_manager("a_MMStack_Pos1.ome.tif", 1, frames[:4] // 2, planned=6)
    refused(".", "2 position")
    assert reads_as(".:position=0", frames).z_step is None
    with pytest.warns(cslsm.AcquisitionWarning, match="4 of 6 frames"):
        stack = reads_as(".:position=1", frames[:4] // 2)
    assert stack.frame_times == pytest.approx([0.001, 0.006, 0.011, 0.016])
    assert stack.frame_numbers.tolist() == [0, 1, 2, 3]


def ndtiff(folder, taken):
    """Write pairs of axes and frame: a TIFF that only marks itself as NDTiff, and its index."""
    summary = json.dumps({"PixelSize_um": 0.5, "z-step_um": 2}).encode()
    head = struct.pack("<4s6I", b"II*\0", 28 + len(summary), 483729, 3, 3, 2355492, len(summary))
    tags = {256: 24, 257: 20, 258: 16, 262: 1, 273: 200, 279: 960, 51123: 0}
    entries = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items())
    content = (head + summary + struct.pack("<H", len(tags)) + entries).ljust(200, b"\0")
    index = b""
    for number, (axes, frame) in enumerate(taken):
        texts = json.dumps(axes).encode(), b"a_NDTiffStack.tif"
        index += b"".join(struct.pack("<I", len(text)) + text for text in texts)
        notes = json.dumps({"ElapsedTime-ms": 5 * number}).encode()
        index += struct.pack("<8I", len(content + notes), 24, 20, 1, 0, len(content), len(notes), 0)
        content += notes + frame.astype("<u2").tobytes()
    Path(folder).mkdir()
    Path(folder, "a_NDTiffStack.tif").write_bytes(content)
    Path(folder, "NDTiff.index").write_bytes(index)


class TestNDTiff:
    @pytest.mark.parametrize("name", ["run", "run/a_NDTiffStack.tif"])
    def test_its_axes_are_kept(self, reads_as, frames, name):
        ndtiff("run", [({"z": n % 3 - 1, "time": n // 3}, f) for n, f in enumerate(frames)])
        stack = reads_as(name, frames.reshape(2, 3, 20, 24))
        assert (stack.z_step, *stack.pixel_size) == (2, 0.5, 0.5)
        assert stack.frame_times == pytest.approx(0.005 * np.arange(6))
        assert stack.frame_numbers is None

    @pytest.mark.parametrize(
        ("axis", "values", "pick"),
        [
            ("position", (0, 1), "position"),
            ("column", (3, 4), "position"),
            ("channel", "GB", "channel"),
        ],
    )
    def test_it_asks_for_a_position_or_channel(self, reads_as, refused, frames, axis, values, pick):
        ndtiff("run", [({"time": n // 2, axis: values[n % 2]}, f) for n, f in enumerate(frames)])
        reads_as(f"run:{refused('run', f'2 {pick}').choices[1]}", frames[1::2])

    def test_it_may_have_stopped_early(self, reads_as, frames):
        ndtiff("run", [({"time": n // 2, "z": n % 2}, f) for n, f in enumerate(frames[:5])])
        with pytest.warns(cslsm.AcquisitionWarning, match="5 of 6 frames"):
            reads_as("run", frames[:4].reshape(2, 2, 20, 24))

    def test_what_it_lacks_is_named(self, refused, frames):
        ndtiff("hole", [({"time": n // 2, "z": n % 2}, frames[n]) for n in (0, 1, 2, 4, 5)])
        refused("hole", r"in its midst.*\[1, 1\]")
        ndtiff("run", [({"time": n}, frame) for n, frame in enumerate(frames)])
        (file := Path("run/a_NDTiffStack.tif")).write_bytes(file.read_bytes()[:-1])
        refused("run", "damaged")
        Path("run/NDTiff.index").unlink()
        with pytest.warns(cslsm.AcquisitionWarning, match="NDTiff.index is missing"):
            cslsm.read_stack(file)
