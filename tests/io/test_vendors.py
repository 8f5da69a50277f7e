import re
import struct
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import cslsm


@pytest.mark.parametrize(
    ("suffix", "absent", "packages"),
    [
        ("czi", "bioio", "bioio bioio-czi"),
        ("nd2", "bioio", "bioio bioio-nd2"),
        ("nd2", "bioio_nd2", "bioio bioio-nd2"),
        ("lif", "liffile", "liffile"),
    ],
)
def test_the_reader_to_install_is_named(refused, monkeypatch, suffix, absent, packages):
    monkeypatch.setitem(sys.modules, absent, None)
    Path(f"a.{suffix}").write_bytes(bytes(64))
    refused(f"a.{suffix}", f"pip install {packages}")


@pytest.mark.parametrize(("suffix", "reader"), [("czi", "bioio-czi"), ("lif", "liffile")])
def test_a_readers_failure_is_not_blamed_on_the_file(refused, suffix, reader):
    Path(f"a.{suffix}").write_bytes(bytes(64))
    assert "install" not in str(refused(f"a.{suffix}", f"could not be read by {reader}"))


def test_a_czi_keeps_its_channels_and_voxels(reads_as, refused, frames):
    from pylibCZIrw import czi

    with czi.create_czi("a.czi") as file:
        for channel, z in np.ndindex(2, 6):
            file.write(frames[z, ..., None] >> channel, plane={"Z": z, "C": channel})
        file.write_metadata(scale_x=0.5e-6, scale_y=0.5e-6, scale_z=2e-6)
    refused("a.czi", "2 channel")
    stack = reads_as("a.czi:channel=1", frames >> 1)
    assert (stack.z_step, *stack.pixel_size) == pytest.approx((2, 0.5, 0.5))


def test_the_scenes_of_a_czi_are_asked_for(reads_as, refused, frames):
    from pylibCZIrw import czi

    with czi.create_czi("a.czi") as file:
        for scene, z in np.ndindex(2, 3):
            pixels = frames[3 * scene + z, ..., None]
            file.write(pixels, location=(100 * scene, 0), plane={"Z": z}, scene=scene)
    with pytest.warns(cslsm.AcquisitionWarning, match="2 scenes, and lists only 1"):
        reads_as("a.czi", frames[:3])
    # pylibCZIrw does not list the scenes as ZEN does, so append metadata that does.
    with czi.open_czi("a.czi") as file:
        root = ElementTree.fromstring(file.raw_metadata)
    listed = '<S><Scenes><Scene Index="0" Name="a"/><Scene Index="1" Name="b"/></Scenes></S>'
    root.find(".//Image/Dimensions").append(ElementTree.fromstring(listed))
    xml, content = ElementTree.tostring(root), bytearray(Path("a.czi").read_bytes())
    struct.pack_into("<Q", content, 92, len(content))
    head = struct.pack("<16sQQI252x", b"ZISRAWMETADATA", *[256 + len(xml)] * 2, len(xml))
    Path("a.czi").write_bytes(content + head + xml)
    assert refused("a.czi", "several stacks").choices == ["0", "1"]
    reads_as("a.czi:1", frames[3:])


def test_a_czi_without_notes_on_its_frames_is_read_silently(reads_as, frames):
    from pylibCZIrw import czi

    with czi.create_czi("a.czi") as file:
        for time, z in np.ndindex(2, 3):
            file.write(frames[3 * time + z, ..., None], plane={"T": time, "Z": z})
    blank = re.sub(
        rb"<METADATA.*?</METADATA>|<METADATA ?/>",
        lambda m: b" " * len(m[0]),
        Path("a.czi").read_bytes(),
        flags=re.S,
    )
    Path("a.czi").write_bytes(blank)
    reads_as("a.czi", frames.reshape(2, 3, 20, 24))
    # pytest takes all logs, so only another process shows what a user would see.
    # Beside an old zarr, numcodecs warns when it is imported, so the check begins after that.
    code = "import os, zarr, cslsm; os.write(2, b'begin'); cslsm.read_stack('a.czi')[0]"
    said = subprocess.run([sys.executable, "-c", code], capture_output=True).stderr
    assert said.partition(b"begin")[1:] == (b"begin", b"")


