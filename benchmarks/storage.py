"""Crops, slice timing, stores, TIFFs and a GPU's memory: python benchmarks/storage.py PART…

The parts are crop, speeds, opening, chunks, imagej and gpu. `imagej` needs a display, 5 GB of disk
and of memory, and ImageJ's ij.jar, which IJ_JAR names unless it is Debian's.
"""

import contextlib
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
import weakref
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import torch
import zarr
from imperfect import Imperfect
from microscope import Instrument, camera
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import cslsm
from cslsm.denoisers.networks import devices
from cslsm.io import store
from cslsm.io.provenance import record_of
from cslsm.io.results import write_volume


def timing_of(rig):
    """Return the settings that describe an instrument of `microscope.py` with its `camera`."""
    return {
        "period": rig.period,
        "skip_slices": rig.start,
        "scan": "sine",
        "bidirectional": True,
        "rolling_shutter": rig.shutter,
        "readout": rig.readout,
        "dark": 100,
    }


def timed(work, *arguments, **keywords):
    began = time.perf_counter()
    return work(*arguments, **keywords), time.perf_counter() - began


def size_of(folder):
    return sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())


def crop(side=256):
    """A sixteenth of a recording's frame, against the same part of the whole."""
    rig = Instrument(start=21.4)
    masks = cslsm.random_masks(15, (side, side))
    movie = [cslsm.heart_phantom((38, side, side), phase=n / 40) for n in range(-1, 6)]
    shots = camera(rig.record(lambda sweep: movie[sweep + 1], masks, 10))
    box = 3 * side // 8, 5 * side // 8, side // 4, side // 2
    for number, method in enumerate(({}, {"binning": 2}, {"temporal": 1}, {"denoiser": "tv"})):
        options = timing_of(rig) | method
        whole, part = f"whole{number}.zarr", f"part{number}.zarr"
        cslsm.reconstruct_recording(
            shots, masks, f"warm{number}.zarr", crop=(0, 8, 0, 8), **options
        )
        full, full_time = timed(cslsm.reconstruct_recording, shots, masks, whole, **options)
        found, part_time = timed(
            cslsm.reconstruct_recording, shots, masks, part, crop=box, **options
        )
        top, bottom, left, right = np.floor_divide(box, method.get("binning", 1))
        expected = np.asarray(full)[..., top:bottom, left:right]
        difference = np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)
        print(
            f"{method or 'default'}: differs by {difference:.2%}, in {part_time / full_time:.2f} "
            f"of the time with calibration, and {size_of(part) / size_of(whole):.3f} of the disk"
        )


def speeds():
    """A rod that moves steadily, at R = 15 and 200 photons: the worst step of its centroid."""
    rig = Imperfect(start=21.4, frozen=False)
    masks = cslsm.random_masks(15, (32, 80))
    y, x = np.indices(masks.shape[1:])
    for speed in (1, 2, 4):

        def rod(sweep, speed=speed):
            image = np.exp(-((y - 16) ** 2 + (x - 22 - speed * sweep) ** 2) / 18).astype("f4")
            return np.array([image, image])

        shots = camera(rig.record(rod, masks, 22))
        for corrected in (False, True):
            volumes = cslsm.reconstruct_recording(
                shots, masks, f"{speed}{corrected}.zarr", slice_timing=corrected, **timing_of(rig)
            )
            # The first and the last volume lack a neighbour.
            profiles = np.asarray(volumes)[1:-1, :, 8:24].sum(axis=2)
            centroids = (profiles * x[0]).sum(axis=2) / profiles.sum(axis=2)
            errors = np.abs(np.diff(centroids, axis=0) / speed - 1)
            print(
                f"{speed} pixels a volume, slice_timing={corrected}: off by up to "
                f"{errors.max():.1%}, and at the worst depth by {errors.mean(axis=0).max():.1%}"
            )


