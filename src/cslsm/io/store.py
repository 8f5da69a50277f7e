"""Results as OME-Zarr 0.4: the image, its MIP in `mip`, and a mark for each finished volume."""

import json
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from numcodecs import Blosc

from cslsm._types import Floats, VoxelSize
from cslsm.solver.settings import Settings

_SLICES_IN_A_CHUNK = 8  # few enough that a viewer reads a slice quickly


class Store:
    """A result on disk, which several processes may fill, each at its own time points.

    A time point is finished only when its mark is set, and the mark is written last. What was
    never written reads as NaN.
    """

    def __init__(self, path: Path, mode: Any = "r") -> None:
        group: Any = zarr.open_group(path, mode=mode, zarr_format=2, use_consolidated=False)
        self.path, self._root, self.record = path, group, group.attrs["cslsm"]
        self._image, self._mip, self._marks = group["0"], group["mip/0"], group["finished"]
        self.shape: tuple[int, ...] = self._image.shape

    @staticmethod
    def create(
        path: Path, shape: tuple[int, ...], settings: Settings, record: dict[str, Any]
    ) -> None:
        """Make an empty store for a volume (Z, Y, X) or a recording (T, Z, Y, X)."""
        axes = "tzyx"[-len(shape) :]
        interval = 1 / settings.volume_rate if settings.volume_rate else None
        steps = dict(zip("tzyx", (interval, *(settings.voxel_size or [None] * 3)), strict=True))
        root = zarr.create_group(path, zarr_format=2, attributes={"cslsm": record})
        sizes = dict(zip(axes, shape, strict=True))
        _add_image(root, sizes, steps)
        _add_image(root.create_group("mip"), {a: n for a, n in sizes.items() if a != "z"}, steps)
        # 32 bits, because Bio-Formats rejects a store that has 64-bit integers, as format 1 did.
        root.create_array(
            "finished", shape=(sizes.get("t", 1),), chunks=(1,), dtype="u4", fill_value=0
        )
        _list_only_the_volumes(path)

    def write(self, time: int, volume: Floats, fingerprint: int = 1) -> None:
        """Store one volume, and then the mark of its `fingerprint`, an odd number."""
        at = time if len(self.shape) == 4 else ...
        self._image[at], self._mip[at] = volume, volume.max(axis=0)
        self._marks[time] = self.mark_of(fingerprint)

    def move(self, offset: VoxelSize) -> None:
        """Place the first voxel, in the units of the voxel size."""
        if not any(offset) and "offset" not in self.record:
            return
        root = self._root
        root.attrs["cslsm"] = self.record = self.record | {"offset": list(offset)}
        for group in (root, root["mip"]):
            (image,), shift = group.attrs["multiscales"], dict(zip("zyx", offset, strict=True))
            steps = [shift.get(axis["name"], 0.0) for axis in image["axes"]]
            moved = {"type": "translation", "translation": steps}
            image["datasets"][0]["coordinateTransformations"][1:] = [moved]
            group.attrs["multiscales"] = [image]
        _list_only_the_volumes(self.path)

    def mark_of(self, fingerprint: int) -> int:
        """Return as much of a fingerprint as this store's marks hold."""
        return fingerprint & int(np.iinfo(self._marks.dtype).max)

    def marks(self) -> np.ndarray:
        """Return the mark of each time point: 0 if it is unfinished."""
        return np.asarray(self._marks[:])

    def view(self, mip: bool = False) -> da.Array:
        """Return a lazy view of the store as it is when read, with NaN where it is unfinished."""
        array = self._mip if mip else self._image
        whole = da.from_array(array, chunks=array.chunks, name=False)

        def if_finished(block: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
            finished = self._marks[block_id[0] if len(self.shape) == 4 else 0]
            return block if finished else np.full_like(block, np.nan)

        return whole.map_blocks(if_finished, meta=whole._meta, name=f"finished-{whole.name}")


def _list_only_the_volumes(path: Path) -> None:
    """Write consolidated metadata that leaves out `mip` and `finished`.

    napari's own reader knows no OME-Zarr. It shows the first subgroup of a store, and failing
    that takes all its arrays for a pyramid. What is left out still opens by its own path.
    """
    keys = ".zgroup", ".zattrs", "0/.zarray", "0/.zattrs"
    listed = {key: json.loads((path / key).read_bytes()) for key in keys}
    index = {"zarr_consolidated_format": 1, "metadata": listed}
    (path / ".zmetadata").write_text(json.dumps(index), "utf-8")


def _add_image(group: Any, sizes: dict[str, int], steps: dict[str, float | None]) -> None:
    chunks = {**sizes, "t": 1, "z": min(_SLICES_IN_A_CHUNK, sizes.get("z", 1))}
    group.create_array(
        "0",
        shape=tuple(sizes.values()),
        chunks=tuple(chunks[axis] for axis in sizes),
        dtype="f4",
        fill_value=np.nan,
        compressors=Blosc("lz4", 1, Blosc.SHUFFLE),
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )
    axes = []
    for axis in sizes:
        kind, unit = ("time", "second") if axis == "t" else ("space", "micrometer")
        axes.append({"name": axis, "type": kind} | ({"unit": unit} if steps[axis] else {}))
    scale = {"type": "scale", "scale": [steps[axis] or 1.0 for axis in sizes]}
    level = {"path": "0", "coordinateTransformations": [scale]}
    name = group.basename or "volume"
    group.attrs["multiscales"] = [
        {"version": "0.4", "name": name, "axes": axes, "datasets": [level]}
    ]
