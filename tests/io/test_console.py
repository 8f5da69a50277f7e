import io
import sys

import pytest

from cslsm.cli.app import main


@pytest.fixture(params=["cp1252", "cp437", "ascii"])
def printed(request, monkeypatch):
    """Runs a command on a console with a legacy code page, and returns what that shows."""

    def run(*arguments):
        console = io.TextIOWrapper(io.BytesIO(), request.param, write_through=True)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", console)
            patch.setattr(sys, "stderr", console)
            main(arguments)
        return console.buffer.getvalue().decode(request.param)

    return run


def test_the_help_spells_greek_letters_out(printed):
    assert "Search for rho, lambda and gamma" in printed("--help")
    for command in ("reconstruct", "tune"):
        assert not {"?", "\\"} & set(printed(command, "--help"))


def test_a_message_loses_no_character(printed, tmp_path):
    message = printed("movie", "ρ−10⁻⁴→心.tif", "-o", str(tmp_path / "a.gif"))
    assert "rho-10^-4->\\u5fc3.tif does not exist" in message