def opening(count=12_000):
    """A store of one minute, whose volumes are small but have the chunks of 38×404×404."""
    from cslsm.plugin.contributions import read_layers

    settings = cslsm.Settings()
    path = Path("minute.ome.zarr")
    with mock.patch.object(store, "_CHUNK_BYTES", store._CHUNK_BYTES * 8**2 // 404**2):
        store.Store.create(path, (count, 38, 8, 8), settings, record_of(settings))
    store.Store(path, "r+").write(0, np.ones((38, 8, 8), "f4"))
    for n in range(1, count):
        shutil.copytree(path / "0/0", path / f"0/{n}", copy_function=shutil.copyfile)
        shutil.copytree(path / "mip/0/0", path / f"mip/0/{n}", copy_function=shutil.copyfile)
        shutil.copyfile(path / "finished/0", path / f"finished/{n}")
    print(f"{sum(1 for _ in path.rglob('*')):,} files and folders")
    _, every_marker = timed(lambda: zarr.open(path / "finished", mode="r")[:])
    print(f"Reading every marker: {every_marker:.2f} s")
    write_volume("warm.zarr", np.ones((2, 2, 8, 8), "f4"), settings, overwrite=False)
    read_layers("warm.zarr")
    for state in ("complete", "unfinished"):
        stack, python = timed(cslsm.read_stack, path)
        _, napari = timed(read_layers, str(path))
        _, first = timed(stack.__getitem__, count // 2)
        print(
            f"{state}: read_stack {python:.2f} s, and then a volume {first:.2f} s; "
            f"napari's reader {napari:.2f} s"
        )
        (path / f"finished/{count - 1}").unlink(missing_ok=True)


def chunks():
    """The files of a volume of 38×404×404, and the time to show a slice, by the size of a chunk."""
    volume = cslsm.heart_phantom((38, 404, 404))
    volume += np.random.default_rng(0).normal(0, 0.01, volume.shape).astype("f4")
    movie = np.broadcast_to(volume, (8, *volume.shape))
    for dtype in ("float32", "uint16"):
        for mebibytes in (2, 4, 8, 16, 32):
            path = Path(f"{dtype}-{mebibytes}.zarr")
            with mock.patch.object(store, "_CHUNK_BYTES", mebibytes * 2**20):
                write_volume(path, movie, cslsm.Settings(scale=1), overwrite=False, dtype=dtype)
            view = store.Store(path).view()
            seconds = np.median([timed(np.asarray, view[n, 0])[1] for n in range(len(view))])
            entries = sum(1 for _ in (path / "0/0").rglob("*")) + 5  # its MIP and its marker
            print(f"{dtype}, {mebibytes} MiB: {entries} entries, {1000 * seconds:.0f} ms a slice")
            shutil.rmtree(path)


_MACRO = """open(getArgument());
setSlice(nSlices);
getRawStatistics(count, mean);
print(nSlices + " " + d2s(mean, 6));
"""


def imagej():
    """Open our TIFFs in ImageJ, and compare the mean of the last slice with what was written."""
    import tifffile

    Path("open.ijm").write_text(_MACRO)
    jar = os.environ.get("IJ_JAR", "/usr/share/java/ij.jar")
    volume = cslsm.heart_phantom((38, 404, 404))[:, ::-1] + np.float32(0.1)
    settings = cslsm.Settings(scale=1, voxel_size=(1.4, 0.5, 0.5))
    encoding = {"gain": 1 / 2048, "offset": 1024}
    cases = [(3, name, dtype) for name in ("a.tif", "a.ome.tif") for dtype in ("f4", "u2")]
    for count, name, dtype in [*cases, (350, "large.tif", "u2")]:
        gains = da.linspace(0.5, 1, count, chunks=1, dtype="f4")
        movie = gains[:, None, None, None] * da.from_array(volume, chunks=-1)
        notes = {"encoding": encoding} if dtype == "u2" else {}
        write_volume(name, movie, settings, overwrite=True, **notes)
        command = ["java", "-Xmx6g", "-jar", jar, "-batch", "open.ijm", str(Path(name).absolute())]
        slices, mean = subprocess.check_output(command, text=True, timeout=300).split()[-2:]
        mean = (float(mean) - 1024) / 2048 if dtype == "u2" else float(mean)
        expected = volume[-1].mean()
        is_right = int(slices) == 38 * count and math.isclose(mean, expected, rel_tol=0.01)
        is_read = np.allclose(cslsm.read_stack(name)[count - 1], volume, atol=1e-3)
        with tifffile.TiffFile(name) as file:
            compression = file.pages[0].compression.name
        print(
            f"{name}, {dtype}, {Path(name).stat().st_size / 2**30:.2f} GiB, {compression}: ImageJ "
            f"is {'right' if is_right else 'WRONG'}, and read_stack {'too' if is_read else 'WRONG'}"
        )


class _PeakMemory(TorchDispatchMode):
    """Traces the bytes of the tensors that are alive on torch's meta device."""

    def __init__(self):
        super().__init__()
        self.peak = 0
        self._sizes = {}

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and tensor.is_meta:
                storage = tensor.untyped_storage()
                if id(storage) not in self._sizes:
                    self._sizes[id(storage)] = storage.nbytes()
                    weakref.finalize(storage, self._sizes.pop, id(storage))
        self.peak = max(self.peak, sum(self._sizes.values()))
        return result


class _EnoughSeenError(Exception):
    pass


def traced_peak(work, free, trips=1):
    """Return the most that `work` takes of a device with `free` bytes, in its first `trips`.

    torch's meta device stands in for it, which holds no values. The driver's own needs are unseen.
    """
    made = 0

    def brought_back(tensor):
        nonlocal made
        made += tensor.ndim > 2
        if made == trips:
            raise _EnoughSeenError
        return torch.zeros(tensor.shape)

    with (
        mock.patch.object(devices, "choose_device", return_value=torch.device("meta")),
        mock.patch.object(devices.Runner, "free_memory", return_value=free),
        mock.patch.object(devices.Runner, "receive", lambda _, tensor, out: brought_back(tensor)),
        mock.patch.object(torch.Tensor, "cpu", brought_back),
        mock.patch("cslsm.solver.unrolled.STAGES", 2),  # the later ones take the same
        _PeakMemory() as memory,
        contextlib.suppress(_EnoughSeenError),
    ):
        work()
    return memory.peak


def gpu():
    """The traced peak of a block of 480×404×404, as a share of the free memory."""
    rolling = {"rolling_shutter": "center-out", "dark": 0}
    cases = [(15, rolling), (15, {}), (15, rolling | {"binning": 2}), (4, rolling)]
    cases += [(15, {"denoiser": name}) for name in ("dncnn", "ffdnet", "drunet")]
    for ratio, options in [*cases, (15, {"weights": "first"})]:
        masks = cslsm.random_masks(ratio, (404, 404))
        shots = np.broadcast_to(masks.sum(axis=0, dtype="f4"), (480 // ratio, 404, 404))
        trips = 3 if "weights" in options else 1

        def work(shots=shots, masks=masks, options=options):
            cslsm.reconstruct(shots, masks, **options)

        shares = {free: traced_peak(work, free * 1e9, trips) / free / 1e9 for free in (1, 3, 12)}
        listed = ", ".join(f"{share:.2f} of {free} GB" for free, share in shares.items())
        print(f"R = {ratio}, {options}: {listed}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (crop, speeds, opening, chunks, imagej, gpu)}
    warnings.simplefilter("ignore", cslsm.AcquisitionWarning)
    for name in sys.argv[1:] or parts:
        print(f"{name}: {parts[name].__doc__}")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            parts[name]()
