"""Runs the `python` and `sh` blocks of each page in order, and the examples in docstrings."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest

import cslsm
from cslsm.cli.app import main

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: blocks
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if (blocks := re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.S))
}
MODULES = sorted({getattr(cslsm, name).__module__ for name in cslsm.__all__})


@pytest.mark.parametrize("page", BLOCKS)
def test_the_examples_of_a_page_run_without_warnings(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in BLOCKS[page]:
        if language == "python":
            exec(code, namespace)
        else:
            assert [main(shlex.split(line)[1:]) for line in code.splitlines()] == [0] * code.count(
                "\n"
            )
    assert "Warning" not in capsys.readouterr().err


def test_the_examples_in_docstrings_are_right():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)
