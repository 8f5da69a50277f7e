"""Runs the `python` and `sh` blocks of each page in order, the docstrings and the examples."""

import ast
import doctest
import html
import importlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import cslsm
from cslsm.cli.app import main

ROOT = Path(__file__).parents[1]
PAGES = (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md")))
BLOCKS = {
    page.name: blocks
    for page in PAGES
    if (blocks := re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.S))
}
MODULES = sorted({getattr(cslsm, name).__module__ for name in cslsm.__all__})
DOCTESTS = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(importlib.import_module(name))
    if test.examples
]
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))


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


@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_the_example_of_a_docstring_runs_in_an_empty_folder(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.DocTestRunner(verbose=False).run(test)
    assert result.attempted
    assert not result.failed


def test_no_public_example_escapes_the_doctests():
    with_example = {name for name in cslsm.__all__ if ">>>" in getattr(cslsm, name).__doc__}
    assert "reconstruct" in with_example
    assert with_example <= {test.name.rpartition(".")[2] for test in DOCTESTS}


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example_script_runs_without_warnings_and_saves_a_picture(script, tmp_path):
    # Spinning OpenMP threads make torch many times slower beside the other test process.
    env = os.environ | {"MPLBACKEND": "Agg", "OMP_WAIT_POLICY": "PASSIVE"}
    run = subprocess.run(
        [sys.executable, script],
        cwd=tmp_path,
        env=env,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    assert run.returncode == 0, run.stderr
    # Beside an old zarr, numcodecs warns when it is imported.
    assert not [
        line for line in run.stderr.splitlines() if "Warning" in line and "crc32c" not in line
    ]
    with Image.open(tmp_path / f"{script.stem}.png") as picture:
        assert np.ptp(np.asarray(picture.convert("L"))) > 0


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example_script_uses_only_the_public_api(script):
    source = script.read_text(encoding="utf-8")
    assert set(re.findall(r"\bcslsm\.(\w+)", source)) <= set(cslsm.__all__)
    imports = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ImportFrom)]
    assert not any(node.module.startswith("cslsm") for node in imports)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return lambda page: (folder / page / "index.html").read_text(encoding="utf-8")


def words_of(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", "", markup)).split())


def test_the_manual_shows_every_example_script_with_its_picture(site):
    page = site("examples")
    assert len(SCRIPTS) >= 5
    for script in SCRIPTS:
        assert " ".join(script.read_text(encoding="utf-8").split()) in words_of(page)
        assert f"images/examples/{script.stem}.png" in page


def test_the_api_reference_shows_every_public_name_and_every_setting(site):
    page = site("api")
    assert [name for name in cslsm.__all__ if f'id="cslsm.{name}"' not in page] == []
    settings = words_of(page.partition('id="cslsm.Settings"')[2].partition("<h3")[0])
    for name, field in cslsm.Settings.model_fields.items():
        assert name in settings
        assert " ".join(field.description.replace("`", "").split()) in settings
