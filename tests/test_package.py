import ast
import graphlib
import inspect
import pydoc
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cslsm
from cslsm.solver.settings import Options

SOURCE = Path(cslsm.__file__).parent
BELOW = {
    "acquisition": set(),
    "denoisers": {"acquisition"},
    "specimens": {"acquisition"},
    "calibration": {"acquisition"},
    "solver": {"acquisition", "calibration", "denoisers"},
}
BELOW["io"] = BELOW["solver"] | {"solver"}
BELOW["timelapse"] = BELOW["io"] | {"io"}
BELOW["analysis"] = BELOW["timelapse"] | {"timelapse"}
BELOW["training"] = BELOW["analysis"] | {"analysis", "specimens"}
BELOW["plugin"] = set(BELOW)
BELOW["cli"] = BELOW["plugin"] | {"plugin"}  # `demo` and `view` open the window
GUI = {"napari", "qtpy", "magicgui", "superqt", "pyqtgraph", "PyQt6"}
HEAVY = {"torch", "bm3d", "dask", "optuna", "numba"}


def imported_by(path):
    for file in path.rglob("*.py") if path.is_dir() else [path]:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, (
                    f"{file} has a relative import, which these tests would miss"
                )
                yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


def loaded_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return set(
        subprocess.check_output([sys.executable, "-c", script], encoding="utf-8", errors="replace")
        .splitlines()[-1]
        .split()
    )


@pytest.mark.parametrize(
    "folder", [p.parent for p in SOURCE.glob("*/__init__.py")], ids=lambda p: p.name
)
def test_imports_point_one_way(folder):
    names = list(imported_by(folder))
    ours = {name[1] for name in names if name[0] == "cslsm" and not name[1].startswith("_")}
    assert ours - {folder.name} <= BELOW[folder.name]
    assert folder.name == "plugin" or not GUI & {name[0] for name in names}


