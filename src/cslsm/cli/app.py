"""The entry point."""

import codecs
import io
import sys
import unicodedata
import warnings
from collections.abc import Sequence

from cyclopts import App, CycloptsError

from cslsm import __version__
from cslsm._errors import explain
from cslsm.cli.terminal import warn

app = App(
    name="cslsm",
    help="Reconstruct volumes from compressive sensing light-sheet microscopy.",
    help_format="plaintext",
    version=__version__,
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)
# Named as text, so that the list of commands appears without importing any of them.
# So the summaries stand here, and a command's docstring describes only its parameters.
_COMMANDS = {
    "launch:demo": "Reconstruct a generated heart in napari, or with no display, into files.",
    "launch:view": "Open napari with the plugin, and with shots and masks if they are given.",
    "simulate:simulate": "Turn a volume or a 4D movie into shots.tif, masks.tif and truth.tif.",
    "masks:masks": "Write random masks for a DMD, as 1-bit BMP files.",
    "watch:watch": "Follow a camera's files while it records, with verdicts on focus and signal.",
    "preview:preview": "Write a quick, coarse estimate of a recording, as a movie or a result.",
    "reconstruct:reconstruct": "Reconstruct a volume, or every volume of a recording (time-lapse).",
    "beats:beats": "Find the heartbeats of a recording, and average them into one clean beat.",
    "batch:batch": "Run the same settings over many recordings, and write one table.",
    "batch:methods": "Print a paragraph for a paper, on how a result was made.",
    "compare:compare": "Run several denoisers, and write their volumes, a figure and a table.",
    "assess:tune": "Search for ρ, λ and γ, and write a settings file for `reconstruct --settings`.",
    "assess:assess": "Measure a result's quality without a ground truth, and write a report.",
    "calibrate:calibrate": "Estimate the instrument and its timing, and write a settings file.",
    "adapt:adapt": "Fine-tune the volumetric network on conventional stacks of your specimens.",
    "compare:study": "Simulate a volume at several compression ratios, and plot the quality.",
    "movie:movie": "Write a recording as an MP4 or GIF, with a scale bar and the time.",
    "weights:weights": "List the published weights, or download some.",
}
for order, (target, summary) in enumerate(_COMMANDS.items()):
    app.command(f"cslsm.cli.{target}", name=target.split(":")[1], help=summary, sort_key=order)


# What Unicode's names and decompositions do not spell well.
_SPELLINGS = {
    **{"λ": "lambda", "µ": "u", "μ": "u", "×": "x", "·": "*", "±": "+/-", "°": " deg"},
    **{"−": "-", "–": "-", "—": "-", "“": '"', "”": '"', "‖": "||", "½": "1/2"},
    **{"→": "->", "▸": ">", "≈": "~", "≥": ">=", "≤": "<=", "√": "sqrt", "∞": "inf"},
}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Write in ASCII what a console's code page lacks: ρ as rho, or failing that as an escape."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = error.object
    return "".join(_spelling(text, at) for at in range(error.start, error.end)), error.end


def _spelling(text: str, at: int) -> str:
    character = text[at]
    name = unicodedata.name(character, "")
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if name.startswith("GREEK SMALL LETTER") and len(name.split()) == 4:
        return name.split()[-1].lower()
    if name.startswith("BOX DRAWINGS"):
        return "-" if "HORIZONTAL" in name else "|" if "VERTICAL" in name else "+"
    plain = unicodedata.normalize("NFKC", character).replace("−", "-")
    if not plain.isascii():  # an escape keeps a file's name unambiguous
        return character.encode("ascii", "backslashreplace").decode()
    follows_one = at > 0 and unicodedata.name(text[at - 1], "").startswith("SUPERSCRIPT")
    return f"^{plain}" if name.startswith("SUPERSCRIPT") and not follows_one else plain


codecs.register_error("cslsm.spell_out", _spell_out)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Whatever goes wrong ends in one message."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy code page has no ρ
            stream.reconfigure(errors="cslsm.spell_out")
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
