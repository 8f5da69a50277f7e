"""The entry point."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cyclopts import App, CycloptsError

from cslsm import __version__
from cslsm._errors import explain
from cslsm.cli.evaluate import compare, study, tune
from cslsm.cli.launch import demo, view, weights
from cslsm.cli.reconstruct import reconstruct
from cslsm.cli.simulate import simulate
from cslsm.cli.terminal import warn

app = App(
    name="cslsm",
    help="Reconstruct volumes from compressive sensing light-sheet microscopy.",
    help_format="plaintext",
    version=__version__,
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)
_COMMANDS: list[Any] = [demo, view, simulate, reconstruct, compare, tune, study, weights]
for order, command in enumerate(_COMMANDS):
    app.command(command, sort_key=order)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Whatever goes wrong ends in one message."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy code page has no ρ
            stream.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn([str(message)])
            return int(app(arguments, exit_on_error=False) or 0)
    except CycloptsError:  # it has printed its own message
        return 2
    except KeyboardInterrupt as error:
        print("Stopped.", *getattr(error, "__notes__", ()), file=sys.stderr)
        return 130
    except Exception as error:
        print(f"Error: {explain(error)}", file=sys.stderr)
        return 1
