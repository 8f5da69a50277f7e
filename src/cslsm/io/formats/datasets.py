"""One HDF5 dataset. The library fills in whatever it cannot find, so that is looked for first."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # importing it registers Blosc, Zstandard, LZ4 and other filters
import numpy as np

from cslsm._errors import InputError, by
from cslsm.io.atomic import NO_LOCKS
from cslsm.io.formats.problems import check_chunks, warn_about_file

# A filter reads its options without counting them, and crashes the process if they are not there.
_OPTIONS_NEEDED = {"blosc": 4, "bzip2": 0, "lz4": 0, "zstd": 0}
_DEEPEST = 8  # virtual data sets within one another; a circle of them would crash the library


def open_file(path: Path) -> h5py.File:
    """Open an HDF5 file to read, also on a file system that has no locks."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
        return h5py.File(path, "r", locking=False)


class ClosedDataset:
    """A dataset whose file is open only while it is read, so that others may replace it."""

    def __init__(self, path: Path, name: str, dataset: h5py.Dataset) -> None:
        self.shape = dataset.shape
        self.dtype = dataset.dtype
        self.chunks = dataset.chunks
        self._file = path.absolute()
        self._name = name

    def __getitem__(self, index: Any) -> np.ndarray:
        with open_file(self._file) as file:
            return file[self._name][index]

    def check(self, shape: tuple[int, ...] = ()) -> None:
        """Refuse, or warn of, data that the dataset declares and its file lacks."""
        with open_file(self._file) as file:
            check_dataset(file[self._name], shape)


def check_dataset(dataset: h5py.Dataset, shape: tuple[int, ...] = (), depth: int = 0) -> None:
    """Refuse, or warn of, a dataset that is not all there. Only its first `shape` is wanted."""
    where = f"{dataset.file.filename}:{dataset.name.lstrip('/')}"
    if dataset.is_virtual:
        _check_sources(where, dataset, depth)
    elif dataset.external:
        _check_raw_files(where, dataset)
    elif dataset.chunks:
        _check_filters(where, dataset)
        stored: set[tuple[int, ...]] = set()

        def note(chunk: Any) -> None:
            stored.add(tuple(np.floor_divide(chunk.chunk_offset, dataset.chunks).tolist()))

        dataset.id.chunk_iter(note)
        check_chunks(where, shape or dataset.shape, dataset.chunks, stored)
    elif not dataset.id.get_storage_size():
        raise InputError(f"{where} holds no data: it was made, but never written.")


def _check_filters(where: str, dataset: h5py.Dataset) -> None:
    pipeline = dataset.id.get_create_plist()
    for code, _, options, name in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        known = next((key for key, number in hdf5plugin.FILTERS.items() if number == code), None)
        title = known or name.decode(errors="replace") or "of no name"
        problem = f"{where} is compressed with HDF5 filter {code} ({title})"
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{problem}, which is not installed. Point HDF5_PLUGIN_PATH at that filter, or "
                "save the data again with gzip."
            )
        if known and len(options) < _OPTIONS_NEEDED.get(known, 1):
            raise InputError(
                f"{problem}, but lacks the options that the filter needs: its writer did not have "
                "the filter loaded. Save the data again with gzip, or after `import hdf5plugin`."
            )


def _check_raw_files(where: str, dataset: h5py.Dataset) -> None:
    left = dataset.nbytes
    for name, offset, size in dataset.external:
        file = Path(os.environ.get("HDF5_EXTFILE_PREFIX", ""), name)
        needed = min(size, left)
        if needed and (not file.is_file() or file.stat().st_size < offset + needed):
            raise InputError(f"{where} keeps its data in {file}, which is missing or cut short.")
        left -= needed


def _check_sources(where: str, dataset: h5py.Dataset, depth: int) -> None:
    if depth > _DEEPEST:
        raise InputError(f"{where} is a virtual data set whose sources lead round in a circle.")
    mapping = dataset.id.get_create_plist()
    covered = 0
    checked = set()
    for number in range(mapping.get_virtual_count()):
        name = mapping.get_virtual_filename(number)
        key = mapping.get_virtual_dsetname(number)
        region = mapping.get_virtual_vspace(number)
        if _is_unlimited(region):  # it grows with its sources, and says nothing of their number
            covered = dataset.size
            if "%b" in name + key:
                continue
        problem = f"{where} is a virtual data set, and its source {name}:{key}"
        file = next(filter(Path.is_file, _places(Path(dataset.file.filename), name)), None)
        if file is None:
            raise InputError(f"{problem} is missing. Put that file beside this one.")
        with open_file(file) as opened:
            if not isinstance(source := opened.get(key), h5py.Dataset):
                raise InputError(f"{problem} is missing from that file.")
            if not _is_unlimited(region):
                covered += region.get_select_npoints()
                if not _reaches(source, mapping.get_virtual_srcspace(number), region):
                    raise InputError(f"{problem} is only {by(source.shape)}: part is missing.")
            if (file, key) not in checked:
                checked.add((file, key))
                check_dataset(source, depth=depth + 1)
    if covered < dataset.size:
        warn_about_file(
            f"{where} is a virtual data set whose sources fill only {covered / dataset.size:.0%} "
            "of it. The rest is missing, and reads as blank."
        )


def _is_unlimited(region: Any) -> bool:
    regular = region.get_select_type() == h5py.h5s.SEL_HYPERSLABS and region.is_regular_hyperslab()
    return regular and any(h5py.h5s.UNLIMITED in sizes for sizes in region.get_regular_hyperslab())


def _reaches(source: h5py.Dataset, taken: Any, region: Any) -> bool:
    """Say whether a source holds all that is `taken` from it to fill `region`."""
    if taken.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return source.size >= region.get_select_npoints()
    return bool(np.all(np.less(taken.get_select_bounds()[1], source.shape)))


def _places(own: Path, name: str) -> Iterator[Path]:
    """Yield where the library looks for a source file, in its order."""
    source = own.absolute() if name == "." else Path(name)
    if source.is_absolute():
        yield source
        source = Path(source.name)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    yield from (Path(prefix, source) for prefix in prefixes.split(os.pathsep) if prefix)
    yield from (own.parent / source, source, own.resolve().parent / source)
