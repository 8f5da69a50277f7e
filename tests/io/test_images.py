from pathlib import Path

import imagecodecs
import matplotlib as mpl
import numpy as np
import pytest
from PIL import Image

import cslsm

RAMP = np.arange(256)
TABLES = {
    "green": np.outer(RAMP, [0, 1, 0]),
    "stretched grey": np.outer(np.minimum(3 * RAMP, 255), [1, 1, 1]),
    "viridis": 255 * mpl.colormaps["viridis"](RAMP)[:, :3],
    "jet": 255 * mpl.colormaps["jet"](RAMP)[:, :3],
    "hilo": np.array([[0, 0, 255], *np.outer(RAMP[1:-1], [1, 1, 1]), [255, 0, 0]]),
}
KINDS = pytest.mark.parametrize("name", ["a.png", "a.bmp", "a.tif"])


@pytest.fixture(scope="module")
def grey(frames):
    return (frames[0] % 170).astype("u1")


def with_palette(indices, table):
    image = Image.fromarray(indices.astype("u1"))
    image.putpalette(np.asarray(table).astype("u1").tobytes())
    return image


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_a_16_bit_png_keeps_its_low_bytes(reads_as, frames, samples):
    pixels = np.dstack([frames[0]] * samples)
    if samples % 2 == 0:
        pixels[..., -1] = 2**16 - 1
    Path("a.png").write_bytes(imagecodecs.png_encode(pixels))
    assert reads_as("a.png", frames[:1]).dtype == np.uint16


def test_a_png_in_colour_asks_for_a_channel(reads_as, refused, frames):
    Path("a.png").write_bytes(imagecodecs.png_encode(np.dstack(frames[:3])))
    refused("a.png", "3 channel")
    reads_as("a.png:channel=2", frames[2:3])


def test_an_animated_png_is_a_stack(reads_as, grey):
    Image.fromarray(grey).save("a.png", save_all=True, append_images=[Image.fromarray(grey // 2)])
    reads_as("a.png", np.array([grey, grey // 2]))


@KINDS
@pytest.mark.parametrize("table", TABLES)
def test_a_display_table_leaves_the_counts(reads_as, grey, name, table):
    with_palette(grey, TABLES[table]).save(name)
    reads_as(name, grey[None])


@KINDS
def test_an_inverted_table_leaves_the_counts_with_a_warning(reads_as, grey, name):
    with_palette(grey, np.outer(RAMP[::-1], [1, 1, 1])).save(name)
    with pytest.warns(cslsm.AcquisitionWarning, match="inverted display table"):
        reads_as(name, grey[None])


@KINDS
def test_a_palette_that_saves_space_gives_its_greys(reads_as, grey, name):
    Image.fromarray(grey).quantize().save(name)
    reads_as(name, grey[None])


@KINDS
def test_a_palette_of_any_colours_is_refused(refused, grey, name):
    with_palette(grey, np.random.default_rng(0).integers(0, 256, (256, 3))).save(name)
    refused(name, "in colour")


@KINDS
@pytest.mark.parametrize("count", [5, 24])
def test_masks_packed_as_bit_planes_are_not_three_masks(refused, name, count):
    words = np.random.default_rng(0).integers(0, 2**count, (20, 24, 1)).astype("<u4")
    Image.fromarray(words.view("u1")[..., :3]).save(name)
    refused(name, "bit planes")


def test_bit_planes_in_a_grey_image_get_a_warning(reads_as, patterns):
    packed = np.packbits(patterns, axis=0, bitorder="little")
    Image.fromarray(packed[0]).save("a.bmp")
    with pytest.warns(cslsm.AcquisitionWarning, match="5 masks packed as bit planes"):
        reads_as("a.bmp", packed)


def test_a_file_with_the_wrong_suffix_is_not_called_damaged(reads_as, refused, grey):
    Image.fromarray(grey).save("a.tif", "PNG")
    reads_as("a.tif", grey[None])
    Image.fromarray(grey).save("b.png", "JPEG")
    refused("b.png", "JPEG")
