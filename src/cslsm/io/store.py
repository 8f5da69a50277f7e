"""Results as OME-Zarr 0.4: the image, its MIP in `mip`, and a completion marker per volume."""

import contextlib
import copy
import json
import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from numcodecs import Blosc

from cslsm._errors import AcquisitionWarning
from cslsm._types import Floats, VoxelSize
from cslsm.acquisition.spacing import SIZES
from cslsm.io import ome, zarr_files
from cslsm.io.atomic import write_file
from cslsm.io.encoding import Encoding
from cslsm.io.provenance import channel_names, kind_label, pixels_per_voxel, volumes_per_step
from cslsm.solver.settings import Settings, result_voxel_size

# Each chunk is a file in two folders of its own, and a viewer decodes a chunk to show a slice.
# `python benchmarks/storage.py chunks` has the cost of both.
_CHUNK_BYTES = 2**23
_SAMPLED_VOLUMES = 8
_CLIPPED = ".clipped"  # ends the name of a file, beside a volume's marker, with its clipped voxels


class Store:
    """A result on disk, which several processes may fill, each at its own time points.

    A time point is finished only when its marker is set, which is written last. What was never
    written reads as NaN.
    """

    def __init__(self, path: Path, mode: str = "r") -> None:
        self.path = path
        self._root = zarr_files.open_group(path, writable=mode == "r+")
        self.record = self._root.attrs["cslsm"]
        # A chunk of stored zeros is written too, so that a missing one always means data loss.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._image = self._root["0"]
            self._mip = self._root["mip/0"]
        self._markers = self._root["finished"]
        self.shape: tuple[int, ...] = self._image.shape
        self.encoding = Encoding.of(self.record)
        self.channels = channel_names(self.record)
        self._axes = axes_of(len(self.shape), bool(self.channels))
        self._length = self.shape[0] if "T" in self._axes else 1

    @staticmethod
    def create(
        path: Path, shape: tuple[int, ...], settings: Settings, record: dict[str, Any]
    ) -> None:
        """Make an empty store of (Z, Y, X), after any axes of time and then of channels."""
        sizes = dict(zip(axes_of(len(shape), "channels" in record), shape, strict=True))
        flat_sizes = {axis: size for axis, size in sizes.items() if axis != "Z"}
        root = zarr_files.create_group(path)
        root.attrs["cslsm"] = record
        _add_image(root, sizes, settings, record, kind_label(record) or "volume")
        _add_image(root.create_group("mip"), flat_sizes, settings, record, "mip")
        count = sizes.get("C", 1) * sizes.get("T", 1)  # one channel after another
        # 32 bits, because Bio-Formats rejects a store that has 64-bit integers, as format 1 did.
        root.create_array("finished", shape=(count,), chunks=(1,), dtype="u4", fill_value=0)
        _consolidate_metadata(path)

    def write(self, time: int, volume: Floats, fingerprint: int = 1, channel: int = 0) -> int:
        """Store one volume, and then the marker of its `fingerprint`, an odd number.

        Return the number of voxels that were clipped.
        """
        values, clipped = self.encoding.encode(volume) if self.encoding else (volume, 0)
        at = self._index(time, channel)
        self._image[at] = values
        self._mip[at] = values.max(axis=0)
        number = channel * self._length + time
        if clipped:
            write_file(self.path / "finished" / f"{number}{_CLIPPED}", str(clipped).encode())
        self._markers[number] = self.mark_of(fingerprint)
        return clipped

    def clipped(self) -> int:
        """Return how many voxels of the finished volumes did not fit, whichever run wrote them."""
        files = [file for file in self._clipping_files() if file.with_suffix("").exists()]
        return max(sum(int(file.read_bytes()) for file in files), self.record.get("clipped", 0))

    def conclude(self, **notes: Any) -> None:
        """Record the `notes` and the clipping of a complete store, and set its display range."""
        if clipped := self.clipped():
            notes["clipped"] = clipped
        self._set_record(self.record | notes)
        times = evenly(range(self._length))
        limits = [
            display_range((self._mip[self._index(time, channel)] for time in times), self.encoding)
            for channel in range(len(self.channels) or 1)
        ]
        for group in (self._root, self._root["mip"]):
            ome.set_zarr_windows(group, limits, self.channels)
        _consolidate_metadata(self.path)
        for file in self._clipping_files():
            with contextlib.suppress(OSError):
                file.unlink()

    def move(self, offset: VoxelSize) -> None:
        """Place the first voxel, in the units of the voxel size."""
        if list(offset) == self.record.get("offset", [0, 0, 0]):
            return
        self._set_record(self.record | {"offset": list(offset)})
        for group in (self._root, self._root["mip"]):
            ome.set_zarr_origin(group, dict(zip("ZYX", offset, strict=True)))
        _consolidate_metadata(self.path)

    def resize(self, settings: Settings, findings: list[dict[str, Any]]) -> None:
        """Take the voxel size and the rate of other settings, with what was assumed of them."""
        before = settings.replace(voxel_size=self.record["settings"].get("voxel_size"))
        shift = np.subtract(crop_offset(settings), crop_offset(before))
        z, y, x = np.add(self.record.get("offset", 0), shift).tolist()
        sizes = settings.model_dump(mode="json", include=set(SIZES), exclude_none=True)
        record = copy.deepcopy(self.record) | {"findings": findings}
        for part in (record, *record.get("channels", ())):
            others = {key: value for key, value in part["settings"].items() if key not in SIZES}
            part["settings"] = others | sizes
        self._set_record(record)
        for group in (self._root, self._root["mip"]):
            ome.set_zarr_steps(group, steps_of(settings, record))
        _consolidate_metadata(self.path)
        self.move((z, y, x))

    def mark_of(self, fingerprint: int) -> int:
        """Return as much of a fingerprint as this store's markers hold."""
        return fingerprint & int(np.iinfo(self._markers.dtype).max)

    def marks(self) -> np.ndarray:
        """Read the marker of each volume, channel after channel: 0 if it is unfinished."""
        return np.asarray(self._markers[:])

    def finished(self) -> np.ndarray:
        """Say which of the `marks` are set, from one listing of their files."""
        if self._markers.chunks != (1,):  # another program has rewritten the store
            return self.marks() != 0
        names = set(os.listdir(self.path / "finished"))  # noqa: PTH208 - paths are slow to make
        return np.array([str(number) in names for number in range(self._markers.shape[0])])

    def read(self, block: tuple[slice, ...], mip: bool = False) -> Floats:
        """Return a block within one chunk, in the result's units. What is lacking is NaN."""
        array = self._mip if mip else self._image
        corner = [part.start for part in block]
        at = dict(zip(self._axes[:-3], corner, strict=False))
        time = at.get("T", 0)
        chunk = array.metadata.encode_chunk_key(tuple(np.floor_divide(corner, array.chunks)))
        if self._markers[at.get("C", 0) * self._length + time]:
            if (self.path / array.path / chunk).exists():
                values = np.asarray(array[block])
                return self.encoding.decode(values) if self.encoding else values
            warnings.warn(
                f"{self.path} has lost a part of time point {time}, which reads as NaN. A copy "
                "may have been cut short.",
                AcquisitionWarning,
                stacklevel=2,
            )
        return np.full([part.stop - part.start for part in block], np.nan, np.float32)

    def view(self, mip: bool = False, channel: int | None = None) -> da.Array:
        """Return a lazy view of the store as it is when read, with NaN where it is unfinished."""
        array = self._mip if mip else self._image

        def read_chunk(block_id: tuple[int, ...]) -> Floats:
            axes = zip(block_id, array.chunks, array.shape, strict=True)
            block = (slice(n * step, min((n + 1) * step, size)) for n, step, size in axes)
            return self.read(tuple(block), mip)

        view: da.Array = da.map_blocks(
            read_chunk,
            chunks=da.core.normalize_chunks(array.chunks, array.shape),
            meta=np.empty((0,) * array.ndim, np.float32),
            name=f"store-{os.urandom(8).hex()}",
        )
        return view if channel is None else view[self._index(slice(None), channel)]

    def _index(self, time: int | slice, channel: int) -> tuple[Any, ...]:
        at = {"T": time, "C": channel}
        return *(at[axis] for axis in self._axes[:-3]), ...

    def _set_record(self, record: dict[str, Any]) -> None:
        self._root.attrs["cslsm"] = record
        self.record = record

    def _clipping_files(self) -> list[Path]:
        return list((self.path / "finished").glob(f"*{_CLIPPED}"))