def module_graph(source):
    """Every import counts: those under TYPE_CHECKING and inside functions too."""
    files = {
        ".".join(file.relative_to(source.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file
        for file in source.rglob("*.py")
    }
    graph = {}
    for module, file in files.items():
        names = (name if ".".join(name) in files else name[:-1] for name in imported_by(file))
        graph[module] = {".".join(name) for name in names} & files.keys() - {module}
    return graph


def circle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_no_modules_import_each_other_in_a_circle(tmp_path):
    assert circle_in(module_graph(SOURCE)) is None
    (tmp_path / "p").mkdir()
    (tmp_path / "p/a.py").write_text("if TYPE_CHECKING:\n    from p.b import B")
    (tmp_path / "p/b.py").write_text("def f():\n    from p import c")
    (tmp_path / "p/c.py").write_text("import p.a")
    assert set(circle_in(module_graph(tmp_path / "p"))) == {"p.a", "p.b", "p.c"}


def test_the_parts_of_the_plugin_import_one_way_and_the_lower_two_no_qt():
    parts = ["workspace", "display", "controls", "docks"]
    for number, part in enumerate(parts):
        names = list(imported_by(SOURCE / "plugin" / part))
        assert {name[2] for name in names if name[:2] == ["cslsm", "plugin"]} <= set(
            parts[: number + 1]
        )
        barred = {"workspace": GUI, "display": GUI - {"napari"}}.get(part, set())
        assert not barred & {name[0] for name in names}
    assert not loaded_after("from cslsm.plugin.workspace.workspace import *; Workspace()") & GUI


def test_importing_and_help_load_nothing_heavy():
    loaded = loaded_after("import cslsm; from cslsm.cli.app import main; main(['--help'])")
    assert "cyclopts" in loaded
    assert not loaded & (HEAVY | GUI | {"numpy", "pydantic"})


def test_tv_needs_no_torch():
    code = "import cslsm; cslsm.reconstruct([[[1, 2]]], [[[1, 1]], [[0, 1]]], denoiser='tv')"
    assert loaded_after(code) & (HEAVY | GUI) == {"numba"}


def test_the_docks_load_neither_torch_nor_a_kernel():
    loaded = loaded_after("from cslsm.plugin.docks import compare, reconstruct, simulate")
    assert not loaded & {"torch", "optuna", "bm3d", "cslsm._jit"}


def test_the_python_overview_lists_every_public_name_and_every_setting():
    overview = (Path(__file__).parents[1] / "docs/python.md").read_text(encoding="utf-8")
    for name in (*cslsm.__all__, *cslsm.Settings.model_fields):
        assert re.search(rf"`{name}[`(]", overview), name


def sections_of(documented):
    """Return the text under each heading of a NumPy-style docstring."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.getdoc(documented) or "", flags=re.M)
    return {title: text.strip("\n") for title, text in zip(parts[1::2], parts[2::2], strict=True)}


def described_in(section):
    """Return the names that have an indented description. Several may share one."""
    entries = re.findall(r"^(\S[^:\n]*).*\n +\S", section, flags=re.M)
    return {name.strip() for entry in entries for name in entry.split(",")}


def docstring_faults(documented):
    """List what a docstring lacks. tests/test_docs.py runs its example."""
    sections, signature = sections_of(documented), inspect.signature(documented)
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    names = {stars.get(each.kind, "") + name for name, each in signature.parameters.items()}
    described = described_in(sections.get("Parameters", ""))
    faults = [f"{name} is not described" for name in sorted(names - described)]
    faults += [f"{name} is not a parameter" for name in sorted(described - names)]
    returns = not inspect.isclass(documented) and signature.return_annotation not in (None, "None")
    if returns and not sections.get("Returns"):
        faults.append("no Returns")
    lines = sections.get("Examples", "").splitlines()
    call = re.compile(rf"(>>>|\.\.\.) .*\b{documented.__name__}\(")
    if not any(map(call.match, lines)) or any("+SKIP" in line for line in lines):
        faults.append("no example that runs")
    return faults


@pytest.mark.parametrize("name", cslsm.__all__)
def test_a_public_name_has_a_complete_docstring(name):
    public = getattr(cslsm, name)
    assert public.__doc__
    if not inspect.isclass(public) or public is cslsm.Solver:
        assert docstring_faults(public) == []


GOOD_DOCSTRING = """Scale an image.

Parameters
----------
image, gain : float
    The factors.
**overrides
    Ignored.

Returns
-------
float
    Their product.

Examples
--------
>>> scale(2, gain=3)
6
"""


@pytest.mark.parametrize(
    ("old", "new", "faults"),
    [
        ("", "", []),
        ("image, gain", "image", ["gain is not described"]),
        ("image, gain", "image, gain, offset", ["offset is not a parameter"]),
        ("    Ignored.\n", "", ["**overrides is not described"]),
        ("Returns", "Notes", ["no Returns"]),
        ("scale(2, gain=3)", "2 * 3", ["no example that runs"]),
        ("gain=3)", "gain=3)  # doctest: +SKIP", ["no example that runs"]),
        (
            GOOD_DOCSTRING,
            "Return image times gain.",
            [f"{name} is not described" for name in ("**overrides", "gain", "image")]
            + ["no Returns", "no example that runs"],
        ),
    ],
    ids=["good", "missing", "stale", "bare", "returns", "no call", "skipped", "one line"],
)
def test_the_checker_rejects_a_bad_docstring(old, new, faults):
    def scale(image, *, gain, **overrides) -> float:
        return image * gain

    scale.__doc__ = GOOD_DOCSTRING.replace(old, new)
    assert docstring_faults(scale) == faults


def help_on(public):
    """Return what `help` prints, on one line and without the margin that it gives a class."""
    text = pydoc.render_doc(public, renderer=pydoc.plaintext)
    return " ".join(re.sub(r"^ \|", "", text, flags=re.M).split())


def test_reconstruct_cites_its_source_and_spells_out_the_denoiser():
    assert "arXiv:2607.01654" in sections_of(cslsm.reconstruct)["References"]
    signature = help_on(cslsm.reconstruct).partition("->")[0]
    assert "denoiser:" in signature


def test_help_describes_every_setting():
    text = help_on(cslsm.Settings)
    for name, field in cslsm.Settings.model_fields.items():
        assert field.description, name
        # Spaces are dropped, since a line may break at a hyphen.
        assert "".join(f"{name} {field.description}".split()) in text.replace(" ", "")


def test_the_typed_options_are_the_fields_of_settings():
    assert set(Options.__annotations__) == set(cslsm.Settings.model_fields)


def test_npe2_accepts_the_manifest():
    command = [Path(sys.executable).with_name("npe2"), "validate", "--imports", "napari-cslsm"]
    assert "valid!" in subprocess.check_output(command, encoding="utf-8", errors="replace")
