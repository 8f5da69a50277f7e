"""Reading shots, masks and volumes. The file formats are registered in `formats/kinds.py`."""

import functools
import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from cslsm._arrays import load
from cslsm._errors import InputError
from cslsm._findings import Finding
from cslsm._types import StrPath
from cslsm.io.arrangement import arrange
from cslsm.io.formats.kinds import OPENERS, opener_of
from cslsm.io.formats.problems import AmbiguousError, reading, require_memory_for
from cslsm.io.formats.source import Joined, Stamps
from cslsm.io.names import parse_name
from cslsm.io.provenance import findings_of, read_record
from cslsm.io.slice_times import recorded_times

SUFFIXES = tuple(OPENERS)
MOST_CHANNELS = 6
"""More are taken for frames under a wrong name, and the user is asked."""


@dataclass(frozen=True)
class Stack:
    """Frames in a file, (N, Y, X) or (T, N, Y, X). It acts as an array, and reads when indexed."""

    data: da.Array
    source: str
    """What `read_stack` was given, as an absolute path."""
    pixel_size: tuple[float, float] | None
    """The size of a pixel, (y, x) in µm."""
    z_step: float | None
    """The distance between frames, in µm."""
    interval: float | None
    """The time between time points, in seconds."""
    _stamps: Callable[[], Stamps] = field(default=Stamps, repr=False, compare=False)
    _channel_names: tuple[str, ...] = field(default=(), repr=False, compare=False)
    joined: Joined | None = field(default=None, repr=False, compare=False)
    """Internal: the files of a folder that it is made of."""

    @property
    def frame_times(self) -> np.ndarray | None:
        """The time of every frame in seconds, from any origin, if the file records them.

        It is 1-D, in the order of the stack with (T, N) flattened, and is read on first use.
        """
        return self._stamps().times

    @property
    def frame_numbers(self) -> np.ndarray | None:
        """The camera's own count for every frame, if the file records it, as `frame_times`."""
        return self._stamps().numbers

    @property
    def findings(self) -> tuple[Finding, ...]:
        """If it is a saved result, what calibration found, assumed and warned of."""
        name = parse_name(self.source)
        return findings_of(name and read_record(name.file))

    @property
    def slice_times(self) -> np.ndarray | None:
        """If it is a saved result, when each slice was taken: (T, Z), or (Z,) for one volume.

        They are counted in volumes, from the start of time point 0. Times `interval`, they are
        seconds.
        """
        name = parse_name(self.source)
        if name is None or name.member not in (None, "0") or "all" in name.picks.values():
            return None
        return recorded_times(read_record(name.file), self.shape[:-2])

    def holding(self, data: Any) -> "Stack":
        """Internal: return it with the same frames in another array, such as a viewer's."""
        return replace(self, data=data)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.data.dtype)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        block = self.data[index]
        require_memory_for(Path(self.source), block.shape, self.dtype.itemsize)
        return np.require(load(block), requirements="W")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


def read_stack(path: StrPath) -> Stack:
    """Open a stack of images lazily.

    The formats are TIFF, PNG, BMP, .npy, .npz, MATLAB, HDF5, Imaris, Zarr, DCIMG, and a folder of
    images. The `vendors` extra adds .czi, .lif and .nd2.

    Parameters
    ----------
    path
        A file or folder. Select an array inside a container as "file.mat:meas", and a channel,
        position or view as "file.tif:channel=1".

    Returns
    -------
    Stack
        An array-like, (N, Y, X) or (T, N, Y, X), that reads its pixels when it is indexed or passed
        to `numpy.asarray`. It has `pixel_size` and `z_step` in µm, `interval` in seconds, and the
        arrays `frame_times` and `frame_numbers`, each None if the file does not give it. A saved
        result has the `findings` of its `Result`, and `slice_times`, in volumes.

    Examples
    --------
    >>> import cslsm
    >>> import numpy as np
    >>> np.savez("data.npz", shots=np.ones((6, 32, 32)), masks=np.ones((5, 32, 32)))
    >>> shots = cslsm.read_stack("data.npz:shots")
    >>> shots.shape, shots[0].shape
    ((6, 32, 32), (32, 32))
    """
    name = parse_name(os.fspath(path))
    if name is None:
        raise InputError(f"The file {path} does not exist.")
    with reading(name.file):
        source = opener_of(name.file)(name.file, name.member)
        data, stamps = arrange(name.file, source, name.picks)
    width = source.spacing.get("X")
    return Stack(
        data,
        source=str(name),
        pixel_size=(source.spacing.get("Y") or width, width) if width else None,
        z_step=source.spacing.get("Z"),
        interval=source.spacing.get("T"),
        _stamps=functools.cache(stamps),
        _channel_names=source.channel_names,
        joined=source.joined,
    )


def read_channels(path: StrPath) -> dict[str, Stack]:
    """Open each channel of a file, by its name. A file without channels has one, named ""."""
    try:
        return {"": read_stack(path)}
    except AmbiguousError as error:
        picks = [choice for choice in error.choices if re.fullmatch(r"channel=\d+", choice)]
        if not 1 < len(picks) <= MOST_CHANNELS:
            raise
        stacks = [read_stack(f"{os.fspath(path)}:{pick}") for pick in picks]
        if math.prod(stacks[0].shape[:-2]) == 1:  # more likely frames under a wrong name
            raise
    names = [name.strip() for name in stacks[0]._channel_names]
    if len(set(filter(None, names))) != len(stacks) or len(names) != len(stacks):
        names = default_channel_names(len(stacks))
    return dict(zip(names, stacks, strict=True))


def default_channel_names(count: int) -> list[str]:
    """Return the names of channels that have none of their own."""
    return [f"channel {number}" for number in range(count)]


def source_name(data: Any, part: bool = True) -> str | None:
    """Return the name of the file of a `Stack`. With `part`, any channel is named too."""
    if not isinstance(data, Stack):
        return None
    if (name := parse_name(data.source)) is None:  # the file has gone
        return Path(data.source).name
    picks = (f"{axis}={entry}" for axis, entry in name.picks.items() if part or axis != "channel")
    return ":".join(filter(None, (name.file.name, name.member, *picks)))
