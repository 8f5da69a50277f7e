"""A measured scan waveform as users give it: an array, or a CSV file."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from cslsm._text import decoded
from cslsm.acquisition.waveform import check_measured

_FEWEST = 8  # positions
_MOST_KEPT = 1024  # positions, so that a settings file can hold them
_MAX_BYTES = 20_000_000
_UNEVEN = 0.5  # of the mean step of a column of times, by which a rounded step may differ


def validate_waveform(value: Any) -> tuple[float, ...] | None:
    """Return the positions over one cycle, or raise a `ValueError` that says what is wrong."""
    if value is None:
        return None
    if isinstance(value, str | os.PathLike):
        value = _read_table(Path(value).expanduser())
    try:
        table = np.squeeze(np.asarray(value, float))
    except (TypeError, ValueError):
        raise ValueError("it must be a list of positions, or a CSV file of them") from None
    positions = _positions_in(table)
    if len(positions) < _FEWEST or not np.isfinite(positions).all():
        raise ValueError(f"it needs at least {_FEWEST} positions, and all of them finite")
    check_measured(positions.tolist())
    return tuple(_thinned(positions).tolist())


def _positions_in(table: np.ndarray) -> np.ndarray:
    """Return the only column of a table, or the second if the first holds even times."""
    if table.ndim == 1:
        return table
    if table.ndim != 2 or table.shape[1] != 2:
        raise ValueError("it must have one column of positions, after at most one of times")
    steps = np.diff(table[:, 0])
    if not (np.abs(steps - steps.mean()) < _UNEVEN * steps.mean()).all():
        raise ValueError("of its two columns, the first must hold times that rise in even steps")
    return table[:, 1]


def _thinned(positions: np.ndarray) -> np.ndarray:
    """Reduce a long trace to `_MOST_KEPT` positions, each the mean of those round it."""
    if len(positions) <= _MOST_KEPT:
        return positions
    from scipy.ndimage import uniform_filter1d

    step = len(positions) / _MOST_KEPT
    smooth = uniform_filter1d(positions, 2 * int(step / 2) + 1, mode="nearest")
    return np.asarray(np.interp(step * np.arange(_MOST_KEPT), np.arange(len(smooth)), smooth))


def _read_table(path: Path) -> list[list[float]]:
    """Read the rows of numbers that follow any header, as spreadsheets of any locale save them."""
    if not path.is_file():
        raise ValueError("there is no such file")
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"the file is over {_MAX_BYTES:,} bytes")
    lines = decoded(path.read_bytes()).replace("\N{MINUS SIGN}", "-").splitlines()
    lines = [line for line in lines if line.strip(' \t,;"') and not line.lstrip().startswith("#")]
    tables = [_numbers(lines, separator) for separator in (r"[;\s]+", r"[,;\s]+")]
    with_decimal_commas, with_commas_between = tables
    # "3,25" is one number or two. It is two if that gives a column of even times.
    for table in (with_commas_between, with_decimal_commas):
        try:
            _positions_in(np.squeeze(np.array(table, float)))
        except ValueError:
            continue
        if table:
            return table
    if with_commas_between and len(set(map(len, with_commas_between))) == 1:
        return with_commas_between
    raise ValueError("after any header, each of its lines must hold a position, or a time and one")


def _numbers(lines: list[str], separator: str) -> list[list[float]]:
    """Return the numbers in each line after the header, or nothing if a later line has text."""
    rows: list[list[float]] = []
    for line in lines:
        cells = filter(None, re.split(separator, line.replace('"', " ")))
        try:
            rows.append([float(cell.replace(",", ".")) for cell in cells])
        except ValueError:
            if rows:
                return []
    return rows
