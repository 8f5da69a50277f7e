"""Exporting CSV tables, HTML pages, figures, and images that are not results."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cslsm._errors import InputError, by
from cslsm._types import StrPath
from cslsm.io import ome
from cslsm.io.atomic import replacing

_POWER_OF_TEN = r"\mathdefault"  # in the labels that matplotlib itself gives a logarithmic axis


def write_table(path: StrPath, rows: Sequence[Mapping[str, object]], *, overwrite: bool) -> None:
    """Write rows as CSV, with the first row's keys as the header."""
    with replacing(path, overwrite) as draft:
        draft.write_bytes(_as_csv(rows))


def holds_table(path: Path, rows: Sequence[Mapping[str, object]]) -> bool:
    """Say whether a file is what `write_table` would write."""
    return path.is_file() and path.read_bytes() == _as_csv(rows)


def _as_csv(rows: Sequence[Mapping[str, object]]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows({key: _escape_formula(value) for key, value in row.items()} for row in rows)
    return text.getvalue().encode("utf-8", errors="backslashreplace")


def write_text(path: StrPath, text: str, *, overwrite: bool) -> None:
    """Write a page as UTF-8. A file name that is not valid text is written as escapes."""
    with replacing(path, overwrite) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_figure(path: StrPath, figure: Any, *, overwrite: bool) -> None:
    """Write a matplotlib figure as PNG, PDF or SVG, in which text stays text."""
    import matplotlib as mpl

    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"A figure's name must end in .png, .pdf or .svg, unlike {path}.")
    with (
        replacing(path, overwrite) as draft,
        mpl.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42, "font.size": 8}),
    ):
        with_plain_text(figure).savefig(draft, dpi=200)


def with_plain_text(figure: Any) -> Any:
    """Keep matplotlib from reading a pair of $ in a figure's text as mathematics. Return it."""
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        if text.get_wrap():
            # Wrapping parses the text whatever `parse_math` says, so the signs are escaped.
            text.set_text(re.sub(r"(?<!\\)\$", r"\\$", text.get_text()))
            text.set_parse_math(True)
        elif "$" in text.get_text() and _POWER_OF_TEN not in text.get_text():
            text.set_parse_math(False)
    return figure


def write_image(
    path: StrPath,
    data: Any,
    axes: str,
    steps: ome.Steps,
    origin: Mapping[str, float],
    *,
    overwrite: bool,
) -> None:
    """Write any image, which may be lazy, as OME-TIFF or OME-Zarr, and keep its values exactly.

    `axes` has letters of "TCZYX" in that order, and then "S" for colours. By those letters, `steps`
    and `origin` are in µm and seconds; an axis with no step is counted in pixels.
    """
    if len(axes) != len(data.shape) or data.dtype.kind not in "buif":
        raise InputError(f"OME cannot hold an image of {by(data.shape)} and {data.dtype}.")
    with replacing(path, overwrite) as draft:
        if draft.suffix.lower() == ".zarr":
            ome.write_array_as_zarr(draft, data, axes, steps, origin)
        else:
            ome.write_array_as_tiff(draft, data, axes, steps)


def _escape_formula(value: object) -> object:
    """Keep a spreadsheet from running a user's text as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
