import collections
import json
from pathlib import Path

import numpy as np
import pytest
import zarr
from zarr.storage import LocalStore

import cslsm
from cslsm.acquisition.microscope import Microscope
from cslsm.calibration.acquisition import Acquisition

LAYOUTS = {
    "v2": {"zarr_format": 2},
    "v2 nested": {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    "v3": {},
    "a shard a frame": {"shards": (1, 20, 24)},
    "one shard": {"shards": (6, 20, 24)},
}


def create(shape, **options):
    return zarr.create_array("a.zarr", shape=shape, dtype="u2", **options)


def edit(file, change):
    fields = json.loads(Path(file).read_text())
    change(fields)
    Path(file).write_text(json.dumps(fields))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_absent_chunks_are_never_passed_over(reads_as, refused, frames, layout):
    array = create(frames.shape, chunks=(1, 10, 24), **LAYOUTS[layout])
    refused("a.zarr", "holds no data")
    array[:4] = frames[:4]
    with pytest.warns(
        cslsm.AcquisitionWarning, match=r"4 of its 12 chunks, the first at \[4, 0, 0"
    ):
        reads_as("a.zarr", frames * (np.arange(6) < 4)[:, None, None])
    array[4:] = frames[4:]
    reads_as("a.zarr", frames)


def test_a_cut_chunk_is_refused(refused, frames):
    create(frames.shape, chunks=(1, 20, 24), compressors=None)[:] = frames
    Path("a.zarr/c/3/0/0").write_bytes(frames[3, :10].tobytes())
    refused("a.zarr", "damaged")


def test_nested_chunks_are_found_though_the_header_does_not_say_so(reads_as, frames):
    create(frames.shape, chunks=(1, 20, 24), **LAYOUTS["v2 nested"])[:] = frames
    edit("a.zarr/.zarray", lambda fields: fields.pop("dimension_separator"))
    reads_as("a.zarr", frames)


@pytest.mark.parametrize(
    "naming",
    [
        {"dimension_names": ["x", "shot", "y", "time"]},
        {"zarr_format": 2, "attributes": {"_ARRAY_DIMENSIONS": ["col", "z", "row", "t"]}},
    ],
)
def test_named_axes_are_followed(reads_as, frames, naming):
    movie = frames.reshape(2, 3, 20, 24)
    create((24, 3, 20, 2), **naming)[:] = np.einsum("tzyx->xzyt", movie)
    reads_as("a.zarr", movie)


@pytest.mark.parametrize("name", ["a.zarr", "a.zarr/0"])
def test_ome_zarrs_axes_are_followed_in_any_order(reads_as, frames, name):
    axes = [{"name": axis, "type": "space", "unit": "nanometer"} for axis in "xyz"]
    level = {"path": "0", "coordinateTransformations": [{"scale": [250, 500, 2000]}]}
    image = {"multiscales": [{"axes": axes, "datasets": [level]}]}
    zarr.create_group("a.zarr", attributes={"ome": image}).create_array("0", data=frames.T)
    stack = reads_as(name, frames)
    assert (stack.z_step, *stack.pixel_size) == (2, 0.5, 0.25)


@pytest.mark.parametrize(("codec", "cause"), [("pickle", "pickled"), ("rare", "codec.*rare")])
def test_a_codec_that_runs_code_or_is_not_installed_is_named(refused, frames, codec, cause):
    create(frames.shape, zarr_format=2)[:] = frames
    edit("a.zarr/.zarray", lambda fields: fields.update(compressor={"id": codec}))
    refused("a.zarr", cause)


def test_n5_and_a_store_without_its_hidden_files_are_named(refused):
    for name, cause in (("a.n5", "N5"), ("a.zarr", "hidden files")):
        Path(name).mkdir()
        refused(name, cause)


@pytest.mark.parametrize("shape", [(12,), (3, 4)])
def test_chunks_that_span_frames_are_read_once(reads_as, shots, masks, monkeypatch, shape):
    data = np.tile(1 + 1000 * shots, (3, 1, 1)).astype("u2").reshape(*shape, 48, 56)
    create(data.shape, chunks=(*(n - 1 for n in shape), 24, 28))[:] = data
    stack, reads, get = cslsm.read_stack("a.zarr"), collections.Counter(), LocalStore.get

    def counting(store, key, *arguments, **options):
        reads[key] += 1
        return get(store, key, *arguments, **options)

    monkeypatch.setattr(LocalStore, "get", counting)
    acquisition = Acquisition.of(stack, masks, Microscope(shots_per_volume=4))
    np.testing.assert_array_equal(acquisition.raw(1), data.reshape(3, 4, 48, 56)[1])
    stack[0][:] = 0  # what is handed out is the caller's own
    np.testing.assert_array_equal(stack, data)
    assert set(reads.values()) == {1}
