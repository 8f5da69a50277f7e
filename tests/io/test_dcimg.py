import struct
from pathlib import Path

import numpy as np
import pytest

NUMBERS = [7, 8, 9, 11, 12, 13]
CLOCK = [divmod(1_700_000_000_950_000 + 5000 * number, 10**6) for number in NUMBERS]


def stored(frames, row, padding):
    """Return each frame's bytes with 4 pixels of `row` overwritten, and the pixels that were."""
    frames = np.pad(frames, ((0, 0), (0, 0), (0, padding)))
    saved = [b"" if row is None else frame[row, :4].tobytes() for frame in frames]
    if row is not None:
        frames[:, row, :4] = 0
    return [frame.tobytes() for frame in frames], saved


def head(size, version, fields):
    """Return the file's header of 112 bytes, and a session's with 32-bit `fields` by offset."""
    words = np.zeros(28 + size // 4, "<u4")
    words[[2, 8, 9, 10]] = version, 1, 6, 112
    for offset, value in fields.items():
        words[28 + offset // 4] = value
    return b"DCIMG\0\0\0" + words[2:].tobytes()


def write_new(frames, version=0x1000000, footer=32, row=None, padding=0, top=0, binning=1, says=1):
    pixels, saved = stored(frames, row, padding)
    fields = {60: 6, 64: frames.itemsize, 72: 24, 76: 20, 80: len(pixels[0]) // 20}
    fields |= {84: len(pixels[0]), 96: 864, 124: footer * says}
    fields |= {712: 24 * binning << 16, 716: top | 20 * binning << 16}
    content = bytearray(head(864, version, fields))
    for frame, number, time, four in zip(pixels, NUMBERS, CLOCK, saved, strict=True):
        content += frame + (struct.pack("<3I", number, *time) + four).ljust(footer, b"\0")
    struct.pack_into("<Q", content, 48, len(content))
    Path("a.dcimg").write_bytes(content)


def write_old(frames, row=None, padding=0):
    pixels, saved = stored(frames, row, padding)
    line, table = len(pixels[0]) // 20, 272 + 12 * 6
    fields = {32: 6, 36: frames.itemsize, 44: 24, 48: line, 52: 20, 56: 20 * line}
    fields |= {68: 120, 72: 120 + 6 * 20 * line}
    footer = np.zeros(272 // 4, "<u4")
    footer[[0, 2, 10]] = 7, 160, table + len(b"".join(saved))
    footer[[(160 + 88) // 4, (160 + 100) // 4]] = table, (row or 0) * line
    tables = np.concatenate([NUMBERS, np.ravel(CLOCK)]).astype("<u4").tobytes()
    parts = head(120, 7, fields), *pixels, footer.tobytes(), tables, *saved
    Path("a.dcimg").write_bytes(b"".join(parts))


LAYOUTS = {
    "old": (write_old, {}),
    "old, saved pixels": (write_old, {"row": 0}),
    "old, padded rows": (write_old, {"row": 9, "padding": 8}),
    "Camera Link": (write_new, {"row": 10, "top": 1013}),
    "binned": (write_new, {"row": 6, "top": 1010, "binning": 2}),
    "above the middle": (write_new, {}),
    "below the middle": (write_new, {"top": 1030}),
    "padded rows": (write_new, {"row": 3, "top": 1020, "padding": 8}),
    "USB": (write_new, {"footer": 16, "top": 1013, "binning": 0}),
    "no footer size": (write_new, {"says": 0}),
    "USB, no footer size": (write_new, {"footer": 16, "says": 0}),
    "newest": (write_new, {"version": 0x2000000, "footer": 512, "row": 0}),
    "newest, none saved": (write_new, {"version": 0x2000000}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["u1", "<u2"])
def test_each_layout_gives_its_pixels_times_and_numbers(reads_as, frames, layout, dtype):
    write, options = LAYOUTS[layout]
    write(frames.astype(dtype), **options)
    stack = reads_as("a.dcimg", frames.astype(dtype))
    assert stack.frame_numbers.tolist() == NUMBERS
    assert stack.frame_times == pytest.approx([0, 0.005, 0.01, 0.02, 0.025, 0.03], abs=1e-12)


def test_a_later_version_is_too_new(refused, frames):
    write_new(frames, version=0x3000000)
    refused("a.dcimg", "0x3000000, which is too new")


def test_an_unknown_pixel_type_is_named(refused, frames):
    write_new(frames.astype("<u4"))
    refused("a.dcimg", "pixel type 4")


@pytest.mark.parametrize("write", [write_old, write_new])
@pytest.mark.parametrize("kept", [20, 150, -40])
def test_a_file_that_is_cut_short_is_refused(refused, frames, write, kept):
    write(frames)
    Path("a.dcimg").write_bytes(Path("a.dcimg").read_bytes()[:kept])
    refused("a.dcimg", "damaged or cut short")
