import json
from pathlib import Path

import h5py
import hdf5plugin
import imagecodecs
import numpy as np
import pytest

import cslsm


def save(path, data, attributes=None, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=data, **options).attrs.update(attributes or {})


def characters(texts):
    return {key: np.frombuffer(str(text).encode(), "S1") for key, text in texts.items()}


@pytest.mark.parametrize("order", ["xyzc", "czyx", "yxcz", "zcxy"])
@pytest.mark.parametrize("convention", ["axistags", "labels", "axes", "scales"])
def test_named_axes_are_followed(reads_as, frames, order, convention):
    with h5py.File("a.h5", "w") as file:
        data = file.create_dataset("data", data=np.einsum(f"czyx->{order}", frames[None]))
        if convention == "axistags":
            data.attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in order]})
        elif convention == "axes":
            data.attrs["axes"] = order.upper()
        for axis, key, size in zip(data.dims, order, data.shape, strict=True):
            if convention == "labels":
                axis.label = key
            elif convention == "scales":
                file.create_dataset(key, data=np.arange(size)).make_scale()
                axis.attach_scale(file[key])
    reads_as("a.h5", frames)


def test_named_channels_and_positions_are_asked_for(reads_as, refused, frames):
    data = np.array([[frames, frames // 2], [frames // 3, frames // 4]])
    save("a.h5", data, {"DIMENSION_LABELS": ["position", "channel", "shot", "y", "x"]})
    refused("a.h5", "2 position")
    refused("a.h5:position=1", "2 channel")
    reads_as("a.h5:position=1:channel=0", frames // 3)


def test_netcdfs_unsigned_and_scaled_numbers_are_unpacked(reads_as, frames):
    save("a.nc", frames.view("i2"), {"_Unsigned": "true", "scale_factor": 0.5, "add_offset": 3})
    reads_as("a.nc", frames / 2 + 3)


@pytest.mark.parametrize("name", ["Blosc", "Zstd", "LZ4", "Bitshuffle"])
def test_other_filters_are_read(reads_as, frames, name):
    save("a.h5", frames // 4096, compression=getattr(hdf5plugin, name)())
    reads_as("a.h5", frames // 4096)


def test_a_filter_that_is_not_installed_is_named(refused, frames):
    with h5py.File("a.h5", "w") as file:
        options = {"compression": 40123, "allow_unknown_filter": True, "chunks": frames.shape}
        data = file.create_dataset("data", frames.shape, "u2", **options)
        data.id.write_direct_chunk((0, 0, 0), b"opaque")
    refused("a.h5", "filter 40123")


def test_blosc_from_a_writer_that_lacked_the_filter_does_not_crash(reads_as, frames):
    h5py.h5z.unregister_filter(hdf5plugin.BLOSC_ID)
    try:
        with h5py.File("a.h5", "w") as file:
            options = {"compression": hdf5plugin.BLOSC_ID, "allow_unknown_filter": True}
            data = file.create_dataset("data", frames.shape, "u2", chunks=frames.shape, **options)
            data.id.write_direct_chunk((0, 0, 0), imagecodecs.blosc_encode(frames))
    finally:
        hdf5plugin.register("blosc")
    with pytest.raises(cslsm.InputError, match=r"filter 32001 \(blosc\)"):
        cslsm.read_stack("a.h5")


def test_links_are_followed_and_a_broken_one_is_named(reads_as, refused, frames):
    save("camera.h5", frames)
    with h5py.File("a.h5", "w") as file:
        file["run/shots"] = h5py.ExternalLink("camera.h5", "data")
        file["same"], file["run/up"] = h5py.SoftLink("/run/shots"), h5py.SoftLink("/")
    for name in ("a.h5", "a.h5:run/shots", "a.h5:same"):
        reads_as(name, frames)
    Path("camera.h5").unlink()
    refused("a.h5", "link to camera.h5:data, which is missing")


def test_what_was_never_written_is_not_taken_for_darkness(refused, frames):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("none", frames.shape, "u2")
        file.create_dataset("some", frames.shape, "u2", chunks=(1, 20, 24))[:4] = frames[:4]
    refused("a.h5:none", "never written")
    with pytest.warns(cslsm.AcquisitionWarning, match=r"2 of its 6 chunks, the first at \[4, 0, 0"):
        cslsm.read_stack("a.h5:some")


def test_a_raw_file_that_is_cut_is_named(reads_as, refused, frames):
    save("a.h5", frames, external=[("a.raw", 0, h5py.h5f.UNLIMITED)])
    reads_as("a.h5", frames)
    Path("a.raw").write_bytes(frames[:5].tobytes())
    refused("a.h5", "a.raw, which is missing or cut short")


class TestVirtual:
    @pytest.fixture(autouse=True)
    def _written(self, tmp_path, frames):
        (folder := tmp_path / "run").mkdir()
        layout = h5py.VirtualLayout(frames.shape, "u2")
        for start in (0, 3):
            save(folder / f"{start}.h5", frames[start:][:3])
            layout[start : start + 3] = h5py.VirtualSource(f"{start}.h5", "data", (3, 20, 24))
        with h5py.File(folder / "a.h5", "w") as file:
            file.create_virtual_dataset("data", layout)

    def test_a_whole_set_is_read(self, reads_as, frames):
        reads_as("run/a.h5", frames)

    def test_a_lost_source_is_named(self, refused, frames):
        save("run/3.h5", frames[:2])
        refused("run/a.h5", "3.h5:data is only 2×20×24")
        h5py.File("run/3.h5", "w").close()
        refused("run/a.h5", "3.h5:data is missing from that file")
        Path("run/3.h5").unlink()
        refused("run/a.h5", "3.h5:data is missing")

    def test_a_set_that_grows_with_its_source_is_read(self, reads_as, frames):
        growing, every = (None, 20, 24), slice(h5py.h5s.UNLIMITED)
        save("run/0.h5", frames, maxshape=growing)
        layout = h5py.VirtualLayout(frames.shape, "u2", growing)
        layout[every] = h5py.VirtualSource("0.h5", "data", frames.shape, maxshape=growing)[every]
        with h5py.File("run/b.h5", "w") as file:
            file.create_virtual_dataset("data", layout)
        reads_as("run/b.h5", frames)

    def test_a_part_that_has_no_source_gets_a_warning(self, tmp_path):
        layout = h5py.VirtualLayout((6, 20, 24), "u2")
        layout[:3] = h5py.VirtualSource("0.h5", "data", (3, 20, 24))
        with h5py.File(path := tmp_path / "run/b.h5", "w") as file:
            file.create_virtual_dataset("data", layout)
        with pytest.warns(cslsm.AcquisitionWarning, match="only 50%"):
            cslsm.read_stack(path)


def test_bigdataviewer_is_unsigned_with_its_times_setups_and_voxels(reads_as, refused, frames):
    movie = np.array([frames, frames[::-1]])
    with h5py.File("a.h5", "w") as file:
        for setup in range(2):
            file[f"s{setup:02}/resolutions"] = [[1, 1, 1], [2, 2, 1]]
            for time, volume in enumerate(movie >> (1 - setup)):
                file[f"t{time:05}/s{setup:02}/0/cells"] = volume.view("i2")
                file[f"t{time:05}/s{setup:02}/1/cells"] = volume.view("i2")[:, ::2, ::2]
    Path("a.xml").write_text(
        "<SpimData><ViewSetup><id>1</id><voxelSize><unit>micron</unit><size>0.4 0.5 3</size>"
        "</voxelSize></ViewSetup></SpimData>"
    )
    assert refused("a.h5", "several stacks").choices == ["s00", "s01"]
    stack = reads_as("a.h5:s01", movie)
    assert (stack.z_step, *stack.pixel_size) == (3, 0.5, 0.4)
    assert reads_as("a.h5:t00000/s01/1/cells", frames[:, ::2, ::2]).pixel_size == (1, 0.8)


@pytest.mark.parametrize("name", ["a.ims", "a.h5"])
def test_imaris_loses_its_padding_and_keeps_its_times_and_voxels(reads_as, refused, frames, name):
    movie = np.array([frames // (time + 1) for time in range(11)])
    with h5py.File(name, "w") as file:
        for time, channel in np.ndindex(11, 2):
            group = file.create_group(
                f"DataSet/ResolutionLevel 0/TimePoint {time}/Channel {channel}"
            )
            data = group.create_dataset("Data", (12, 32, 32), "u2", chunks=(4, 16, 16))
            data[:6, :20, :24] = movie[time] + channel
            group.attrs.update(characters({"ImageSizeX": 24, "ImageSizeY": 20, "ImageSizeZ": 6}))
        file["Thumbnail/Data"] = np.zeros((8, 32), "u1")
        extents = {"ExtMin0": 10, "ExtMax0": 22, "ExtMax1": 5, "ExtMin2": -6, "ExtMax2": 6}
        file.create_group("DataSetInfo/Image").attrs.update(characters({**extents, "Unit": "µm"}))
        stamps = {f"TimePoint{n + 1}": f"2024-01-01 10:00:{n / 2:06.3f}" for n in range(11)}
        file.create_group("DataSetInfo/TimeInfo").attrs.update(characters(stamps))
    refused(name, "2 channel")
    stack = reads_as(f"{name}:channel=0", movie)
    assert (stack.interval, stack.z_step, *stack.pixel_size) == (0.5, 2, 0.25, 0.5)
    reads_as(f"{name}:DataSet/ResolutionLevel 0/TimePoint 10/Channel 0/Data", movie[10])
