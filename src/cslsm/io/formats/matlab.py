"""MATLAB files. Stacks are (Y, X, frame) or (Y, X, frame, time), in structs and cells too."""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from cslsm._errors import InputError
from cslsm.io.formats.datasets import ClosedDataset, open_file
from cslsm.io.formats.metadata import text_of
from cslsm.io.formats.problems import choose, require_memory_for
from cslsm.io.formats.source import Source

_NUMBERS = ("double", "single", "logical", "int", "uint", "sparse")


class _Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    """The shape in MATLAB's order, with the frames last."""
    open: Callable[[], Source] | None
    """None for what is not an array of real numbers."""
    kind: str = "numbers"


def open_mat(path: Path, name: str | None) -> Source:
    """Open one variable, named as MATLAB would: "meas", "data.meas" or "runs{2}.meas"."""
    name = name and name.strip("/").replace("/", ".")
    if not h5py.is_hdf5(path):
        return _chosen(path, _version_5(path, name and re.split(r"[.{(]", name)[0]), name)
    with open_file(path) as file:
        return _chosen(path, _version_73(path, file), name).tied_to(path)


def _chosen(path: Path, listed: Iterator[_Variable], name: str | None) -> Source:
    variables = {variable.name: variable for variable in listed}
    shapes = {key: variable.shape for key, variable in variables.items() if variable.open}
    if not any(key == name or name is None for key in shapes):
        parts = [key for key in shapes if name and re.match(rf"{re.escape(name)}[.{{(]", key)]
        if parts:  # a struct or a cell was named, so only what is in it can be meant
            shapes = {key: shapes[key] for key in parts}
            name = None
        elif others := [v for v in variables.values() if name in (v.name, None)]:
            held = ", ".join(f"{variable.name} ({variable.kind})" for variable in others[:20])
            raise InputError(f"{path} holds {held}. Only arrays of real numbers can be read.")
    if name is None:  # the frames of a cell are not offered beside their stack
        shapes = {k: s for k, s in shapes.items() if k.rpartition("{")[0] not in shapes}
    opener = variables[choose(path, shapes, name)].open
    assert opener is not None
    return opener()


def _version_5(path: Path, wanted: str | None) -> Iterator[_Variable]:
    def load(key: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[key], spmatrix=False)[key]

    def opened(key: str, shape: tuple[int, ...]) -> Source:
        require_memory_for(path, shape, 8)
        return _in_memory(path, load(key))

    listed = scipy.io.whosmat(path)
    wanted = wanted if any(key == wanted for key, _, _ in listed) else None
    for key, shape, kind in listed:
        if kind.startswith(_NUMBERS):
            yield _Variable(key, shape, functools.partial(opened, key, shape))
        elif kind in ("struct", "cell") and wanted in (key, None):
            require_memory_for(
                path, (path.stat().st_size,), 1
            )  # only loading it shows what it holds
            yield from _within_5(path, key, load(key))
        else:
            yield _Variable(key, shape, None, kind)


def _within_5(path: Path, name: str, value: Any) -> Iterator[_Variable]:
    if value.dtype.names:
        for number, element in enumerate(value.ravel("F"), 1):
            prefix = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                if hasattr(element[field], "dtype"):
                    yield from _within_5(path, f"{prefix}.{field}", element[field])
    elif value.dtype.hasobject:
        elements = [each for each in value.ravel("F") if hasattr(each, "dtype")]
        yield from _cell(name, value.shape, elements, functools.partial(_within_5, path))
    elif value.dtype.kind in "buifc":
        yield _Variable(name, value.shape, functools.partial(_in_memory, path, value))
    else:
        yield _Variable(name, value.shape, None, "char")


def _version_73(path: Path, file: h5py.File) -> Iterator[_Variable]:
    for key, item in file.items():
        if not key.startswith("#"):
            yield from _within_73(path, key, item)


def _within_73(path: Path, name: str, item: Any) -> Iterator[_Variable]:
    """Version 7.3 is HDF5, in which the axes read in reverse."""
    kind = text_of(item.attrs.get("MATLAB_class", "double"))
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        yield _Variable(name, shape, functools.partial(_sparse_73, path, item, shape))
    elif isinstance(item, h5py.Group):
        for field, member in item.items():
            if _is_references(member) and "MATLAB_class" not in member.attrs:  # a struct array
                for number, reference in enumerate(member[()].ravel(), 1):
                    yield from _within_73(path, f"{name}({number}).{field}", item.file[reference])
            else:
                yield from _within_73(path, f"{name}.{field}", member)
    elif _is_references(item):
        elements = [item.file[reference] for reference in item[()].ravel()]
        yield from _cell(name, item.shape, elements, functools.partial(_within_73, path))
    elif item.dtype.kind in "buif" and kind.startswith(_NUMBERS):
        yield _Variable(name, item.shape[::-1], functools.partial(_dense_73, path, item))
    else:
        yield _Variable(name, (), None, "complex" if item.dtype.names else kind)


def _is_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


def _dense_73(path: Path, dataset: h5py.Dataset) -> Source:
    closed = ClosedDataset(path, dataset.name, dataset)
    return Source.of(closed, "XY".rjust(dataset.ndim, "Q"), check=closed.check)


def _sparse_73(path: Path, group: h5py.Group, shape: tuple[int, int]) -> Source:
    values, rows, starts = (np.asarray(group.get(key, [])) for key in ("data", "ir", "jc"))
    matrix = scipy.sparse.csc_array((values, rows.astype(int), starts.astype(int)), shape)
    return _in_memory(path, matrix)


def _in_memory(path: Path, array: Any) -> Source:
    if scipy.sparse.issparse(array):
        require_memory_for(path, array.shape, 8)
        array = array.tocsc()
        array.check_format()  # indices out of range would be followed blindly
        array = array.toarray()
    return Source.of(array.T.swapaxes(-2, -1), "YX".rjust(array.ndim, "Q"))


def _cell(
    name: str,
    shape: tuple[int, ...],
    elements: Sequence[Any],
    within: Callable[[str, Any], Iterator[_Variable]],
) -> Iterator[_Variable]:
    """Yield what a cell array holds. A row or column of arrays that are alike is also a stack."""
    names = [f"{name}{{{number}}}" for number in range(1, len(elements) + 1)]
    held = [v for key, element in zip(names, elements, strict=True) for v in within(key, element)]
    openers = [variable.open for variable in held if variable.open]
    shapes = {variable.shape for variable in held}
    alike = len(shapes) == 1 and [variable.name for variable in held] == names
    if alike and len(openers) == len(held) == max(shape):
        yield _Variable(name, (*held[0].shape, len(held)), functools.partial(_stacked, openers))
    else:
        yield _Variable(name, shape, None, "cell")
    yield from held


def _stacked(openers: Sequence[Callable[[], Source]]) -> Source:
    parts = [open_() for open_ in openers]

    def check() -> None:
        for part in parts:
            part.check()

    # MATLAB stores each array of doubles in the smallest type that holds it.
    like = replace(parts[0], dtype=np.result_type(*{part.dtype for part in parts}))
    # In version 7.3, a sparse frame is (Y, X) and a dense one (X, Y).
    if len({part.axes for part in parts}) > 1:
        raise InputError("The cell mixes sparse and full arrays. Make them all full in MATLAB.")
    return replace(Source.of_parts((len(parts),), "Q", like, lambda at: parts[at[0]]), check=check)
