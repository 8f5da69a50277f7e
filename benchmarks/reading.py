"""How long `read_stack` takes, beside the format's own library. Run it on an idle machine.

python benchmarks/reading.py [chunks]
"""

import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import zarr
from report import header, main, row

import cslsm


def seconds(read, path):
    began = time.perf_counter()
    read(path)
    return time.perf_counter() - began


def with_zarr(path):
    return zarr.open(path, mode="r")[:]


def with_h5py(path):
    with h5py.File(path) as file:
        return file["shots"][:]


def with_cslsm(path):
    return np.asarray(cslsm.read_stack(path))


def chunks():
    """200 frames of 256×256, in chunks that span more and more of them."""
    shots = np.random.default_rng(0).poisson(100, (200, 256, 256)).astype(np.uint16)
    header("format", "chunks", "its library, s", "read_stack, s")
    for shape in ((1, 256, 256), (64, 64, 64), (200, 32, 32)):
        with tempfile.TemporaryDirectory() as folder:
            store, container = Path(folder, "shots.zarr"), Path(folder, "shots.h5")
            zarr.create_array(store, data=shots, chunks=shape)
            with h5py.File(container, "w") as file:
                file.create_dataset("shots", data=shots, chunks=shape, compression="gzip")
            with_cslsm(store)  # the imports are not what is measured
            for name, own, path in (("Zarr", with_zarr, store), ("HDF5", with_h5py, container)):
                row(name, "×".join(map(str, shape)), seconds(own, path), seconds(with_cslsm, path))


if __name__ == "__main__":
    main(chunks)
