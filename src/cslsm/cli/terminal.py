"""What the commands print. Nothing is read as markup, so file names appear as they are."""

import contextlib
import functools
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cslsm._types import Progress


def warn(messages: Iterable[str | None]) -> None:
    """Print warnings on the error stream."""
    for message in filter(None, messages):
        print(f"Warning: {message}", file=sys.stderr)


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator["Progress"]:
    """Yield a function of (done, total) that draws a bar with the time left.

    In a log, where nothing can be redrawn, it prints a line every half minute instead.
    """
    from rich import progress as rich

    console = _console()
    columns = rich.BarColumn(), rich.MofNCompleteColumn(), rich.TimeRemainingColumn()
    label = rich.TextColumn("{task.description}", markup=False)
    with rich.Progress(label, *columns, console=console, speed_estimate_period=3600) as bar:
        task = bar.add_task(description, total=None)
        logged = bar.get_time()

        def report(done: int, total: int) -> None:
            nonlocal logged
            if bar.tasks[0].total is None:  # what was done before does not count towards the speed
                bar.reset(task, total=total, completed=done)
            bar.update(task, completed=done, total=total)
            if not console.is_terminal and bar.get_time() - logged > 30:
                console.print(bar.get_renderable())
                logged = bar.get_time()

        yield report


@functools.cache
def _console() -> Any:
    """All bars share it, so that a download's bar appears below that of the work."""
    from rich.console import Console

    return Console(stderr=True)


def print_table(rows: Sequence[Mapping[str, object]]) -> None:
    """Print rows in aligned columns."""
    cells = [list(rows[0])]
    cells += [[_cell(value) for value in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def _cell(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value or "")
