from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse


def save_5(variables):
    def convert(value):
        if isinstance(value, dict):
            return {key: convert(each) for key, each in value.items()}
        if isinstance(value, list):
            cell = np.empty((1, len(value)), object)
            for number, each in enumerate(value):
                cell[0, number] = convert(each)
            return cell
        return value

    scipy.io.savemat("a.mat", convert(variables))


def save_73(variables):
    """Lay variables out in HDF5 as MATLAB does."""

    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for key, each in value.items():
                put(item, key, each)
        elif isinstance(value, list):
            hidden = group.file.require_group("#refs#")
            cell = [[put(hidden, f"{name}{n}", each).ref] for n, each in enumerate(value)]
            item, kind = group.create_dataset(name, data=cell, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            codes = np.array([list(map(ord, value))] * 2, "u2")
            item, kind = group.create_dataset(name, data=codes), "char"
        elif scipy.sparse.issparse(value):
            item, kind = group.create_group(name), "logical"
            item.update(data=value.data.astype("u1"), ir=value.indices, jc=value.indptr)
            item.attrs["MATLAB_sparse"] = value.shape[0]
        else:
            item, kind = group.create_dataset(name, data=np.transpose(value)), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File("a.mat", "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with Path("a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.fixture(params=[save_5, save_73])
def save(request):
    return request.param


def test_a_field_of_a_struct_is_read(save, reads_as, frames):
    save({"data": {"run": {"meas": np.dstack(frames)}, "note": "text", "ratio": np.ones((1, 1))}})
    for name in ("a.mat", "a.mat:data", "a.mat:data.run.meas", "a.mat:data/run/meas"):
        reads_as(name, frames)


def test_a_cell_of_frames_is_a_stack(save, reads_as, refused, frames, patterns):
    save({"meas": np.dstack(frames), "masks": list(patterns.astype(float))})
    assert set(refused("a.mat", "several stacks").choices) == {"meas", "masks"}
    reads_as("a.mat:masks", patterns)
    reads_as("a.mat:masks{2}", patterns[1:2])


def test_a_cell_of_volumes_is_a_recording(save, reads_as, frames):
    save({"meas": [np.dstack(frames[:3]), np.dstack(frames[3:])]})
    reads_as("a.mat", frames.reshape(2, 3, 20, 24))


def test_a_cell_of_unlike_arrays_offers_its_own_parts(save, refused, frames):
    save({"meas": np.dstack(frames), "masks": [frames[0], frames[0, :9]]})
    assert refused("a.mat:masks", "several stacks").choices == ["masks{1}", "masks{2}"]


def test_sparse_masks_are_read(save, reads_as, patterns):
    sparse = list(map(scipy.sparse.csc_array, patterns))
    save({"one": sparse[0], "all": sparse})
    reads_as("a.mat:one", patterns[:1])
    reads_as("a.mat:all", patterns)


def test_text_is_named_for_what_it_is(save, refused, frames):
    save({"meas": np.dstack(frames), "note": "text"})
    refused("a.mat:note", r"note \(char\)")


@pytest.mark.parametrize(
    "start", [b"# Created by Octave 9\n# name: a\n", b"Octave-1-L\0", b" 1.0e+00 2.0e+00\n"]
)
def test_octaves_formats_and_plain_text_say_how_to_save(refused, start):
    Path("a.mat").write_bytes(start * 20)
    refused("a.mat", "save -v7")