def axes_of(ndim: int, has_channels: bool) -> str:
    """Return the axes of a result."""
    return ("TCZYX" if has_channels else "TZYX")[-ndim:]


def evenly(items: Sequence[int]) -> Sequence[int]:
    """Return a few of the time points, from all over a recording."""
    return items[:: math.ceil(len(items) / _SAMPLED_VOLUMES)]


def display_range(
    projections: Iterable[np.ndarray], encoding: Encoding | None
) -> tuple[float, float]:
    """Return black and white, as stored. Viewers would take them from slice 0, which is dim."""
    black = encoding.offset if encoding else 0
    white = max(float(np.quantile(image, 0.9999)) for image in projections)
    return black, white if white > black else black + 1


def steps_of(settings: Settings, record: Mapping[str, Any]) -> ome.Steps:
    """Return the time step and the voxel size of a result, by axis."""
    interval = volumes_per_step(record) / settings.volume_rate if settings.volume_rate else None
    if settings.voxel_size is None:
        return {"T": interval, "Z": None, "Y": None, "X": None}
    depth, height, width = settings.voxel_size
    side = pixels_per_voxel(settings, record)
    return {"T": interval, "Z": depth, "Y": side * height, "X": side * width}


def crop_offset(settings: Settings) -> VoxelSize:
    """Return where a crop lies in the result of the whole frame, in the units of the voxel size."""
    top, _, left, _ = settings.crop or (0, 0, 0, 0)
    _, height, width = result_voxel_size(settings) or (1, 1, 1)
    return 0.0, float(top // settings.binning * height), float(left // settings.binning * width)


def _consolidate_metadata(path: Path) -> None:
    """Write consolidated metadata that leaves out `mip` and `finished`.

    napari's own reader knows no OME-Zarr. It shows the first subgroup of a store, and failing
    that takes all its arrays for a pyramid. What is left out still opens by its own path.
    """
    keys = ".zgroup", ".zattrs", "0/.zarray", "0/.zattrs"
    listed = {key: json.loads((path / key).read_bytes()) for key in keys}
    index = {"zarr_consolidated_format": 1, "metadata": listed}
    write_file(path / ".zmetadata", json.dumps(index).encode())


def _add_image(
    group: Any, sizes: dict[str, int], settings: Settings, record: dict[str, Any], name: str
) -> None:
    is_encoded = "encoding" in record
    dtype = np.dtype(np.uint16 if is_encoded else np.float32)
    depth = sizes.get("Z", 1)
    most_slices = max(_CHUNK_BYTES // (sizes["Y"] * sizes["X"] * dtype.itemsize), 1)
    chunks = sizes | {"T": 1, "C": 1, "Z": math.ceil(depth / math.ceil(depth / most_slices))}
    codec = Blosc("zstd", 1, Blosc.BITSHUFFLE) if is_encoded else Blosc("lz4", 1, Blosc.SHUFFLE)
    ome.create_zarr_image(
        group,
        tuple(sizes.values()),
        "".join(sizes),
        steps_of(settings, record),
        name=name,
        chunks=tuple(chunks[axis] for axis in sizes),
        dtype=dtype,
        fill_value=0 if is_encoded else np.nan,
        compressors=codec,
    )
    if "offset" in record:
        ome.set_zarr_origin(group, dict(zip("ZYX", record["offset"], strict=True)))
