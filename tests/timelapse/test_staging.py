"""Recordings that the command writes as TIFF or .npy."""

import errno
from pathlib import Path

import numpy as np
import pytest

import cslsm
from cslsm.cli.app import main
from cslsm.io import results
from cslsm.io.atomic import claiming
from cslsm.io.store import Store


@pytest.fixture
def run(files, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(flags):
        inputs = str(files / "shots.tif"), str(files / "masks.npy")
        method = "--denoiser", "tv", "--max-iter", "2", "--times", "0:3"
        return main(["reconstruct", *inputs, *method, *flags.split()]), "".join(capsys.readouterr())

    return run


@pytest.fixture
def interrupt(run, monkeypatch):
    """Runs the command with --overwrite, and presses Ctrl-C in the last volume."""
    write = Store.write

    def stops(store, time, *rest):
        if time == 2:
            raise KeyboardInterrupt
        return write(store, time, *rest)

    def interrupt(name):
        Path(name).write_text("old")
        with monkeypatch.context() as patch:
            patch.setattr(Store, "write", stops)
            status, said = run(f"-o {name} --overwrite")
        assert (status, Path(name).read_text()) == (130, "old")
        assert "to resume" in said

    return interrupt


@pytest.mark.parametrize(("name", "flag"), [("a.tif", ""), ("a.npy", "--overwrite")])
def test_an_interrupted_overwrite_resumes(run, interrupt, name, flag):
    interrupt(name)
    assert "2 of 3 volumes are already" in run(f"-o {name} {flag}")[1]
    assert list(Path().iterdir()) == [Path(name)]
    run("-o whole.zarr")
    np.testing.assert_array_equal(cslsm.read_stack(name), cslsm.read_stack("whole.zarr"))


def test_leave_to_overwrite_is_for_that_file_and_that_job(run, interrupt):
    interrupt("a.tif")
    assert "other settings (lam)" in run("-o a.tif --lam 0.5")[1]
    Path("a.tif").write_text("newer")
    assert "a.tif already exists" in run("-o a.tif")[1]
    interrupt("a.tif")
    assert run("-o a.tif --lam 0.5 --overwrite")[0] == 0
    assert cslsm.load_settings("a.tif").lam == 0.5


@pytest.mark.parametrize(
    "error", [OSError(errno.ENOSPC, "No room"), OSError("2688 requested and 1024 written")]
)
def test_a_disk_that_fills_during_the_copy_loses_nothing(run, monkeypatch, error):
    def fills(data):
        yield np.asarray(data[0])
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(results, "_volumes", fills)
        said = run("-o a.tif")[1]
    assert "a.tif could not be written: the disk is full" in said
    assert "to resume" in said
    assert "3 of 3 volumes are already" in run("-o a.tif")[1]
    assert cslsm.read_stack("a.tif").shape == (3, 20, 48, 56)


def test_a_file_that_another_run_is_writing_is_refused(run):
    with claiming("a.tif"):
        assert "Another run is writing" in run("-o a.tif --overwrite")[1]
    assert not list(Path().iterdir())