LEICA = {"X": 1, "Y": 2, "Z": 3, "T": 4, "λ": 5, "A": 6, "Λ": 9, "M": 10}


def write_lif(path, *images):
    """Write pairs of axes and 16-bit pixels, with steps of 2 µm, or of 2 s."""

    def add(parent, route, **fields):
        for tag in route.split("/"):
            parent = ElementTree.SubElement(parent, tag)
        parent.attrib.update({key: str(value) for key, value in fields.items()})
        return parent

    def text(words):
        return struct.pack("<BI", 0x2A, len(words)) + words.encode("utf-16-le")

    root, blocks = ElementTree.Element("LMSDataContainerHeader", Version="2"), b""
    children = add(add(root, "Element", Name="project"), "Children")
    for number, (axes, pixels) in enumerate(images):
        pixels, name = np.ascontiguousarray(pixels, "<u2"), f"MemBlock_{number}"
        element = add(children, "Element", Name=f"Series{number}")
        add(element, "Memory", Size=pixels.nbytes, MemoryBlockID=name)
        description = add(element, "Data/Image/ImageDescription")
        channels, dimensions = add(description, "Channels"), add(description, "Dimensions")
        layout = dict(zip(axes, zip(pixels.shape, pixels.strides, strict=True), strict=True))
        count, stride = layout.pop("C", (1, 0))
        zeros = dict.fromkeys(
            ["DataType", "ChannelTag", "Min", "Max", "IsLUTInverted", "BitInc"], 0
        )
        fields = zeros | dict.fromkeys(["NameOfMeasuredQuantity", "Unit", "LUTName"], "")
        for channel in range(count):
            add(channels, "ChannelDescription", Resolution=16, BytesInc=channel * stride, **fields)
        for axis, (size, stride) in layout.items():
            step, unit = (2, "s") if axis == "T" else (2e-6, "m")
            fields = {"Origin": 0, "Length": step * (size - 1), "Unit": unit, "BitInc": 0}
            fields |= {"DimID": LEICA[axis], "NumberOfElements": size, "BytesInc": stride}
            add(dimensions, "DimensionDescription", **fields)
        head = struct.pack("<BQ", 0x2A, pixels.nbytes) + text(name)
        blocks += struct.pack("<II", 0x70, len(head)) + head + pixels.tobytes()
    xml = text(ElementTree.tostring(root, "unicode"))
    Path(path).write_bytes(struct.pack("<II", 0x70, len(xml)) + xml + blocks)


class TestLif:
    @pytest.mark.parametrize("order", ["TZYX", "ZTYX", "TYZX", "YZTX"])
    def test_any_order_of_scanning_gives_frames_in_xy(self, reads_as, frames, order):
        movie = frames.reshape(2, 3, 20, 24)
        write_lif("a.lif", (order, movie.transpose(["TZYX".index(axis) for axis in order])))
        stack = reads_as("a.lif", movie)
        assert (stack.interval, stack.z_step, *stack.pixel_size) == pytest.approx((2, 2, 2, 2))

    @pytest.mark.parametrize(
        ("axis", "pick"),
        [("C", "channel"), ("λ", "channel"), ("Λ", "channel"), ("M", "position"), ("A", "view")],
    )
    def test_other_axes_are_asked_for(self, reads_as, refused, frames, axis, pick):
        write_lif("a.lif", (f"Z{axis}YX", frames.reshape(3, 2, 20, 24)))
        refused("a.lif", f"2 {pick}")
        reads_as(f"a.lif:{pick}=1", frames[1::2])

    def test_images_are_asked_for(self, reads_as, refused, frames):
        write_lif("a.lif", ("ZYX", frames), ("ZYX", frames[:2]), ("TZX", frames))
        assert refused("a.lif", "several stacks").choices == ["0", "1", "2"]
        reads_as("a.lif:1", frames[:2])
        refused("a.lif:2", "scan along T, Z, X")

    def test_a_file_that_is_cut_short_is_refused(self, refused, frames):
        write_lif("a.lif", ("ZYX", frames))
        Path("a.lif").write_bytes(Path("a.lif").read_bytes()[:-10])
        refused("a.lif", "damaged|incomplete")
