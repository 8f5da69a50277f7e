"""Results as OME-Zarr 0.4: the image, its MIP in `mip`, and a completion marker per volume."""

import copy
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from numcodecs import Blosc

from cslsm._types import Floats, VoxelSize
from cslsm.acquisition.spacing import SIZES
from cslsm.io import ome
from cslsm.io.encoding import Encoding
from cslsm.io.provenance import average_label, channel_names, volumes_per_step
from cslsm.solver.settings import Settings, result_voxel_size

_SLICES_PER_CHUNK = 8  # few enough that a viewer reads a slice quickly
_SAMPLED_VOLUMES = 8


class Store:
    """A result on disk, which several processes may fill, each at its own time points.

    A time point is finished only when its marker is set, which is written last. What was never
    written reads as NaN.
    """

    def __init__(self, path: Path, mode: Any = "r") -> None:
        group: Any = zarr.open_group(path, mode=mode, zarr_format=2, use_consolidated=False)
        self.path, self._root, self.record = path, group, group.attrs["cslsm"]
        # A chunk of stored zeros is written too, so that a missing one always means data loss.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._image, self._mip = group["0"], group["mip/0"]
        self._markers = group["finished"]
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
        axes, steps = axes_of(len(shape), "channels" in record), steps_of(settings, record)
        root = zarr.create_group(path, zarr_format=2, attributes={"cslsm": record})
        sizes = dict(zip(axes, shape, strict=True))
        flat, is_encoded = {a: n for a, n in sizes.items() if a != "Z"}, "encoding" in record
        _add_image(root, sizes, steps, is_encoded, average_label(record) or "volume")
        _add_image(root.create_group("mip"), flat, steps, is_encoded, "mip")
        # 32 bits, because Bio-Formats rejects a store that has 64-bit integers, as format 1 did.
        count = sizes.get("C", 1) * sizes.get("T", 1)  # one channel after another
        root.create_array("finished", shape=(count,), chunks=(1,), dtype="u4", fill_value=0)
        _consolidate_metadata(path)
        Store(path, "r+").move(record.get("offset", (0, 0, 0)))

    def write(self, time: int, volume: Floats, fingerprint: int = 1, channel: int = 0) -> int:
        """Store one volume, and then the marker of its `fingerprint`, an odd number.

        Return the number of voxels that were clipped.
        """
        at = self._index(time, channel)
        values, clipped = self.encoding.encode(volume) if self.encoding else (volume, 0)
        self._image[at], self._mip[at] = values, values.max(axis=0)
        self._markers[channel * self._length + time] = self.mark_of(fingerprint)
        return clipped

    def annotate(self, **notes: Any) -> None:
        """Add to the record, and give viewers a display range that suits the finished volumes."""
        self._root.attrs["cslsm"] = self.record = self.record | notes
        finished = [np.flatnonzero(row).tolist() for row in self.marks().reshape(-1, self._length)]
        if all(finished):
            limits = [
                display_range((self._mip[self._index(t, n)] for t in evenly(times)), self.encoding)
                for n, times in enumerate(finished)
            ]
            for group in (self._root, self._root["mip"]):
                ome.set_zarr_windows(group, limits, self.channels)
        _consolidate_metadata(self.path)

    def move(self, offset: VoxelSize) -> None:
        """Place the first voxel, in the units of the voxel size."""
        if not any(offset) and "offset" not in self.record:
            return
        root = self._root
        root.attrs["cslsm"] = self.record = self.record | {"offset": list(offset)}
        for group in (root, root["mip"]):
            ome.set_zarr_origin(group, dict(zip("ZYX", offset, strict=True)))
        _consolidate_metadata(self.path)

    def resize(self, settings: Settings, findings: list[dict[str, Any]]) -> None:
        """Take the voxel size and the rate of other settings, with what was assumed of them."""
        sizes = settings.model_dump(mode="json", include=set(SIZES), exclude_none=True)
        record = copy.deepcopy(self.record) | {"findings": findings}
        for part in (record, *record.get("channels", ())):
            others = {key: value for key, value in part["settings"].items() if key not in SIZES}
            part["settings"] = others | sizes
        self._root.attrs["cslsm"] = self.record = record
        for group in (self._root, self._root["mip"]):
            ome.set_zarr_steps(group, steps_of(settings, record))
        _consolidate_metadata(self.path)

    def mark_of(self, fingerprint: int) -> int:
        """Return as much of a fingerprint as this store's markers hold."""
        return fingerprint & int(np.iinfo(self._markers.dtype).max)

    def marks(self) -> np.ndarray:
        """Return the marker of each volume, channel after channel: 0 if it is unfinished."""
        return np.asarray(self._markers[:])

    def view(self, mip: bool = False, channel: int | None = None) -> da.Array:
        """Return a lazy view of the store as it is when read, with NaN where it is unfinished."""
        array = self._mip if mip else self._image
        whole = da.from_array(array, chunks=array.chunks, name=False)

        def if_finished(block: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
            at = dict(zip(self._axes, block_id, strict=False))
            finished = self._markers[at.get("C", 0) * self._length + at.get("T", 0)]
            block = self.encoding.decode(block) if self.encoding else block
            return block if finished else np.full_like(block, np.nan)

        view: da.Array = whole.map_blocks(
            if_finished, meta=whole._meta.astype(np.float32), name=f"finished-{whole.name}"
        )
        return view if channel is None else view[self._index(slice(None), channel)]

    def _index(self, time: int | slice, channel: int) -> tuple[Any, ...]:
        at = {"T": time, "C": channel}
        return *(at[axis] for axis in self._axes[:-3]), ...


def axes_of(ndim: int, has_channels: bool) -> str:
    """Return the axes of a result."""
    return ("TCZYX" if has_channels else "TZYX")[-ndim:]


def evenly(items: Sequence[int]) -> Sequence[int]:
    """Return a few of the time points, from all over a recording."""
    return items[:: -(-len(items) // _SAMPLED_VOLUMES)]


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
    (path / ".zmetadata").write_text(json.dumps(index), "utf-8")


def _add_image(
    group: Any, sizes: dict[str, int], steps: ome.Steps, is_encoded: bool, name: str
) -> None:
    chunks = {**sizes, "T": 1, "C": 1, "Z": min(_SLICES_PER_CHUNK, sizes.get("Z", 1))}
    ome.create_zarr_image(
        group,
        tuple(sizes.values()),
        "".join(sizes),
        steps,
        name=name,
        chunks=tuple(chunks[axis] for axis in sizes),
        dtype="u2" if is_encoded else "f4",
        fill_value=0 if is_encoded else np.nan,
        compressors=Blosc("zstd", 1, Blosc.BITSHUFFLE)
        if is_encoded
        else Blosc("lz4", 1, Blosc.SHUFFLE),
    )
