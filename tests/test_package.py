import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import cslsm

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


def test_every_public_name_loads_and_is_documented():
    reference = (Path(__file__).parents[1] / "docs/python.md").read_text(encoding="utf-8")
    for name in cslsm.__all__:
        assert getattr(cslsm, name).__doc__
        assert f"`{name}" in reference
    assert all(f"`{field}`" in reference for field in cslsm.Settings.model_fields)


def test_npe2_accepts_the_manifest():
    command = [Path(sys.executable).with_name("npe2"), "validate", "--imports", "napari-cslsm"]
    assert "valid!" in subprocess.check_output(command, encoding="utf-8", errors="replace")
